"""Figures of results. Each function draws on given axes or on new ones, and returns them."""

from ._instruments.ptychography.result import scan
from ._solvers.results.figures import convergence, magnitude, phase, weight_curve

__all__ = ["convergence", "magnitude", "phase", "scan", "weight_curve"]
