"""Projectors as they come, mistakes that can be seen, and the map with its shifts."""

import h5py
import numpy as np
import pylops
import pytest
import tifffile
from numpy.testing import assert_allclose
from reference import measured, never_rises
from simulators import Tomogram, projector

import pylops_pdmm as pp
from pylops_pdmm._engine.operators.info import OperatorInfo
from pylops_pdmm._instruments.tomography.geometry import geometry_of, turns_between
from pylops_pdmm._instruments.tomography.shifting import Shifts
from pylops_pdmm._problem.model.parameters import Layout


@pytest.mark.parametrize("axes", [1, 2])
def test_shifts_have_their_adjoint_and_their_slopes(axes):
    rng = np.random.default_rng(0)
    (views, weights), moves = rng.normal(size=(2, 3, 10, 13)), 2 * rng.normal(size=(3, axes))

    def moved(moves):
        shifts = Shifts(views.shape, moves, views.dtype)
        return np.vdot(weights, shifts.views(shifts.spectrum(views)))

    shifts, change = Shifts(views.shape, moves, views.dtype), 1e-6 * rng.normal(size=moves.shape)
    slopes, back = shifts.pulled_back(weights, shifts.spectrum(views))
    assert np.vdot(back, views) == pytest.approx(moved(moves))
    assert 2 * np.vdot(slopes, change) == pytest.approx(
        moved(moves + change) - moved(moves - change)
    )


def test_what_is_shifted_in_is_the_edge():
    views, shifts = np.arange(12.0).reshape(1, 1, 12), Shifts((1, 1, 12), np.array([[2.0]]), float)
    assert_allclose(shifts.views(shifts.spectrum(views)).ravel(), [0, 0, *range(10)], atol=1e-12)


def test_the_angles_follow_from_the_projector_alone():
    angles = np.random.default_rng(0).uniform(0, 2.4, 15)
    found = geometry_of(OperatorInfo(projector(angles, rows=5)).blocks(False))
    turns = turns_between(found.angles[0], found.angles)
    assert_allclose(abs(turns), abs(angles - angles[0]), atol=1e-6)
    assert (found.centre, found.voxel) == pytest.approx((23.5, 1))


def test_a_stack_of_images_is_no_tomogram():
    Op, stack = 9 * pp.Fresnel((8, 6, 6), 2, 1, 1), pylops.Identity((8, 6, 6))
    with pytest.raises(ValueError, match="'axis' is not known here"):
        pp.pdmm(Op, np.full(Op.dimsd, 81), phase=stack, refine="axis")


def with_another_adjoint(tomogram, back):
    rays = tomogram.rays
    pair = pylops.FunctionOperator(rays.matvec, back, *rays.shape)
    return tomogram.material * pylops.LinearOperator(pair, dims=rays.dims, dimsd=rays.dimsd)


def test_an_adjoint_that_is_roughly_right_is_taken_with_a_note():
    tomogram = Tomogram()
    y, blur = tomogram.counts(2), pylops.Smoothing1D(3, tomogram.shape)
    rough = with_another_adjoint(
        tomogram, lambda v: tomogram.rays.rmatvec(0.8 * v + 0.3 * blur @ v)
    )
    result = tomogram.solve(y, phase=rough, refine="axis")
    assert "adjoint of phase is not exact" in result.message and never_rises(result)
    assert tomogram.error(result) < 1.3 * tomogram.error(tomogram.solve(y, refine="axis"))


@pytest.mark.parametrize(
    ("change", "words"), [(lambda v: 3 * v, "3 times"), (lambda v: np.roll(v, 2), "on noise")]
)
def test_an_adjoint_that_is_far_off_is_refused(change, words):
    tomogram = Tomogram()
    wrong = with_another_adjoint(tomogram, lambda v: tomogram.rays.rmatvec(change(v)))
    with pytest.raises(ValueError, match=f"adjoint of phase is wrong.*{words}"):
        tomogram.solve(tomogram.counts(), phase=wrong)


@pytest.mark.parametrize(
    ("mistake", "words"), [(np.degrees, "were in degrees"), (np.radians, "takes degrees")]
)
def test_angles_in_the_wrong_unit_are_named(mistake, words):
    tomogram = Tomogram()
    wrong = tomogram.material * projector(mistake(tomogram.angles))
    assert (
        words in tomogram.solve(tomogram.counts(), phase=wrong, reg=pp.TV(50.0), niter=20).message
    )


def test_logarithms_are_named():
    tomogram = Tomogram()
    Op, absorbances = pp.Fresnel(tomogram.shape, 0, 1, 1), tomogram.rays @ tomogram.c
    options = {"phase": 0.5j * tomogram.rays, "reg": pp.TV(0.01), "niter": 5}
    assert "logarithms" in pp.pdmm(Op, absorbances, **options).message
    assert "logarithms" not in pp.pdmm(Op, np.exp(-absorbances), **options).message
    with pytest.raises(ValueError, match="logarithms"):
        pp.pdmm(Op, absorbances - 0.01, **options)


@pytest.mark.parametrize("rows", [1, 4])
def test_c_is_exported_with_its_pixel_size(rows, tmp_path):
    tomogram = Tomogram(rows=rows, distances=(4,))
    Op = tomogram.photons**0.5 * pp.Fresnel(tomogram.shape, 0.01, 1e-10, 5e-7)
    tomogram.solve(tomogram.counts(), Op, reg=pp.TV(9.0), niter=2).save(tmp_path / "run.h5")
    result = pp.load(tmp_path / "run.h5")
    for name in ("c.tif", "c.png"):
        result.export(tmp_path / name, refined="phase")
    with tifffile.TiffFile(tmp_path / "c.tif") as file:
        assert_allclose(file.asarray(), result.refined["phase"], 1e-6)
        assert file.imagej_metadata["unit"] == "um" and file.pages[0].resolution == (2, 2)
    with pytest.raises(ValueError, match="refined must be"):
        result.export(tmp_path / "c.tif", refined="axis")


def test_the_axis_of_a_measured_tooth():
    with h5py.File(measured("tooth.h5")) as file:
        y, flats, darks = (
            file["exchange"][name][:, :1].reshape(-1, 1, 80, 8).sum(axis=-1)
            for name in ("data", "data_white", "data_dark")
        )
        rays = projector(np.radians(file["exchange/theta"][::6]), size=54, width=80)
    flat = flats.mean(axis=0) - darks.mean(axis=0)
    camera = pp.Detector(1.0, darks.mean(axis=0), response=flat / flat.mean())
    Op = float(flat.mean()) ** 0.5 * pp.Fresnel(y[::6].shape, 0, 1, 1)
    options = {"constraint": "nonnegative", "reg": pp.TV("auto"), "refine": "axis"}
    result = pp.pdmm(Op, y[::6], detector=camera, phase=1j * rays, **options)
    assert 319.5 + 8 * result.refined["axis"] == pytest.approx(295.6, abs=1)


@pytest.mark.parametrize("rows", [1, 6])
@pytest.mark.parametrize("is_complex", [False, True])
def test_every_gradient_against_finite_differences(rows, is_complex):
    tomogram, rng = Tomogram(rows=rows, distances=(2, 5), views=8), np.random.default_rng(0)
    turn = pylops.Diagonal(np.full(tomogram.shape, tomogram.material), dtype="complex128")
    phase = turn @ tomogram.rays if is_complex else tomogram.material * tomogram.rays
    solver = pp.PDMM(tomogram.Op)
    solver.setup(tomogram.counts(), np.ones(tomogram.shape), phase=phase)
    run, names = solver._stages.run, ("axis", "alignment", "exposures", "brightness")
    state = solver._stages.state.freeing(*names)
    layout = Layout(run.problem(state), run.free(state))
    point = layout.pack(tomogram.c.ravel())
    point[layout.x.stop :] += 0.1 * rng.normal(size=point.size - layout.x.stop)
    gradient = layout.evaluate(point)[1]
    for part in (layout.x, *(part for _, part in layout.parts)):
        step = np.zeros_like(point)
        step[part] = 1e-6 * rng.normal(size=point[part].size)
        change = (layout.evaluate(point + step)[0] - layout.evaluate(point - step)[0]) / 2
        assert change == pytest.approx(2 * gradient @ step, rel=1e-4)
