"""The accelerated steps on the object of a scan, its probe and whatever else is refined."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..._core.arrays import Array
from ..._core.metric import Metric
from ..._core.stepper import Stepper
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.machine import checks
from ..._engine.machine.memory import require_memory
from ..._engine.machine.threads import thread_count
from ..._problem.model.parameters import Parameter
from ..._problem.model.problem import Problem
from ..._problem.preconditioners.smooth_phase import smooth_phase
from ..._problem.steppers.algorithm import Algorithm
from ..._problem.steppers.joint import Joint
from ..._problem.steppers.memory import Footprint
from .fourier.elements import LedScan
from .models import illumination, scans_of
from .slices import checked_stack, with_slices

#: Far more than any instrument calls for.
_LIMITS = {"modes": 256, "oversampling": 16, "slices": 1024}
#: The steps hold about so many copies of the object and of the probe.
_COPIES = 30


@dataclass
class Blind(Algorithm):
    """See `blind_pdmm`."""

    name, is_monotone, finds_the_light = "blind_pdmm", True, True
    has_a_coarse_level: ClassVar[bool] = True

    modes: int | None = None
    refine: Any = ()
    probe_support: Any = None
    oversampling: int | None = None
    slices: Any = None

    def __post_init__(self) -> None:
        if self.modes is not None:
            self.modes = checks.integer(self.modes, "modes", 1)
        if self.oversampling is not None:
            self.oversampling = checks.integer(self.oversampling, "oversampling", 1)
        self.refine = checks.names(self.refine, "refine")
        if self.probe_support is not None:
            self.probe_support = checks.flags(self.probe_support, "probe_support") != 0
        if self.slices is not None:
            self.slices = checked_stack(self.slices)
        for name, size in self._sizes.items():
            require_within_limits(name, size)

    @property
    def _sizes(self) -> dict[str, int]:
        slices = 1 if self.slices is None else len(self.slices.gaps) + 1
        return {"modes": self.modes or 1, "oversampling": self.oversampling or 1, "slices": slices}

    def applied_to(self, likelihood: BatchedLikelihood) -> BatchedLikelihood:
        """``likelihood`` with the probe's support and the slices."""
        scan, support = scans_of(likelihood)[0], self.probe_support
        self._require_room(likelihood)
        probe = scan.settings["probe"]
        if support is None:
            is_pupil = isinstance(scan, LedScan)
            support = (probe != 0).reshape(-1, *scan.frame).any(axis=0) | (not is_pupil)
        elif support.shape != scan.frame or not probe[..., support].any():
            raise ValueError(
                f"probe_support must have the shape of a frame, {scan.frame}, and hold some "
                f"of the probe; it has shape {support.shape}."
            )
        likelihood = likelihood.at({"support": support})
        return likelihood if self.slices is None else with_slices(likelihood, self.slices)

    def _require_room(self, likelihood: BatchedLikelihood) -> None:
        scan, (modes, factor, slices) = scans_of(likelihood)[0], self._sizes.values()
        pixels = factor**2 * math.prod(scan.frame)
        if modes > pixels:
            raise ValueError(f"modes={modes} is more than the {pixels} pixels of the probe.")
        image = math.prod(scan.dims[-2:]) * (1 if scan.fourier else factor**2)
        waves = modes * pixels * (_COPIES + 3 * slices * thread_count())
        if asked := [f"{name}={size}" for name, size in self._sizes.items() if size > 1]:
            needed = (_COPIES * slices * image + waves) * scan.dtype.itemsize
            require_memory(needed, " with ".join(asked), "Ask for fewer.")

    def check(self, problem: Problem) -> None:
        likelihood = problem.likelihood
        probes = [scan.settings["probe"] for scan in scans_of(likelihood)]
        everyone = [probe for rank in likelihood.ranks.gather(probes, "probes") for probe in rank]
        if not all(np.array_equal(probe, everyone[0]) for probe in everyone):
            raise ValueError("blind_pdmm refines one probe, so every operator must have the same.")
        if likelihood.summary.photons == 0:
            raise ValueError("y holds no photons, so there is no probe to recover.")

    def metric_in_words(self, problem: Problem, x: Array) -> str:
        return "the illumination"

    def stepper(self, problem: Problem, x: Array, free: Sequence[Parameter]) -> Stepper:
        def object_metric(model: BatchedLikelihood, x: Array) -> Metric:
            return scans_of(model)[0].object_metric(illumination(model), model, not problem.smooth)

        model, phase = problem.likelihood, None
        # Under LEDs every frame sees the whole field.
        if (
            self.has_a_coarse_level
            and problem.smooth
            and not isinstance(scans_of(model)[0], LedScan)
        ):
            phase = smooth_phase(model, x, 2)
        return Joint(problem, x, free, object_metric, phase)

    def memory(self, sizes: Footprint) -> float:
        # In the near field, a window has a grid of four images, and one more for its gradient on
        # each thread.
        grids = 4 * (1 + thread_count()) if "positions" in self.refine else 0
        return sizes.accelerated + (4 + grids) * sizes.image


class OnAPatch(Blind):
    """The same on a few frames, whose field is too narrow to have a slow phase."""

    has_a_coarse_level = False


def require_within_limits(name: str, size: int) -> None:
    """Raise if so many modes, sub-pixels or slices can only be a mistake."""
    if size > _LIMITS[name]:
        raise ValueError(f"{name}: {size} is more than the limit of {_LIMITS[name]}.")
