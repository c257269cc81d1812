"""A first pupil for an objective that may be strongly aberrated.

With a value of its own for each pixel, a pupil that starts far off falls into a speckled local
minimum. So a few of Zernike's terms are fitted first, together with the object. The bright-field
frames suffice for that, and they are a small share of all.
"""

import numpy as np

from ...._core.arrays import Array, abs2
from ...._core.stepper import Values
from ...._engine.data.likelihood import BatchedLikelihood
from ...._engine.machine.totals import Totals
from ...._engine.operators.zernike import Zernike
from ...._problem.model.parameters import Parameter
from ...._problem.model.problem import Problem
from ...._problem.model.settings import setting_of
from ...._solvers.run.run import Run
from ...._solvers.run.state import State
from ..parameters import exposure
from ..patch import has_separate_frames, some_frames
from ..start import afresh
from ..trials import trials_on
from .board import bright_frames

#: Noll's first three terms, a constant and two tilts, change no count.
_UNSEEN = 3
#: The further terms in each fit, and its steps: those of the second order, and then to the fourth.
_STEPS = {3: 30, 12: 100}
#: The steps after which the fitted pupil is compared with the given one.
_TRIAL_STEPS = 10
#: The object takes back all but about this share of a smooth change of the pupil.
_NOT_ABSORBED = 0.1
#: Descent finds an aberration of less than this many radians, RMS, by itself.
_MILD = 0.3
#: With fewer frames, the object could take the place of any aberration. A pupil with fewer
#: pixels is no freer than these terms.
_LEAST_FRAMES, _LEAST_PIXELS = 4, 60


def _terms(likelihood: BatchedLikelihood, count: int) -> Array:
    terms = Zernike(setting_of(likelihood, "support"), _UNSEEN + count)
    return np.array([terms @ unit for unit in np.eye(_UNSEEN + count)[_UNSEEN:]])


class Aberrations(Parameter):
    """A smooth phase on the pupil."""

    name, requires_grad = "aberrations", ("probe",)

    def __init__(self, count: int) -> None:
        self._count = count

    @property
    def key(self) -> str:
        return f"{self._count} aberrations"

    def begin(self, problem: Problem) -> Array:
        self._start = setting_of(problem.likelihood, "probe")
        self._terms = _terms(problem.likelihood, self._count)
        return np.zeros(len(self._terms))

    def values(self, coordinates: Array) -> Values:
        phase = np.tensordot(coordinates.real, self._terms, 1)
        return {"probe": (self._start * np.exp(1j * phase)).astype(self._start.dtype)}

    def _in_terms(self, terms: Array, values: Array) -> Array:
        return np.tensordot(terms, values.reshape(-1, *terms.shape[1:]).sum(axis=0), 2)

    def gradient(
        self, model: BatchedLikelihood, x: Array, coordinates: Array, totals: Totals
    ) -> Array:
        probe = setting_of(model, "probe")
        return self._in_terms(
            self._terms, (probe.conj() * totals["probe"].reshape(probe.shape)).imag
        )

    def curvature(self, model: BatchedLikelihood, x: Array, coordinates: Array) -> Array:
        return self._in_terms(
            self._terms**2, _NOT_ABSORBED * abs2(self._start) * exposure(model, x)
        )


def fit_a_smooth_pupil(run: Run, state: State) -> State:
    """The stage."""
    model = run.problem(state).likelihood
    if (
        not has_separate_frames(model)
        or np.count_nonzero(setting_of(model, "support")) < _LEAST_PIXELS
    ):
        return state
    if len(bright := bright_frames(model)) < max(_LEAST_FRAMES, model.ranks.size):
        return state
    parameters = [Aberrations(count) for count in _STEPS]
    trials, found = trials_on(some_frames(model, bright), parameters), state.values["probe"]
    for parameter, steps in zip(parameters, _STEPS.values(), strict=True):
        start = State(state.x, {"probe": found}, (parameter.key,))
        found = trials.trial(start, steps).values["probe"]
    given = state.values["probe"]
    phases = np.angle(found * given.conj())
    if np.average(phases**2, weights=abs2(given)) < _MILD**2:
        return state
    return run.best_of([state, afresh(run, state.with_values({"probe": found}))], _TRIAL_STEPS)
