"""Every example in the manual runs. Each page gets the names and the files that it speaks of."""

import re
import shlex
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pytest
from reference import coded_problem, noise
from simulators import Crystal, FarField, cells

import pylops_pdmm as pp
from pylops_pdmm._cli.arguments import parsed

PAGES = {p.stem: p.read_text("utf-8") for p in (Path(__file__).parents[1] / "docs").glob("*.rst")}


def blocks(page, language):
    found = re.findall(rf"code-block:: {language}\n((?:\n|   .*\n)+)", PAGES[page])
    return [textwrap.dedent(block) for block in found]


def hologram():
    Op = 50 * pp.Fresnel((48, 48), [12, 20], 1, 1)
    return {"Op": Op, "y": pp.simulate_counts(Op, cells(), rng=0)}


def knowledge():
    Op, y, x, _ = coded_problem((40, 40), 5, dtype="complex64")
    reference = noise(np.random.default_rng(0), *y.shape)
    return {"Op": Op, "y": y, "sample_mask": x > 0, "window": np.s_[4:20, 4:20], "r": reference}


def files():
    scan = FarField()
    scan.write_loose_files(Path())
    scan.write_cxi("scan.cxi")
    y = scan.rng.poisson(scan.mean())
    return {"y": y, "positions": scan.positions, "Op": scan.operator()}


def finished_scan():
    Op, y, _, _ = pp.datasets.ptychography(24, 8)
    return {"Op": Op, "y": y, "result": pp.blind_pdmm(Op, y, niter=5)}


GIVEN = {
    "calibration": hologram,
    "files": files,
    "format": finished_scan,
    "knowledge": knowledge,
    "pylops": dict,
    "samples": hologram,
    "scans": lambda: files() | dict.fromkeys(("first", "second"), finished_scan()["result"]),
    "thick": lambda: {"y": Crystal(2).counts(30, size=12)},
}


@pytest.mark.parametrize("page", sorted(page for page in PAGES if blocks(page, "python")))
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for kind in (pp.PDMM, pp.BlindPDMM):  # Whether they run shows in the first iterations.
        run = kind.run
        if page != "pylops":
            monkeypatch.setattr(
                kind, "run", lambda s, x, _=None, *a, run=run, **k: run(s, x, 3, *a, **k)
            )
    names = {"np": np, "pp": pp, "pylops": pylops} | GIVEN[page]()
    for block in blocks(page, "python"):
        exec(block, names)
    plt.close("all")
    assert np.isfinite(names["scan"].positions if page == "files" else names["result"].x).all()


def test_the_commands_are_understood():
    text = "".join(block for page in PAGES for block in blocks(page, "console")).replace("\\\n", "")
    lines = re.findall(r"^\$ pylops-pdmm (.*)", text, re.MULTILINE)
    assert {parsed(shlex.split(line)).command for line in lines} == {"info", "scan", "export"}
