"""Error measures and corrections that ignore what the counts cannot tell."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.fft
import scipy.optimize
from numpy.typing import ArrayLike
from pylops.optimization.callback import Callbacks

from ..._core.arrays import Array
from ..._engine.devices.array import to_host
from ..._engine.machine import checks


def _pair(x: ArrayLike, other: ArrayLike, name: str) -> tuple[Array, Array]:
    """Both in double precision and in the finer of their two shapes."""
    first, second = checks.finite(to_host(x), "x"), checks.finite(to_host(other), name)
    if not checks.same_order(first.shape, second.shape):
        raise ValueError(f"x has shape {first.shape}, but {name} has shape {second.shape}.")
    shape = max(first.shape, second.shape, key=len)
    return first.astype(np.complex128).reshape(shape), second.astype(np.complex128).reshape(shape)


def _relative(estimate: Array, truth: Array) -> float:
    if not truth.any():
        raise ValueError("xtrue is zero, so an error relative to it is not defined.")
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def align_phase(x: ArrayLike, reference: ArrayLike | None = None) -> Array:
    """Turn x by the global phase, or sign, that brings it closest to a reference.

    Parameters
    ----------
    x : array_like
        The estimate.
    reference : array_like, optional
        By default x is made as nearly real as it can be, with a positive sum.

    Returns
    -------
    numpy.ndarray
        A new array in the shape of x. It stays real if x and the reference are real.

    Examples
    --------
    >>> pp.align_phase(np.array([1j, 2j])).real
    array([1., 2.])
    """
    array = checks.finite(to_host(x), "x")
    if reference is None:
        wide = array.astype(np.complex128)
        turn = np.exp(-0.5j * np.angle(np.sum(wide * wide)))
        turn *= -1 if (turn * wide.sum()).real < 0 else 1
    else:
        turn = np.exp(1j * np.angle(np.vdot(*_pair(array, reference, "reference"))))
    real = not (np.iscomplexobj(array) or (reference is not None and np.iscomplexobj(reference)))
    return array * (float(np.sign(turn.real)) if real else complex(turn))


def nrmse(x: ArrayLike, xtrue: ArrayLike) -> float:
    """The error ``norm(x - xtrue) / norm(xtrue)`` at the best global phase.

    Parameters
    ----------
    x, xtrue : array_like
        The estimate and the truth. Either may be flat.

    Examples
    --------
    >>> round(pp.nrmse([-3j, -4.5j], [3, 4]), 3)
    0.1
    """
    estimate, truth = _pair(x, xtrue, "xtrue")
    return _relative(align_phase(estimate, truth), truth)


def autocorrelation_error(x: ArrayLike, xtrue: ArrayLike) -> float:
    """The relative error of the autocorrelation, which is all that an unmasked DFT determines.

    It ignores the global phase, a shift, and conjugate reversal.

    Parameters
    ----------
    x, xtrue : array_like
        The estimate and the truth. Either may be flat.

    Examples
    --------
    >>> round(pp.autocorrelation_error([0, 2, 1], [1, 2, 0]), 9)
    0.0
    """
    estimate, truth = _pair(x, xtrue, "xtrue")
    shape = [scipy.fft.next_fast_len(2 * size - 1) for size in truth.shape]
    first, second = (np.abs(scipy.fft.fftn(image, shape)) ** 2 for image in (estimate, truth))
    return _relative(first, second)


def remove_phase_ramp(x: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """Take out the linear phase, and the constant one, that blind ptychography leaves arbitrary.

    Parameters
    ----------
    x : array_like
        The complex object.
    weights : array_like, optional
        How much each pixel counts, such as ``result.illumination``, or a mask of a region that is
        known to be empty.

    Returns
    -------
    numpy.ndarray
        x times the plane wave that makes its weighted sum real and as large as it can be.

    Examples
    --------
    >>> tilted = np.exp(0.3j * np.arange(40) + 1j)
    >>> np.allclose(pp.remove_phase_ramp(tilted), 1, atol=1e-4)
    True
    """
    array = checks.finite(to_host(x), "x")
    image = array.astype(np.complex128)
    if weights is not None:
        level = checks.finite(weights, "weights", real=True)
        if level.shape != array.shape or level.min() < 0:
            raise ValueError(
                f"weights must not be negative, and have the shape of x, {array.shape}."
            )
        image *= level
    if not image.any():
        raise ValueError("x is zero wherever it has weight, so it has no phase.")
    image /= np.abs(image).sum()
    # In these coordinates a slope counts half turns across the image, the bins of the padded FFT.
    grids = np.meshgrid(
        *(np.pi * np.arange(n) / n for n in image.shape), indexing="ij", sparse=True
    )
    spectrum = np.abs(scipy.fft.fftn(image, [2 * n for n in image.shape]))

    def wave(slopes: Array) -> Array:
        return np.exp(-1j * sum(slope * grid for slope, grid in zip(slopes, grids, strict=True)))

    def loss(slopes: Array) -> tuple[float, Array]:
        level = image * wave(slopes)
        whole = level.sum()
        slope = [2 * (whole.conjugate() * (level * grid).sum()).imag for grid in grids]
        return -np.log(abs(whole) ** 2), -np.array(slope) / abs(whole) ** 2

    peak = np.array(np.unravel_index(spectrum.argmax(), spectrum.shape), float)
    plane = wave(scipy.optimize.minimize(loss, peak, jac=True, method="BFGS", tol=1e-9).x)
    plane *= np.exp(-1j * np.angle(np.sum(image * plane)))
    return (array * plane).astype(np.result_type(array.dtype, np.complex64))


class ErrorCallback(Callbacks):
    """Record :func:`nrmse` along a run. PyLops' ``MetricsCallback`` ignores the global phase.

    Parameters
    ----------
    xtrue : array_like
        The true signal.

    Attributes
    ----------
    errors : list of float
        The error at the start and after each iteration, to go with ``cost``.

    Examples
    --------
    >>> Op, y, x, b = pp.datasets.random_matrix(400, 10, photons=5)
    >>> record = pp.ErrorCallback(x)
    >>> result = pp.PDMM(Op, callbacks=[record]).solve(y, background=b)
    >>> len(record.errors) == len(result.cost)
    True
    """

    def __init__(self, xtrue: ArrayLike) -> None:
        self.xtrue = checks.finite(xtrue, "xtrue")
        self.errors: list[float] = []

    def on_setup_end(self, solver: Any, x0: Any) -> None:
        """Begin a new record."""
        self.errors = [nrmse(solver.x, self.xtrue)]

    def on_step_end(self, solver: Any, x: Array) -> None:
        """Add this iterate's error."""
        self.errors[solver.iiter :] = [nrmse(x, self.xtrue)]
