"""The accelerated steps on the object of a scan, its probe and whatever else is refined."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._algorithms.joint import Joint
from .._algorithms.stepper import Stepper
from .._backend import checks
from .._backend.arrays import Array
from .._backend.threads import thread_count
from .._calibration.review import Review
from .._data.measurements import Measurements
from .._driver.algorithm import Algorithm
from .._driver.memory import Footprint
from .._gram.preconditioners import Metric
from .._initialization.prepare import Prepared, prepare
from .._initialization.start import Report
from .._initialization.unknown_background import with_first_guess
from .._kernels.vectors import norm
from .._model.arguments import checked_start
from .._model.background import background_of
from .._model.problem import Problem
from .._model.settings import setting_of, with_settings
from .._model.unknowns import Point, Stage, Unknown
from .._priors.learnt import Denoiser
from .._results.state import State, has_no_background, with_values
from .background import absorbs_the_background, with_corrected_background
from .distances import Gaps
from .fourier.elements import LedScan
from .geometry import warn_of_geometry
from .instruments import illumination, scans_of, with_probe
from .opening import Opening
from .oversampling import finer
from .probe_modes import strongest_modes
from .schedule import OPENING, REFINABLE, Plan, refinable, with_smooth_cost
from .slices import Likeness, checked_stack, shared_among, with_like_slices, with_slices
from .start import default_object, lit_as_counted, recentred, with_probe_times
from .unknowns import Probe

#: The iterations, and their ``tol``, that refine the probe before a weight or background is set.
_PILOT = 30, 1e-4


@dataclass
class Blind(Algorithm):
    """See `blind_pdmm`."""

    # The probe is scaled to the start, which therefore cannot be too faint.
    is_monotone, has_saddles = True, False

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
        #: The steps from an x that is laid out like the operator's to one for the run, each with
        #: the size that it takes.
        self._carries: list[tuple[int, Callable[[Array], Array]]] = []
        self._has_the_values = False

    def adapted(self, measurements: Measurements, earlier: State | None) -> Measurements:
        scan, support = scans_of(measurements)[0], self.probe_support
        probe = scan.settings["probe"]
        if support is None:
            is_pupil = isinstance(scan, LedScan)
            support = (probe != 0).reshape(-1, *scan.frame).any(axis=0) | (not is_pupil)
        elif support.shape != scan.frame or not probe[..., support].any():
            raise ValueError(
                f"probe_support must have the shape of a frame, {scan.frame}, and hold some "
                f"of the probe; it has shape {support.shape}."
            )
        measurements = with_settings(measurements, support=support)
        if self.slices is not None:
            measurements = with_slices(measurements, self.slices)
        if len(dims := measurements.domain.dims) == 3:
            self._carries.append((dims[1] * dims[2], functools.partial(shared_among, dims[0])))
        found = scan.frame if earlier is None else earlier.settings.get("probe", probe).shape[-2:]
        if (factor := self.oversampling or found[0] // scan.frame[0]) > 1:
            if earlier is not None and found == scan.frame:  # Its values go to the finer grid too.
                unknowns = [Probe(True), Likeness(), Gaps("gaps"), *(s.unknown for s in REFINABLE)]
                measurements = self.with_values(
                    measurements, {n: earlier.settings[n] for n in earlier.found}, unknowns
                )
                self._has_the_values = True
            change = finer(measurements, factor)
            self._carries.append((measurements.domain.size, change.image))
            measurements = change.measurements()
        self._plan = Plan(
            self.refine,
            self.modes or scan.modes,
            finds_modes=self.modes is None,
            finds_oversampling=self.oversampling is None,
            finds_background=has_no_background(measurements),
        )
        return measurements

    def refinable(self, problem: Problem) -> dict[str, Unknown]:
        return refinable(problem)

    def unknowns(self, problem: Problem) -> list[Unknown]:
        return [Probe(True), Probe(False), *self._plan.unknowns(problem)]

    def with_values(
        self, model: Measurements, values: Mapping[str, Array], unknowns: list[Unknown]
    ) -> Measurements:
        if self._has_the_values:
            return model
        scan = scans_of(model)[0]
        light = {
            name: values[name].astype(scan.dtype)
            for name in ("probe", "patterns")
            if name in values
        }
        if "probe" in light and light["probe"].shape[-2:] == scan.frame:
            # Modes that have yet to join are empty, and come last.
            count = int(np.count_nonzero(light["probe"].reshape(-1, *scan.frame).any(axis=(1, 2))))
            if light["probe"].ndim == 3:
                light = {name: value[..., :count, :, :] for name, value in light.items()}
            model = with_probe(model, probe=light["probe"])
        values = {**values, **light}
        if "positions" not in values:  # They have yet to join, so no window has an anchor.
            values.pop("anchors", None)
        return with_values(model, values, unknowns)

    def check(self, problem: Problem) -> None:
        if isinstance(problem.learnt, Denoiser):
            raise ValueError("blind_pdmm cannot honour a Denoiser. Pass its result's Op to pdmm.")
        measurements = problem.measurements
        scans = scans_of(measurements)
        probes = [scan.settings["probe"] for scan in scans]
        everyone = [probe for rank in measurements.ranks.gather(probes, "probes") for probe in rank]
        if not all(np.array_equal(probe, everyone[0]) for probe in everyone):
            raise ValueError("blind_pdmm refines one probe, so every operator must have the same.")
        if measurements.summary.photons == 0:
            raise ValueError("y holds no photons, so there is no probe to recover.")

    def prepare(
        self, problem: Problem, x0: Any, rng: np.random.Generator, report: Report
    ) -> Prepared:
        warn_of_geometry(problem.measurements)
        problem, x = self.set_free(problem, x0)
        biased = problem.background is not None and absorbs_the_background(problem)
        if problem.automatic is None and not biased and not _needs_its_power_found(problem):
            return Prepared(problem, x)
        # The pilot must stay on the grid that the penalties are made for.
        stages = [s for s in problem.schedule if s.at == 0 or not isinstance(s.unknown, Review)]
        pilot = self.begin(replace(problem.unpenalised(), schedule=tuple(stages)), x, False)
        pilot.descend(*_PILOT)
        assert pilot.reached is not None
        report(f"Pilot run without the penalty: cost {pilot.cost:.8g}")
        known = replace(problem.with_model(pilot.reached.measurements), unknowns=(), schedule=())
        if biased:
            problem = with_corrected_background(problem, Point(known, pilot.x), rng, report)
            known = known.with_model(
                known.measurements.with_background(background_of(problem.measurements))
            )
        if _needs_its_power_found(problem):
            power, given = (norm(setting_of(p.measurements, "probe")) for p in (known, problem))
            problem = _with_free_probe(with_probe_times(problem, power / given), held=True)
        if problem.automatic is None:
            return Prepared(problem, x)
        found = prepare(replace(known, background=None), pilot.x, rng, report)
        if problem.learnt is None:
            assert found.search is not None
            return Prepared(problem.weighted(found.search.weight), x, found.search)
        # The groups hold the pilot's phase and place, so the run goes on from the pilot.
        own = {name: getattr(found.problem, name) for name in ("penalties", "quadratics", "learnt")}
        model = (
            pilot.reached.measurements.with_background(background_of(known.measurements))
            if biased
            else pilot.reached.measurements
        )
        problem = replace(problem.with_model(model), automatic=None, **own)
        return Prepared(problem, pilot.x, found.search)

    def set_free(self, problem: Problem, x0: Any) -> tuple[Problem, Array]:
        """The problem with its schedule, and the starting object."""
        problem = with_first_guess(problem)
        if x0 is None and self.probe_support is None:
            problem = recentred(problem)
        scan = scans_of(problem.measurements)[0]
        probe = scan.settings["probe"] * scan.settings["support"]
        if (
            kept := strongest_modes(probe, self.modes or scan.modes)
        ) is not probe and "patterns" in scan.settings:
            raise ValueError("modes cannot be fewer than those of a probe that has a variation.")
        problem = self._plan.scheduled(
            replace(problem, measurements=with_probe(problem.measurements, probe=kept))
        )
        for size, carry in self._carries:
            if x0 is not None and np.size(x0) == size:
                x0 = carry(checks.finite(x0, "x0").astype(complex))
        x = checked_start(default_object(problem) if x0 is None else x0, problem)
        if not isinstance(scan, LedScan) and (x != x[0]).any():  # It has taken shape already.
            stages = (s._replace(at=0) if s.at <= OPENING else s for s in problem.schedule)
            problem = replace(problem, schedule=tuple(stages))
        elif (opening := Opening(OPENING)).is_worthwhile(
            problem.measurements
        ) and not problem.has_a_prior:
            problem = replace(problem, schedule=(*problem.schedule, Stage(0, opening)))
        # A magnitude or a known value sets the scale of x, so the probe must be free to follow.
        is_held = problem.domain.magnitude is None and not problem.domain.has_a_scale
        return _with_free_probe(lit_as_counted(problem, x), is_held), x

    def begin(self, problem: Problem, x: Array, until_the_noise: bool) -> Stepper:
        return super().begin(with_like_slices(with_smooth_cost(problem)), x, until_the_noise)

    def stepper(self, problem: Problem, x: Array) -> Stepper:
        def object_metric(model: Measurements, _: Array) -> Metric:
            return scans_of(model)[0].object_metric(illumination(model), model, not problem.smooth)

        return Joint(problem, x, object_metric)

    def memory(self, sizes: Footprint) -> float:
        # A sliding window has a grid of four images, and one more for its gradient on each thread.
        grids = 4 * (1 + thread_count()) if "positions" in self.refine else 0
        return sizes.accelerated + (4 + grids) * sizes.image


def _with_free_probe(problem: Problem, held: bool) -> Problem:
    """``problem`` with the probe among the unknowns from the start. Its power may be ``held``."""
    others = [stage for stage in problem.schedule if stage.unknown.name != Probe.name]
    return replace(problem, schedule=(Stage(0, Probe(held)), *others))


def _needs_its_power_found(problem: Problem) -> bool:
    """Whether x has only an upper bound, so that a penalty would shrink it under a free probe."""
    magnitude = problem.domain.magnitude
    return magnitude is not None and magnitude.is_convex and bool(problem.penalties)
