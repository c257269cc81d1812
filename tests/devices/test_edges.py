"""What a device refuses, how often it is waited for, and how its results are kept."""

import re
from pathlib import Path

import numpy as np
import pylops
import pytest
import scipy.fft
import scipy.sparse
from libraries import NAMES, by_hand, library
from numpy.testing import assert_allclose
from reference import coded_problem, noise

import pylops_pdmm as pp
from pylops_pdmm._engine.devices import array, functions
from pylops_pdmm._engine.devices.device import Device
from pylops_pdmm._engine.devices.transforms import transformed
from pylops_pdmm._problem.model.options import NOT_ON_A_DEVICE

Op, y, x, _ = coded_problem((16, 16), 8, photons=20)


@pytest.fixture(params=NAMES)
def lib(request):
    return library(request.param)


@pytest.fixture
def strict():
    with pp.use_engine("device"):
        yield library("strict")


@pytest.mark.parametrize(("reg", "most"), [(None, 8), (pp.TV(2.0), 12)])
def test_a_step_waits_a_few_times_and_only_for_scalars(strict, monkeypatch, reg, most):
    sizes, fetched = [], array.fetched
    for module in array, functions:
        monkeypatch.setattr(module, "fetched", lambda a: sizes.append(a.size) or fetched(a))
    solver = pp.PDMM(Op)
    iterate = solver.setup(strict.put(y), np.ones(x.shape), background=0.1, reg=reg)
    before = len(sizes)
    for _ in range(8):
        iterate = solver.step(iterate)
    assert 8 <= len(sizes) - before <= 8 * most
    solver.finalize()
    assert max(sizes) <= 12  # The products with the history, or a number for each frame.


@pytest.mark.parametrize(
    ("named", "options"),
    [
        ("detector", {"detector": pp.Detector(2.0)}),
        ("refine", {"refine": "brightness"}),
        ("phase", {"phase": 1}),
        ("known", {"known": x}),
        ("magnitude", {"magnitude": 1}),
        ("ShrinkWrap", {"support": pp.ShrinkWrap()}),
        ("auto", {"background": "auto"}),
        ("pattern", {"background": "pattern"}),
        ("Wavelet", {"reg": pp.Wavelet(1.0)}),
        ("NonLocal", {"reg": pp.NonLocal()}),
        ("cholesky", {"gram": "cholesky"}),
    ],
)
def test_what_does_not_run_there_is_refused_by_name(strict, named, options):
    with pytest.raises(ValueError, match=f'"device".* cannot honour .*{named}'):
        pp.pdmm(Op, strict.put(y), **options)


def test_other_solvers_and_operators_are_refused(strict):
    scan, frames, _, _ = pp.datasets.ptychography(32, 16)
    for call, words in [
        (lambda: pp.admm(Op, strict.put(y)), "admm"),
        (lambda: pp.blind_pdmm(scan, strict.put(frames)), "blind_pdmm"),
        (lambda: pp.pdmm(scan, strict.put(frames)), "this operator"),
        (lambda: pp.goodness_of_fit(Op, x, strict.put(y)), "is for pdmm"),
        (lambda: pp.pdmm(scipy.sparse.eye(3).tocsr(), strict.put(y[0, 0, :3])), "sparse"),
        (lambda: pp.pdmm(Op, y.tolist()), "array API"),
        (lambda: pp.pdmm(Op, strict.put(y - 1)), "negative"),
        (lambda: pp.pdmm(Op, strict.put(y), strict.xp.asarray(x)), "x0 is a"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            call()


def test_the_manual_lists_all_that_is_refused():
    page = (Path(__file__).parents[2] / "docs" / "devices.rst").read_text()
    page = re.sub(r"\s+", " ", page.replace("``", ""))
    assert [name for name in NOT_ON_A_DEVICE if name not in page] == []


def test_an_operator_that_leaves_the_device_is_named(lib):
    def leaving(product):
        return lambda v: product(lib.get(v))

    class Own(pylops.LinearOperator):
        _matvec, _rmatvec = staticmethod(leaving(Op.matvec)), staticmethod(leaving(Op.rmatvec))

    with pp.use_engine("device"), pytest.raises(ValueError, match="returned a ndarray elsewhere"):
        pp.pdmm(Own(dtype=Op.dtype, shape=Op.shape), lib.put(y.ravel()))


def test_the_other_engines_convert_what_they_can_and_name_this_one(lib):
    if "strict" in lib.xp.__name__ or "cupy" in lib.xp.__name__:
        with pytest.raises(TypeError, match=r'use_engine\("device"\)'):
            pp.pdmm(Op, lib.put(y))
    else:
        assert type(pp.pdmm(Op, lib.put(y), niter=1).x) is np.ndarray
        assert type(Op.matvec(lib.put(x.ravel()))) is np.ndarray


def test_jax_operators_run_and_one_that_cannot_be_traced_is_named():
    lib, A = library("jax"), noise(np.random.default_rng(0), 200, 10)
    counts = lib.put(np.random.default_rng(1).poisson(abs(A.sum(1)) ** 2))
    traced = pylops.JaxOperator(pylops.MatrixMult(lib.put(A), dtype=complex))
    untraced = pylops.FunctionOperator(lambda v: A @ np.asarray(v), 200, 10, dtype=complex)
    with pp.use_engine("device"):
        assert pp.nrmse(pp.pdmm(traced, counts).x, np.ones(10)) < 0.15
        with pytest.raises(ValueError, match="traceable"):
            pp.pdmm(pylops.JaxOperator(untraced), counts)


def test_a_torch_operator_is_named():
    library("torch")
    with pytest.raises(TypeError, match="the operator that it was made from"):
        pp.pdmm(pylops.TorchOperator(pylops.Identity(3)), [1, 2, 3])


def test_matrices_run_from_the_host_and_from_the_device(lib):
    A = noise(np.random.default_rng(0), 400, 20)
    counts = np.random.default_rng(1).poisson(abs(A.sum(1)) ** 2)
    host = pp.pdmm(A, counts)
    with pp.use_engine("device"):
        for form in A, lib.put(A), pylops.MatrixMult(A, dtype=complex):
            assert pp.nrmse(lib.get(pp.pdmm(form, lib.put(counts)).x), host.x) < 0.005


def test_results_are_saved_and_runs_go_on(strict, tmp_path):
    counts, options = strict.put(y), {"background": 0.1, "reg": pp.TV("auto")}
    own, path = by_hand(strict, Op), tmp_path / "run.h5"
    first = pp.pdmm(own, counts, niter=1, checkpoint=path, **options)
    first.save(tmp_path / "result.h5")
    first.export(tmp_path / "result.tif")
    loaded = pp.load(tmp_path / "result.h5")
    assert np.array_equal(loaded.x, strict.get(first.x)) and loaded.engine == "device"
    for further in {"checkpoint": path}, {"x0": first}, {"x0": loaded}:
        later = pp.pdmm(own, counts, **further, **options)
        assert later.weight == first.weight and later.cost[-1] < first.cost[-1]
    with pp.use_engine("numpy"):
        assert pp.pdmm(Op, y, first, **options).cost[-1] == pytest.approx(later.cost[-1], abs=0.5)


def test_the_packages_operators_apply_there(lib):
    rng = np.random.default_rng(0)
    for there in [
        (2 - 1j) * pp.MaskedFFT(lib.put(noise(rng, 3, 5, 6)), (9, 8), fftshift=True),
        3 * pp.Fresnel((2, 8, 10), [1, 3], 1, 1, frame=(5, 8)),
    ]:
        v, u = noise(rng, there.shape[1]), noise(rng, there.shape[0])
        with pp.use_engine("device"):
            assert_allclose(lib.get(there._matvec(lib.put(v))), there.matvec(v), atol=1e-12)
            assert_allclose(lib.get(there._rmatvec(lib.put(u))), there.rmatvec(u), atol=1e-12)


@pytest.mark.parametrize("name", ["dctn", "idctn", "dstn", "idstn"])
def test_the_transforms_are_scipys(strict, name):
    device, image = Device.of(strict.put(y)), noise(np.random.default_rng(0), 5, 1, 8)
    for values in image, image.real:
        found = array.to_host(transformed(name, array.moved_to(device, values)))
        assert_allclose(found, getattr(scipy.fft, name)(values, norm="ortho"), atol=1e-12)


def test_views_update_what_they_were_taken_from_and_no_array_is_written_to(lib):
    given = lib.put((host := noise(np.random.default_rng(0), 3, 4)).copy())
    before, named = host.copy(), array.DeviceArray.of(given, Device.of(given))
    for values in host, named:
        row, copy = values[1], values.copy()
        row *= 2
        values.reshape(-1).view(float)[::3] += 1
        np.subtract(copy[0, :2], 1, out=values[2, 2:])
    assert_allclose(array.to_host(named), host)
    assert np.array_equal(lib.get(given), before)
