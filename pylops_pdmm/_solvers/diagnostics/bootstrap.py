"""Error bars for any estimate, from solving simulated counts as the real ones were solved.

Counts that are drawn from the estimate itself inherit its smoothness. Their solutions then show the
noise but not the bias, which under a penalty is as large. So the draws form a chain. Each *replica*
of the truth is the latest solution mirrored in the estimate, which gives back detail of the kind
that the solver loses. Counts are drawn from the replica and solved, and the error is that solution
less the replica. The first errors, which the chain needs in order to settle, are not counted.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtrit
from tqdm.auto import tqdm

from ..._core.arrays import Array, Seed, abs2
from ..._engine.arrays import unit_phase
from ..._engine.data.distributed import ranks_of
from ..._engine.devices.device import is_foreign
from ..._engine.machine import checks
from ..._problem.model.simulation import simulate_counts
from ..results.result import Result

#: The draws in which the chain settles.
_SETTLING = 3
#: The mirror image is this share as far away. At one, the chain would wander where nothing is lost.
_MIRRORED = 0.9
#: Magnitudes that agree within this share are held by a constraint.
_SAME = 1e-4


@dataclass(frozen=True, eq=False)
class Spread:
    """What :func:`bootstrap` returns."""

    error: Array = field(repr=False)
    refined: dict[str, Any]
    _x: Array = field(repr=False)
    #: The RMS error of the real parts, plus 1j times that of the imaginary ones.
    _parts: Array = field(repr=False)
    _draws: int

    def interval(self, level: float = 0.9) -> tuple[Array, Array]:
        """Lower and upper bounds, each of which holds an element of the truth that often."""
        if not 0 < checks.number(level, "level") < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.9; got {level}.")
        half = float(stdtrit(self._draws, (1 + level) / 2)) * self._parts
        return self._x - half, self._x + half


def bootstrap(
    result: Result,
    solve: Callable[[Array], Result],
    *,
    draws: int = 32,
    rng: Seed = None,
    progress: bool = False,
) -> Spread:
    """Error bars for a result, with any penalty, detector and refinement.

    Parameters
    ----------
    result : Result
        The estimate. Counts are simulated through its ``Op``, ``background`` and ``detector``.
    solve : callable
        Your own call, as a function from counts to a result. It is quickest from ``result.x``, and
        with ``result.weight`` in place of ``"auto"``.
    draws : int, optional
        The solves that are counted. Three more come before them.
    rng : int or numpy.random.Generator, optional
        The source of the noise. By default every call differs.
    progress : bool, optional
        Show a progress bar.

    Returns
    -------
    object
        Its ``error`` is the RMS error of each element of x, once the global phase is aligned.
        ``interval(level)`` gives lower and upper bounds; for a complex x, their real and imaginary
        parts bound those of x. ``refined`` holds the RMS error of each entry of ``result.refined``
        that is made of numbers.

    Notes
    -----
    The error includes the bias of a penalty, as far as the counts can show it. It does not include
    a fault of the model, or a wrong local minimum. See ``docs/trust.rst``.

    Examples
    --------
    >>> Op, y, x, b = pp.datasets.random_matrix(600, 10, entries="gaussian", photons=5)
    >>> result = pp.pdmm(Op, y, background=b)
    >>> spread = pp.bootstrap(result, lambda y: pp.pdmm(Op, y, result.x, background=b), rng=0)
    >>> bool(0.01 < np.linalg.norm(spread.error) / np.linalg.norm(x) < 0.1)
    True
    """
    _require_a_result(result, "result must be")
    if not callable(solve):
        raise TypeError(f"solve must be a function from counts to a result, got {solve!r}.")
    if result.Op is None:
        raise ValueError("result has no Op. Give it one, with dataclasses.replace(result, Op=Op).")
    draws, ranks = checks.integer(draws, "draws", 2), ranks_of(result.Op)
    generator, chain = ranks.generator(rng), _Chain(result)
    squares: dict[Any, Any] = {}
    for number in tqdm(
        range(-_SETTLING, draws), "bootstrap", disable=not progress or ranks.rank > 0
    ):
        solved = solve(chain.counts(generator))
        _require_a_result(solved, "solve must return")
        errors = chain.errors_of(solved)
        for name, error in errors.items() if number >= 0 else ():
            parts = error.real**2 + 1j * error.imag**2 if np.iscomplexobj(error) else error**2
            squares[name] = squares.get(name, 0) + parts / draws
    of_x = squares.pop(None)
    parts = np.sqrt(of_x.real) + 1j * np.sqrt(of_x.imag) if np.iscomplexobj(of_x) else np.sqrt(of_x)
    refined = {name: np.sqrt(sums.real + sums.imag) for name, sums in squares.items()}
    return Spread(np.abs(parts), refined, chain.estimate, parts, draws)


def _require_a_result(value: Any, subject: str) -> None:
    if not isinstance(value, Result):
        raise TypeError(f"{subject} a whole Result, got {type(value).__name__}.")
    if is_foreign(value.x):
        raise ValueError('bootstrap cannot honour use_engine("device"). Use another engine.')


class _Chain:
    """The replicas of the truth behind a ``result``."""

    def __init__(self, result: Result) -> None:
        self._result, self.estimate = result, np.array(result.x)
        self._x = self.estimate
        self._c: Any = result.refined.get("phase")
        options = result._call.options if result._call else {}
        self._is_nonnegative = options.get("constraint") == "nonnegative"

    def counts(self, rng: np.random.Generator) -> Array:
        """Those of the present replica."""
        result = self._result
        return simulate_counts(result.Op, self._x, result.background, rng, detector=result.detector)

    def errors_of(self, solved: Result) -> dict[str | None, Any]:
        """Those of x, under None, and of what was refined. It moves on to the next replica."""
        if np.size(solved.x) != self._x.size:
            raise ValueError(f"solve gave an x of shape {solved.x.shape}, not {self._x.shape}.")
        x = self._aligned(np.reshape(solved.x, self._x.shape), solved)
        errors: dict[str | None, Any] = {None: x - self._x}
        for name, value in self._result.refined.items():
            found, truth = solved.refined.get(name), self._c if name == "phase" else value
            is_numeric = not isinstance(value, tuple) and np.asarray(value).dtype.kind in "fc"
            if is_numeric and found is not None and np.shape(found) == np.shape(value):
                errors[name] = np.subtract(found, truth)
        if "phase" in errors:
            c = self._result.refined["phase"]
            self._c = c + _MIRRORED * (c - solved.refined["phase"])
        is_held = np.iscomplexobj(x) and np.allclose(abs(x), abs(self.estimate), _SAME, 0)
        if self._c is not None or is_held:
            # The errors of a phase are factors, which keep the replica a wave of its kind.
            ratio = np.divide(self.estimate, x, out=np.ones_like(x), where=x != 0)
            self._x = self.estimate * ratio**_MIRRORED
        else:
            self._x = self.estimate + _MIRRORED * (self.estimate - x)
            self._x = np.maximum(self._x, 0) if self._is_nonnegative else self._x
        return errors

    def _aligned(self, x: Array, solved: Result) -> Array:
        """``x`` at the global phase of the replica and, if its probe was free, at its scale."""
        weights = getattr(solved, "illumination", None)
        if weights is not None:
            return x * (np.sum(weights * x.conj() * self._x) / np.sum(weights * abs2(x)))
        # A matrix acts on each column of x by itself, so each has its own phase.
        has_columns = x.ndim == 2 and x.size != np.shape(self._result.Op)[1]
        overlap = np.sum(x.conj() * self._x, axis=0 if has_columns else None, keepdims=True)
        return x * unit_phase(overlap)
