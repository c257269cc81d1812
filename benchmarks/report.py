"""Tables and figures of the benchmarks, printed and written to ``benchmarks/results``."""

import argparse
import os
import platform
import sys
import time
from importlib.metadata import version
from pathlib import Path

import matplotlib
import numpy as np

import pylops_pdmm  # noqa: F401

matplotlib.use("Agg")
# NumPy is not to stand in for kernels that are still being compiled, in this checkout or another.
for name, module in list(sys.modules.items()):
    if name.startswith("pylops_pdmm") and name.endswith("kernels.engine"):
        module._WORTH_WAITING = 0
RESULTS = Path(__file__).parent / "results"


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((s.split(":")[1].strip() for s in lines if "model name" in s), platform.machine())
    packages = ", ".join(f"{p} {version(p)}" for p in ("numpy", "scipy", "numba", "pylops"))
    return f"{name}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}"


def table(name, title, header, rows):
    """Print a Markdown table and save it as ``name.md``."""

    def cell(value):
        if isinstance(value, float | np.floating):
            return "never" if np.isinf(value) else f"{float(f'{value:.3g}'):g}"
        return str(value)

    lines = [header, ["---"] * len(header), *([cell(value) for value in row] for row in rows)]
    text = "\n".join("| " + " | ".join(line) + " |" for line in lines)
    print(f"\n{title}\n\n{text}", flush=True)
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.md").write_text(f"{title}\n\n{text}\n\n{hardware()}\n")


def save(figure, name):
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / f"{name}.png", dpi=100)


def seconds(task):
    began = time.perf_counter()
    task()
    return time.perf_counter() - began


def run_parts(parts, description):
    """Run the parts named on the command line, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    print(hardware())
    for name in chosen:
        parts[name]()
