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

from ..._core.arrays import CHUNK, Array, Seed
from ..._core.stepper import Rule, Stop
from ..._engine.data.distributed import local_model, ranks_of
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.devices.array import for_the_user, is_on_a_device
from ..._engine.devices.device import is_foreign
from ..._engine.kernels.engine import ASKED_ENGINE
from ..._engine.machine import checks
from ..._engine.machine.checks import NonFiniteError
from ..._engine.machine.threads import copy_on_threads
from ..._problem.model.arguments import checked_start, checked_x, chosen_detector
from ..._problem.model.placing import given_to, placed
from ..._problem.model.problem import Problem
from ..._problem.steppers.algorithm import Algorithm
from ..._problem.steppers.memory import footprint, plainest_footprint
from ..diagnostics.verdict import warn_if_shifted
from ..instrument import Instrument
from ..results.checkpoint import Checkpoint
from ..results.result import Result
from . import resuming
from .checking import checked_run
from .fingerprint import options_of
from .hooks import HookedSolver
from .iterates import is_the_iterate, outline_of
from .log import Log, is_listed
from .outcome import result_fields, weight_of
from .plain import PlainInstrument, instrument_of
from .run import Descent
from .stages import StagedDescent
from .state import State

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
        self._under_way: StagedDescent | None = None
        self._checkpoint: Checkpoint | None = None
        #: The state that the checkpoint holds, and whether that run has ended for good.
        self._saved: State | None = None
        self._is_over = False

    @property
    def _stages(self) -> StagedDescent:
        if self._under_way is None:
            raise RuntimeError("Call setup, or solve, first.")
        return self._under_way

    @property
    def _problem(self) -> Problem:
        """The problem at the last good iterate."""
        return self._stages.run.problem(self._stages.state)

    @property
    def _asked(self) -> BatchedLikelihood:
        """The measurements as the call has them, before anything was found."""
        return self._stages.run.given.likelihood

    @property
    def x(self) -> Array:
        """A flat copy of the last good iterate, from which :meth:`run` can go on."""
        x = self._stages.state.x
        if self._asked.transmission is not None:
            return self._wave
        if is_on_a_device(x):
            return for_the_user(x)
        if x.size <= CHUNK:
            return x.astype(self._asked.domain.dtype)
        return copy_on_threads(x, np.empty(x.size, self._asked.domain.dtype))

    @property
    def _wave(self) -> Array:
        """The last good iterate itself, as the operator takes it."""
        state, sample = self._stages.state, self._asked.transmission
        return state.x if sample is None else sample.with_settings(state.values).wave(state.x)

    @property
    def cost(self) -> Array:
        """The cost at the start and after each iteration so far."""
        return np.array(() if self._under_way is None else self._under_way.state.costs)

    @property
    def y(self) -> Array:
        """A flat copy of this process's counts, with zero where they are not valid."""
        parts = [batch.read().counts.copy().ravel() for batch in self._asked.batches()]
        return for_the_user(np.concatenate(parts))

    @property
    def passes(self) -> int:
        """The applications of the operator and of its adjoint so far."""
        return self._asked.passes

    def _instrument(self) -> Instrument:
        is_plain = ASKED_ENGINE.get() == "device"  # What an instrument adds runs on the host only.
        return PlainInstrument() if is_plain else instrument_of(self.Op, self._ranks)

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
        self._under_way = self._saved = None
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
            self._as_given = {
                "background": given["background"],
                "detector": chosen_detector(given["detector"], y, given["background"]),
            }
            y, given = placed(y, x0=x0, **given)
            x0 = given.pop("x0")
            start: Any = x0 if earlier is None else outline_of(earlier.x)
            run = checked_run(
                self.Op, y, self._ranks, algorithm, self._instrument(), generator,
                earlier=earlier, nstarts=nstarts, x=start, **given,
            )  # fmt: skip
            run.report, run.limits = self._log.report, Rule(self.niter, self.tol)
            self._flat = np.ndim(start) == 1
            self._shape_of_y = () if self._ranks.distributed else np.shape(y)
            with run.given.likelihood.working():
                call = self._call = resuming.checked_call(run, x0, tol, self._checkpoint)
                is_resumed = resumed is not None
                state, start = resuming.first_state(run, call, self.Op, x0, earlier, is_resumed)
                rule = self._rule = run.with_the_noise(run.limits) if tol is None else run.limits
                stages = StagedDescent(run, run.instrument.plan(run, start), state, rule)
        if show:
            self._log.describe(run.given)
        self._under_way = stages
        self._is_over = resumed is not None and resuming.has_ended(resumed, stages.state.stop, tol)
        if resumed is not None:
            self._saved = stages.state
            self._asked.spend(resumed.passes)
        try:
            self._prepare(show, progress)
        except BaseException:
            self._under_way = None
            raise
        if any(self._ranks.gather(bool(show), "show")):  # Naming the metric can take all ranks.
            with self._asked.working():
                metric = algorithm.metric_in_words(self._problem, stages.state.x)
        if show:
            self._log.header(metric, weight_of(run, stages.state), self.tol, self.niter)
            self._log.row(stages.state.costs, self.passes, stages.state.stage)
        return self.x

    def _configured(self, options: dict[str, Any]) -> Algorithm:
        own = {option.name for option in dataclasses.fields(self._algorithm_type)}
        if unknown := sorted(options.keys() - own):
            raise TypeError(f"{type(self).__name__} has no option {', '.join(unknown)}.")
        return self._algorithm_type(**options)

    def _prepare(self, show: bool, progress: bool) -> None:
        stages = self._stages
        has_stages = not isinstance(stages.remaining(stages.state)[0], Descent)
        with (
            self._saving_on_interrupt(),
            self._asked.working(),
            self._log.following(show, progress and has_stages, unit=" passes"),
            self._watching(),
        ):
            stages.prepare()
            if stages.run.background:
                self._algorithm.check(self._problem)
            stages.begin()
        self.iiter = stages.state.iterations

    @contextmanager
    def _watching(self) -> Iterator[None]:
        before = self._asked.watch(self._on_sweep)
        try:
            yield
        finally:
            self._asked.watch(before)

    def _on_sweep(self) -> None:
        """Serve the progress bar, the checkpoint, and any callback that watches the sweeps."""
        stages = self._stages
        self._log.advance(stages.activity, stages.state.costs, self.passes)
        for hook in self.callbacks or ():
            if (on_sweep := getattr(hook, "_on_sweep", None)) is not None:
                on_sweep(stages.activity, stages.state.costs)
        if self._checkpoint and stages.state is not self._saved and self._checkpoint.is_due:
            self._save(lambda: self._so_far(Stop.INTERRUPTED))

    def _save(self, result: Callable[[], Result]) -> None:
        """Bring the checkpoint up to date, if there is one and the run has a start."""
        state, watcher = self._stages.state, self._asked.watch(None)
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
        self._stages.state = replace(self._stages.state, stop=stop)

    def step(self, x: Array, show: bool = False) -> Array:
        """Do one iteration from ``x`` and return the next iterate, flat.

        If ``x`` is not the last iterate, the algorithm starts afresh from it.
        """
        stages, x, asked = self._stages, local_model(x, "x"), self._asked
        x = given_to(asked.domain, x, "x") if is_foreign(x) else x
        self._stop_with(Stop.INTERRUPTED)
        try:
            with asked.working():
                if any(self._ranks.gather(not is_the_iterate(x, self._wave), "moved")):
                    stages.move_to(replace(stages.state, x=self._checked_iterate(x)))
                stages.advance(self._rule.tol if self.tol == stages.run.limits.tol else self.tol)
        except NonFiniteError:
            if not np.isfinite(x).all():
                raise
            self._stop_with(Stop.NONFINITE)
            checks.warn(f"{type(self).__name__} {Stop.NONFINITE.value}.", RuntimeWarning)
            return self.x
        finally:
            self.iiter = stages.state.iterations
        if show:
            self._log.row(stages.state.costs, self.passes, stages.state.stage)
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
        stages = self._stages
        with self._saving_on_interrupt(), self._ranks.together():
            niter = self.niter if niter is None else checks.integer(niter, "niter")
            self._ranks.agree(niter=niter)
            listed = [checks.integer(count, "itershow") for count in itershow]
            bar = self._log.following(show, progress, total=niter, initial=self.iiter)
            with bar, self._watching():
                while self.iiter < niter and not self._is_over:
                    x = self.step(x, show=show and is_listed(self.iiter, niter, listed))
                    if stages.state.stop is Stop.NONFINITE:
                        break
                    self.callback(x)
                    self._log.advance(stages.activity, stages.state.costs, self.passes)
                    asked = any(getattr(hook, "stop", False) for hook in self.callbacks or ())
                    if any(self._ranks.gather(asked, "stop")):
                        self._stop_with(stages.state.stop or Stop.CALLBACK)
                    if stages.state.stop:
                        break
        return x

    def finalize(self, show: bool = False) -> Result:
        """Stop the clock and return the result so far. The run can still go on afterwards."""
        state, problem = self._stages.state, self._problem
        super().finalize(show=False)
        stop = state.stop or Stop.NITER
        if state is self._saved and not stop.is_final:  # How an earlier call was cut short is past.
            stop, self._saved = Stop.NITER, None if state.stop else state
        result = self._so_far(stop)
        self._save(lambda: result)
        shaped = replace(result, x=self._wave.reshape(problem.wave_domain.dims))
        warn_if_shifted(problem.likelihood, shaped._images())
        if any(self._ranks.gather(bool(show), "show")):
            self._log.footer(self.iiter, self.telapsed, result)
        return result

    def _so_far(self, stop: Stop) -> Result:
        stages, x = self._stages, self._wave if self._asked.engine == "device" else self.x
        x = for_the_user(x if self._flat else self._problem.wave_domain.shaped(x))

        def fields(shown: BatchedLikelihood) -> dict[str, Any]:
            return {
                "x": x,
                **self._as_given,
                **result_fields(stages, stop, shown, self.Op, self._call),
            }

        with self._asked.working():
            return stages.run.instrument.result(stages.run, stages.state, fields)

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
        if self._under_way:
            sizes = footprint(self._problem, ends_at_the_noise=bool(self._rule.unknowns))
        else:
            sizes = plainest_footprint(self.Op, self._ranks)
        usage = float(sizes.shared + self._algorithm.memory(sizes))
        if show:
            self._log.say(
                f"{type(self).__name__} predicted memory usage: {usage / _UNITS[unit]:.2f} {unit}"
            )
        return usage
