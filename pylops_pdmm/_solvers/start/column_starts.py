"""The start for many right-hand sides: one for each column, found side by side.

All columns first get their spectral candidate and are warmed up together, so that every product is
a matrix product. Those that do not fit go on alone, as a narrower problem, through rounds of
reflections. A column is done once it fits, or once it has found its best minimum again. The last
few get the whole search that a single problem would.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ..._core.arrays import Array
from ..._core.priors import Norm
from ..._problem.model.problem import Problem
from ..._problem.preconditioners.choice import gram_for
from ..._problem.preconditioners.columns import ColumnGram, of_columns
from ..._problem.priors.norms import FastNorm
from ..run.search import Report, is_same_minimum
from .candidates import kicked, random_direction, scaled
from .reflections import RRR, rounds
from .spectral import spectral_candidate
from .start import find_start, is_sparse, is_underdetermined
from .warm_up import judge, warmed_up

#: With this few columns left, products gain nothing from being matrix products.
_FEW = 2


def find_column_starts(problem: Problem, rng: np.random.Generator, report: Report) -> Array:
    """A start for each column. A penalty other than a sparse one plays no part."""
    columns = problem.domain.columns
    starts, costs = (
        np.zeros((problem.domain.dims[0], columns), problem.domain.dtype),
        np.full(columns, np.inf),
    )
    left, plans = np.arange(columns), itertools.chain([None], rounds(problem))
    alone = is_sparse(problem) and is_underdetermined(problem)
    for plan in () if alone else plans:
        if len(left) <= _FEW:
            break
        some = _narrowed(problem, left, keep_penalty=False)
        x = scaled(some, random_direction(some, rng)).x
        if x is None:
            break
        x = _spectral(some, x, rng) if plan is None else RRR(some).search(x, plan)
        verdict = judge(some.likelihood, warmed_up(some, x))
        done, better = (
            verdict.fits | is_same_minimum(verdict.loss, costs[left]),
            verdict.loss < costs[left],
        )
        starts[:, left[better]] = verdict.x.reshape(-1, len(left))[:, better]
        costs[left[better]] = verdict.loss[better]
        left = left[~done]
        report(f"Start from {'reflections' if plan else 'eigenvectors'}: {len(left)} columns left")
    for column in left.tolist() if alone or len(left) <= _FEW else ():
        single = _narrowed(problem, [column], keep_penalty=is_sparse(problem))
        x = find_start(single, rng)
        if judge(single.likelihood, x).loss[0] < costs[column]:
            starts[:, column] = x
    return problem.project_feasible(starts.ravel())


def _narrowed(problem: Problem, chosen: Sequence[int] | Array, keep_penalty: bool) -> Problem:
    likelihood, gram = of_columns(problem.likelihood, chosen), problem.gram
    if isinstance(gram, ColumnGram):
        gram = ColumnGram(likelihood, gram.single) if len(chosen) > 1 else gram.single
    else:
        gram = gram_for(likelihood, problem.route)
    weights = [p.weight for p in problem.penalties if isinstance(p, Norm) and p.is_identity]
    penalties = (FastNorm(likelihood.domain).weighted(sum(weights)),) if keep_penalty else ()
    return Problem(likelihood, lambda: gram, problem.route, penalties)


def _spectral(problem: Problem, x: Array, rng: np.random.Generator) -> Array:
    x = spectral_candidate(problem.likelihood, problem.gram.approximate(damped=True), x)
    start = scaled(problem, x).x
    return x if start is None else kicked(problem, start, rng)
