"""The accelerated steps on the object of a scan, its probe and whatever else is refined.

From a featureless object, the gradient in the positions is zero, and further modes would only share
the first one's errors. So a run opens with the given modes at the given positions. The others join
once the object has taken shape. The opening is also the cheapest part of the run.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._assessment.geometry import warn_of_geometry
from .._core import checks
from .._core.arrays import Array, abs2, total
from .._data.measurements import Measurements
from .._descent.joint import Joint
from .._descent.staged import Staged
from .._descent.stepper import Stepper
from .._kernels.vectors import norm
from .._preparation.candidates import bright_field
from .._preparation.prepare import Prepared, prepare
from .._preparation.probe_modes import strongest_modes, with_new_modes
from .._preparation.sliding_windows import after_sliding
from .._preparation.start import Report
from .._preparation.unknown_background import with_first_guess, without_bias
from .._problem.arguments import checked_start
from .._problem.background import HeldPattern, Level, background_of
from .._problem.frame_unknowns import Brightness, Positions
from .._problem.problem import Problem
from .._problem.scan_unknowns import (
    Probe,
    object_metric,
    scans_of,
    summed_over_scans,
    with_modes,
    with_numbered_frames,
)
from .algorithm import Algorithm
from .memory import Footprint

#: The iterations of the opening.
_OPENING = 5
#: The iteration after which far-field positions are freed from the pixel grid. The probe has
#: settled by then, so they do not drift again.
_SLIDING = 60
#: The iterations, and their ``tol``, that refine the probe before a weight or background is set.
_PILOT = 30, 1e-4
#: The bias of a fitted background grows with the object's unknowns per measurement. Below this
#: many it is not worth the several fits that correct it.
_ABSORBING = 0.04


@dataclass
class Blind(Algorithm):
    """See `blind_pdmm`."""

    # The probe is scaled to the start, which therefore cannot be too faint.
    is_monotone, has_saddles = True, False

    modes: int | None = None
    refine: Any = ()
    probe_support: Any = None

    def __post_init__(self) -> None:
        if self.modes is not None:
            self.modes = checks.integer(self.modes, "modes", 1)
        named = isinstance(self.refine, Iterable) and not isinstance(self.refine, str)
        names = list(self.refine) if named else [self.refine]
        for name in names:
            checks.choice(name, "each entry of refine", ("positions", "brightness"))
        self.refine = tuple(sorted(set(names)))
        if self.probe_support is not None:
            self.probe_support = checks.flags(self.probe_support, "probe_support") != 0

    def check(self, problem: Problem) -> None:
        measurements = problem.measurements
        scans = scans_of(measurements)
        probes = [scan.probe for scan in scans]
        everyone = [probe for rank in measurements.ranks.gather(probes, "probes") for probe in rank]
        if not all(np.array_equal(probe, everyone[0]) for probe in everyone):
            raise ValueError("blind_pdmm refines one probe, so every operator must have the same.")
        if measurements.summary.photons == 0:
            raise ValueError("y holds no photons, so there is no probe to recover.")
        support = self.probe_support
        if support is not None and (
            support.shape != scans[0].frame or not probes[0][..., support].any()
        ):
            raise ValueError(
                f"probe_support must have the shape of a frame, {scans[0].frame}, and hold some "
                f"of the probe; it has shape {support.shape}."
            )

    def prepare(
        self, problem: Problem, x0: Any, rng: np.random.Generator, report: Report
    ) -> Prepared:
        warn_of_geometry(problem.measurements)
        problem, x = self.set_free(problem, x0)
        biased = problem.background is not None and _absorbs_the_background(problem)
        if problem.automatic is None and not biased and not _needs_its_power_found(problem):
            return Prepared(problem, x)
        pilot = self.stepper(problem.unpenalised(), x)
        pilot.descend(*_PILOT)
        assert pilot.model is not None
        report(f"Pilot run without the penalty: cost {pilot.cost:.8g}")
        known = replace(problem.with_model(pilot.model), unknowns=())
        if biased:
            known, problem = _with_corrected_background(known, problem, pilot.x, rng, report)
        if _needs_its_power_found(problem):
            problem = self._with_probe(problem, norm(scans_of(pilot.model)[0].probe), held=True)
        if problem.automatic is None:
            return Prepared(problem, x)
        search = prepare(replace(known, background=None), pilot.x, rng, report).search
        assert search is not None
        return Prepared(problem.weighted(search.weight), x, search)

    def set_free(self, problem: Problem, x0: Any) -> tuple[Problem, Array]:
        """The problem with all its unknowns, and the starting object."""
        problem = with_first_guess(problem)
        scan = scans_of(problem.measurements)[0]
        self.modes = self.modes or scan.modes
        probe = scan.probe if self.probe_support is None else scan.probe * self.probe_support
        measurements = with_modes(
            with_numbered_frames(problem.measurements), strongest_modes(probe, self.modes)
        )
        unknowns = list(problem.unknowns)
        if "positions" in self.refine:
            unknowns.append(Positions(measurements))
        if "brightness" in self.refine:
            unknowns.append(Brightness(measurements, trend=problem.domain.magnitude is not None))
        problem = replace(problem, measurements=measurements, unknowns=tuple(unknowns))
        x = checked_start(_default_object(problem) if x0 is None else x0, problem)
        power = measurements.total(x, lambda field, block: block.read().sum(abs2(field)))
        if power == 0:
            raise ValueError("x0 is zero wherever the probe lights it. Pass x0=None.")
        size = norm(scans_of(measurements)[0].probe) * math.sqrt(
            measurements.summary.signal / power
        )
        # A magnitude sets the scale of x, so the probe must be free to follow.
        return self._with_probe(problem, size, held=problem.domain.magnitude is None), x

    def _with_probe(self, problem: Problem, size: float, held: bool) -> Problem:
        scan = scans_of(problem.measurements)[0]
        probe, support = scan.probe * (size / norm(scan.probe)), self.probe_support
        if support is None and scan.geometry.spectral:
            support = (probe != 0).reshape(-1, *scan.frame).any(axis=0)
        others = [unknown for unknown in problem.unknowns if not isinstance(unknown, Probe)]
        measurements = with_modes(problem.measurements, probe)
        return replace(
            problem, measurements=measurements, unknowns=(Probe(probe, held, support), *others)
        )

    def stepper(self, problem: Problem, x: Array) -> Stepper:
        scan, modes = scans_of(problem.measurements)[0], self.modes or 1
        spectral = scan.geometry.spectral
        # A dark-field frame's brightness means nothing until its part of the spectrum is there.
        later = (Positions, Brightness) if spectral else (Positions,)
        early = tuple(unknown for unknown in problem.unknowns if not isinstance(unknown, later))
        first = _joint(replace(problem, unknowns=early), problem.measurements, x)
        if early == problem.unknowns and scan.modes == modes:
            return first

        def follow(run: Stepper) -> Stepper:
            assert run.model is not None
            model, probe = run.model, scans_of(run.model)[0].probe
            model = (
                model if scan.modes == modes else with_modes(model, with_new_modes(probe, modes))
            )
            return _joint(problem, model, run.x)

        run = Staged(first, _OPENING if spectral or (x == x[0]).all() else 0, follow)
        if "positions" not in self.refine or not scan.geometry.far_field:
            return run
        steps = functools.partial(_joint, problem)
        return Staged(run, _SLIDING, lambda before: after_sliding(before, steps))

    def memory(self, sizes: Footprint) -> float:
        runs = 2 if "positions" in self.refine else 1  # The sliding windows have their own.
        return runs * (sizes.accelerated + 4 * sizes.image)


def _joint(problem: Problem, model: Measurements, x: Array) -> Joint:
    """The steps on the problem's unknowns, from their values in ``model``."""
    probe = scans_of(model)[0].probe
    unknowns = tuple(u.like(probe) if isinstance(u, Probe) else u for u in problem.unknowns)
    metric = functools.partial(object_metric, penalised=not problem.smooth)
    return Joint(replace(problem, measurements=model, unknowns=unknowns), x, metric)


def _default_object(problem: Problem) -> Array:
    """A transparent object or, in Fourier ptychography, the bright-field frame at a mean of one."""
    enlarged = bright_field(problem)
    return np.ones(problem.domain.size) if enlarged is None else enlarged / enlarged.mean()


def _needs_its_power_found(problem: Problem) -> bool:
    """Whether x has only an upper bound, so that a penalty would shrink it under a free probe."""
    magnitude = problem.domain.magnitude
    return magnitude is not None and magnitude.is_convex and bool(problem.penalties)


def _absorbs_the_background(problem: Problem) -> bool:
    """Whether the noise that the object fits would scatter enough light to bias a background."""
    measurements = problem.measurements
    light = summed_over_scans(measurements, lambda scan: scan.illumination(exact=False))
    lit_pixels = total(light) ** 2 / total(light.astype(float) ** 2)
    return 2 * lit_pixels > _ABSORBING * measurements.summary.used


def _with_corrected_background(
    known: Problem, problem: Problem, x: Array, rng: np.random.Generator, report: Report
) -> tuple[Problem, Problem]:
    """Both problems with the background that ``known``, the pilot's scan, gives without bias.

    A level is then held. A pattern stays an unknown, with its level held.
    """
    others = tuple(unknown for unknown in problem.unknowns if not isinstance(unknown, Level))
    own = tuple(unknown for unknown in problem.unknowns if isinstance(unknown, Level))
    model, _ = without_bias(replace(known.unpenalised(), unknowns=own), x, rng, report)
    value = background_of(model)
    held = (HeldPattern(model),) if problem.background == "pattern" else ()
    measurements = problem.measurements.with_background(value)
    return known.with_model(model), replace(
        problem, measurements=measurements, unknowns=(*others, *held)
    )
