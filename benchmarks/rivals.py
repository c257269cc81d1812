"""Runs against the clock: this package's solvers, SciPy's L-BFGS-B and solvephase.

The clock covers each solver's set-up. It is stopped while an iterate is scored for the record.
"""

import time
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pylops
import scipy.fft
import scipy.optimize
import threadpoolctl
from pylops.optimization.callback import Callbacks
from scipy.special import xlogy

import pylops_pdmm as pp


@dataclass
class Trace:
    """Seconds, passes, cost and error at each iterate, until ``target`` or ``patience`` seconds."""

    target: float = -np.inf
    patience: float = np.inf
    truth: np.ndarray | None = None
    x: np.ndarray | None = None
    rows: list = field(default_factory=list)
    began: float = field(default_factory=time.perf_counter)

    def record(self, passes, cost, x):
        """Note an iterate, whose ``cost()`` is not charged. Returns whether to stop."""
        now, self.x = time.perf_counter(), x
        error = np.nan if self.truth is None else pp.nrmse(x, self.truth)
        self.rows.append((now - self.began, passes, cost(), error))
        self.began += time.perf_counter() - now
        return self.rows[-1][2] <= self.target or self.rows[-1][0] > self.patience

    def arrival(self, target):
        """Seconds and passes to the first cost at or below ``target``."""
        return next((row[:2] for row in self.rows if row[2] <= target), (np.inf, np.inf))

    def column(self, name):
        return np.array(self.rows)[:, ("seconds", "passes", "cost", "error").index(name)]


class _Recorder(Callbacks):
    def __init__(self, trace):
        self.trace, self.stop = trace, False

    def on_step_end(self, solver, x):
        self.stop = self.trace.record(solver.passes, lambda: solver.cost[-1], x)

    def on_setup_end(self, solver, x0):
        self.on_step_end(solver, solver.x)


def run_solver(trace, kind, Op, y, x0, niter=5000, **options):
    """As for L-BFGS-B, the rule for stopping is off: the trace ends the run at its target."""
    kind(Op, callbacks=[_Recorder(trace)]).solve(y, x0, niter, **{"tol": 0} | options)
    return trace


@contextmanager
def blas_threads(setting):
    """``"all"``, ``"one"``, or ``"numpy"``: all for NumPy's BLAS and one for SciPy's own copy."""
    controller = threadpoolctl.ThreadpoolController()
    paths = [library.filepath for library in controller.lib_controllers]
    held = {"all": [], "one": paths, "numpy": [path for path in paths if "scipy.libs" in path]}
    with controller.select(filepath=held[setting]).limit(limits=1), scipy.fft.set_workers(-1):
        yield


def stock_masked_fft(masks, nffts, scale, dtype="complex128"):
    """`MaskedFFT` from stock parts. The scale is folded into the masks, where it costs nothing."""
    transform = pylops.signalprocessing.FFT2D(
        masks.shape[1:], nffts=nffts, engine="scipy", dtype=dtype
    )
    kind = dtype if np.iscomplexobj(masks) else np.finfo(dtype).dtype
    windows = [pylops.Diagonal((scale * mask).astype(kind), dtype=dtype) for mask in masks]
    return pylops.VStack([transform @ window for window in windows])


def run_lbfgsb(
    trace, Op, y, x0, background, threads, weight=0.0, corner=None, single=False, sweeps=20000
):
    """L-BFGS-B on the Poisson cost, with the TV of an image rounded to a Huber function.

    If ``single``, a matrix is copied to single precision. Sums are always in double.
    """
    with blas_threads(threads):
        trace.began = time.perf_counter()
        if single:
            Op = pylops.MatrixMult(Op.A.astype("complex64"), dtype="complex64")
        counts, seen = y.ravel().astype(np.finfo(Op.dtype).dtype), {"passes": 0}
        differences = [
            pylops.FirstDerivative(x0.shape, axis=axis, kind="forward", dtype="complex128")
            for axis in range(x0.ndim if weight else 0)
        ]

        def objective(coordinates):
            x = coordinates.view(complex)
            d = Op.matvec(x.astype(Op.dtype, copy=False))
            mean = d.real**2 + d.imag**2
            mean += background
            exact = rounded = (mean - counts * np.log(mean)).sum(dtype=float)
            d *= 1 - counts / mean
            gradient = 2 * Op.rmatvec(d).astype(complex, copy=False)
            for difference in differences:
                steps = difference.matvec(x)
                size = np.abs(steps)
                exact += weight * size.sum()
                rounded += weight * (size + np.maximum(corner - size, 0) ** 2 / (2 * corner)).sum()
                gradient += weight * difference.rmatvec(steps / np.maximum(size, corner))
            seen.update(passes=seen["passes"] + 2, cost=exact)
            return rounded, gradient.view(float)

        def cost():
            if "constant" not in seen:
                seen["constant"] = (xlogy(y, y, dtype=float) - y).sum()
            return seen["cost"] + seen["constant"]

        def callback(coordinates):
            if trace.record(seen["passes"], cost, coordinates.view(complex)):
                raise StopIteration

        limits = {"maxiter": 5000, "maxfun": sweeps, "ftol": 1e-15, "gtol": 0}
        start = x0.astype(complex).ravel().view(float)
        scipy.optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", callback=callback, options=limits
        )
    return trace


def run_solvephase(matrix, y, background=0.0, x0="auto"):
    """solvephase's L-BFGS on its amplitude loss, which knows no background."""
    import solvephase
    from solvephase.algorithms.wirtinger import init_optimal_spectral
    from solvephase.operators import MatrixOperator

    excess = np.maximum(y - background, 0).astype(float)
    Op = MatrixOperator(matrix)
    if np.isrealobj(matrix):  # It has no real mode, but stays real from its own start made real.
        x0 = pp.align_phase(init_optimal_spectral(Op, excess, seed=0)).real
    return solvephase.wirtinger(Op, excess, method="lbfgs", init=x0, seed=0)
