"""A problem in single precision: for the start, the weight search and all but the last steps."""

from dataclasses import replace

import numpy as np

from ..._core.arrays import Array, real_type
from ..._core.priors import Norm
from ..._engine.arrays import single_type
from ..._engine.data.likelihood import BatchedLikelihood
from .problem import Problem

#: With fewer measurements, or entries of a matrix, the time goes to the interpreter.
_LEAST_MEASUREMENTS, _LEAST_ENTRIES = 2**18, 2**19
#: Above this many photons a measurement, the noise nears the rounding of a single-precision field.
_MOST_PHOTONS = 1e6
#: The counts and the squared scale of the operator must be this near to one, so that no product
#: leaves the range of single precision.
_RANGE = 1e8


def single_precision(problem: Problem) -> Problem:
    """``problem`` in single precision where the answer does not suffer, or else itself."""
    summary, matrix = problem.likelihood.summary, problem.likelihood.matrix
    suitable = (
        real_type(problem.domain.dtype) == np.float64
        and (summary.used >= _LEAST_MEASUREMENTS or np.size(matrix) >= _LEAST_ENTRIES)
        and problem.likelihood.transmission is None
        and (problem.gram.route == "diagonal" or not (matrix is None or problem.gram.forced))
        and 1 / _RANGE < summary.mean < _MOST_PHOTONS
        and 1 / _RANGE < problem.gram.mean < _RANGE
        and problem.gram.diagonal.min() > _RANGE**-2
        and all(isinstance(penalty, Norm) for penalty in problem.terms)
    )
    if not suitable or (single := _in_single_precision(problem.likelihood)) is None:
        return problem
    penalties = tuple(penalty.with_domain(single.domain) for penalty in problem.penalties)
    gram = problem.gram.for_likelihood(single)
    return replace(problem, likelihood=single, estimate_gram=lambda: gram, terms=penalties)


def in_own_precision(x: Array, problem: Problem) -> Array:
    """An ``x`` that was found for the `single_precision` problem, for ``problem`` itself."""
    return (
        x
        if x.dtype == problem.domain.dtype
        else problem.project_feasible(x.astype(problem.domain.dtype))
    )


def _in_single_precision(likelihood: BatchedLikelihood) -> BatchedLikelihood | None:
    """None unless every operator allows it."""
    operators = [new for old in likelihood.operators if (new := old.in_single_precision())]
    sources = [replace(source, precision=np.dtype(np.float32)) for source in likelihood.sources]
    if not all(likelihood.ranks.gather(len(operators) == len(sources), "precision")):
        return None
    dtype, known = single_type(likelihood.domain.dtype), likelihood.domain.known
    domain = replace(
        likelihood.domain, dtype=dtype, known=None if known is None else known.astype(dtype)
    )
    return replace(likelihood.with_parts(operators, sources), domain=domain)
