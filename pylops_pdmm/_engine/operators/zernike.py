"""Zernike's polynomials over a pupil."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
import scipy.optimize
import scipy.special
from numpy.typing import ArrayLike
from pylops import LinearOperator

from ..._core.arrays import Array
from ..machine import checks


def _in_nolls_order() -> Iterator[tuple[int, int]]:
    """The radial and the azimuthal order, which is negative for the sines of odd terms."""
    numbers = itertools.count(1)
    for n in itertools.count():
        for m in sorted(abs(m) for m in range(-n, n + 1, 2)):
            yield n, -m if next(numbers) % 2 else m


def _on_the_unit_disc(points: Array) -> Array:
    """Complex ``points``, moved and scaled so that the smallest circle around them is that."""
    middle = [(part.min() + part.max()) / 2 for part in (points.real, points.imag)]
    options = {"initial_simplex": middle + np.eye(3, 2, -1), "xatol": 1e-9, "fatol": 1e-9}
    found = scipy.optimize.minimize(
        lambda centre: abs(points - complex(*centre)).max(),
        middle,
        (),
        "Nelder-Mead",
        options=options,
    )
    # A disc of pixels reaches a little beyond their centres, as its area shows.
    return (points - complex(*found.x)) / max(found.fun, math.sqrt(len(points) / math.pi))


class Zernike(LinearOperator):
    """From Zernike coefficients to a phase in radians, for ``phase=`` in :func:`pdmm`.

    Parameters
    ----------
    pupil : array_like
        An image that is not zero where light passes. Elsewhere the phase is zero.
    terms : int
        How many, in Noll's order: piston, two tilts, defocus, two astigmatisms, two comas, and so
        on. Each has an RMS of one over the smallest circle that encloses the pupil. The angle runs
        from the axis along the columns to that down the rows.

    Examples
    --------
    >>> B = pp.Zernike(np.hypot(*np.mgrid[-16:17, -16:17]) <= 16, 6)
    >>> (B @ np.eye(6)[3]).shape
    (33, 33)
    """

    def __init__(self, pupil: ArrayLike, terms: int) -> None:
        lit, terms = checks.finite(pupil, "pupil") != 0, checks.integer(terms, "terms", 1)
        if lit.ndim != 2 or np.count_nonzero(lit) < terms:
            raise ValueError(
                f"pupil must have two axes, and at least {terms} pixels that are not zero; it has "
                f"shape {lit.shape}, and {np.count_nonzero(lit)}."
            )
        points, columns = _on_the_unit_disc(np.argwhere(lit) @ (1j, 1)), []
        for n, m in itertools.islice(_in_nolls_order(), terms):
            radial = scipy.special.eval_jacobi(
                (n - abs(m)) // 2, 0, abs(m), 2 * abs(points) ** 2 - 1
            )
            wave = points ** abs(m) * math.sqrt((n + 1) * (2 if m else 1))
            columns.append(radial * (wave.imag if m < 0 else wave.real))
        self._lit, self._columns = lit.ravel(), np.column_stack(columns)
        super().__init__(dtype=np.dtype(float), dims=(terms,), dimsd=lit.shape, name="Z")

    def _matvec(self, x: Array) -> Array:
        phase = np.zeros(self._lit.size, np.result_type(x, float))
        phase[self._lit] = self._columns @ x.ravel()
        return phase

    def _rmatvec(self, x: Array) -> Array:
        return x.ravel()[self._lit] @ self._columns
