"""What is estimated beside x, as named parts of one vector, and when each joins the run.

The steps see one flat vector, in the type of x: first x, or the coefficients of its phase, and then
the *coordinates* of each further unknown. An unknown turns its coordinates into a *value*, which is
where it is normalised, and binds that value into the measurements. The values live there and
nowhere else, so a run can be begun afresh, or saved, at any iteration.
"""

import copy
import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from .._backend.arrays import Array
from .._backend.domain import Domain
from .._backend.totals import Totals
from .._data.measurements import Measurements, Site
from .._gram.preconditioners import BlockDiagonal, Diagonal, Metric
from .._kernels.likelihood import gradient_and_slope, poisson_gradient

if TYPE_CHECKING:
    from .problem import Problem


class Point(NamedTuple):
    """Where a run is."""

    problem: "Problem"
    x: Array


#: Takes so many steps from a point, out of the user's sight. Returns where they end, and the cost.
Settle: TypeAlias = Callable[[Point, int], tuple[Point, float]]


def best_of(points: Iterable[Point], settle: Settle, steps: int) -> Point:
    """The point from which so many steps lead lowest."""
    return min(points, key=lambda point: settle(point, steps)[1])


class Unknown:
    """One kind of unknown. This base has no coordinates: it can change only as it joins."""

    #: Its name in ``refine``, and what is wrong with an instrument that needs it.
    name: str
    fault = ""
    #: The operator's settings whose gradients it needs.
    learns: tuple[str, ...] = ()
    #: Whether it enters the mean counts beside the field, so that its gradient is `from_slope`.
    in_the_mean = False
    #: For ``refine="auto"``: the share of its numbers that fit noise within a few steps, whether it
    #: makes steps several times as slow, and whether it takes dozens of them to show its worth.
    eagerness, is_costly, is_slow = 1.0, False, False
    #: Whether richer unknowns would gain by mimicking it, although it counts more numbers.
    comes_first = False

    @property
    def key(self) -> str:
        """What a saved run calls it, which tells it from others of the same name."""
        return self.name

    @property
    def sets(self) -> tuple[str, ...]:
        """The operator's settings that it changes."""
        return self.learns

    def objection(self, problem: "Problem") -> str:
        """Why it cannot be found in ``problem``, or else nothing."""
        return ""

    def shows_in_the_counts(self, problem: "Problem") -> bool:
        """Whether the counts betray its fault by themselves, however x has been fitted."""
        return False

    def installed(self, measurements: Measurements) -> Measurements:
        """``measurements`` with a place for it, at a value that changes nothing."""
        return measurements

    def offers(self, point: Point, settle: Settle) -> Iterable[Point]:
        """Where the run may go on from as it joins, if that is not just where it is."""
        return ()

    def value(self, measurements: Measurements) -> Any:
        """What the user is shown of it in ``Result.refined``, unless that is None."""
        return None

    def begin(self, problem: "Problem") -> Array:
        """Take the present value as the origin of the coordinates, and return those."""
        return np.zeros(0)

    def freedom(self, coordinates: Array) -> int:
        """The real numbers in the coordinates that `begin` has returned."""
        return coordinates.size * (1 + np.iscomplexobj(coordinates))

    def bind(self, measurements: Measurements, coordinates: Array) -> Measurements:
        """``measurements`` with it at these coordinates."""
        return measurements

    def from_slope(self, slope: Array, site: Site) -> Totals:
        """A block's share of the gradient, from the cost's derivative in each mean count."""
        return Totals()

    def gradient(self, model: Measurements, x: Array, coordinates: Array, totals: Totals) -> Array:
        """Half the gradient in the coordinates, from the ``totals`` of a sweep over ``model``."""
        return coordinates

    def curvature(self, model: Measurements, x: Array, coordinates: Array) -> Any:
        """The positive diagonal of its metric."""
        return 1.0


class Stage(NamedTuple):
    """One entry of a schedule: ``unknown`` joins when the run's clock reaches ``at``."""

    at: int
    unknown: Unknown


#: The metric for x, at the present values of the other unknowns and of x.
MetricOfX: TypeAlias = Callable[[Measurements, Array], Metric]


class Layout:
    """Where x and each further unknown lie in the vector, from one beginning on."""

    def __init__(self, problem: "Problem") -> None:
        self._problem, unknowns = problem, map(copy.copy, problem.unknowns)
        begun = [(unknown, unknown.begin(problem).ravel()) for unknown in unknowns]
        self._starts = [start for _, start in begun if start.size]
        sizes = [
            problem.domain.size if problem.phase is None else problem.real_unknowns,
            *(start.size for start in self._starts),
        ]
        edges = [0, *itertools.accumulate(sizes)]
        self.x, *others = itertools.starmap(slice, itertools.pairwise(edges))
        self.parts = list(zip([u for u, start in begun if start.size], others, strict=True))
        self.domain = Domain((edges[-1],), problem.domain.dtype)
        #: The real numbers that make up the further unknowns.
        self.freedom = sum(unknown.freedom(start) for unknown, start in begun)

    def pack(self, x: Array) -> Array:
        """The vector of ``x`` and the unknowns' present values."""
        own = x if (phase := self._problem.phase) is None else phase.nearest(x).coefficients
        return np.concatenate([own, *self._starts], dtype=self.domain.dtype)

    def image(self, vector: Array) -> Array:
        """The x in ``vector``."""
        return (
            vector[self.x] if (phase := self._problem.phase) is None else phase.at(vector[self.x]).x
        )

    def reached(self, vector: Array) -> "Problem":
        """The problem at the values in ``vector``."""
        phase = self._problem.phase and self._problem.phase.at(vector[self.x])
        return replace(self._problem, measurements=self.model(vector), phase=phase)

    def model(self, vector: Array) -> Measurements:
        """The measurements with every unknown at its value in ``vector``."""
        measurements = self._problem.measurements
        for unknown, part in self.parts:
            measurements = unknown.bind(measurements, vector[part])
        return measurements

    def evaluate(self, vector: Array) -> tuple[float, Array]:
        """The smooth part of the cost, and half its gradient in every part, from one sweep."""
        model, x = self.model(vector), self.image(vector)
        in_the_mean = [unknown for unknown, _ in self.parts if unknown.in_the_mean]
        names = {name for unknown, _ in self.parts for name in unknown.learns}

        def kernel(field: Array, site: Site) -> Totals:
            if not in_the_mean:
                return Totals(loss=poisson_gradient(field, site.read(), model.floor))
            loss, slope = gradient_and_slope(field, site.read(), model.floor)
            shares = (unknown.from_slope(slope, site) for unknown in in_the_mean)
            return sum(shares, Totals(loss=loss))

        learning = model.with_blocks([p.blocks.with_settings({}, names) for p in model.parts])
        totals, image = learning.sweep(x, kernel)
        others = [u.gradient(model, x, vector[part], totals).ravel() for u, part in self.parts]
        loss = max(totals["loss"], 0.0) + self._problem.add_quadratics(x, model, image)
        if self._problem.phase is not None:
            image = self._problem.phase.pulled_back(image, x)
        return loss, np.concatenate([image, *others], dtype=vector.dtype)

    def metric(self, vector: Array, x_metric: MetricOfX) -> BlockDiagonal:
        """A metric for each part, at ``vector``."""
        model, x, problem = self.model(vector), self.image(vector), self._problem
        own = problem.phase and problem.phase.metric(problem.gram.diagonal, vector.dtype)
        parts = [(self.x, own or x_metric(model, x))]
        for unknown, part in self.parts:
            values = np.ravel(unknown.curvature(model, x, vector[part]))
            domain = Domain((part.stop - part.start,), vector.dtype)
            parts.append((part, Diagonal(np.broadcast_to(values, domain.size).copy(), domain)))
        return BlockDiagonal(parts, self.domain)
