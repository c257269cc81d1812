"""``pylops-pdmm scan``: from a file to a saved result, with its picture beside it."""

import argparse
import signal
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pylops.optimization.callback import Callbacks

import pylops_pdmm as pp

from .._engine.kernels.engine import engine_for
from .._engine.machine.ranks import Ranks
from .._instruments.ptychography.reading import Found
from .._instruments.ptychography.stem.scan import ElectronScan
from .._solvers.results.checkpoint import CheckpointWarning
from .info import as_table, of_a_result
from .outputs import folder, picture_of, require_free, reserved
from .processes import launched_ranks, shared_out
from .quantities import as_typed
from .sources import Source, field_of, found_in, reframed

#: The seconds between two plain lines of progress.
_LINE_INTERVAL = 10


class Stopped(KeyboardInterrupt):
    """A signal has ended the run."""

    def __init__(self, number: int) -> None:
        super().__init__(f"by {signal.Signals(number).name}. The same command goes on from there.")
        #: As a shell reports a process that this signal has killed.
        self.status = 128 + number


class _Watch(Callbacks):
    """Prints plain lines of progress, if it ``speaks``, and carries a signal to the solver."""

    def __init__(self, speaks: bool) -> None:
        self._speaks, self._began, self._said = speaks, time.monotonic(), -np.inf
        #: The number of a signal that has come.
        self.stop = 0

    def _say(self, text: str, since: float) -> None:
        seconds = time.monotonic() - self._began
        if self._speaks and seconds > since + _LINE_INTERVAL:
            self._said = seconds
            print(f"{text}, {seconds:.0f} s", flush=True)

    def on_step_end(self, solver: pp.BlindPDMM, x: Any) -> None:
        self._say(f"Iteration {solver.iiter}: cost {solver.cost[-1]:.7g}", self._said)

    def _on_sweep(self, stage: str, costs: Sequence[float]) -> None:
        self._say(f"Stage: {stage}", max(self._said, 0) + 1)  # An iteration's line comes first.

    @contextmanager
    def catching_signals(self, ranks: Ranks) -> Iterator[None]:
        """One process stops at once. Ranks must stop at one place, so they end the iteration."""

        def handle(number: int, _: Any) -> None:
            is_first, self.stop = not self.stop, number
            if is_first and not ranks.distributed:  # A second must not interrupt the saving.
                raise Stopped(number)

        before = {
            number: signal.signal(number, handle) for number in (signal.SIGTERM, signal.SIGINT)
        }
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


def _oriented(scan: pp.Scan, field: str, options: argparse.Namespace) -> Any:
    if options.orient is not None or isinstance(scan, ElectronScan):
        return options.orient
    matrix = scan._orientation(field, options.focus_distance)
    if np.array_equal(matrix, np.eye(2)):
        print("Orientation: as given.", flush=True)
    else:
        twin = f" The counts cannot tell it from {as_typed(-matrix)}." * (field == "far")
        change = "swapped" if matrix[0, 1] else "flipped"
        print(
            f"Orientation: the axes were {change}. Took --orient {as_typed(matrix)}.{twin}",
            flush=True,
        )
    return matrix


def _prepared(source: Source, options: argparse.Namespace, ranks: Ranks) -> tuple[pp.Scan, Any]:
    """The scan and its operator, with the orientation and the probe that rank 0 has found."""
    probe: Any = None if options.probe is None else pp.load(options.probe)
    if not isinstance(probe, pp.BlindResult | None):
        raise ValueError(f"--probe: {options.probe} is a result without a probe.")
    found = found_in(source, options)
    scan = reframed(found.scan() if isinstance(found, Found) else found, options)
    field, matrix = field_of(scan, options), None

    def operator(probe: Any) -> pp.Ptychography:
        if field.name == "far":
            return scan.far_field(probe)
        return scan.near_field(options.focus_distance, probe)

    if ranks.rank == 0:
        print(f"{field.name.capitalize()} field: {field.reason}.", flush=True)
        if isinstance(scan, ElectronScan):
            print(scan, flush=True)
        matrix = _oriented(scan, field.name, options)
    if (matrix := ranks.gather(matrix, "orientation")[0]) is not None:
        scan = scan.orient(matrix)
    probe = operator(probe)._blocks.settings["probe"] if ranks.rank == 0 else None
    return scan, operator(ranks.gather(probe, "probe")[0])


def _finished(solver: pp.BlindPDMM, output: Path) -> pp.Result:
    """The result. If ``output`` cannot take it, it is saved among the temporary files."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CheckpointWarning)
        result = solver.finalize()
    for warning in caught:
        if warning.category is CheckpointWarning:
            result.save(spare := Path(tempfile.mkdtemp(prefix="pylops-pdmm-"), output.name))
            raise ValueError(f"{warning.message} The result is in {spare} instead.")
        warnings.warn(warning.message, stacklevel=1)
    return result


def reconstruct(source: Source, output: Path, options: argparse.Namespace) -> None:
    """Run one scan, or go on with the run that its ``output`` holds."""
    ranks, on_a_terminal = launched_ranks(), sys.stderr.isatty()
    watch = _Watch(ranks.rank == 0 and not on_a_terminal)
    is_in_a_folder = ranks.rank == 0 and output != Path(options.output).expanduser()
    # Every rank, and the run that goes on from this one, must find the same geometry. So NumPy is
    # not to stand in for kernels that are being compiled.
    with (
        watch.catching_signals(ranks),
        pp.use_engine(engine_for(sys.maxsize)),
        ranks.together(),
        folder(output.parent, is_in_a_folder),
        ExitStack() as lock,
    ):
        with ranks.together():
            if ranks.rank == 0:
                lock.enter_context(reserved(output))
                require_free(output, source, options)
        with ranks.together():
            scan, Op = _prepared(source, options, ranks)
            Op, counts, valid = shared_out(Op, scan, ranks)
        solver = pp.BlindPDMM(Op, [watch])
        x = solver.setup(
            counts,
            niter=options.iterations,
            valid=valid,
            detector=scan.detector,
            modes=options.modes,
            oversampling=options.oversampling,
            slices=options.slices and scan.slices(options.thickness, options.slices),
            refine=[name for name in options.refine or ["auto"] if name != "none"],
            checkpoint=output,
            progress=on_a_terminal,
        )
        if solver.iiter and ranks.rank == 0:
            print(f"Going on from iteration {solver.iiter} in {output}.", flush=True)
        solver.run(x, progress=on_a_terminal)
        result = _finished(solver, output)
    if signals := max(ranks.gather(watch.stop, "signal")):
        raise Stopped(signals)
    if ranks.rank == 0:
        result.export(picture := picture_of(output))
        print(f"{as_table(of_a_result(result))}\nWrote {output} and {picture}", flush=True)
