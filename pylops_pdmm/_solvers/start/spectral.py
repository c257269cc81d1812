"""The spectral start: the leading eigenvector of ``A^H diag(weights) A``.

The weights are ``(y - mean) / (y + offset)``, which rise with the counts and tame the largest. An
offset of one photon needs the fewest measurements. The paper's weights are the limit of a large
one. Many columns each have their own matrix, and only the power method can serve them all in one
product. It needs weights within a narrow range, so there the offset is the mean.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ..._core.arrays import CHUNK, Array, Seed, abs2, spans, total
from ..._core.lbfgs import history_length
from ..._core.metric import Diagonal, Metric
from ..._engine.data.batches import Batch
from ..._engine.data.detector import Detector
from ..._engine.data.distributed import ranks_of
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.eigenvector import leading_eigenpair
from ..._engine.kernels.batch_data import BatchData
from ..._engine.lanczos import rough_eigenvector
from ..._problem.model.arguments import checked_problem
from ..._problem.model.problem import Problem
from ..._problem.preconditioners.columns import of_columns

#: Screening an operator takes one pass for each unknown.
_SCREENED_OPERATOR = 2048
#: The numbers of non-zeros to try, the likeliest first.
_SPARSITIES = (8, 4, 16, 32)
#: The weight ``1 - 1/ratio`` has no lower bound, and LOBPCG slows with the spread of the spectrum.
_LEAST_RATIO, _LEAST_RATIO_IF_ROUGH = 0.05, 0.35
#: Lanczos' method keeps as many vectors as the quasi-Newton pairs and these, for so many rounds.
_FURTHER_VECTORS, _ROUNDS = 2, 3
#: The residual and the most steps for a candidate, which the warm-up refines, and for the paper's
#: start, which is returned as it is.
_ROUGH, _PRECISE = (3e-3, 150), (1e-8, 1000)
#: The steps of the power method, and what is added to its weights: that centres the lesser
#: eigenvalues on zero, where they die out fastest.
_POWER_STEPS, _SHIFT = 30, 0.4


def spectral_init(
    Op: Any,
    y: ArrayLike,
    background: ArrayLike = 0.0,
    *,
    detector: Detector | None = None,
    valid: ArrayLike | None = None,
    rng: Seed = 0,
) -> Array:
    r"""The paper's start: a leading eigenvector, scaled to the counts.

    Solvers use :func:`initial_guess` by default, which succeeds from far fewer measurements.

    Parameters
    ----------
    Op, y, background, detector, valid, rng
        As in :func:`pdmm`.

    Returns
    -------
    numpy.ndarray
        The start, shaped ``Op.dims``.

    Notes
    -----
    With :math:`v` the eigenvector of :math:`A^H \operatorname{diag}(y - b) A` that has the largest
    eigenvalue, the start is :math:`\alpha v`, where
    :math:`\alpha^2 = (y - b)^T |A v|^2 / \|A v\|_4^4`. It is zero if that is negative.

    Examples
    --------
    >>> Op, y, x, b = pp.datasets.random_matrix(2000, 10, entries="gaussian", photons=10)
    >>> pp.nrmse(pp.spectral_init(Op, y, b), x) < 0.3
    True
    """
    problem = checked_problem(
        Op, y, ranks_of(Op), background=background, valid=valid, detector=detector
    )
    likelihood, columns = problem.likelihood, range(problem.domain.columns)
    with likelihood.working():
        generator = likelihood.ranks.generator(rng)
        singles = (of_columns(likelihood, [j]) if len(columns) > 1 else likelihood for j in columns)
        starts = [_papers_start(single, problem.gram.mean, generator) for single in singles]
    return problem.domain.shaped(np.stack(starts, axis=1).ravel())


def _papers_start(likelihood: BatchedLikelihood, scale: float, rng: np.random.Generator) -> Array:
    domain, unit = likelihood.domain, likelihood.summary.mean or 1.0

    def excess(data: BatchData) -> Array:
        return data.clear((data.counts - data.background) / unit)

    def moments(field: Array, batch: Batch) -> Array:
        data, power = batch.read(), abs2(field).astype(np.float64)
        return np.array([total(excess(data) * power) * unit, data.sum(power * power)])

    metric = Diagonal(np.full(domain.size, scale), domain)
    x = leading_eigenpair(
        _weighted_gram(likelihood, excess), metric, domain.random(rng), *_PRECISE
    )[1]
    fit, size = likelihood.total(x, moments)
    return x * math.sqrt(max(fit, 0) / size if size else 0)


def _weighted_gram(
    likelihood: BatchedLikelihood, weights: Callable[[BatchData], Array]
) -> Callable[[Array], Array]:
    likelihood.require_linear("A spectral start")

    return likelihood.weighted_gram(weights)


def spectral_candidate(
    likelihood: BatchedLikelihood, metric: Metric, start: Array, is_rough: bool = False
) -> Array:
    """The eigenvector relative to ``metric``, in each column. A rough one needs more photons."""
    summary, domain = likelihood.summary, likelihood.domain
    # One photon is the offset that suits Poisson noise; it means nothing in other units.
    signal: Any = summary.signal / summary.used
    offset: Any = 0.0 if summary.fractional else 1.0
    if domain.columns > 1:
        photons = likelihood.reduce(lambda batch: domain.by_column(batch.read().counts))
        signal = offset = (photons * (domain.columns / summary.used)).reshape(domain.dims[1:])
        offset = offset + likelihood.floor

    def weights(data: BatchData) -> Array:
        ratio = (data.counts + offset) / (signal + data.background + offset)
        values = 1 - 1 / np.maximum(ratio, _LEAST_RATIO_IF_ROUGH if is_rough else _LEAST_RATIO)
        # Below the leading eigenvalue, so that what no valid measurement sees cannot lead.
        return values if data.skip is None else np.where(data.skip, -1, values)

    if is_rough or likelihood.engine == "device":
        # No more vectors than the descent will hold.
        length = 2 * history_length(domain.size) + _FURTHER_VECTORS
        return rough_eigenvector(
            _weighted_gram(likelihood, weights), metric, start, length, _ROUNDS
        )
    if domain.columns == 1:
        return leading_eigenpair(_weighted_gram(likelihood, weights), metric, start, *_ROUGH)[1]
    product = _weighted_gram(likelihood, lambda data: weights(data) + _SHIFT)
    for _ in range(_POWER_STEPS):
        table = metric.solve(product(start)).reshape(-1, domain.columns)
        start = (table / (np.abs(table).max(axis=0) + np.finfo(table.dtype).tiny)).ravel()
    return start


def screened_candidates(problem: Problem, rng: np.random.Generator) -> Iterator[Array]:
    """For a sparse x: eigenvectors on the few columns whose power follows the counts best."""
    likelihood, domain = problem.likelihood, problem.domain
    if likelihood.engine == "device":
        return
    if likelihood.matrix is None and domain.count > _SCREENED_OPERATOR:
        return
    scores = np.where(problem.gram.seen, _column_scores(likelihood), -np.inf)
    ranking = np.argsort(-scores, kind="stable")
    for count in _SPARSITIES:
        if count < np.count_nonzero(problem.gram.seen) / 2:
            support = np.zeros(domain.size, bool)
            support[ranking[:count]] = True
            few = replace(domain, support=support, magnitude=None)
            metric = Diagonal(problem.gram.diagonal, few)
            yield spectral_candidate(replace(likelihood, domain=few), metric, few.random(rng))


def _column_scores(likelihood: BatchedLikelihood) -> Array:
    """``sum_i (y_i - mean y) |a_ij|**2``, over the squared norm of column ``j``."""
    domain, matrix, summary = likelihood.domain, likelihood.matrix, likelihood.summary
    level = (summary.photons - summary.background) / summary.used

    def rows(data: BatchData) -> Array:
        excess = data.clear(data.counts - data.background - level)
        return np.stack([excess.ravel(), data.clear(np.ones_like(excess)).ravel()])

    sums = np.zeros((2, domain.size))
    if matrix is None:
        for j in domain.free:
            sums[:, j] = likelihood.total(
                np.eye(1, domain.size, j, domain.dtype)[0],
                lambda field, batch: rows(batch.read()) @ abs2(field).ravel(),
            )
    else:
        weights = np.concatenate([rows(batch.read()) for batch in likelihood.batches()], axis=1)
        step = matrix.shape[0] if scipy.sparse.issparse(matrix) else CHUNK // domain.size
        for part in spans(matrix.shape[0], step):
            sums += weights[:, part] @ abs(matrix[part]) ** 2
    return np.divide(sums[0], sums[1], out=np.full(domain.size, -np.inf), where=sums[1] > 0)
