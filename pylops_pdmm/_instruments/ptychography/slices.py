"""A thick sample, as slices with free space between them.

Each slice is one more window in the scan's list, after a gap. The operator is then not linear
in x, but the sweep still gives the gradient, and S slices take S times the thin metric.

Only fine detail shows at what depth it lies. So the squared differences between neighbouring slices
are penalised. The weight starts high, and is lowered for as long as the penalty is more than noise
could have made it. Lowering it can only lower the cost.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.kernels.vectors import inner
from ..._engine.operators.blocks import own_blocks
from ..._problem.priors.quadratic import Quadratic
from ..._solvers.run.run import Run
from ..._solvers.run.state import State
from ..holography.free_space import FreeSpace
from ..holography.sweep import FresnelBlocks
from .fourier.elements import LedScan
from .models import ScanModel, lit_pixels, scans_of
from .optics import Propagation

#: The first weight, as a share of a typical pixel's illumination, and the factor of each lowering.
_FIRST_WEIGHT, _LOWERING = 0.3, 4
#: Noise adds at most an eighth to the penalty for each real number, and to most far less.
_BY_NOISE = 1 / 64
#: The steps after which two probes are compared.
_STEPS = 8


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
    if blocks.scale != 1 or blocks.dimsd[1:] != blocks.dims or "magnifications" in blocks.settings:
        raise ValueError(
            "slices must be a plain Fresnel, without a factor, frame= or magnifications=."
        )
    gaps, space = blocks.settings["distances"], blocks.space.as_array()
    return Stack(gaps[:, None].copy(), space, blocks.dims, "pixel_size" in blocks.settings)


def _with_stack(scan: ScanModel, stack: Stack) -> ScanModel:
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
        scratch={},
    )


def with_slices(likelihood: BatchedLikelihood, stack: Stack) -> BatchedLikelihood:
    """The same counts behind a thick sample. Bounds hold in every slice."""
    scans = [_with_stack(scan, stack) for scan in scans_of(likelihood)]
    dims = scans[0].dims
    domain = likelihood.domain.regridded(dims, lambda values: np.resize(values, math.prod(dims)))
    if (known := likelihood.domain.known) is not None and known.size != domain.size:
        domain = replace(domain, known=shared_among(dims[0], known))
    return replace(likelihood.with_blocks(scans), domain=domain)


def shared_among(count: int, x: Array) -> Array:
    """Equal slices whose product is the thin object ``x``."""
    turn = np.exp(1j * np.angle(x.sum()))  # The root is cut where the fewest pixels lie.
    return np.tile(((x / turn) ** (1 / count) * turn ** (1 / count)).ravel(), count)


class Differences(Quadratic):
    """The squared differences between neighbours among so many ``slices``, times a ``weight``."""

    def __init__(self, slices: int, weight: float) -> None:
        self._slices, self._weight = slices, weight

    def product(self, x: Array) -> Array:
        steps = np.diff(x.reshape(self._slices, -1), axis=0)
        steps *= self._weight
        product = np.zeros_like(x).reshape(self._slices, -1)
        product[1:] = steps
        product[:-1] -= steps
        return product.ravel()


def tie_the_slices(run: Run, state: State) -> State:
    """The stage that sets the first weight on the differences between slices."""
    light = lit_pixels(run.problem(state).likelihood)[1]
    return state.with_values({"slice_weight": _FIRST_WEIGHT * light})


def upstream(probe: Array, space: FreeSpace, distance: float) -> Array:
    """The wave that becomes ``probe`` after this ``distance``."""
    back = space.transfer(probe.shape[-2:], -distance, probe.dtype)
    return np.fft.ifft2(np.fft.fft2(probe) * back).astype(probe.dtype)


def move_the_probe_to_the_entrance(run: Run, state: State) -> State:
    """The stage for a probe that was found for a thin object, and so lies half way in."""
    scan = scans_of(run.problem(state).likelihood)[0]
    space, depth = FreeSpace.from_array(scan.settings["gaps_space"]), scan.settings["gaps"].sum()
    probe = upstream(scan.settings["probe"], space, depth / 2)
    return run.best_of([state, state.with_values({"probe": probe})], _STEPS)


def loosen_the_slices(run: Run, state: State) -> State:
    """The periodic stage that lowers that weight, if the slices differ by more than the noise."""
    if "slice_weight" not in state.values:
        return tie_the_slices(run, state)
    problem, weight = run.problem(state), float(state.values["slice_weight"])
    slices = problem.domain.dims[0]
    numbers = 2 * (slices - 1) * lit_pixels(problem.likelihood)[0]
    if inner(state.x, Differences(slices, weight).product(state.x)) <= _BY_NOISE * numbers:
        return state
    return state.with_values({"slice_weight": weight / _LOWERING})
