"""What the command takes."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import pylops_pdmm as pp

from .quantities import Quantity

PROGRAM = "pylops-pdmm"

#: The flags that take a quantity, with their help.
_QUANTITIES = {
    "--focus-distance": (Quantity("m", "3.65mm"), "from the focus of a cone beam to the sample"),
    "--voltage": (Quantity("V", "80kV"), "of an electron microscope"),
    "--step": (Quantity("m", "0.6A"), "between two of its positions"),
    "--aperture": (Quantity("rad", "25mrad"), "its convergence semi-angle"),
    "--rotation": (Quantity("rad", "37deg", True), "of its scan; found from the counts by default"),
    "--defocus": (Quantity("m", "6nm", True), "of its probe; found from the counts by default"),
    "--thickness": (Quantity("m", "12nm"), "of a thick sample, with --slices"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message.rstrip('.')}. See {self.prog} --help.")


def _count(text: str) -> int:
    if not (text.isascii() and text.strip().isdigit() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} must be a whole number above zero.")
    return int(text)


def _names(text: str) -> list[str]:
    return re.findall(r"[^,\s]+", text.lower())


def _add_source(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a scan in CXI, or 4D-STEM in npy, npz or HDF5")
    parser.add_argument("--dataset", metavar="NAME", help="the 4D-STEM array, if there are several")
    parser.add_argument("--field", choices=("near", "far"), help="where the detector is")
    for flag, (kind, text) in _QUANTITIES.items():
        parser.add_argument(flag, type=kind, metavar=kind.example, help=text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=PROGRAM,
        description="Images from photon counts. With no command, it draws the paper's Cameraman.",
    )
    parser.add_argument("--version", action="version", version=pp.__version__)
    parser.add_argument("--output", type=Path, default=Path("cameraman.png"), help="that picture")
    commands = parser.add_subparsers(dest="command")
    _add_source(commands.add_parser("info", help="describe a scan, or a saved result"))
    scan = commands.add_parser("scan", help="reconstruct a scan")
    _add_source(scan)
    flags: dict[str, dict[str, Any]] = {
        "--output": {
            "type": Path,
            "required": True,
            "metavar": "result.h5",
            "help": "the result, which is also the checkpoint. A PNG is written beside it",
        },
        "--iterations": {"type": _count, "metavar": "N", "help": "the most in all; 200 by default"},
        "--refine": {
            "type": _names,
            "action": "extend",
            "metavar": "NAMES",
            "help": "auto, which is the default; none; or names such as positions,brightness",
        },
        "--slices": {"type": _count, "metavar": "N", "help": "of a thick sample, with --thickness"},
        "--modes": {"type": _count, "metavar": "N", "help": "the incoherent modes of the probe"},
    }
    for flag, options in flags.items():
        scan.add_argument(flag, **options)
    return parser


def _with_units_joined(arguments: Sequence[str]) -> list[str]:
    """Each quantity as one word with its flag, also if it is negative or a space comes before its
    unit."""
    words, joined = [str(word) for word in arguments], []
    while words:
        word = words.pop(0)
        flag, equals, _ = word.partition("=")
        if flag in _QUANTITIES:
            if not equals and words and not words[0].startswith("--"):
                word += "=" + words.pop(0)
            if word[-1] in "0123456789." and words and _QUANTITIES[flag][0].factor(words[0]):
                word += words.pop(0)
        joined.append(word)
    return joined


def parsed(arguments: Sequence[str]) -> argparse.Namespace:
    """The options. A ``ValueError`` says what is wrong with them."""
    return _parser().parse_args(_with_units_joined(arguments))
