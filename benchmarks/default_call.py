"""The calls that users make, beside another checkout of this package.

Each checkout runs in a process of its own, and the two take turns. To compare with release 0.4:
git worktree add ../release 68583db.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import operators
import pylops
from report import table

import pylops_pdmm as pp


def own_operators():
    """Likewise, for operators that the package knows nothing about."""
    makers = {make.__name__: (make, None) for make in operators.EASY}
    makers["1024 x 1024, TV"] = (
        functools.partial(operators.masks_in_scipy, size=1024),
        pp.TV("auto"),
    )
    found = {}
    for name, (make, reg) in makers.items():
        Op, x = make(rng := np.random.default_rng(0))
        y = pp.simulate_counts(Op, x, 0.1, rng)
        found[name] = functools.partial(pp.pdmm, Op, y, background=0.1, reg=reg), x
    return found


def calls():
    """By name: a function that solves, and the truth."""
    x = pp.datasets.camera(128)
    masks = np.random.default_rng(0).random((21, 128, 128)) < 0.5
    Op = 5 * pp.MaskedFFT(masks, nffts=(255, 255))
    fft = pylops.signalprocessing.FFT2D(x.shape, nffts=(255, 255), dtype="complex128")
    stock = 5 * pylops.VStack([fft @ pylops.Diagonal(m, dtype="complex128") for m in masks])
    y = pp.simulate_counts(Op, x, background=0.1, rng=0)
    A, counts, _, b = pp.datasets.masked_dft()
    flat = np.full(x.shape, np.sqrt(np.mean(x**2)))
    small, small_x = 2 * pp.MaskedFFT(masks[:8, :32, :32], nffts=(64, 64)), pp.datasets.camera(32)
    few = pp.simulate_counts(small, small_x, background=0.1, rng=0)
    bends = pylops.VStack([pylops.SecondDerivative((32, 32), axis=axis) for axis in (0, 1)])
    centred = pp.L1(16.0, pylops.Gradient(x.shape))
    return own_operators() | {
        "The README's call": (lambda: pp.pdmm(stock, y, background=0.1, reg=pp.TV("auto")), x),
        "The same on MaskedFFT": (lambda: pp.pdmm(Op, y, background=0.1, reg=pp.TV("auto")), x),
        "The Cameraman, from a start": (
            lambda: pp.pdmm(A, counts, flat, background=b, reg=pp.TV(8.0)),
            x,
        ),
        "The same with a centred Gradient": (
            lambda: pp.pdmm(A, counts, flat, background=b, reg=centred),
            x,
        ),
        "32 x 32, TV": (lambda: pp.pdmm(small, few, background=0.1, reg=pp.TV("auto")), small_x),
        "32 x 32, second-order TV": (
            lambda: pp.pdmm(small, few, background=0.1, reg=pp.L1("auto", bends)),
            small_x,
        ),
    }


def serve():
    """Make each call whose name comes in, and answer with its seconds, passes and error."""
    known = calls()
    for line in sys.stdin:
        (solve, truth), began = known[line.strip()], time.perf_counter()
        result = solve()
        outcome = (
            time.perf_counter() - began,
            result.passes,
            pp.nrmse(result.x.ravel(), truth.ravel()),
        )
        print(json.dumps(outcome), flush=True)


def ask(worker, name):
    print(name, file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="the folder that holds the other pylops_pdmm")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [
        subprocess.Popen(
            [sys.executable, __file__, "--serve"],
            env=os.environ | {"PYTHONPATH": str(folder)},
            **pipes,
        )
        for folder in (Path(__file__).parents[1], parser.parse_args().checkout)
    ]
    rows = []
    for name in calls():
        rounds = 2 if "1024" in name else 4 if "second" in name else 12
        samples = np.array([[ask(worker, name) for worker in workers] for _ in range(rounds)])[1:]
        (seconds, passes, error), (_, their_passes, their_error) = np.median(samples, axis=0)
        ratio = np.median(samples[:, 1, 0] / samples[:, 0, 0])
        rows.append([name, seconds, passes, error, ratio, their_passes, their_error])
    for worker in workers:
        worker.communicate()
    header = [
        "call",
        "seconds",
        "passes",
        "NRMSE",
        "the other's time over ours",
        "its passes",
        "its NRMSE",
    ]
    table("default_call", "Whole calls, in turn with another checkout.", header, rows)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
