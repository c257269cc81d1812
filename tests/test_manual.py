"""Every example in the manual runs to its end, and its result is checked.

Each page gets the names and the files that it speaks of. Its check is told what each block has
left.
"""

import re
import shlex
import textwrap
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pytest
from reference import coded_problem, noise
from simulators import Crystal, FarField, Tomogram, cells

import pylops_pdmm as pp
from pylops_pdmm._cli.arguments import parsed

PAGES = {p.stem: p.read_text("utf-8") for p in (Path(__file__).parents[1] / "docs").glob("*.rst")}


def blocks(page, language):
    found = re.findall(rf"code-block:: {language}\n((?:\n|   .*\n)+)", PAGES[page])
    return [textwrap.dedent(block) for block in found]


def run(code, **given):
    names = {"np": np, "pp": pp, "pylops": pylops} | given
    exec(code, names)
    plt.close("all")
    return names


def page_pylops(*examples):
    names = {}
    for example in examples:
        names = run(example, **names)
        result, truth = names["result"], names["signal" if "stft" in example else "x"]
        assert pp.nrmse(result.x, truth) < 0.1


def page_calibration(example):
    y = pp.simulate_counts(50 * pp.Fresnel((48, 48), 12, 1, 1), cells(), rng=0)
    result = run(example, Op=50 * pp.Fresnel((48, 48), 13.5, 1, 1), y=y)["result"]
    assert result.refined["distances"] == pytest.approx([12], abs=0.1)


def page_samples(example):
    delay, Op = -np.angle(cells()), 50 * pp.Fresnel((48, 48), [12, 20], 1, 1)
    y = pp.simulate_counts(Op, np.exp(1j * (-1 + 0.01j) * delay), rng=0)
    assert pp.nrmse(run(example, Op=Op, y=y)["delay"], delay) < 0.1


def page_tomography(example):
    views = Tomogram()
    result = run(example, y=views.counts(2)[0], rays=views.rays, photons=2000, distance=14e-2)[
        "result"
    ]
    assert result.refined["axis"] == pytest.approx(2, abs=0.1) and views.error(result) < 0.1
    assert Path("slice.tif").exists()


def page_knowledge(denoised, empty, pinhole, column):
    x, rng = 5 * pp.datasets.camera(40), np.random.default_rng(0)
    Op = pp.MaskedFFT(np.exp(2j * np.pi * rng.random((5, 40, 40))))
    y = pp.simulate_counts(Op, x, rng=rng)
    assert pp.nrmse(run(denoised, Op=Op, y=y)["result"].x, x) < 0.7 * pp.nrmse(pp.pdmm(Op, y).x, x)
    assert np.isnan(run(empty, sample_mask=x > 2)["known"]).sum() == np.sum(x > 2)
    known = run(pinhole, Op=Op, window=np.s_[4:12, 4:12])["known"]
    sample = np.where(np.isnan(known), x, known)
    found = pp.pdmm(10 * Op, pp.simulate_counts(10 * Op, sample, rng=rng), known=known).x
    assert np.linalg.norm((found - sample)[4:12, 4:12]) < 0.05 * np.linalg.norm(x[4:12, 4:12])
    r = 30 * noise(rng, *y.shape)
    y = rng.poisson(abs(10 * Op @ x + r) ** 2)
    assert np.linalg.norm(
        run(column, Op=10 * Op, y=y, r=r)["x"] - x.ravel()
    ) < 0.05 * np.linalg.norm(x)


def page_trust(example):
    x, rng = pp.datasets.camera(16), np.random.default_rng(0)
    Op = 6 * pp.MaskedFFT(1j ** rng.integers(0, 4, (8, 16, 16)))
    names = run(example, Op=Op, y=pp.simulate_counts(Op, x, 0.1, rng))
    error = np.linalg.norm(pp.align_phase(names["result"].x, x) - x)
    assert np.linalg.norm(names["spread"].error) == pytest.approx(error, rel=0.3)


def page_devices(with_cupy, with_jax, with_torch):
    """Each is checked where its library is installed."""
    _, y, x, masks = coded_problem((6, 6), 12, photons=300)
    A = noise(np.random.default_rng(0), 400, x.size).astype("F") * 10
    examples = {"cupy": with_cupy, "jax": with_jax, "torch": with_torch}
    for name in filter(find_spec, examples):
        given = {"masks": masks.astype("F"), "A": A, "y": y}
        if name == "jax":
            given["y"] = pp.simulate_counts(A, x.ravel(), rng=0)
        elif name == "torch":
            given |= {k: import_module(name).asarray(given[k]) for k in ("masks", "y")}
        found = run(examples[name], **given)["result"].x
        assert (
            pp.nrmse(np.ravel(found.get() if name == "cupy" else np.asarray(found)), x.ravel())
            < 0.1
        )


def page_files(example):
    scan = FarField()
    scan.write_loose_files(Path(), ((1, 0), (0, -1)))
    found = run(example)["scan"]
    assert found.counts.shape == (80, 24, 24)
    np.testing.assert_allclose(abs(found.positions), 5e-8 * scan.positions[:80], atol=1e-12)
    assert len(np.unique(np.sign(found.positions))) == 1


def page_format(example):
    scan = FarField()
    Op, y = scan.operator(), scan.rng.poisson(scan.mean())
    result = pp.blind_pdmm(Op, y, niter=10)
    better = run(example, Op=Op, y=y, result=result)["better"]
    assert better.cost[-1] < result.cost[-1] and scan.error(better) < 0.05


def page_scans(from_a_file, from_arrays, halves):
    scan = FarField()
    scan.write_cxi("scan.cxi")
    result = run(from_a_file)["result"]
    assert result.deviance < 1.1 * result.expected
    y = scan.rng.poisson(scan.mean())
    Op = run(from_arrays, y=y, positions=scan.positions)["Op"]
    first, second = (pp.blind_pdmm(Op, scan.rng.poisson(scan.mean()), niter=30) for _ in range(2))
    assert first.deviance < 1.2 * first.expected
    assert 2 <= run(halves, first=first, second=second)["resolution"] < 4


def page_thick(example):
    crystal = Crystal(30)
    assert crystal.agreement(run(example, y=crystal.counts(30, size=12))["result"]) > 0.9


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page == "thick"))
        for page in sorted(PAGES)
        if blocks(page, "python")
    ],
)
def test_the_examples_do_what_the_page_says(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    globals()[f"page_{page}"](*blocks(page, "python"))


def test_the_commands_are_understood():
    text = "".join(block for page in PAGES for block in blocks(page, "console")).replace("\\\n", "")
    lines = re.findall(r"^\$ pylops-pdmm (.*)", text, re.MULTILINE)
    assert {parsed(shlex.split(line)).command for line in lines} == {"info", "scan", "export"}


def test_every_tutorial_checks_its_result():
    """The build of the gallery runs them, with checks that it does not show."""
    tutorials = list((Path(__file__).parents[1] / "tutorials").glob("*/plot_*.py"))
    hidden = r"sphinx_gallery_start_ignore\n(.*\n)*? *assert "
    assert tutorials and all(re.search(hidden, path.read_text("utf-8")) for path in tutorials)
