"""A scan whose probe is free, and may gain modes or a finer grid. Trials on a patch use it too."""

import functools
from collections.abc import Iterable
from types import MappingProxyType

import numpy as np

from ..._core.stepper import Values
from ..._engine.data.likelihood import BatchedLikelihood
from ..._problem.model.parameters import Refinable
from ..._problem.model.problem import Problem
from ..._problem.preconditioners.choice import gram_for
from ..._problem.priors.quadratic import Quadratic
from ..._solvers.instrument import ValueInfo
from ..._solvers.run.run import Run
from .algorithm import OnAPatch
from .known import KnownScan
from .models import scans_of, with_probe
from .oversampling import finer
from .parameters import Probe
from .slices import Differences


class FreeProbe(KnownScan):
    """The instrument for a run on x and the probe, and perhaps on ``others``."""

    values = MappingProxyType({**KnownScan.values, "support": ValueInfo(is_fixed=True)})

    def __init__(self, others: Iterable[Refinable] = ()) -> None:
        self._others = list(others)
        #: The run's likelihood on each finer grid that it has had, by its factor.
        self._grids: dict[int, BatchedLikelihood] = {}

    def parameters(self, problem: Problem) -> list[Refinable]:
        return [Probe(held=True), *self._others]

    def at(self, likelihood: BatchedLikelihood, settings: Values) -> BatchedLikelihood:
        if (probe := settings.get("probe")) is None:
            return likelihood
        if (factor := probe.shape[-1] // scans_of(likelihood)[0].frame[-1]) > 1:
            if factor not in self._grids:
                self._grids[factor] = finer(likelihood, factor).likelihood()
            likelihood = self._grids[factor]
        return with_probe(likelihood, probe)

    def penalties(self, problem: Problem, values: Values) -> tuple[Quadratic, ...]:
        if "slice_weight" not in values:
            return ()
        return (Differences(problem.domain.dims[0], float(values["slice_weight"])),)


def trials_on(likelihood: BatchedLikelihood, others: Iterable[Refinable] = ()) -> Run:
    """A run on x and the probe, and perhaps on ``others``, without a penalty."""
    problem = Problem(likelihood, functools.cache(lambda: gram_for(likelihood, "auto")))
    return Run(problem, OnAPatch(), FreeProbe(others), np.random.default_rng(0), likelihood)
