"""What ``show=True`` prints and ``progress=True`` draws. Over MPI, only rank 0 does either."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm

from ..._engine.machine.ranks import Ranks
from ..._problem.model.problem import Problem
from ..results.result import Result

_RULE = "-" * 65


def is_listed(done: int, niter: int, itershow: Sequence[int]) -> bool:
    """Whether the log lists the iteration that follows ``done`` others."""
    first, last, every = itershow
    return done < first or niter - done <= last or bool(every and (done + 1) % every == 0)


class Log:
    """The output of the solver ``name``."""

    def __init__(self, name: str, ranks: Ranks) -> None:
        self._name, self._speaks = name, ranks.rank == 0
        self._shows, self._stage = False, ""
        self._bar: Any = None

    def say(self, text: str) -> None:
        """Print a line."""
        if self._speaks:
            (print if self._bar is None else self._bar.write)(text)

    def report(self, line: str) -> None:
        """Print what a stage has to say, if the log is being shown."""
        if self._shows:
            self.say(line)

    def describe(self, problem: Problem) -> None:
        """Open the log."""
        likelihood, domain = problem.likelihood, problem.domain
        summary = likelihood.summary
        self.say(
            f"{self._name}\n{_RULE}\n"
            f"{summary.used:.0f} measurements of {summary.mean:.4g} photons on average\n"
            f"{domain.count} unknowns of type {domain.dtype}, engine {likelihood.engine}\n"
            f"Op is understood as {likelihood.operator.description}"
        )

    def header(self, metric: str, weight: float | None, tol: float, niter: int) -> None:
        """Head the table of iterations."""
        self._stage = ""
        self.say(
            f"Metric: {metric}\nweight = {weight}\ttol = {tol:g}\tniter = {niter}\n{_RULE}\n"
            f"{'Itn':>6} {'Cost':>20} {'Change':>12} {'Passes':>8}  Stage"
        )

    def row(self, costs: Sequence[float], passes: int, stage: str) -> None:
        """List the latest iteration, and its ``stage`` if that is a new one."""
        change = f"{costs[-1] - costs[-2]:12.3e}" if len(costs) > 1 else " " * 12
        news, self._stage = f"  {stage}" * (stage != self._stage), stage
        self.say(f"{len(costs) - 1:6d} {costs[-1]:20.10e} {change} {passes:8d}{news}")

    def footer(self, iterations: int, seconds: float, result: Result) -> None:
        """Say how the run ended, and how well it fits."""
        self.say(
            f"\nIterations = {iterations}        Total time (s) = {seconds:.2f}\n"
            f"{result.message[0].upper()}{result.message[1:].rstrip('.')}.\n"
            f"The deviance is {result.deviance:.4g} a measurement; Poisson noise would leave "
            f"{result.expected:.4g}.\n{_RULE}\n"
        )

    @contextmanager
    def following(self, show: bool, progress: bool, **bar: Any) -> Iterator[None]:
        """Show what stages report, and draw a ``bar`` of iterations, or else of passes."""
        self._shows = show
        try:
            if not (progress and self._speaks):
                yield
                return
            with tqdm(desc=self._name, miniters=0, **bar) as self._bar:
                yield
                self._bar.total = self._bar.total and self._bar.n
        finally:
            self._shows, self._bar = False, None

    def advance(self, stage: str, costs: Sequence[float], passes: int) -> None:
        """Bring the bar up to date, if there is one."""
        if self._bar is None:
            return
        counts_passes = self._bar.total is None
        figures = "" if counts_passes else f", cost {costs[-1]:.8g}, {passes} passes"
        self._bar.set_postfix_str(stage + figures, refresh=False)
        self._bar.update((passes if counts_passes else len(costs) - 1) - self._bar.n)
