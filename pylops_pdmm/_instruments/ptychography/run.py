"""The problem at any state of a blind run, whose probe may have gained modes or a finer grid."""

import functools
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..._engine.data.likelihood import BatchedLikelihood
from ..._problem.model.parameters import Parameter, Refinable, Values
from ..._problem.model.problem import Problem
from ..._problem.model.request import Request
from ..._problem.preconditioners.choice import gram_for
from ..._solvers.run.run import Run
from .algorithm import OnAPatch
from .models import scans_of, with_probe
from .oversampling import finer
from .parameters import Probe
from .slices import Differences


class ScanRun(Run):
    """One call of `blind_pdmm`."""

    further_names, further_values = ("auto",), ("support", "anchors")

    def instrument_at(self, settings: Values, free: list[Parameter]) -> BatchedLikelihood:
        given = model = self.request.problem.likelihood
        if (probe := settings.get("probe")) is not None:
            if (factor := probe.shape[-1] // scans_of(given)[0].frame[-1]) > 1:
                model = self._once("grid", (factor,), lambda: finer(given, factor).likelihood())
            model = with_probe(model, probe)
        return self.with_settings(model, settings, free)

    def with_penalties(self, problem: Problem, values: Values) -> Problem:
        problem = super().with_penalties(problem, values)
        if "slice_weight" not in values:
            return problem
        differences = Differences(problem.domain.dims[0], float(values["slice_weight"]))
        return replace(problem, terms=(*problem.terms, differences))


def trials_on(likelihood: BatchedLikelihood, others: Iterable[Refinable] = ()) -> ScanRun:
    """A run on x and the probe, and perhaps on ``others``, without a penalty."""
    parameters = [Probe(held=True), *others]
    problem = Problem(likelihood, functools.cache(lambda: gram_for(likelihood, "auto")))
    return ScanRun(Request(problem), OnAPatch(), parameters, np.random.default_rng(0))
