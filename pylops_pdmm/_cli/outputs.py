"""Where the command writes, and that it loses nothing that is there or is being written."""

import argparse
import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pylops_pdmm as pp

from .._instruments.readers.stacks import HDF5_SUFFIXES, split_source
from .._solvers.results.archive import has_content, require_writable
from .._solvers.results.pictures import require_free_for_a_picture
from .._solvers.results.saving import names_another_format
from .sources import Source


def outputs_of(sources: list[Source], options: argparse.Namespace) -> list[Path]:
    """Where each scan's result goes."""
    if (options.thickness is None) != (options.slices is None):
        raise ValueError("--thickness and --slices go together.")
    output = Path(options.output).expanduser()
    if len(sources) == 1 and not output.name:
        raise ValueError(f"--output must name a file, got {output}.")
    if len(sources) == 1 and not (output.is_dir() or options.output.endswith(os.sep)):
        return [output]
    if not output.is_dir() and (output.exists() or output.suffix in (".h5", ".hdf5", ".nxs")):
        raise ValueError(f"For several scans --output is a folder, and {output} is none.")
    stems = [source.stem for source in sources]
    if len(set(stems)) < len(stems):  # As in run_1/scan.cxi and run_2/scan.cxi.
        stems = [f"{Path(s.name).resolve().parent.name}_{s.stem}" for s in sources]
    if len(set(stems)) < len(stems):
        raise ValueError("Two of the scans have one name, so their results would too.")
    return [output / f"{stem}.h5" for stem in stems]


def require_free(output: Path, source: Source, options: argparse.Namespace) -> None:
    """Raise unless the result and its picture can be written, and are absent or ours."""
    for given in map(Path, (split_source(source.name)[0], options.probe or "")):
        if output.exists() and given.is_file() and output.samefile(given):
            raise ValueError(f"{output} is the input. Give another --output.")
    require_writable(output)
    if has_content(output):
        pp.load(output)
    if names_another_format(output):
        raise ValueError(
            f"--output is the result, in HDF5, such as {output.with_suffix('.h5')}. The command "
            "export makes a TIFF of that."
        )
    require_free_for_a_picture(picture_of(output))


@contextmanager
def folder(path: Path, is_wanted: bool) -> Iterator[None]:
    """Make a folder that is not there yet, and take it away again if nothing comes to lie in it."""
    is_new = is_wanted and not path.exists()
    if is_new:
        path.mkdir()
    try:
        yield
    finally:
        if is_new and not any(path.iterdir()):
            path.rmdir()


def picture_of(output: Path) -> Path:
    """The PNG beside a result. What follows a dot in ``focus_0.5um`` is part of its name."""
    return output.with_name(f"{output.stem if output.suffix in HDF5_SUFFIXES else output.name}.png")


@contextmanager
def reserved(output: Path) -> Iterator[None]:
    """Hold a lock beside ``output``, which ends with the process. Raises if another has it.

    Where there are no locks, the checkpoint still notices a second writer.
    """
    try:
        import fcntl
    except ImportError:
        yield
        return
    require_writable(output)
    real = Path(os.path.realpath(output))
    lock = real.with_name(f".{real.name}.lock")
    with lock.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise ValueError(
                    f"Another command is writing {output}. Give another --output, or wait for it."
                ) from None
        try:
            yield
        finally:
            with suppress(OSError):
                lock.unlink()
