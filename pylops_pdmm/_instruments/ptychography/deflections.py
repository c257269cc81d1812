"""What the frames' centres of mass say before any iteration: the smooth phase, or the descan.

A frame's centre of mass is the mean slope of the phase under the probe. Integrated, they give a
start that has the body of a thick sample in it, whose many turns descent would take long to wind.
"""

from dataclasses import replace

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator, cg

from ..._core.arrays import Array, abs2
from ..._engine.data.likelihood import BatchedLikelihood
from ..._problem.model.settings import setting_of
from ..._solvers.run.run import Run
from ..._solvers.run.state import State
from .centres import Centres, centres_of_mass, measured_and_trend
from .kernels import spread_over_windows
from .models import scans_of

#: The steps after which the guesses at a descan are compared.
_STEPS = 8
#: A guess is worth a trial if it moves a typical frame by this many pixels.
_VISIBLE = 0.1
#: Where no light falls, the phase is asked to be flat with this share of the largest weight.
_UNLIT = 1e-3
#: The most steps of conjugate gradients in which slopes are integrated, and their accuracy.
_INTEGRATION_STEPS, _ACCURACY = 10, 1e-2


def start_from_the_centres(run: Run, state: State) -> State:
    """The stage that gives the transparent object the integrated phase, if that fits better."""
    problem = run.problem(state)
    model, domain = problem.likelihood, problem.domain
    is_frame_by_frame = len(model.counts.values) == len(scans_of(model)[0].corners)
    if (
        Centres().why_unavailable(problem)
        or domain.known is not None
        or not all(model.ranks.gather(is_frame_by_frame, "frames"))
    ):
        return state
    flat, slices = problem.flat_x.reshape(domain.dims), domain.size // np.prod(domain.dims[-2:])
    wound = (flat * np.exp(1j / slices * _integrated_phase(model))).astype(domain.dtype)
    starts = flat.ravel(), problem.project_feasible(wound.ravel())
    return replace(state, x=min(starts, key=lambda x: model.cost(x)))


def guess_descan(is_fresh: bool, run: Run, state: State) -> State:
    """The stage that starts from the centres of mass, or from their trend, if that fits.

    Unless the object ``is_fresh``, it is the user's, and stays.
    """
    centres = Centres()
    model = centres.installed(run.problem(state).likelihood)
    axis = setting_of(model, "centres").mean(axis=0)
    guesses = [guess for guess in measured_and_trend(model) if np.median(abs(guess)) > _VISIBLE]
    free = state.freeing(centres.key)
    starts = [free.with_values({"centres": axis + guess}) for guess in guesses]
    starts = [start_from_the_centres(run, start) if is_fresh else start for start in starts]
    return run.best_of([free, *starts], _STEPS) if starts else free


def _integrated_phase(likelihood: BatchedLikelihood) -> Array:
    """A fit by least squares, weighted by the light, with the Laplacian as its preconditioner."""
    scan, moves = scans_of(likelihood)[0], centres_of_mass(likelihood)
    if "centres" in scan.settings:
        moves = moves - setting_of(likelihood, "centres")
    dims, slopes = scan.dims[-2:], 2 * np.pi * (moves - moves.mean(axis=0)) / scan.frame
    power = abs2(scan.settings["probe"]).reshape(-1, *scan.frame).sum(axis=0, keepdims=True)
    corners = scan.nearest_corners(setting_of(likelihood, "positions"))
    light, down, across = images = np.zeros((3, *dims), power.dtype)
    for image, values in zip(images, (np.ones(len(corners)), *slopes.T), strict=True):
        spread_over_windows(power / power.sum(), values.astype(power.dtype), corners, image)
    weights = light + _UNLIT * light.max()
    eigenvalues = np.add.outer(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in dims))
    eigenvalues[0, 0] = np.inf

    def laplacian(vector: Array) -> Array:
        steps = [np.diff(vector.reshape(dims), axis=axis) for axis in (0, 1)]
        return _adjoint_of_differences(weights[1:] * steps[0], weights[:, 1:] * steps[1])

    def unweighted_inverse(vector: Array) -> Array:
        return scipy.fft.idctn(scipy.fft.dctn(vector.reshape(dims)) / eigenvalues).ravel()

    system, inverse = (
        LinearOperator((light.size,) * 2, f, dtype=float) for f in (laplacian, unweighted_inverse)
    )
    given = _adjoint_of_differences(down[1:], across[:, 1:]).astype(float)
    return cg(system, given, M=inverse, rtol=_ACCURACY, maxiter=_INTEGRATION_STEPS)[0].reshape(dims)


def _adjoint_of_differences(down: Array, across: Array) -> Array:
    parts = (np.diff(v, axis=axis, prepend=0, append=0) for axis, v in enumerate((down, across)))
    return -np.add(*parts).ravel()
