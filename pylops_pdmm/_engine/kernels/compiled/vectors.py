"""The compiled forms of ``vectors``.

Products are taken in double precision, so none can underflow.
"""

from typing import Any

import numpy as np

from ...._core.arrays import Array, real_type
from .compiler import kernel
from .elements import has_lines, is_plain, line, times

#: Real numbers of a vector that stay in the first-level cache while every row passes by.
_RUN = 2048


def _alike(first: Array, *others: Array) -> bool:
    return first.dtype.kind in "fc" and all(other.dtype == first.dtype for other in others)


def inner(a: Array, b: Array) -> Any:
    if not (_alike(a, b) and a.size == b.size and is_plain(a, b)):
        return NotImplemented
    real = a.real.dtype
    return _inner(a.ravel().view(real), b.ravel().view(real))


@kernel()
def _inner(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += np.float64(a[i]) * b[i]
    return total


def weigh(vector: Array, diagonal: Array) -> Any:
    fits = vector.ndim == 1 and vector.shape == diagonal.shape
    if not (fits and vector.real.dtype == diagonal.dtype and is_plain(vector, diagonal)):
        return NotImplemented
    out = np.empty_like(vector)
    _weigh(vector, diagonal, out)
    return out


@kernel(writes=["out"])
def _weigh(vector: Array, diagonal: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = times(vector[i], diagonal[i])


def products(rows: Array, vector: Array) -> Any:
    if not (len(rows) and _alike(rows, vector) and has_lines(rows) and is_plain(vector)):
        return NotImplemented
    real, sums = real_type(vector.dtype), np.zeros(len(rows))
    _products(rows.view(real), vector.view(real), sums)
    return sums


@kernel(writes=["sums"], strided=["rows"])
def _products(rows: Array, vector: Array, sums: Array) -> None:
    for start in range(0, len(vector), _RUN):
        run = vector[start : start + _RUN]
        for j in range(len(rows)):
            row, total = line(rows[j, start : start + _RUN]), 0.0
            for i in range(len(run)):
                total += np.float64(row[i]) * run[i]
            sums[j] += total


def combine(base: Array, factor: float, rows: Array, weights: Array, out: Array) -> Any:
    if not (len(rows) and _alike(base, rows, out) and has_lines(rows) and is_plain(base, out)):
        return NotImplemented
    real = real_type(base.dtype)
    _combine(
        base.view(real), real.type(factor), rows.view(real), weights.astype(real), out.view(real)
    )
    return out


@kernel(writes=["out"], strided=["rows"])
def _combine(base: Array, factor: Any, rows: Array, weights: Array, out: Array) -> None:
    sums = np.empty(_RUN, out.dtype)  # ``out`` may be ``base``, which stops vectorising.
    for start in range(0, len(out), _RUN):
        given, result = base[start : start + _RUN], out[start : start + _RUN]
        for i in range(len(given)):
            sums[i] = factor * given[i]
        for j in range(len(rows)):
            row, weight = line(rows[j, start : start + _RUN]), weights[j]
            for i in range(len(given)):
                sums[i] += weight * row[i]
        for i in range(len(given)):
            result[i] = sums[i]
