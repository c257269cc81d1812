"""The fingerprint of a call.

A file holds neither the counts nor the operator nor a penalty. It knows them by checksums: sums
that are weighted by waves in the index, and what they make of one fixed x. None of these depends on
the machine, or on how the frames are shared among ranks.
"""

import dataclasses
import hashlib
import json
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core.arrays import Array, abs2
from ..._core.domain import Domain
from ..._engine.data.batches import Batch
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.devices.array import to_host
from ..._engine.kernels.batch_data import BatchData
from ..._engine.kernels.vectors import inner
from ..._problem.priors.learnt import Denoiser, strength_of
from ..._problem.priors.regularisers import Term, Weighted
from ..results.call import OPERATOR, Call
from .run import Run

#: The phase that each wave gains from one element to the next. No multiple of them is near a whole
#: turn for long.
_RATES = np.sqrt([2.0, 3.0, 5.0])


def options_of(algorithm: Any) -> dict[str, Any]:
    """An algorithm's own options."""
    return {f.name: getattr(algorithm, f.name) for f in dataclasses.fields(algorithm)}


def described(run: Run, thorough: bool) -> Call:
    """The call of a ``run``. Only a ``thorough`` one has the checksums that take a pass."""
    algorithm, given = run.algorithm, run.original
    problem, learnt, wrap = run.given, run.learnt, run.shrink_wrap
    domain, sample = given.of_the_wave.domain, given.transmission
    weights = [
        "auto"
        if number == problem.automatic
        else penalty.weight
        if isinstance(penalty, Weighted)
        else None
        for number, penalty in enumerate(problem.terms)
    ]
    options = {
        "solver": algorithm.name,
        **options_of(algorithm),
        "background": run.background,
        "constraint": domain.constraint,
        "support": domain.support,
        "magnitude": domain.magnitude,
        "known": domain.known,
        "phase": sample and [given.domain.nonnegative, given.domain.support, given.domain.known],
        "shrink-wrap": wrap and [wrap.support],
        "prior": learnt and [type(learnt).__name__, strength_of(learnt)],
        "reg": weights,
        "nstarts": run.nstarts,
    }
    summary = given.summary
    checksums = {"totals": [summary.photons, summary.used, summary.peak, summary.background]}
    if "auto" in weights or learnt:  # What was searched holds only for an operator of this scale.
        checksums["scale"] = [problem.gram.mean]
    if thorough or "auto" in weights or learnt:
        checksums |= _of_the_priors(run)
    if sample is not None:
        checksums["phase"] = _sums(sample.phase(_fixed_x(given.domain)))
    if thorough:
        checksums |= _of_the_data(given.of_the_wave)
    finds_more_than_x = run.background or run.refine or wrap or "auto" in weights or learnt
    if thorough or finds_more_than_x or given.operator.settings:
        checksums[OPERATOR] = of_the_operator(given.of_the_wave)
    return Call(json.loads(json.dumps(options, default=hashed)), checksums)


def hashed(value: Any) -> Any:
    """An array as a short text, and any other NumPy value as Python's."""
    if isinstance(value := to_host(value), np.ndarray):
        return hashlib.blake2b(np.ascontiguousarray(value).data, digest_size=8).hexdigest()
    return value.item()


def _fixed_x(domain: Domain) -> Array:
    # Of NumPy's generators, only this one promises the same numbers in every release.
    noise = np.random.RandomState(0).standard_normal(domain.size)
    return domain.restrict(noise.astype(domain.dtype))


def _sums(values: Array) -> list[float]:
    """The norm of ``values``, and their sums under a few waves. A few thousand stand for all."""
    some = values.ravel()[:: values.size // 2**13 * 2 + 1]
    sums = to_host(np.exp(1j * np.outer(_RATES, np.arange(some.size))) @ some)
    return [float(np.sqrt(abs2(some).sum())), *sums.real.tolist()]


def _of_the_priors(run: Run) -> dict[str, list[float]]:
    problem, learnt = run.given, run.learnt
    x = _fixed_x(problem.domain)
    terms = [term for term in problem.terms if isinstance(term, Term)]
    checksums = {f"reg {k}": _sums(term.signature(x)) for k, term in enumerate(terms)}
    if isinstance(learnt, Denoiser):
        image = x.real.reshape(problem.domain.dims)
        first, second = (learnt._denoised(image, 1.0) for _ in range(2))
        is_repeatable = all(problem.likelihood.ranks.gather(np.allclose(first, second), "same"))
        checksums["reg denoiser"] = _sums(first) if is_repeatable else [0.0]
    return checksums


def _weighted_sums(values: Array, batch: Batch, first: int) -> Array:
    """The square of the norm of a batch's ``values``, and their sums under the waves."""
    shape = batch.source.values.shape
    places = [*batch.place, *(slice(size) for size in shape[len(batch.place) :])]
    steps = np.cumprod([1, *shape[:0:-1]])[::-1]
    *others, last = (
        np.exp(1j * np.outer(np.arange(*place.indices(size)) * step, _RATES))
        for place, size, step in zip(places, shape, steps, strict=True)
    )
    values = values.astype(float, order="C")
    sums = (values.reshape(-1, len(last)) @ last.view(float)).view(complex)
    for waves in reversed(others):
        sums = (sums.reshape(-1, *waves.shape) * waves).sum(axis=1)
    return np.array([inner(values, values), *(to_host(sums)[0] * np.exp(1j * _RATES * first)).real])


def _summed(
    likelihood: BatchedLikelihood, x: Array, layers: Callable[[Array, BatchData], list[Any]]
) -> list[list[float]]:
    """A checksum for each of the ``layers`` that a field and its data give, from one pass."""
    spans, _ = likelihood.ranks.spans([source.values.size for source in likelihood.sources])

    def sums(field: Array, batch: Batch) -> Array:
        first = spans[batch.part].start
        return np.array([_weighted_sums(v, batch, first) for v in layers(field, batch.read())])

    table = likelihood.total(x, sums)
    table[:, 0] = np.sqrt(table[:, 0])
    return table.tolist()


def _of_the_data(likelihood: BatchedLikelihood) -> dict[str, list[float]]:
    """Those of the counts, the background and the operator on a real x."""

    def layers(field: Array, data: BatchData) -> list[Array]:
        background = np.zeros_like(data.counts, float) + data.background
        return [data.clear(v.astype(float)) for v in (data.counts, background, abs2(field))]

    sums = _summed(likelihood, _fixed_x(likelihood.domain), layers)
    return dict(zip(("counts", "background", "operator"), sums, strict=True))


def of_the_operator(likelihood: BatchedLikelihood) -> list[float]:
    """That of the operator alone. A real x would not tell it from its conjugate."""
    x = _fixed_x(likelihood.domain.unconstrained(likelihood.domain.dims))
    x = x + 1j * np.flip(x) if likelihood.domain.is_complex else x
    return _summed(likelihood, x.astype(likelihood.domain.dtype), lambda field, _: [abs2(field)])[0]
