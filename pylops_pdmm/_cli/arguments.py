"""What the command takes."""

import argparse
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import pylops_pdmm as pp

from .._launch import PROGRAM
from . import quantities
from .quantities import Quantity


def _flag(kind: Any, example: str, text: str, **more: Any) -> dict[str, Any]:
    return {"type": kind, "metavar": example, "help": text, **more}


def _quantity(si_unit: str, example: str, text: str, is_signed: bool = False) -> dict[str, Any]:
    return _flag(Quantity(si_unit, example, is_signed), example, text)


#: The flags that describe a scan, in the groups of the help.
_OF_THE_SCAN = {
    "what the file lacks, or has wrong": {
        "--dataset": _flag(str, "NAME", "the frames, if the file holds several stacks"),
        "--positions": _flag(str, "FILE", "a table with x and y, or FILE::DATASET, or FILE::X,Y"),
        "--energy": _quantity("J", "12.4keV", "of the photons"),
        "--wavelength": _quantity("m", "0.1nm", "in place of --energy"),
        "--distance": _quantity("m", "2m", "from the sample to the detector"),
        "--pixel-size": _quantity("m", "75um", "of the detector"),
        "--mask": _flag(str, "FILE", "a frame that is zero where a pixel is good"),
        "--dark": _flag(str, "FILE", "one or more frames without light"),
        "--field": {"choices": ("near", "far"), "help": "where the detector is"},
        "--focus-distance": _quantity("m", "3.65mm", "from the focus of a cone beam to the sample"),
    },
    "what to use of the frames": {
        "--frames": _flag(quantities.frames, "0:400", "ranges as in Python, between commas"),
        "--crop": _flag(quantities.size, "N", "cut frames of this size around the beam"),
        "--centre": _flag(quantities.point, "ROW,COLUMN", "of that crop; the beam's by default"),
        "--bin": _flag(quantities.count, "N", "then sum N x N pixels"),
    },
    "4D-STEM": {
        "--voltage": _quantity("V", "80kV", "of the electron microscope"),
        "--step": _quantity("m", "0.6A", "between two positions"),
        "--aperture": _quantity("rad", "25mrad", "the convergence semi-angle"),
        "--rotation": _quantity("rad", "37deg", "of the scan; found by default", True),
        "--defocus": _quantity("m", "6nm", "of the probe; found by default", True),
    },
}
_THICKNESS = {"--thickness": _quantity("m", "12nm", "of a thick sample, with --slices")}
_OF_THE_RUN = {
    "--output": _flag(
        str,
        "result.h5",
        "the result, which is also the checkpoint; a PNG is written beside it. For several scans, "
        "a folder",
        required=True,
    ),
    "--iterations": _flag(quantities.count, "N", "the most in all; 200 by default"),
    "--probe": _flag(Path, "result.h5", "start from the probe of an earlier result"),
    "--orient": _flag(
        quantities.orientation,
        "x,-y",
        "what the positions' x and y really are; auto, which is the default; or none",
    ),
    "--refine": _flag(
        quantities.names,
        "NAMES",
        "auto, which is the default; none; or names such as positions,brightness",
        action="extend",
    ),
    "--modes": _flag(quantities.count, "N", "the incoherent modes of the probe"),
    "--oversampling": _flag(quantities.count, "N", "the sub-pixels on a side of each pixel"),
    "--slices": _flag(quantities.count, "N", "of a thick sample, with --thickness"),
    **_THICKNESS,
}
_FLAGS = {
    flag: how for group in (*_OF_THE_SCAN.values(), _OF_THE_RUN) for flag, how in group.items()
}
#: The arguments of the library whose flag has another name.
_OTHER_NAMES = {"valid": "mask", "niter": "iterations", "checkpoint": "output", "size": "crop"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message.rstrip('.')}. See {self.prog} --help.")


def _add_groups(parser: argparse.ArgumentParser, groups: dict[str, Any]) -> None:
    for title, flags in groups.items():
        group = parser.add_argument_group(title)
        for flag, how in flags.items():
            group.add_argument(flag, **how)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=PROGRAM,
        description="Images from photon counts. With no command, it draws the paper's Cameraman.",
    )
    parser.add_argument("--version", action="version", version=pp.__version__)
    parser.add_argument("--output", type=Path, default=Path("cameraman.png"), help="that picture")
    commands = parser.add_subparsers(dest="command")
    frames = 'CXI, NeXus, HDF5, TIFF or npy, FILE::DATASET, or a pattern such as "frame_*.tif"'
    info = commands.add_parser("info", help="describe a scan, or a saved result")
    scan = commands.add_parser("scan", help="reconstruct a scan, or several")
    for command, own in ((info, {"the sample": _THICKNESS}), (scan, {"the run": _OF_THE_RUN})):
        command.add_argument("files", nargs="+", metavar="FILE", help=frames)
        command.usage = (
            f"%(prog)s FILE [FILE ...]{' --output result.h5' * (command is scan)} [flags]"
        )
        _add_groups(command, own | _OF_THE_SCAN if command is scan else _OF_THE_SCAN | own)
    export = commands.add_parser("export", help="write a saved result as a TIFF or a PNG")
    export.add_argument("result", type=Path, help="such as result.h5")
    export.add_argument("picture", type=Path, help="such as result.tif, for ImageJ, or result.png")
    return parser


def in_flags(message: str) -> str:
    """A message of the library, with each argument that it names as the flag that gives it."""

    def flag(match: re.Match[str]) -> str:
        name = "--" + _OTHER_NAMES.get(match[1], match[1]).replace("_", "-")
        if name not in _FLAGS:
            return f"{match[0]} in Python"
        return f"{name} {match[2].strip(chr(34))}" if match[2] else name

    def word(match: re.Match[str]) -> str:
        text = match[0]
        if re.search(r"=.*(/|\.[A-Za-z]\w+)", text) or os.path.lexists(text.rstrip(".,:;")):
            return text  # It is the name of a file.
        return re.sub(r'(?<![\w/.-])([a-z_]+)=("\w+"|\d+|(?=[,.)]|$))', flag, text)

    return re.sub(r"\S*=\S*", word, re.sub(r"Give read_scan (the right )?", r"Give \1", message))


def _with_units_joined(arguments: Sequence[str]) -> list[str]:
    """Each value as one word with its flag, also if it is negative or a space precedes its unit."""
    words, joined = [str(word) for word in arguments], []
    while words:
        word = words.pop(0)
        flag, equals, _ = word.partition("=")
        kind = _FLAGS.get(flag, {}).get("type")
        is_signed = isinstance(kind, Quantity) or kind in (
            quantities.frames,
            quantities.orientation,
        )
        if is_signed and not equals and words and not words[0].startswith("--"):
            word += "=" + words.pop(0)
        if isinstance(kind, Quantity) and word[-1] in "0123456789." and words:
            word += words.pop(0) if kind.is_a_unit(words[0]) else ""
        joined.append(word)
    return joined


def parsed(arguments: Sequence[str]) -> argparse.Namespace:
    """The options. A ``ValueError`` says what is wrong with them."""
    return _parser().parse_args(_with_units_joined(arguments))
