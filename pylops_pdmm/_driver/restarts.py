"""``nstarts``: several runs that the user does not see, of which the best is then repeated."""

import math

import numpy as np

from .._backend.arrays import Array
from .._initialization.start import random_start
from .._model.problem import Problem
from .algorithm import Algorithm


def best_start(
    algorithm: Algorithm,
    problem: Problem,
    first: Array,
    count: int,
    limits: tuple[int, float, bool],
    rng: np.random.Generator,
) -> Array:
    """Of ``first`` and ``count - 1`` random starts, the one whose run ends at the lowest cost.

    ``limits`` are ``niter``, ``tol``, and whether a run may end at the noise.
    """
    best, lowest = first, math.inf
    for number in range(count):
        x = random_start(problem, rng) if number else first
        run = algorithm.begin(problem, x, limits[2])
        run.descend(*limits[:2])
        if run.cost < lowest:
            best, lowest = x, run.cost
    return best
