"""PyLops' life cycle, which all solvers share: ``setup``, ``step``, ``run`` and ``finalize``.

``setup`` checks the input and does the stages before the first descent. Each ``step`` is then one
iteration. The progress bar and the checkpoint are served before every sweep, whatever the stage.
"""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..._core.arrays import Array, Seed, as_real
from ..._core.stepper import Stop
from ..._engine.data.detector import Detector
from ..._engine.data.distributed import local_model, ranks_of
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.machine import checks
from ..._engine.machine.checks import NonFiniteError
from ..._engine.machine.threads import copy_on_threads, in_runs
from ..._problem.model.arguments import checked_request, checked_start, checked_x, chosen_detector
from ..._problem.model.parameters import Values
from ..._problem.model.problem import Problem
from ..._problem.model.request import Request
from ..._problem.steppers.algorithm import Algorithm
from ..._problem.steppers.memory import footprint
from ..calibration.background import require_distinct_frames
from ..diagnostics.fit import describe_fit
from ..diagnostics.verdict import warn_if_shifted
from ..results.call import Call, described, hashed, options_of
from ..results.checkpoint import Checkpoint
from ..results.result import Result
from . import resuming
from .hooks import HookedSolver
from .log import Log, is_listed
from .outcome import result_fields, weight_of
from .plan import plan, refinable
from .run import Descent, Plan, Run
from .state import State
from .walk import Walk

_UNITS = {"B": 1, "KB": 2**10, "MB": 2**20, "GB": 2**30}
_DEFAULT_TOL = 1e-6


class CountSolver(HookedSolver):
    """A PyLops solver for photon counts. A subclass names its algorithm and spells out `setup`."""

    #: The back end that PyLops' callbacks look for.
    ncp = np
    default_niter: ClassVar[int] = 500
    _algorithm_type: ClassVar[Any]

    def __init__(self, Op: Any, callbacks: Sequence[Any] | None = None) -> None:
        super().__init__(Op, callbacks)
        self.niter, self.tol, self.preallocate, self.iiter = self.default_niter, 0.0, False, 0
        self._ranks = ranks_of(Op)
        self._log = Log(type(self).__name__, self._ranks)
        self._algorithm: Algorithm = self._algorithm_type()
        self._walk: Walk | None = None
        self._checkpoint: Checkpoint | None = None
        #: The state that the checkpoint holds, and whether that run has ended for good.
        self._saved: State | None = None
        self._is_over = False

    @property
    def _walking(self) -> Walk:
        if self._walk is None:
            raise RuntimeError("Call setup, or solve, first.")
        return self._walk

    @property
    def _problem(self) -> Problem:
        """The problem at the last good iterate."""
        return self._walking.run.problem(self._walking.state)

    @property
    def _fitted(self) -> BatchedLikelihood:
        return self._problem.likelihood

    @property
    def _asked(self) -> BatchedLikelihood:
        """The measurements as the call has them, before anything was found."""
        return self._walking.run.request.problem.likelihood

    @property
    def x(self) -> Array:
        """A flat copy of the last good iterate, from which :meth:`run` can go on."""
        x = self._walking.state.x
        if self._asked.transmission is not None:
            return self._asked.wave(x)
        return copy_on_threads(x, np.empty(x.size, self._asked.domain.dtype))

    @property
    def cost(self) -> Array:
        """The cost at the start and after each iteration so far."""
        return np.array(() if self._walk is None else self._walk.state.costs)

    @property
    def y(self) -> Array:
        """A flat copy of this process's counts, with zero where they are not valid."""
        return np.concatenate([batch.read().counts.flatten() for batch in self._asked.batches()])

    @property
    def passes(self) -> int:
        """The applications of the operator and of its adjoint so far."""
        return self._asked.passes

    # What a solver for scans does in its own way.

    def _adapted(self, likelihood: BatchedLikelihood, earlier: Result | None) -> BatchedLikelihood:
        """``likelihood`` on the grids that the options, or an ``earlier`` run, call for."""
        return likelihood

    def _carried(self, x0: Any, values: Values) -> tuple[Any, Values]:
        """A start and its ``values``, on those grids."""
        return x0, values

    def _new_run(self, request: Request, rng: np.random.Generator) -> Run:
        return Run(request, self._algorithm, refinable(request.problem), rng, self._log.report)

    def _plan(self, run: Run, x0: Array | None, nstarts: int) -> Plan:
        return plan(run, x0, nstarts, self.niter, self.tol)

    def _shown(self) -> BatchedLikelihood:
        """The fitted measurements, in the form in which the user sees their settings."""
        return self._fitted

    def _detector_of(self, model: BatchedLikelihood) -> Detector | None:
        return self._detector

    def _result(self, model: BatchedLikelihood, **fields: Any) -> Result:
        return Result(**fields)

    def _images(self) -> list[Array]:
        """What has been estimated, each in its shape."""
        return [self.x.reshape(self._problem.wave_domain.dims)]

    # The life cycle.

    def _setup(
        self,
        y: ArrayLike,
        x0: ArrayLike | Result | None,
        niter: int | None,
        tol: float | None,
        rng: Seed,
        show: bool,
        progress: bool,
        options: dict[str, Any],
        preallocate: bool,
        nstarts: int = 1,
        checkpoint: Any = None,
        **given: Any,
    ) -> Array:
        """``options`` are the algorithm's own, and ``given`` is what describes the problem."""
        self.tstart, self.preallocate = time.time(), bool(preallocate)
        self._walk = self._saved = None
        with self._ranks.together():
            self.niter = checks.integer(self.default_niter if niter is None else niter, "niter")
            self.tol = _DEFAULT_TOL if tol is None else checks.number(tol, "tol")
            checks.integer(nstarts, "nstarts", 1)
            self._algorithm = algorithm = self._configured(options)
            self._ranks.agree(niter=self.niter, tol=tol, nstarts=nstarts, **options_of(algorithm))
            self._ranks.agree(checkpoint=checkpoint is None, x0=isinstance(x0, Result))
            generator = self._ranks.generator(rng)
            self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint, self._ranks)
            resumed = None if self._checkpoint is None else self._checkpoint.earlier
            earlier = resumed or (x0 if isinstance(x0, Result) else None)
            x0 = None if isinstance(x0, Result) else local_model(x0, "x0")
            features = algorithm.features | ({"nstarts"} if nstarts > 1 else set())
            run = self._new_run(self._request(y, x0, earlier, features, given), generator)
            with run.request.problem.likelihood.working():
                self._call = self._described(run, x0, tol, resumed)
                state, start = self._first_state(run, x0, earlier, resumed is not None)
                walk = Walk(run, self._plan(run, start, nstarts), state, tol is None)
        if show:
            self._log.describe(run.request.problem)
        self._walk = walk
        self._is_over = resumed is not None and self._has_ended(resumed, tol)
        if resumed is not None:
            self._saved = walk.state
            self._asked.spend(resumed.passes)
        try:
            self._prepare(show, progress)
        except BaseException:
            self._walk = None
            raise
        if show:
            self._log.header(weight_of(run, walk.state), self.tol, self.niter)
            self._log.row(walk.state.costs, self.passes, walk.state.stage)
        return self.x

    def _configured(self, options: dict[str, Any]) -> Algorithm:
        own = {option.name for option in dataclasses.fields(self._algorithm_type)}
        if unknown := sorted(options.keys() - own):
            raise TypeError(f"{type(self).__name__} has no option {', '.join(unknown)}.")
        return self._algorithm_type(**options)

    def _request(
        self, y: Any, x0: Any, earlier: Result | None, features: set[str], given: dict[str, Any]
    ) -> Request:
        """Check the arguments, and note those that the result needs as they were given."""

        def adapt(likelihood: BatchedLikelihood) -> BatchedLikelihood:
            self._given = likelihood
            return self._adapted(likelihood, earlier)

        start = x0 if earlier is None else earlier.x
        request = checked_request(
            self.Op, y, self._ranks, features=features, x=start, adapt=adapt, **given
        )
        with request.problem.likelihood.working():
            if request.background is None:  # Otherwise it is checked once that has been found.
                self._algorithm.check(request.problem)
            elif request.background == "pattern":
                require_distinct_frames(request.problem)
        self._background, self._flat = given["background"], np.ndim(start) == 1
        self._detector = chosen_detector(given["detector"], y, given["background"])
        self._shape_of_y = () if self._ranks.distributed else np.shape(y)
        return request._replace(refine=self._algorithm.refine)

    def _described(self, run: Run, x0: Any, tol: float | None, resumed: Result | None) -> Call:
        """This call, which must be that of its checkpoint."""
        call = described(run.request, self._algorithm, self._given, self._checkpoint is not None)
        call = replace(call, tol=tol and float(tol), writes=self._ranks.rank == 0)
        if self._checkpoint is None:
            return call
        call = replace(call, x0=None if x0 is None else hashed(np.asarray(x0)))
        self._checkpoint.require_the_same(call)
        return replace(call, x0=resumed._call.x0) if resumed and resumed._call else call

    def _first_state(
        self, run: Run, x0: Any, earlier: Result | None, is_resumed: bool
    ) -> tuple[State, Array | None]:
        """The state to begin in, and the start that the user has given, if any."""
        problem, state = run.request.problem, earlier._state if earlier else None
        values = {} if state is None else dict(state.values)
        if earlier and self.Op is earlier.Op and "amplitudes" not in self._given.operator.settings:
            values.pop("amplitudes", None)  # They are a factor of Op already.
        if earlier and state and (is_resumed or resuming.is_the_same_run(self._call, earlier)):
            state = replace(state, values=resuming.usable(run, values))
            if state.x.size == problem.domain.size:
                state = state if is_resumed else replace(state, costs=(), stop=None)
                start = None if x0 is None else checked_start(self._carried(x0, {})[0], problem)
                return resuming.continued(run, state), start
        if earlier is not None:
            x0, values = earlier.x, dict(resuming.carried_over(run, self._call, earlier, values))
        if x0 is None:
            return State(), None
        x0, carried = self._carried(x0, values)
        sample = (
            earlier.refined.get("phase") if earlier and problem.likelihood.transmission else None
        )
        if sample is not None and np.size(sample) == problem.domain.size:
            start = problem.project_feasible(checked_x(np.ravel(sample), "x0", problem.likelihood))
        else:
            start = checked_start(x0, problem)
        return State(start, resuming.usable(run, carried)), start

    def _has_ended(self, resumed: Result, tol: float | None) -> bool:
        """Whether a checkpoint's run has ended, and no smaller ``tol`` asks it to go further."""
        stop, before = self._walking.state.stop, resumed._call.tol if resumed._call else None
        return bool(stop and stop.is_final) and (
            tol is None or tol >= (np.inf if before is None else before)
        )

    def _prepare(self, show: bool, progress: bool) -> None:
        walk = self._walking
        has_stages = not isinstance(walk.remaining(walk.state)[0], Descent)
        with (
            self._saving_on_interrupt(),
            self._asked.working(),
            self._log.following(show, progress and has_stages, unit=" passes"),
            self._watching(),
        ):
            walk.prepare()
            if walk.run.request.background:
                self._algorithm.check(self._problem)
            walk.begin()
        self.iiter = walk.state.iterations

    @contextmanager
    def _watching(self) -> Iterator[None]:
        before = self._asked.watch(self._on_sweep)
        try:
            yield
        finally:
            self._asked.watch(before)

    def _on_sweep(self) -> None:
        """Serve the progress bar, the checkpoint, and any callback that watches the sweeps."""
        walk = self._walking
        self._log.advance(walk.activity, walk.state.costs, self.passes)
        for hook in self.callbacks or ():
            if (on_sweep := getattr(hook, "_on_sweep", None)) is not None:
                on_sweep(walk.activity, walk.state.costs)
        if self._checkpoint and walk.state is not self._saved and self._checkpoint.is_due:
            self._save(lambda: self._so_far(Stop.INTERRUPTED))

    def _save(self, result: Callable[[], Result]) -> None:
        """Bring the checkpoint up to date, if there is one and the run has a start."""
        state, watcher = self._walking.state, self._asked.watch(None)
        try:
            if self._checkpoint is not None and state.x.size and state is not self._saved:
                self._checkpoint.write(result)
                self._saved = state
        finally:
            self._asked.watch(watcher)

    @contextmanager
    def _saving_on_interrupt(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            self._save(lambda: self._so_far(Stop.INTERRUPTED))
            raise

    def _stop_with(self, stop: Stop | None) -> None:
        self._walking.state = replace(self._walking.state, stop=stop)

    def step(self, x: Array, show: bool = False) -> Array:
        """Do one iteration from ``x`` and return the next iterate, flat.

        If ``x`` is not the last iterate, the algorithm starts afresh from it.
        """
        walk, x, asked = self._walking, local_model(x, "x"), self._asked
        self._stop_with(Stop.INTERRUPTED)
        try:
            with asked.working():
                if any(self._ranks.gather(not _same(x, asked.wave(walk.state.x)), "moved")):
                    walk.move_to(replace(walk.state, x=self._checked_iterate(x)))
                walk.step(self.tol)
        except NonFiniteError:
            if not np.isfinite(x).all():
                raise
            self._stop_with(Stop.NONFINITE)
            checks.warn(f"{type(self).__name__} {Stop.NONFINITE.value}.", RuntimeWarning)
            return self.x
        finally:
            self.iiter = walk.state.iterations
        if show:
            self._log.row(walk.state.costs, self.passes, walk.state.stage)
        return self.x

    def _checked_iterate(self, x: Array) -> Array:
        problem = self._problem
        if problem.likelihood.transmission is not None:
            return checked_start(x, problem)
        return problem.project_feasible(checked_x(x, "x", problem.likelihood))

    def run(
        self,
        x: Array,
        niter: int | None = None,
        show: bool = False,
        itershow: Sequence[int] = (10, 10, 10),
        progress: bool = False,
    ) -> Array:
        """Iterate from ``x`` until convergence, or until ``niter`` iterations in all are done."""
        walk = self._walking
        with self._saving_on_interrupt(), self._ranks.together():
            niter = self.niter if niter is None else checks.integer(niter, "niter")
            self._ranks.agree(niter=niter)
            listed = [checks.integer(count, "itershow") for count in itershow]
            bar = self._log.following(show, progress, total=niter, initial=self.iiter)
            with bar, self._watching():
                while self.iiter < niter and not self._is_over:
                    x = self.step(x, show=show and is_listed(self.iiter, niter, listed))
                    if walk.state.stop is Stop.NONFINITE:
                        break
                    self.callback(x)
                    self._log.advance(walk.activity, walk.state.costs, self.passes)
                    asked = any(getattr(hook, "stop", False) for hook in self.callbacks or ())
                    if any(self._ranks.gather(asked, "stop")):
                        self._stop_with(walk.state.stop or Stop.CALLBACK)
                    if walk.state.stop:
                        break
        return x

    def finalize(self, show: bool = False) -> Result:
        """Stop the clock and return the result so far. The run can still go on afterwards."""
        state, problem = self._walking.state, self._problem
        super().finalize(show=False)
        stop = state.stop or Stop.NITER
        if state is self._saved and not stop.is_final:  # How an earlier call was cut short is past.
            stop, self._saved = Stop.NITER, None if state.stop else state
        result = self._so_far(stop)
        self._save(lambda: result)
        warn_if_shifted(self._fitted, self._images())
        if any(self._ranks.gather(bool(show), "show")):
            with problem.likelihood.working():
                features = self._walking.run.request.features
                fit = "" if stop is Stop.NONFINITE else describe_fit(problem, state.x, features)
            self._log.footer(self.iiter, self.telapsed, stop, fit)
        return result

    def _so_far(self, stop: Stop) -> Result:
        with self._asked.working():
            model = self._shown()
            fields = result_fields(self._walking, stop, model, self.Op, self._call)
            return self._result(
                model,
                x=self.x if self._flat else self._problem.wave_domain.shaped(self.x),
                detector=self._detector_of(model),
                **{"background": self._background} | fields,
            )

    def solve(
        self,
        y: ArrayLike,
        x0: ArrayLike | Result | None = None,
        niter: int | None = None,
        *,
        show: bool = False,
        itershow: Sequence[int] = (10, 10, 10),
        progress: bool = False,
        callback: Callable[[Array], Any] | None = None,
        **options: Any,
    ) -> Result:
        """:meth:`setup`, :meth:`run` and :meth:`finalize`, with the arguments of the function."""
        with self._ranks.together(), self._calling(callback):
            self.run(
                self.setup(y=y, x0=x0, niter=niter, show=show, progress=progress, **options),
                show=show,
                itershow=itershow,
                progress=progress,
            )
            return self.finalize(show)

    @contextmanager
    def _calling(self, callback: Callable[[Array], Any] | None) -> Iterator[None]:
        """Make ``callback`` the solver's own, for one solve."""
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be a function of x, got {callback!r}.")
        before = vars(self).get("callback")
        if callback is not None:
            self.callback = callback
        try:
            yield
        finally:
            if callback is not None:
                del self.callback
                if before is not None:
                    self.callback = before

    def memory_usage(self, show: bool = False, unit: str = "B") -> float:
        """The solver's peak memory in this process, beside the operator and the user's arrays.

        Before :meth:`setup` the estimate is for the default options. ``unit`` is ``"B"``,
        ``"KB"``, ``"MB"`` or ``"GB"`` and applies to what is shown; bytes are returned.
        """
        checks.choice(unit, "unit", _UNITS)
        sizes = footprint(self.Op, self._ranks, self._problem if self._walk else None)
        usage = float(sizes.shared + self._algorithm.memory(sizes))
        if show:
            self._log.say(
                f"{type(self).__name__} predicted memory usage: {usage / _UNITS[unit]:.2f} {unit}"
            )
        return usage


def _same(given: Any, iterate: Array) -> bool:
    flat = np.asarray(given).reshape(-1)
    if flat.dtype == iterate.dtype:  # Real numbers are compared several times as fast.
        flat, iterate = as_real(flat), as_real(iterate)
    return flat.size == iterate.size and not any(
        in_runs(lambda part: np.count_nonzero(flat[part] != iterate[part]), flat.size)
    )
