"""From the command's file and flags to a scan."""

import argparse
import contextlib
import io

import pylops_pdmm as pp

from .._io.four_axes import read_four_axes

_NEEDED, _OPTIONAL = ("voltage", "step", "aperture"), ("rotation", "defocus")


def opened_scan(options: argparse.Namespace) -> pp.Scan:
    """The scan in ``options.file``. It is of electrons if its name or any flag says so."""
    if not options.file.is_file():
        raise ValueError(f"There is no file {options.file}.")
    settings = {name: getattr(options, name) for name in (*_NEEDED, *_OPTIONAL)}
    is_plain = all(value is None for value in (*settings.values(), options.dataset))
    if is_plain and options.file.suffix.lower() not in (".npy", ".npz"):
        return pp.read_cxi(options.file)
    if missing := [f"--{name}" for name in _NEEDED if settings[name] is None]:
        raise ValueError(f"4D-STEM needs {' and '.join(missing)}.")
    if options.field == "near" or options.focus_distance is not None:
        raise ValueError(
            "4D-STEM is in the far field, and takes no --field near or --focus-distance."
        )
    with contextlib.redirect_stdout(io.StringIO()):  # Only rank 0 is to print it.
        return pp.stem_scan(read_four_axes(options.file, options.dataset), **settings)
