"""The life cycle that all solvers share: set-up, stopping, log, progress and callbacks."""

import inspect
import math
import time
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from pylops.optimization.basesolver import Solver
from tqdm.auto import tqdm

from .._core import checks
from .._core.arrays import Array, Seed, inner
from .._core.checks import NonFiniteError
from .._core.threads import release_scratch
from .._descent.step import Stepper, Stop
from .._inference.fit import SHIFTED, describe_fit, looks_shifted
from .._inference.preparation import Prepared, prepare, shared_generator
from .._inference.start import random_start
from .._problem.distributed import team_of
from .._problem.problem import Problem, checked_problem
from .memory import Footprint, footprint
from .result import Result

_UNITS = {"B": 1, "KB": 2**10, "MB": 2**20, "GB": 2**30}
_RULE = "-" * 65


def _same(given: Any, iterate: Array) -> bool:
    flat = np.asarray(given).reshape(-1)
    return flat.size == iterate.size and not np.count_nonzero(flat != iterate)


class CountSolver(Solver):
    """A PyLops solver for photon counts. A subclass supplies its options and its step."""

    #: The back end that PyLops' callbacks look for.
    ncp = np
    default_niter: ClassVar[int] = 500

    def __init__(self, Op: Any, callbacks: Sequence[Any] | None = None) -> None:
        self._team = team_of(Op)
        super().__init__(Op, callbacks)
        self._problem: Problem | None = None
        self._stepper: Stepper | None = None
        self._costs: list[float] = []
        self._stop: Stop | None = None

    @abstractmethod
    def _configure(self) -> None:
        """Check and keep the algorithm's own options."""

    @abstractmethod
    def _begin(self, problem: Problem, x: Array) -> Stepper:
        """The algorithm, about to take its first step from ``x``."""

    @abstractmethod
    def _arrays(self, sizes: Footprint) -> float:
        """The peak bytes in the algorithm's own arrays."""

    def _refuse(self, problem: Problem) -> None:
        """Raise if the algorithm cannot honour something about the problem."""

    def _serial_only(self, what: str) -> None:
        if self._team.distributed:
            raise ValueError(
                f"{what} keeps arrays of the data's size and cannot run distributed over MPI. "
                "Use pdmm, with accelerate=True, or blind_pdmm."
            )

    def _prepare(
        self, problem: Problem, automatic: bool, x0: Any, rng: np.random.Generator
    ) -> Prepared:
        return prepare(problem, automatic, x0, rng)

    def _keep(self, stepper: Stepper) -> None:
        """Take the stepper's iterate as the last good one."""
        self._x = stepper.x

    @property
    def _ready(self) -> Problem:
        if self._problem is None:
            raise RuntimeError("Call setup, or solve, first.")
        return self._problem

    @property
    def x(self) -> Array:
        """A flat copy of the last good iterate, from which :meth:`run` can go on."""
        return self._x.astype(self._ready.domain.dtype)

    @property
    def cost(self) -> Array:
        """The cost at the start and after each iteration so far."""
        return np.array(self._costs)

    @property
    def y(self) -> Array:
        """A flat copy of this process's counts, with zero where they are not valid."""
        blocks = self._ready.measurements.blocks()
        return np.concatenate([block.read().counts.flatten() for block in blocks])

    @property
    def passes(self) -> int:
        """The applications of the operator and of its adjoint so far."""
        return self._ready.measurements.passes

    def setup(
        self,
        y: ArrayLike,
        x0: ArrayLike | None = None,
        niter: int | None = None,
        *,
        background: ArrayLike = 0.0,
        reg: Any = None,
        valid: ArrayLike | None = None,
        constraint: str | None = None,
        support: ArrayLike | None = None,
        tol: float = 1e-6,
        gram: str = "auto",
        nstarts: int = 1,
        rng: Seed = 0,
        show: bool = False,
        **options: Any,
    ) -> Array:
        """Check the input, choose the Gram solve and the weight, and return the flat start.

        The arguments are those of the solver's function.
        """
        self.tstart = time.time()
        self._problem = self._stepper = self._stop = None
        with self._team.together():
            self.niter = checks.integer(self.default_niter if niter is None else niter, "niter")
            self.tol = checks.number(tol, "tol")
            checks.integer(nstarts, "nstarts", 1)
            if unknown := sorted(options.keys() - inspect.signature(self._configure).parameters):
                raise TypeError(f"{type(self).__name__} has no option {', '.join(unknown)}.")
            self._configure(**options)
            generator = shared_generator(rng, self._team)
            known = {"valid": valid, "constraint": constraint, "support": support}
            problem, automatic = checked_problem(
                self.Op, y, self._team, x=x0, background=background, reg=reg, gram=gram, **known
            )
            with problem.measurements.working():
                self._refuse(problem)
                problem, x, self._search = self._prepare(problem, automatic, x0, generator)
                if nstarts > 1:
                    x = self._best_start(problem, x, nstarts, generator)
                self._stepper = self._begin(problem, x)
        self._keep(self._stepper)
        self._flat = x0 is not None and np.ndim(x0) == 1
        self._problem, self._costs, self.iiter = problem, [self._stepper.cost], 0
        if show and self._team.rank == 0:
            self._print_setup()
        return self.x

    def _best_start(
        self, problem: Problem, first: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Run each start to its end unseen. The visible run then repeats the best."""
        best, lowest = first, math.inf
        for number in range(count):
            x = random_start(problem, rng) if number else first
            stepper = self._begin(problem, x)
            stepper.descend(self.niter, self.tol)
            if stepper.cost < lowest:
                best, lowest = x, stepper.cost
        return best

    def step(self, x: Array, show: bool = False) -> Array:
        """Do one iteration from ``x`` and return the next iterate, flat.

        If ``x`` is not the last iterate, the algorithm starts afresh from it.
        """
        problem = self._ready
        stepper, self._stepper, self._stop = self._stepper, None, Stop.INTERRUPTED
        try:
            with problem.measurements.working():
                if any(self._team.gather(not _same(x, self._x), "moved")):
                    stepper = self._begin(problem, problem.admit(problem.domain.checked(x, "x")))
                stepper = stepper or self._begin(problem, self._x)
                stop = stepper.advance(self.tol)
                if stop and (brighter := self._brightened(problem, stepper)):
                    stepper, stop = brighter, None
                if not math.isfinite(stepper.cost):
                    raise NonFiniteError
        except NonFiniteError:
            if not np.isfinite(x).all():
                raise
            self._stop = Stop.NONFINITE
            checks.warn(f"{type(self).__name__} {self._stop.value}.", RuntimeWarning)
            return self.x
        self._keep(stepper)
        self._costs.append(stepper.cost)
        self._stepper, self._stop, self.iiter = stepper, stop, len(self._costs) - 1
        if show and self._team.rank == 0:
            self._print_step()
        return self.x

    def _brightened(self, problem: Problem, stepper: Stepper) -> Stepper | None:
        """A way off the saddle at zero, near which the cost changes by less than its rounding."""
        signal = problem.measurements.summary.signal
        power = inner(stepper.x, stepper.x * problem.gram.diagonal)
        if not 0 < power < 1e-4 * signal:
            return None
        direction = stepper.x / np.abs(stepper.x).max()
        direction *= math.sqrt(signal / inner(direction, direction * problem.gram.diagonal))
        trial = self._begin(problem, direction)
        return trial if trial.cost < stepper.cost else None

    def run(
        self,
        x: Array,
        niter: int | None = None,
        show: bool = False,
        itershow: Sequence[int] = (10, 10, 10),
        progress: bool = False,
    ) -> Array:
        """Iterate from ``x`` until convergence, or until ``niter`` iterations in all are done."""
        with self._team.together():
            niter = self.niter if niter is None else checks.integer(niter, "niter")
            first, last, every = (checks.integer(n, "itershow") for n in itershow)
            hidden = not progress or self._team.rank > 0
            name = type(self).__name__
            with tqdm(total=niter, initial=self.iiter, desc=name, disable=hidden) as bar:
                while self.iiter < niter:
                    done = self.iiter
                    listed = (
                        done < first or niter - done <= last or (every and (done + 1) % every == 0)
                    )
                    x = self.step(x, show=bool(show and listed))
                    if self._stop is Stop.NONFINITE:
                        break
                    self.callback(x)
                    if not hidden:
                        bar.set_postfix_str(f"cost {self._costs[-1]:.8g}", refresh=False)
                        bar.update()
                    asked = any(getattr(hook, "stop", False) for hook in self.callbacks or ())
                    if any(self._team.gather(asked, "stop")):
                        self._stop = self._stop or Stop.CALLBACK
                    if self._stop:
                        bar.total = self.iiter
                        break
                else:
                    self._stop = self._stop or Stop.NITER
        return x

    def finalize(self, show: bool = False) -> Result:
        """Stop the clock and return the result so far. The run can still go on afterwards."""
        problem = self._ready
        super().finalize(show=False)
        stop = self._stop or Stop.NITER
        result = self._result(
            x=self.x if self._flat else self.x.reshape(problem.domain.dims),
            iiter=self.iiter,
            cost=self.cost,
            converged=stop.converged,
            message=stop.value,
            passes=self.passes,
            weight=problem.weight,
            gram=problem.gram.route,
            search=self._search,
        )
        with np.errstate(all="ignore"):
            shifted = any(looks_shifted(problem, image) for image in self._images())
        if shifted and self._team.rank == 0:
            checks.warn(SHIFTED)
        if show:
            with problem.measurements.working():
                fit = "" if stop is Stop.NONFINITE else self._fit_in_words()
            if self._team.rank == 0:
                print(f"\nIterations = {self.iiter}        Total time (s) = {self.telapsed:.2f}")
                print(f"{stop.value.capitalize()}.\n{fit}\n{_RULE}\n")
        release_scratch()
        return result

    def _result(self, **fields: Any) -> Result:
        return Result(**fields)

    def _images(self) -> list[Array]:
        """What has been estimated, each in its shape."""
        return [self._x.reshape(self._ready.domain.dims)]

    def _fit_in_words(self) -> str:
        return describe_fit(self._ready, self._x)

    def solve(
        self,
        y: ArrayLike,
        x0: ArrayLike | None = None,
        niter: int | None = None,
        *,
        show: bool = False,
        itershow: Sequence[int] = (10, 10, 10),
        progress: bool = False,
        callback: Callable[[Array], Any] | None = None,
        **options: Any,
    ) -> Result:
        """:meth:`setup`, :meth:`run` and :meth:`finalize`, with the arguments of the function."""
        with self._team.together():
            if callback is not None:
                if not callable(callback):
                    raise TypeError(f"callback must be a function of x, got {callback!r}.")
                self.callback = callback
            self.run(
                self.setup(y=y, x0=x0, niter=niter, show=show, **options),
                show=show,
                itershow=itershow,
                progress=progress,
            )
            return self.finalize(show)

    def memory_usage(self, show: bool = False, unit: str = "B") -> float:
        """The solver's peak memory in this process, beside the operator and the user's arrays.

        Before :meth:`setup` the estimate is for the default options. ``unit`` is ``"B"``,
        ``"KB"``, ``"MB"`` or ``"GB"`` and applies to what is shown; bytes are returned.
        """
        checks.choice(unit, "unit", _UNITS)
        sizes = footprint(self.Op, self._team, self._problem)
        usage = float(sizes.shared + self._arrays(sizes))
        if show and self._team.rank == 0:
            print(
                f"{type(self).__name__} predicted memory usage: {usage / _UNITS[unit]:.2f} {unit}"
            )
        return usage

    def _print_setup(self) -> None:
        problem = self._ready
        summary, domain = problem.measurements.summary, problem.domain
        print(f"{type(self).__name__}\n{_RULE}")
        print(f"{summary.used:.0f} measurements of {summary.mean:.4g} photons on average")
        print(f"{domain.count} unknowns of type {domain.dtype}, Gram route {problem.gram.route}")
        print(f"weight = {problem.weight}\ttol = {self.tol:g}\tniter = {self.niter}\n{_RULE}")
        print(f"{'Itn':>6} {'Cost':>20} {'Change':>12} {'Passes':>8}")
        self._print_step()

    def _print_step(self) -> None:
        change = f"{self._costs[-1] - self._costs[-2]:12.3e}" if self.iiter else " " * 12
        print(f"{self.iiter:6d} {self._costs[-1]:20.10e} {change} {self.passes:8d}")
