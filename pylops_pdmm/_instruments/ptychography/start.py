"""Where a blind run begins: the object, and the probe's place and power."""

import math
from dataclasses import replace

import numpy as np

from ..._core.arrays import Array, abs2
from ..._problem.model.problem import Problem
from ..._problem.model.settings import setting_of
from ..._solvers.run.run import Run
from ..._solvers.run.state import State
from .algorithm import Blind
from .fourier.bright_field import bright_field
from .geometry import beam_centre
from .models import ScanModel, scans_of
from .parameters import Probe
from .probe_modes import strongest_modes

#: A probe is cut off by its window if moving it to the middle takes the share of its light that
#: lies on the window's edge down by this factor, and that share is above the second number.
_CUT_OFF, _LEAST_ON_THE_EDGE = 4, 0.01


def set_up_the_probe(run: Run, state: State) -> State:
    """The stage that puts the probe in its support and its modes, with an object to match."""
    problem, options = run.problem(state), run.algorithm
    assert isinstance(options, Blind)
    scan, domain = scans_of(problem.likelihood)[0], problem.domain
    may_move = not state.x.size and options.probe_support is None
    probe = (_recentred(scan) if may_move else scan.settings["probe"]) * scan.settings.get(
        "support", True
    )
    kept = strongest_modes(probe, options.modes or scan.modes)
    if kept is not probe and "patterns" in scan.settings:
        raise ValueError("modes cannot be fewer than those of a probe that has a variation.")
    # A magnitude or a known value sets the scale of x, so the probe must be free to follow.
    is_held = domain.magnitude is None and not domain.has_a_scale
    state = state.with_values({"probe": kept}).freeing(Probe(is_held).key)
    return lit_as_counted(run, state) if state.x.size else afresh(run, state)


def afresh(run: Run, state: State) -> State:
    """``state`` with the default object, under a probe of the right power."""
    x = _default_object(run.problem(state))
    return lit_as_counted(run, replace(state, x=x))


def _default_object(problem: Problem) -> Array:
    """A transparent object or, in Fourier ptychography, the bright-field frame at a mean of one."""
    enlarged = bright_field(problem)
    if enlarged is None or problem.domain.known is not None:
        return problem.flat_x
    return problem.project_feasible(problem.domain.project(enlarged / enlarged.mean()))


def lit_as_counted(run: Run, state: State) -> State:
    """``state`` with its probe at the power that gives as many photons as were counted."""
    model = run.problem(state).likelihood
    power = model.total(state.x, lambda field, batch: batch.read().sum(abs2(field)))
    if power == 0:
        raise ValueError("x0 is zero wherever the probe lights it. Pass x0=None.")
    factor = math.sqrt(model.summary.signal / power)
    light = {"probe", "patterns"} & scans_of(model)[0].settings.keys()
    return state.with_values({name: setting_of(model, name) * factor for name in sorted(light)})


def _recentred(scan: ScanModel) -> Array:
    """A far-field probe in the middle of its window, if the edge cuts it off.

    The counts of a transparent object stay as they are. But a probe that wraps around the edge
    would meet two distant parts of any other.
    """
    probe = scan.settings["probe"]
    power = abs2(probe).reshape(-1, *scan.frame).sum(axis=0)
    centre = np.angle(beam_centre(power)) / (2 * np.pi) * scan.frame
    move = np.round(np.array(scan.frame) // 2 - centre).astype(int).tolist()
    moved = np.roll(probe, move, (-2, -1))
    least = max(_CUT_OFF * share_on_the_edge(moved), _LEAST_ON_THE_EDGE)
    return moved if scan.fourier and share_on_the_edge(probe) >= least else probe


def share_on_the_edge(probe: Array) -> float:
    """The share of its light that lies in the outermost pixels of its window."""
    power = abs2(probe)
    return float(1 - power[..., 1:-1, 1:-1].sum() / power.sum())
