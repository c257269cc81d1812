"""The compiled engine: its FFT against SciPy's, and a whole call against NumPy."""

import numpy as np
import scipy.fft
from report import run_parts, seconds, table

import pylops_pdmm as pp
from pylops_pdmm._engine.kernels.engine import RUNNING_ENGINE
from pylops_pdmm._engine.kernels.transforms import transform


def fft():
    """SciPy's time for a 2-D FFT in place, over ours, on one thread."""
    rows = []
    for size in (100, 128, 255, 512, 1024, 4096):
        rows.append([f"{size} x {size}"])
        for dtype in ("complex64", "complex128"):
            # Both get rows that are padded, as the sweep's are, so that they share no cache sets.
            frames = np.ones((max(2**16 // size**2, 1), size, size + 8), dtype)[..., :size]
            calls = (
                lambda f=frames: scipy.fft.fft2(f, norm="ortho", overwrite_x=True),
                lambda f=frames: transform(f, (1, 2)),
            )
            with pp.limit_threads(1), RUNNING_ENGINE.holding("numba"):
                theirs, ours = np.median([list(map(seconds, calls)) for _ in range(9)], axis=0)
            rows[-1].append(theirs / ours)
    table("kernels_fft", fft.__doc__, ["frame", "complex64", "complex128"], rows)


def engines():
    """A default call on the Cameraman with TV(8), on each engine."""
    Op, y, _, b = pp.datasets.masked_dft()

    def solve(engine):
        with pp.use_engine(engine):
            return seconds(lambda: pp.pdmm(Op, y, background=b, reg=pp.TV(8.0)))

    plain, compiled = np.median([[solve("numpy"), solve("numba")] for _ in range(7)], axis=0)
    header = ["NumPy seconds", "Numba seconds", "ratio"]
    table("kernels_engines", engines.__doc__, header, [[plain, compiled, plain / compiled]])


if __name__ == "__main__":
    run_parts({"fft": fft, "engines": engines}, __doc__)
