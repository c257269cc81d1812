"""A thick sample, as slices with free space between them.

Each slice is one more window in the scan's list, after a gap. The operator is then no longer linear
in x, but the sweep still gives the gradient, and S slices take S times the thin metric.

Only fine detail shows at what depth it lies. So the squared differences between neighbouring slices
are penalised. The weight starts high, and is lowered for as long as the penalty is more than noise
could have made it. Lowering it can only lower the cost.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._data.measurements import Measurements
from .._kernels.vectors import inner
from .._model.problem import Problem
from .._model.settings import setting_of, with_settings
from .._model.unknowns import Point, Settle, Stage, Unknown, best_of
from .._operators.blocks import own_blocks
from .._operators.fresnel import FreeSpace, FresnelBlocks
from .._priors.quadratic import Quadratic
from .fourier.elements import LedScan
from .instruments import Instrument, lit_pixels, scans_of
from .optics import Propagation

#: The first weight, as a share of a typical pixel's illumination, and the factor of each lowering.
_FIRST_WEIGHT, _LOWERING = 0.3, 4
#: Noise adds at most an eighth to the penalty for each real number, and to most far less.
_BY_NOISE = 1 / 64
#: The iterations at which the weight is reviewed.
_REVIEWS = (12, 20, 28, 36, 48, 64, 80, 96)
#: The steps after which two planes for the probe are compared.
_STEPS = 6


class Gap(Propagation):
    """The free space before a further slice."""

    unknowns = ("gaps",)


class Stack(NamedTuple):
    """The argument ``slices``."""

    gaps: Array
    space: Array
    frame: tuple[int, ...]
    #: Whether it is in metres, so that the pixel of an operator from a `Scan` can be used.
    is_of_a_scan: bool


def checked_stack(slices: Any) -> Stack:
    """The plain values of a `Fresnel`."""
    if not isinstance(blocks := own_blocks(slices), FresnelBlocks):
        raise TypeError(
            f"slices must be a Fresnel operator, such as Scan.slices gives; got {slices!r}."
        )
    if blocks.scale != 1 or blocks.dimsd[1:] != blocks.dims:
        raise ValueError("slices must be a plain Fresnel, without a factor and without frame=.")
    gaps, space = blocks.settings["distances"], blocks.space.as_array()
    return Stack(gaps[:, None].copy(), space, blocks.dims, "pixel_size" in blocks.settings)


def _with_stack(scan: Instrument, stack: Stack) -> Instrument:
    if isinstance(scan, LedScan):
        raise ValueError("slices is refused: a FourierPtychography has a thin sample.")
    if stack.frame != scan.frame:
        raise ValueError(f"slices must have the probe's shape {scan.frame}, got {stack.frame}.")
    space, dims = FreeSpace.from_array(stack.space), (len(stack.gaps) + 1, *scan.dims[-2:])
    if stack.is_of_a_scan and "pixel_size" in scan.settings:
        space = space._replace(pixels=tuple(scan.settings["pixel_size"].tolist()))
    if not scan.is_linear:
        if scan.dims != dims:
            raise ValueError(f"slices asks for {dims[0]} slices, but Op has {scan.dims[0]}.")
        return scan
    after = scan.first_window + 1
    further = (Gap, scan.elements[after - 1]) * len(stack.gaps)
    return replace(
        scan,
        dims=dims,
        elements=(*scan.elements[:after], *further, *scan.elements[after:]),
        settings={**scan.settings, "gaps": stack.gaps, "gaps_space": space.as_array()},
        rooms={},
    )


def with_slices(measurements: Measurements, stack: Stack) -> Measurements:
    """The same counts behind a thick sample. Bounds hold in every slice."""
    scans = [_with_stack(scan, stack) for scan in scans_of(measurements)]
    dims = scans[0].dims
    domain = measurements.domain.regridded(dims, lambda values: np.resize(values, math.prod(dims)))
    if (held := measurements.domain.held) is not None and held.size != domain.size:
        domain = replace(domain, held=shared_among(dims[0], held))
    return replace(measurements.with_blocks(scans), domain=domain)


def shared_among(count: int, x: Array) -> Array:
    """Equal slices whose product is the thin object ``x``."""
    turn = np.exp(1j * np.angle(x.sum()))  # The root is cut where the fewest pixels lie.
    return np.tile(((x / turn) ** (1 / count) * turn ** (1 / count)).ravel(), count)


class Differences(Quadratic):
    """The squared differences between neighbouring slices, times the setting ``likeness``."""

    def product(self, x: Array, model: Measurements) -> Array:
        scan = model.parts[0].blocks
        steps = np.diff(x.reshape(scan.dims[0], -1), axis=0)
        steps *= float(scan.settings["likeness"])
        product = np.zeros_like(x).reshape(scan.dims[0], -1)
        product[1:] = steps
        product[:-1] -= steps
        return product.ravel()


class Likeness(Unknown):
    """The weight on the differences between slices."""

    name, sets = "likeness", ("likeness",)

    @property
    def stages(self) -> list[Stage]:
        """Its entries in a schedule."""
        return [Stage(at, self) for at in (0, *_REVIEWS)]

    def installed(self, measurements: Measurements) -> Measurements:
        if "likeness" in scans_of(measurements)[0].settings:
            return measurements
        return with_settings(
            measurements, likeness=np.array(_FIRST_WEIGHT * lit_pixels(measurements)[1])
        )

    def offers(self, point: Point, settle: Settle) -> Iterator[Point]:
        problem, x = point
        model = problem.measurements
        if problem.clock == 0:
            yield from _at_the_entrance(point, settle)
            return
        numbers = 2 * (problem.domain.dims[0] - 1) * lit_pixels(model)[0]
        if inner(x, Differences().product(x, model)) > _BY_NOISE * numbers:
            weight = np.array(setting_of(model, "likeness") / _LOWERING)
            yield Point(replace(problem, measurements=with_settings(model, likeness=weight)), x)


def _at_the_entrance(point: Point, settle: Settle) -> Iterator[Point]:
    """A probe that was found for a thin object is the wave in the middle of the sample."""
    problem, x = point
    scan = scans_of(problem.measurements)[0]
    space, depth = FreeSpace.from_array(scan.settings["gaps_space"]), scan.settings["gaps"].sum()
    spectrum = np.fft.fft2(scan.settings["probe"]) * space.transfer(
        scan.frame, -depth / 2, scan.dtype
    )
    model = with_settings(problem.measurements, probe=np.fft.ifft2(spectrum).astype(scan.dtype))
    earlier = Point(replace(problem, measurements=model), x)
    if best_of([point, earlier], settle, _STEPS) is earlier:
        yield earlier


def with_like_slices(problem: Problem) -> Problem:
    """``problem`` with the penalty on the differences between its slices, if it has any."""
    if len(problem.domain.dims) == 2 or any(isinstance(q, Differences) for q in problem.quadratics):
        return problem
    return replace(problem, quadratics=(*problem.quadratics, Differences()))
