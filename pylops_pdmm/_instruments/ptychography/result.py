"""What `blind_pdmm` returns."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

from ..._core.arrays import Array
from ..._solvers.results.drawing import View
from ..._solvers.results.result import Result
from .figure import draw_scan

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class BlindResult(Result):
    """A :class:`Result` whose ``x`` is the object, with the probe beside it.

    Attributes
    ----------
    probe : numpy.ndarray
        The refined probe, in the square root of photons. Several modes lie along a first axis,
        orthogonal, the strongest first.
    illumination : numpy.ndarray
        The photons that this probe sends through each pixel of the object, or of its first slice,
        over the whole scan.
    positions, moves : numpy.ndarray
        Each frame's position, or shift, in the units given, and how far it was moved.
    brightness : numpy.ndarray
        Each frame's factor on the intensity, with a mean of one.
    Op : Ptychography or FourierPtychography
        The operator with all of these. ``abs(Op @ x)**2``, summed over the modes, plus
        ``background`` is the fitted mean. Pass it on to judge the result, or to continue the run.
    """

    probe: Array = field(repr=False)
    illumination: Array = field(repr=False)
    _: KW_ONLY
    positions: Any = field(default=None, repr=False)
    moves: Any = field(default=None, repr=False)
    brightness: Any = field(default=None, repr=False)

    _signal: ClassVar[str] = "phase"

    def _view(self) -> View:
        layers = self.x.reshape(-1, *self.illumination.shape)
        return View(layers.prod(axis=0), self.illumination, self.pixel_size, layers)

    def _images(self) -> list[Array]:
        return [self._view().x, self.probe.reshape(-1, *self.probe.shape[-2:])[0]]

    def _figure(self) -> Figure:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(12, 8.2 if self.x.ndim == 2 else 11.5), layout="constrained")
        scan(self, figure)
        return figure


def scan(result: BlindResult, figure: Figure | None = None) -> dict[str, Axes]:
    """Draw a blind result: phase, magnitude, the probe's modes, and the moves of the positions.

    The object is cropped to where it was lit, and its arbitrary phase ramp is taken out. The phase
    is unwrapped. Slices are drawn in projection, and then each one's phase. If the
    result has a ``pixel_size``, each picture has a scale bar.

    Parameters
    ----------
    result : BlindResult
        From :func:`.blind_pdmm`.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw in.

    Returns
    -------
    dict of matplotlib.axes.Axes
        ``"phase"``, ``"magnitude"``, ``"positions"``, and ``"mode 1"``, ``"slice 1"`` and so on.
    """
    if not isinstance(result, BlindResult):
        raise TypeError(f"result must come from blind_pdmm, got {type(result).__name__}.")
    return draw_scan(result._view(), result.probe, result.positions, result.moves, figure)
