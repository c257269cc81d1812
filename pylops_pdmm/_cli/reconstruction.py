"""``pylops-pdmm scan``: from a file to a saved result, with its picture beside it."""

import argparse
import io
import signal
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from pylops.optimization.callback import Callbacks

import pylops_pdmm as pp

from .._backend.ranks import Ranks
from .._kernels.engine import engine_for
from .._ptychography.stem.scan import ElectronScan
from .._results.archive import replace_with, require_writable
from .._results.checkpoint import CheckpointWarning
from .arguments import PROGRAM
from .field import chosen_field
from .info import as_table, of_a_result
from .processes import launched_ranks, shared_out
from .sources import opened_scan

#: The seconds between two plain lines of progress.
_LINE_INTERVAL = 10
#: A PNG names the program that wrote it within so many bytes.
_PNG_HEADER = 1024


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

    def on_step_end(self, solver: pp.BlindPDMM, x: Any) -> None:
        seconds = time.monotonic() - self._began
        if self._speaks and seconds > self._said + _LINE_INTERVAL:
            self._said = seconds
            print(
                f"Iteration {solver.iiter}: cost {solver.cost[-1]:.7g}, {seconds:.0f} s", flush=True
            )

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


def _require_free(output: Path, picture: Path, source: Path) -> None:
    """Raise unless both files can be written, and are absent or ours."""
    if output.suffix.lower() == ".png":
        raise ValueError(
            f"--output is the result, such as {output.with_suffix('.h5')}, and no PNG."
        )
    for path in (output, picture):
        if path.exists() and source.exists() and path.samefile(source):
            raise ValueError(f"{path} is the input. Give another --output.")
        require_writable(path)
    if output.exists() and output.stat().st_size:
        pp.load(output)
    if picture.exists():
        with picture.open("rb") as file:
            if f"Software\0{PROGRAM}".encode() not in file.read(_PNG_HEADER):
                raise ValueError(f"{picture} was not drawn by {PROGRAM}. Give another --output.")


def _operator(scan: pp.Scan, options: argparse.Namespace, ranks: Ranks) -> pp.Ptychography:
    """With the probe that rank 0 has guessed."""
    field = chosen_field(scan, options.field, options.focus_distance)

    def build(probe: Any) -> pp.Ptychography:
        if field.name == "far":
            return scan.far_field(probe)
        return scan.near_field(options.focus_distance, probe)

    probe = None
    if ranks.rank == 0:
        print(f"{field.name.capitalize()} field: {field.reason}.", flush=True)
        if isinstance(scan, ElectronScan):
            print(scan, flush=True)
        probe = build(None)._blocks.settings["probe"]
    return build(ranks.gather(probe, "probe")[0])


def _draw(result: Any, path: Path) -> None:
    figure, buffer = (
        Figure(figsize=(12, 8.2 if result.x.ndim == 2 else 11.5), layout="constrained"),
        io.BytesIO(),
    )
    pp.plotting.scan(result, figure)
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": PROGRAM})
    replace_with(path, buffer.getbuffer())


def reconstruct(options: argparse.Namespace) -> None:
    """Run the command, or go on with the run that its output holds."""
    ranks, output = launched_ranks(), options.output.expanduser()
    if (options.thickness is None) != (options.slices is None):
        raise ValueError("--thickness and --slices go together.")
    if not output.name:
        raise ValueError(f"--output must name a file, got {output}.")
    picture, on_a_terminal = output.with_suffix(".png"), sys.stderr.isatty()
    watch = _Watch(ranks.rank == 0 and not on_a_terminal)
    with ranks.together():
        if ranks.rank == 0:
            _require_free(output, picture, options.file)
    # Every rank, and the run that goes on from this one, must find the same geometry. So NumPy is
    # not to stand in for kernels that are being compiled.
    with watch.catching_signals(ranks), pp.use_engine(engine_for(sys.maxsize)):
        with ranks.together():
            scan = opened_scan(options)
            Op, counts, valid = shared_out(_operator(scan, options, ranks), scan, ranks)
        solver = pp.BlindPDMM(Op, [watch])
        x = solver.setup(
            counts,
            niter=options.iterations,
            valid=valid,
            detector=scan.detector,
            modes=options.modes,
            slices=options.slices and scan.slices(options.thickness, options.slices),
            refine=[name for name in options.refine or ["auto"] if name != "none"],
            checkpoint=output,
            progress=on_a_terminal,
        )
        if solver.iiter and ranks.rank == 0:
            print(f"Going on from iteration {solver.iiter} in {output}.", flush=True)
        solver.run(x, progress=on_a_terminal)
        with warnings.catch_warnings():
            warnings.simplefilter("error", CheckpointWarning)
            with ranks.together():
                try:
                    result = solver.finalize()
                except CheckpointWarning as warning:  # At the end, nothing is left to carry on for.
                    raise ValueError(str(warning)) from None
    if signals := max(ranks.gather(watch.stop, "signal")):
        raise Stopped(signals)
    if ranks.rank == 0:
        _draw(result, picture)
        print(f"{as_table(of_a_result(result))}\nWrote {output} and {picture}")
