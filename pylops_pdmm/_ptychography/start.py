"""Where a blind run begins: the object, and the probe's place and power."""

import math
from dataclasses import replace

import numpy as np

from .._backend.arrays import Array, abs2
from .._initialization.candidates import bright_field
from .._model.problem import Problem
from .._model.settings import setting_of, with_settings
from .._model.unknowns import Point
from .geometry import beam_centre
from .instruments import scans_of

#: A probe is cut off by its window if moving it to the middle takes the share of its light that
#: lies on the window's edge down by this factor, and that share is above the second number.
_CUT_OFF, _LEAST_ON_THE_EDGE = 4, 0.01


def default_object(problem: Problem) -> Array:
    """A transparent object or, in Fourier ptychography, the bright-field frame at a mean of one."""
    enlarged = bright_field(problem)
    if problem.domain.held is not None:
        return problem.flat_x
    return np.ones(problem.domain.size) if enlarged is None else enlarged / enlarged.mean()


def with_probe_times(problem: Problem, factor: float) -> Problem:
    """``problem`` with its probe times ``factor``."""
    probe = setting_of(problem.measurements, "probe")
    return replace(problem, measurements=with_settings(problem.measurements, probe=probe * factor))


def lit_as_counted(problem: Problem, x: Array) -> Problem:
    """``problem`` with its probe at the power that gives as many photons as were counted."""
    measurements = problem.measurements
    power = measurements.total(x, lambda field, site: site.read().sum(abs2(field)))
    if power == 0:
        raise ValueError("x0 is zero wherever the probe lights it. Pass x0=None.")
    return with_probe_times(problem, math.sqrt(measurements.summary.signal / power))


def afresh(problem: Problem) -> Point:
    """The default start, for a scan whose geometry has been changed."""
    x = problem.admit(problem.domain.restrict(default_object(problem)))
    return Point(lit_as_counted(problem, x), x)


def recentred(problem: Problem) -> Problem:
    """``problem`` with a far-field probe in the middle of its window, if the edge cuts it off.

    The counts of a transparent object stay as they are. But a probe that wraps around the edge
    would meet two distant parts of any other.
    """
    scan = scans_of(problem.measurements)[0]
    probe = scan.settings["probe"]
    power = abs2(probe).reshape(-1, *scan.frame).sum(axis=0)
    centre = np.angle(beam_centre(power)) / (2 * np.pi) * scan.frame
    move = np.round(np.array(scan.frame) // 2 - centre).astype(int).tolist()
    given, moved = (
        1 - p[1:-1, 1:-1].sum() / p.sum() for p in (power, np.roll(power, move, (0, 1)))
    )
    if not scan.fourier or given < max(_CUT_OFF * moved, _LEAST_ON_THE_EDGE):
        return problem
    return problem.with_model(
        with_settings(problem.measurements, probe=np.roll(probe, move, (-2, -1)))
    )
