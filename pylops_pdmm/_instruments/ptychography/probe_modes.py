"""The incoherent modes of a probe.

Only the sum of their intensities is measured, so any unitary mixture of them is the same probe.
"""

import itertools
import math

import numpy as np

from ..._core.arrays import Array, abs2, epsilon
from ..._engine.arrays import unit_phase
from ..._engine.kernels.vectors import inner, norm
from ..._solvers.run.run import Run
from ..._solvers.run.state import State
from .models import ScanModel, scans_of

#: A new mode starts at this share of the strongest one's amplitude. A weak mode has a weak
#: gradient, so it takes far longer to grow than a needless one takes to fade.
_NEW_MODE = 0.5


def add_modes(count: int, run: Run, state: State) -> State:
    """The stage that gives the probe further modes, up to ``count`` in all."""
    scan = scans_of(run.problem(state).likelihood)[0]
    if scan.modes >= count:
        return state
    light = in_orthogonal_modes(scan, count)
    return state.with_values(
        light | {"probe": _with_new_modes(light["probe"][: scan.modes], count)}
    )


def _unmixing(probe: Array) -> Array:
    modes = probe.reshape(-1, math.prod(probe.shape[-2:])).astype(np.complex128)
    mixing = np.linalg.eigh(modes @ modes.conj().T)[1][:, ::-1]
    # Each keeps the phase of the mode that it most resembles.
    mixing = mixing * unit_phase(mixing[np.abs(mixing).argmax(axis=0), range(len(mixing))]).conj()
    return mixing.conj().T


def _mixed(matrix: Array, probe: Array) -> Array:
    return np.tensordot(matrix, probe.reshape(-1, *probe.shape[-2:]), 1).astype(probe.dtype)


def orthogonal_modes(probe: Array) -> Array:
    """The same probe as orthogonal modes along a first axis, the strongest first."""
    return _mixed(_unmixing(probe), probe)


def in_orthogonal_modes(scan: ScanModel, count: int) -> dict[str, Array]:
    """The scan's probe as ``count`` orthogonal modes, and any patterns to go with them.

    Modes that it lacks are empty. A single one has no axis of its own.
    """
    matrix = np.pad(_unmixing(scan.settings["probe"]), [(0, count - scan.modes), (0, 0)])
    matrix = matrix if count > 1 else matrix[0]
    light = {"probe": _mixed(matrix, scan.settings["probe"])}
    if "patterns" in scan.settings:
        light["patterns"] = np.array([_mixed(matrix, p) for p in scan.settings["patterns"]])
    return light


def strongest_modes(probe: Array, count: int) -> Array:
    """At most ``count`` modes, and none that is empty. ``probe`` itself, if it is that already."""
    modes = orthogonal_modes(probe)
    lit = int(np.count_nonzero([norm(m) > epsilon(m.dtype) ** 0.5 * norm(modes[0]) for m in modes]))
    return probe if len(modes) <= min(count, lit) else modes[: min(count, lit)]


def _with_new_modes(probe: Array, count: int) -> Array:
    """``probe`` with further modes, at the same power.

    Partial coherence is to first order a jitter of the beam. The new modes are therefore the first
    one times the lowest polynomials, made orthogonal to those before them.
    """
    modes = list(probe.astype(np.complex128))
    first, power = modes[0], abs2(modes[0])
    axes = [index - np.average(index, weights=power) for index in np.indices(first.shape)]
    degrees = ((k, n - k) for n in itertools.count(1) for k in range(n + 1))
    for down, across in itertools.islice(degrees, count - len(modes)):
        mode = first * (axes[0] / len(first)) ** down * (axes[1] / first.shape[1]) ** across
        for other in modes:
            mode -= other * np.vdot(other, mode) / (inner(other, other) or 1.0)
        modes.append(mode * (_NEW_MODE * norm(first) / (norm(mode) or 1.0)))
    stack = np.array(modes)
    return (stack * (norm(probe) / norm(stack))).astype(probe.dtype)
