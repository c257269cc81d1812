"""PyLops' life cycle, which all solvers share: ``setup``, ``step``, ``run`` and ``finalize``."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._algorithms.stepper import Stepper, Stop
from .._backend import checks
from .._backend.arrays import Array, Seed, as_real
from .._backend.checks import NonFiniteError
from .._backend.threads import copy_on_threads, in_runs
from .._data.detector import Detector
from .._data.distributed import local_model, local_operators, ranks_of, stacked_like
from .._data.measurements import Measurements
from .._diagnostics.fit import describe_fit
from .._diagnostics.verdict import examine, warn_if_shifted
from .._initialization.weight import WeightSearch
from .._model.arguments import checked_x, chosen_detector
from .._model.background import background_of
from .._model.problem import Problem
from .._results.checkpoint import Checkpoint
from .._results.result import Result
from .._results.state import State, state_of
from .algorithm import Algorithm
from .beginning import Beginning, options_of
from .hooks import HookedSolver
from .log import Log, is_listed
from .memory import footprint
from .restarts import best_start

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
        self.niter, self.tol, self.preallocate = self.default_niter, 0.0, False
        self._until_the_noise, self.iiter = False, 0
        self._ranks = ranks_of(Op)
        self._log = Log(type(self).__name__, self._ranks)
        self._algorithm: Algorithm = self._algorithm_type()
        self._problem: Problem | None = None
        self._search: WeightSearch | None = None
        #: The run under way. None after it has failed, until the next step begins another.
        self._stepper: Stepper | None = None
        #: The last good iterate. The problem holds the further unknowns that go with it.
        self._x: Array = np.zeros(0)
        self._costs: list[float] = []
        self._stop: Stop | None = None
        self._checkpoint: Checkpoint | None = None
        #: Whether the checkpoint holds a run that has converged, so that `run` has nothing to do.
        self._is_over = False
        #: Whether x0 was flat, so that the result is too.
        self._flat = False
        #: The background as it was given.
        self._background: Any = 0.0

    @property
    def _ready(self) -> Problem:
        if self._problem is None:
            raise RuntimeError("Call setup, or solve, first.")
        return self._problem

    @property
    def _fitted(self) -> Measurements:
        return self._ready.measurements

    @property
    def x(self) -> Array:
        """A flat copy of the last good iterate, from which :meth:`run` can go on."""
        return copy_on_threads(self._x, np.empty(self._x.size, self._ready.domain.dtype))

    @property
    def cost(self) -> Array:
        """The cost at the start and after each iteration so far."""
        return np.array(self._costs[: self.iiter + 1])

    @property
    def y(self) -> Array:
        """A flat copy of this process's counts, with zero where they are not valid."""
        blocks = self._ready.measurements.sites()
        return np.concatenate([site.read().counts.flatten() for site in blocks])

    @property
    def passes(self) -> int:
        """The applications of the operator and of its adjoint so far."""
        return self._ready.measurements.passes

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
        self.tstart = time.time()
        self._problem = self._stepper = self._stop = None
        self._is_over = False
        with self._ranks.together():
            self.niter = checks.integer(self.default_niter if niter is None else niter, "niter")
            self.tol = _DEFAULT_TOL if tol is None else checks.number(tol, "tol")
            self._until_the_noise = tol is None
            checks.integer(nstarts, "nstarts", 1)
            self._algorithm = algorithm = self._configured(options)
            self.preallocate = bool(preallocate)
            self._ranks.agree(niter=self.niter, tol=tol, nstarts=nstarts, **options_of(algorithm))
            self._ranks.agree(checkpoint=checkpoint is None, x0=isinstance(x0, Result))
            generator = self._ranks.generator(rng)
            self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint, self._ranks)
            self._call = call = Beginning(
                self.Op, y, x0, algorithm, self._ranks, self._checkpoint, given
            )
            problem, nstarts = call.problem, 1 if call.resumed else nstarts
            searching = (
                call.x0 is None
                or problem.automatic is not None
                or nstarts > 1
                or problem.background
            )
            with (
                problem.measurements.working(),
                self._log.preparing(problem, show, progress and bool(searching)) as report,
            ):
                problem, x, self._search = call.prepared(generator, report)
                if problem.background == "auto":  # Only now is the level known.
                    algorithm.check(replace(problem, background=None))
                if nstarts > 1 and (problem.learnt or problem.phase or problem.wrapping):
                    raise ValueError(
                        "nstarts cannot go with phase, ShrinkWrap, NonLocal or Denoiser."
                    )
                if nstarts > 1:
                    limits = self.niter, self.tol, tol is None
                    x = best_start(algorithm, problem, x, nstarts, limits, generator)
                stepper = algorithm.begin(problem, x, tol is None)
        self._problem, self._costs, self._background = problem, [], given["background"]
        self._detector = chosen_detector(given["detector"], y, given["background"])
        self._flat = call.x0 is not None and np.ndim(call.x0) == 1
        self._keep(stepper, None)
        if call.resumed is not None:
            self._count_on_from(call.resumed)
        if show:
            self._log.header(problem, self.tol, self.niter)
            self._log.row(self._costs, self.passes)
        return self.x

    def _count_on_from(self, earlier: Result) -> None:
        self._costs, self.iiter = earlier.cost.tolist(), earlier.iiter
        self._fitted.spend(earlier.passes)
        reasons = [
            stop for stop in Stop if stop.converged and earlier.message.startswith(stop.value)
        ]
        # With a tol of the user's, it may be meant to go further this time.
        self._is_over = bool(reasons) and self._until_the_noise
        self._stop = reasons[0] if reasons else None

    def _configured(self, options: dict[str, Any]) -> Algorithm:
        own = {option.name for option in dataclasses.fields(self._algorithm_type)}
        if unknown := sorted(options.keys() - own):
            raise TypeError(f"{type(self).__name__} has no option {', '.join(unknown)}.")
        return self._algorithm_type(**options)

    def _keep(self, stepper: Stepper, stop: Stop | None) -> None:
        """Take the stepper's iterate as the last good one."""
        self._costs.append(stepper.cost)
        # In one call, so that no interrupt can come between x and the unknowns that go with it.
        self.__dict__.update(
            _stepper=stepper,
            _x=stepper.x,
            _stop=stop,
            _problem=stepper.reached or self._problem,
            iiter=len(self._costs) - 1,
        )

    def step(self, x: Array, show: bool = False) -> Array:
        """Do one iteration from ``x`` and return the next iterate, flat.

        If ``x`` is not the last iterate, the algorithm starts afresh from it.
        """
        problem, x = self._ready, local_model(x, "x")
        stepper, self._stepper, self._stop = self._stepper, None, Stop.INTERRUPTED
        try:
            with problem.measurements.working():
                if any(self._ranks.gather(not _same(x, self._x), "moved")):
                    stepper = self._restart(problem.admit(checked_x(x, "x", problem.measurements)))
                stepper = stepper or self._restart(self._x)
                stop = stepper.advance(self.tol)
                if not math.isfinite(stepper.cost):
                    raise NonFiniteError
        except NonFiniteError:
            if not np.isfinite(x).all():
                raise
            self._stop = Stop.NONFINITE
            checks.warn(f"{type(self).__name__} {self._stop.value}.", RuntimeWarning)
            return self.x
        self._keep(stepper, stop)
        if show:
            self._log.row(self._costs, self.passes)
        return self.x

    def _restart(self, x: Array) -> Stepper:
        return self._algorithm.begin(self._ready, x, self._until_the_noise)

    def run(
        self,
        x: Array,
        niter: int | None = None,
        show: bool = False,
        itershow: Sequence[int] = (10, 10, 10),
        progress: bool = False,
    ) -> Array:
        """Iterate from ``x`` until convergence, or until ``niter`` iterations in all are done."""
        with self._saving_on_interrupt(), self._ranks.together():
            niter = self.niter if niter is None else checks.integer(niter, "niter")
            self._ranks.agree(niter=niter)
            listed = [checks.integer(count, "itershow") for count in itershow]
            with self._log.progress(progress, self.iiter, niter) as advance_bar:
                while self.iiter < niter and not self._is_over:
                    x = self.step(x, show=show and is_listed(self.iiter, niter, listed))
                    if self._stop is Stop.NONFINITE:
                        break
                    self.callback(x)
                    advance_bar(self._costs[-1])
                    asked = any(getattr(hook, "stop", False) for hook in self.callbacks or ())
                    if any(self._ranks.gather(asked, "stop")):
                        self._stop = self._stop or Stop.CALLBACK
                    if self._stop:
                        break
                    if self._checkpoint is not None and self._checkpoint.is_due:
                        self._checkpoint.write(lambda: self._so_far(Stop.INTERRUPTED))
        return x

    @contextmanager
    def _saving_on_interrupt(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            if self._checkpoint is not None:
                self._checkpoint.write(lambda: self._so_far(Stop.INTERRUPTED))
            raise

    def finalize(self, show: bool = False) -> Result:
        """Stop the clock and return the result so far. The run can still go on afterwards."""
        problem = self._ready
        super().finalize(show=False)
        stop = self._stop or Stop.NITER
        result = self._so_far(stop)
        if self._checkpoint is not None:
            self._checkpoint.write(lambda: result)
        warn_if_shifted(self._fitted, self._images())
        if any(self._ranks.gather(bool(show), "show")):
            with problem.measurements.working():
                fit = "" if stop is Stop.NONFINITE else describe_fit(problem, self._x)
            self._log.footer(self.iiter, self.telapsed, stop, fit)
        return result

    def _so_far(self, stop: Stop) -> Result:
        problem, call = self._ready, self._call
        if problem.wrapping is not None and problem.wrapping.is_disputed:
            stop = Stop.DISPUTED
        with problem.measurements.working():
            suspects = self._algorithm.refinable(problem).values()
            verdict = examine(problem, self._x, stop, self.iiter, self._search, suspects)
            model = self._shown()
            state = state_of(
                problem, model, call.state, options=call.options, checksums=call.checksums
            )
            pixel = state.settings.get("pixel_size")
            return self._result(
                model,
                x=self.x if self._flat else problem.domain.shaped(self.x),
                iiter=self.iiter,
                cost=self.cost,
                converged=stop.converged,
                message=verdict.message,
                passes=self.passes,
                weight=problem.weight,
                gram=problem.gram.route,
                search=self._search,
                deviance=verdict.deviance,
                expected=verdict.expected,
                background=background_of(model) if problem.background else self._background,
                engine=model.engine,
                refined=problem.refined(model),
                Op=self._operator(model, state),
                detector=self._detector_of(model),
                pixel_size=pixel if pixel is None or pixel[0] != pixel[1] else float(pixel[0]),
                _state=state,
            )

    def _shown(self) -> Measurements:
        """The fitted measurements, in the form in which the user sees their settings."""
        return self._fitted

    def _operator(self, model: Measurements, state: State) -> Any:
        """``Op``, with what was refined."""
        if not state.found:
            return self.Op
        pairs = zip(model.parts, local_operators(self.Op, self._ranks), strict=True)
        refined = [part.blocks.as_operator(given) for part, given in pairs]
        return stacked_like(self.Op, refined, self._ranks)

    def _detector_of(self, model: Measurements) -> Detector | None:
        return self._detector

    def _result(self, model: Measurements, **fields: Any) -> Result:
        return Result(**fields)

    def _images(self) -> list[Array]:
        """What has been estimated, each in its shape."""
        return [self._x.reshape(self._ready.domain.dims)]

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
        sizes = footprint(self.Op, self._ranks, self._problem)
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
