"""Data as detectors deliver it."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import coded_problem, cost, dense, gaussian_problem, never_rises

import pylops_pdmm as pp

Op, y, x, masks = coded_problem(photons=3.0)
clean = pp.pdmm(Op, y, background=0.1)
SOLVERS = [pp.pdmm, pp.wirtinger_flow, pp.quadratic_mm, pp.admm, pp.gerchberg_saxton]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "counts",
    [
        *(y.astype(kind) for kind in ("u1", "u2", "u4", ">u2", ">f4", "f2", "f4", "f8", "u8")),
        y.tolist(),
        y.ravel(),
        y.reshape(-1, 1),
        y.reshape(8, 30),
        y.reshape(2, 4, 6, 5),
        np.asfortranarray(y),
        read_only(y),
        np.ma.masked_array(y),
    ],
)
def test_any_type_and_layout_gives_the_clean_answer(counts):
    assert_array_equal(pp.pdmm(Op, counts, background=0.1).x, clean.x)


def test_counts_in_files(tmp_path):
    np.save(tmp_path / "y.npy", y.astype(np.uint16))
    mapped = np.load(tmp_path / "y.npy", mmap_mode="r")
    assert_array_equal(pp.pdmm(Op, mapped, background=0.1).x, clean.x)
    with h5py.File(tmp_path / "y.h5", "w") as file:
        file.update(y=y.astype(">u2"), dark=np.full((6, 5), 0.1), good=np.ones((6, 5), "u1"))
        result = pp.pdmm(Op, file["y"], background=file["dark"], valid=file["good"])
    assert pp.nrmse(result.x, clean.x) < 1e-5


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
@pytest.mark.parametrize(("kind", "peak"), [(np.uint16, 65534), (np.uint32, 4e9)])
def test_counts_near_the_top_of_their_type(dtype, kind, peak):
    Op, _, x, _ = coded_problem(dtype=dtype)
    x = x * np.sqrt(0.97 * peak / (abs(Op @ x) ** 2).max())
    result = pp.pdmm(Op, pp.simulate_counts(Op, x, rng=0).astype(kind))
    assert result.converged
    assert pp.nrmse(result.x, x) < max(2 / np.sqrt(peak), 1e-4)


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_exact_intensities_in_any_unit(unit):
    A, _, x = gaussian_problem(60, 12, photons=unit)
    assert pp.nrmse(pp.pdmm(A, abs(A @ x) ** 2).x, x) < 1e-4


def test_saturation_warns_unless_it_is_flagged():
    counts = y.astype(np.uint8)
    counts[0, 0, :2] = 255
    with pytest.warns(UserWarning, match="2 counts.*saturated") as caught:
        pp.pdmm(Op, counts, niter=1)
    assert caught[0].filename == __file__
    pp.pdmm(Op, counts, niter=1, valid=counts < 255)


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize(("junk", "kind"), [(-1, "i4"), (np.nan, "f4"), (2**32 - 1, "u4")])
def test_masked_values_enter_nothing(solve, junk, kind):
    good = np.ones((6, 5), bool)
    good[0, 0] = good[3] = False
    spoilt = np.where(good, y, junk).astype(kind)
    keep = np.broadcast_to(good, y.shape)
    expected = solve(Op, y, niter=20, background=0.1, valid=good)
    for counts, valid in (
        (spoilt, good),
        (spoilt, keep.astype(float).ravel()),
        (np.ma.masked_array(spoilt, ~keep), None),
        (np.ma.masked_array(spoilt, ~keep & (np.arange(5) > 0)), good | (np.arange(5) > 0)),
    ):
        assert_array_equal(solve(Op, counts, niter=20, background=0.1, valid=valid).x, expected.x)
    assert expected.cost[-1] == pytest.approx(
        cost(dense(Op)[keep.ravel()], expected.x, y[keep], 0.1)
    )


@pytest.mark.parametrize("accelerate", [True, False])
def test_leaving_out_is_deleting(accelerate):
    A, y, _ = gaussian_problem()
    keep = np.arange(len(y)) % 3 > 0
    level = np.where(keep, 0.1, np.nan)
    result = pp.pdmm(A, y, background=level, valid=keep, accelerate=accelerate, tol=1e-7)
    assert pp.nrmse(result.x, pp.pdmm(A[keep], y[keep], background=0.1, tol=1e-7).x) < 1e-4


@pytest.mark.parametrize("shape", [(), (6, 5), (8, 1, 1), (8, 6, 5), (240,)])
def test_the_background_broadcasts(shape):
    level = np.random.default_rng(0).uniform(0.1, 1, shape)
    full = level.reshape(y.shape) if shape == (240,) else np.broadcast_to(level, y.shape)
    result = pp.pdmm(Op, y, background=level)
    assert result.cost[-1] == pytest.approx(cost(Op, result.x, y, full))


def test_centred_frames_of_odd_and_even_size():
    centred = pp.pdmm(
        pp.MaskedFFT(masks, fftshift=True), np.fft.fftshift(y, (1, 2)), background=0.1
    )
    assert pp.nrmse(centred.x, clean.x) < 1e-4


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("background", [0.0, 0.1])
def test_no_photons_mean_no_signal(solve, background):
    result = solve(Op, 0 * y, background=background)
    assert result.converged
    assert not result.x.any()


@pytest.mark.parametrize("options", [{}, {"reg": pp.TV(1.0)}, {"accelerate": False}])
def test_no_photons_pull_a_given_start_to_zero(options):
    assert abs(pp.pdmm(Op, 0 * y, x, **options).x).max() < 1e-4
    assert not pp.pdmm(Op, 0 * y, **options).x.any()


@pytest.mark.parametrize("accelerate", [True, False])
def test_a_zero_row(accelerate):
    A, y, _ = gaussian_problem(background=0.0)
    padded = np.vstack([A, np.zeros(12)])
    result = pp.pdmm(padded, [*y, 0], accelerate=accelerate)
    assert never_rises(result)
    assert pp.nrmse(result.x, pp.pdmm(A, y).x) < 1e-4
    with pytest.raises(ValueError, match=r"1 measurements that Op cannot light.*background"):
        pp.pdmm(padded, [*y, 3], accelerate=accelerate)


@pytest.mark.parametrize("junk", [-2.0, np.nan, np.inf])
def test_bad_counts_are_counted_and_located(junk):
    counts = y.astype(float)
    counts[2, 3, 1] = counts[5, 0, 0] = junk
    with pytest.raises(ValueError, match=r"y has 2 .*\(2, 3, 1\).*valid=.*raw counts.*background="):
        pp.pdmm(Op, counts)


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"y": y[1:]}, r"y has shape \(7, 6, 5\).*\(8, 6, 5\)"),
        ({"y": np.moveaxis(y, 0, -1)}, r"\(6, 5, 8\).*\(8, 6, 5\).*axes"),
        ({"y": y + 0j}, "y must hold real"),
        ({"y": None}, "y must"),
        ({"background": -0.1}, "background"),
        ({"background": np.full((6, 5), -1.0)}, "background has 240"),
        ({"background": np.ones((5, 6))}, "background has shape"),
        ({"valid": np.zeros((6, 5))}, "No measurement is valid"),
        ({"valid": np.full((6, 5), 0.5)}, "valid must hold"),
        ({"valid": np.ones(7)}, "valid has shape"),
        ({"x0": 0 * x}, "x0 is zero"),
        ({"x0": np.nan * x}, "x0 must be finite"),
        ({"x0": x.T}, r"x0 has shape \(5, 6\)"),
        ({"support": np.zeros((6, 5))}, "support"),
        ({"support": np.ones((5, 6))}, "support has shape"),
        ({"constraint": "positive"}, "constraint"),
        ({"gram": "qr"}, "gram"),
        ({"reg": 8.0}, "reg must be"),
        ({"niter": -1}, "niter"),
        ({"tol": -1}, "tol"),
        ({"nstarts": 0}, "nstarts"),
        ({"callback": 3}, "callback"),
        ({"nitre": 3}, "nitre"),
    ],
)
def test_bad_input_is_named(solve, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        solve(Op, **{"y": y, "background": 0.1, **options})


@pytest.mark.parametrize("solve", SOLVERS)
def test_no_input_is_written_to(solve):
    options = {"background": np.full(y.shape, 0.1), "valid": y < 9, "support": x > 0, "x0": x + 0j}
    options = {name: read_only(value) for name, value in options.items()}
    result = solve(pp.MaskedFFT(read_only(masks)), read_only(y * 1.0), niter=3, **options)
    assert not np.shares_memory(result.x, options["x0"])
    assert_allclose(options["x0"], x)
