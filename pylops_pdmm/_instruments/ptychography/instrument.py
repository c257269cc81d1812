"""The instrument of `blind_pdmm`."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pylops

from ..._core.arrays import Array
from ..._core.stepper import Values
from ..._engine.data.detector import Detector
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.data.response_intake import is_flat_field
from ..._engine.machine import checks
from ..._engine.operators.binning import Binning
from ..._engine.operators.wrapped import as_pylops
from ..._problem.model.parameters import Parameter, Refinable
from ..._problem.model.problem import Problem
from ..._problem.model.settings import setting_of
from ..._solvers.instrument import Cause
from ..._solvers.results.result import Result
from ..._solvers.run.run import Plan, Run
from ..._solvers.run.state import State
from .algorithm import Blind
from .lost_frames import are_lost
from .models import ScanModel, illumination, scans_of
from .oversampling import finer
from .parameters import Positions
from .plan import plan, refinable
from .probe_modes import in_orthogonal_modes
from .result import BlindResult
from .slices import shared_among
from .trials import FreeProbe

#: Of a misfit that is worth a message, about this share is not noise.
_USUAL_EXCESS = 1 / 3


class BlindScan(FreeProbe):
    """A scan of which all can be found that these ``options`` ask for."""

    def __init__(self, options: Blind) -> None:
        super().__init__()
        self._options = options

    def adapt(self, likelihood: BatchedLikelihood, earlier: Result | None) -> BatchedLikelihood:
        likelihood = self._options.applied_to(likelihood)
        frame, found = scans_of(likelihood)[0].frame, getattr(earlier, "probe", None)
        factor = self._options.oversampling or (
            1 if found is None else found.shape[-1] // frame[-1]
        )
        self._coarse, self._finer = (
            likelihood,
            finer(likelihood, factor) if factor > 1 else None,
        )
        return likelihood if self._finer is None else self._finer.likelihood()

    def carried(self, x0: Any, values: Values) -> tuple[Any, Values]:
        scan = scans_of(self._coarse)[0]
        if not scan.is_linear and np.size(x0) == math.prod(scan.dims[1:]):
            x0 = shared_among(scan.dims[0], checks.finite(x0, "x0").astype(complex))
        if self._finer is None or np.size(x0) != self._coarse.domain.size:
            return x0, values
        is_coarse = "probe" in values and values["probe"].shape[-2:] == scan.frame
        x0 = self._finer.image(checks.finite(x0, "x0").astype(complex))
        return x0, self._finer.values(values) if is_coarse else values

    def parameters(self, problem: Problem) -> list[Refinable]:
        return refinable(problem)

    def plan(self, run: Run, x0: Array | None) -> Plan:
        return plan(run, x0)

    def causes(self, problem: Problem, is_gross: bool) -> list[Cause]:
        scan, causes = problem.likelihood.operator, super().causes(problem, is_gross)
        if are_lost(self._coarse, problem.likelihood, _USUAL_EXCESS):
            causes.insert(0, Cause("the positions were too far off for all of them to be found"))
        if scan.modes == 1 and not problem.likelihood.has_response:
            causes.append(Cause("the beam is only partly coherent", "modes=3"))
        if is_gross and "oversampling" not in scan.settings:
            causes.append(Cause("the fringes are finer than the pixels", "oversampling=2"))
        return causes

    def result(self, run: Run, state: State, fields: Callable[..., dict[str, Any]]) -> BlindResult:
        model = as_shown(run, state)
        scan, usual = scans_of(model)[0], fields(model)
        positions, before = (Positions().shown(m) for m in (model, run.original))
        usual["detector"] = _with_bins(usual["detector"], scan, run.given.likelihood)
        flickers = "amplitudes" in scan.settings
        return BlindResult(
            **usual,
            probe=scan.settings["probe"].copy(),
            illumination=scan.light_on_the_object(illumination(model, exact=True)),
            positions=positions,
            moves=positions - before,
            brightness=setting_of(model, "amplitudes") ** 2 if flickers else np.ones(model.frames),
        )


def as_shown(run: Run, state: State) -> BatchedLikelihood:
    """The fitted likelihood, in the form in which the user sees its settings."""
    model, options = run.problem(state).likelihood, run.algorithm
    assert isinstance(options, Blind)
    for entry in run.named():  # Those that have yet to join have a value too.
        model = entry.installed(model) if isinstance(entry, Parameter) else model
    scan = scans_of(model)[0]
    modes = max(scan.modes, options.modes or scans_of(run.original)[0].modes)
    light = in_orthogonal_modes(scan, modes)
    return model.with_blocks([scan.with_settings(light) for scan in scans_of(model)])


def _with_bins(
    detector: Detector | None, scan: ScanModel, asked: BatchedLikelihood
) -> Detector | None:
    """The user's ``detector``, behind the sum over the sub-pixels of ``scan``."""
    if scan.oversampling == 1:
        return detector
    given, factor = detector or Detector(), scan.oversampling
    bins = Binning((len(scan.corners), *scan.frame), (1, factor, factor))
    response = given.response
    if is_flat_field(response, bins.shape[0]):
        flat = asked.responses[0].own[-1].values  # type: ignore[union-attr]
        response = pylops.Diagonal(flat.ravel())
    return replace(given, response=bins if response is None else as_pylops(response) @ bins)
