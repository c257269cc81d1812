"""What ``show=True`` prints and ``progress=True`` draws. Over MPI, only rank 0 does either."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from tqdm.auto import tqdm

from .._algorithms.stepper import Stop
from .._backend.ranks import Ranks
from .._initialization.start import Report
from .._model.problem import Problem

_RULE = "-" * 65


def is_listed(done: int, niter: int, itershow: Sequence[int]) -> bool:
    """Whether the log lists the iteration that follows ``done`` others."""
    first, last, every = itershow
    return done < first or niter - done <= last or bool(every and (done + 1) % every == 0)


class Log:
    """The output of the solver ``name``."""

    def __init__(self, name: str, ranks: Ranks) -> None:
        self._name, self._speaks = name, ranks.rank == 0

    def say(self, text: str) -> None:
        """Print a line."""
        if self._speaks:
            print(text)

    @contextmanager
    def preparing(self, problem: Problem, show: bool, progress: bool) -> Iterator[Report]:
        """Describe the problem, and follow the search for a start and a weight."""
        measurements, domain = problem.measurements, problem.domain
        summary = measurements.summary
        if show:
            self.say(
                f"{self._name}\n{_RULE}\n"
                f"{summary.used:.0f} measurements of {summary.mean:.4g} photons on average\n"
                f"{domain.count} unknowns of type {domain.dtype}, Gram route {problem.gram.route}, "
                f"engine {measurements.engine}"
            )
        if not (progress and self._speaks):
            yield self.say if show else id
            return
        with tqdm(desc="Start and weight", unit=" passes") as bar:

            def report(line: str) -> None:
                bar.set_postfix_str(line, refresh=False)
                if show:
                    bar.write(line)

            measurements.watch(bar.update)
            try:
                yield report
            finally:
                measurements.watch(None)

    def header(self, problem: Problem, tol: float, niter: int) -> None:
        """Head the table of iterations."""
        self.say(
            f"weight = {problem.weight}\ttol = {tol:g}\tniter = {niter}\n{_RULE}\n"
            f"{'Itn':>6} {'Cost':>20} {'Change':>12} {'Passes':>8}"
        )

    def row(self, costs: Sequence[float], passes: int) -> None:
        """List the latest iteration."""
        change = f"{costs[-1] - costs[-2]:12.3e}" if len(costs) > 1 else " " * 12
        self.say(f"{len(costs) - 1:6d} {costs[-1]:20.10e} {change} {passes:8d}")

    def footer(self, iterations: int, seconds: float, stop: Stop, fit: str) -> None:
        """Say how the run ended."""
        self.say(
            f"\nIterations = {iterations}        Total time (s) = {seconds:.2f}\n"
            f"{stop.value.capitalize()}.\n{fit}\n{_RULE}\n"
        )

    @contextmanager
    def progress(self, wanted: bool, done: int, niter: int) -> Iterator[Callable[[float], None]]:
        """A bar, as a function to call with the cost after each iteration."""
        if not (wanted and self._speaks):
            yield lambda cost: None
            return
        with tqdm(total=niter, initial=done, desc=self._name) as bar:

            def advance(cost: float) -> None:
                bar.set_postfix_str(f"cost {cost:.8g}", refresh=False)
                bar.update()

            yield advance
            bar.total = bar.n
