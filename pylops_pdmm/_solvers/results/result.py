"""What a solver returns."""

import dataclasses
import math
import os
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ..._core.arrays import Array
from ..._engine.data.detector import Detector
from ..._engine.devices.array import to_host
from ..run.search import WeightSearch
from ..run.state import State
from .call import Call
from .drawing import View, draw_magnitude, draw_phase
from .pictures import SAMPLE, Picture, export, figure_of_a_sample
from .saving import checked_path, own_operator, warn_of_the_suffix, write

#: The value that holds the side of an element of c in pixels of x, where an instrument knows it.
SIDE_OF_C = "side_of_c"


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a run. Like PyLops' solvers, it unpacks and indexes as ``x, iiter, cost``.

    Attributes
    ----------
    x : numpy.ndarray
        The estimate, shaped ``Op.dims``; flat if ``x0`` was flat or ``Op.forceflat`` is set.
        From a run on a device, it is an array there.
    iiter : int
        The iterations done.
    cost : numpy.ndarray
        The cost at the start and after each iteration: the sum over valid measurements of
        ``m - y + y log(y/m)``, with the mean counts ``m``, plus the penalty.
    converged : bool
        Whether the run stopped for ``tol``, at the noise, or at the limit of the precision. That
        makes x a stationary point, which need not be the right one: compare ``deviance`` with
        ``expected``.
    message : str
        Why it stopped, in words. It also says if the misfit is far above the noise, or if the data
        cannot determine x.
    passes : int
        Applications of the operator and of its adjoint, those for the checks and start included.
    weight : float or None
        The regularisation weight: 0 without a regulariser, None for a PyProximal operator. Of
        several, it is the one that was ``"auto"``, or None.
    gram : str
        The route of the Gram solve: ``"diagonal"``, ``"cholesky"`` or ``"lsqr"``. It is
        ``"estimate"`` if the steps needed only an estimate of ``A^H A``, so that no LSQR ran.
    search : WeightSearch or None
        How the weight was chosen, if it was ``"auto"``.
    deviance : float
        Twice the cost without the penalty, for each valid measurement.
    expected : float
        About the deviance that noise alone would leave. Without a penalty or a bound, it allows for
        the noise that x has fitted. :func:`goodness_of_fit` makes the comparison a test.
    engine : str
        ``"numba"``, ``"numpy"`` or ``"device"``: see :class:`use_engine`.
    background : float or numpy.ndarray
        The background that was given or found, in photons.
    refined : dict
        What was found for each name in ``refine``: see ``docs/calibration.rst``.
    Op : pylops.LinearOperator or matrix
        The operator with what was refined. Pass it on, with ``detector`` and ``background``, to
        judge the result.
    detector : Detector or None
        The one that goes with ``Op``. With ``oversampling`` it holds the :class:`Binning`.
    pixel_size : float, numpy.ndarray or None
        That of x in metres, if ``Op`` came from a :class:`Scan`; the height and the width if they
        differ.
    """

    x: Array = field(repr=False)
    iiter: int
    cost: Array = field(repr=False)
    converged: bool
    message: str
    passes: int
    weight: float | None
    gram: str
    search: WeightSearch | None = field(repr=False)
    _: KW_ONLY
    deviance: float = math.nan
    expected: float = math.nan
    engine: str = "numpy"
    background: Any = field(default=0.0, repr=False)
    refined: dict[str, Any] = field(default_factory=dict, repr=False)
    Op: Any = field(default=None, repr=False)
    detector: Detector | None = field(default=None, repr=False)
    pixel_size: Any = field(default=None, repr=False)
    _state: State | None = field(default=None, repr=False)
    _call: Call | None = field(default=None, repr=False)
    #: The part of x that a viewer shows first.
    _signal: ClassVar[str] = "magnitude"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to an HDF5 file, which :func:`load` reads. See ``docs/format.rst``.

        An earlier result is replaced whole or not at all. Any other file is refused and left alone.
        Under MPI only rank 0 writes, and the others do not wait for it.
        """
        self._write(path := checked_path(path, "path"))
        if self._call is None or self._call.writes:
            warn_of_the_suffix(path)

    def export(self, path: str | os.PathLike[str], *, refined: str | None = None) -> None:
        """Write x as a picture, in the format that the name of ``path`` ends in.

        A ``.tif`` is for ImageJ: the magnitude and then the phase, in float32, with the pixel size.
        A ``.png`` is a figure to look at. Only an earlier picture from this package is replaced.

        With ``refined="phase"`` it writes the sample c instead, as one image or as a stack. Its
        pixel size follows from that of a :class:`Fresnel`, if that is below 1e-3 and so in metres.
        """
        writes, path = self._call is None or self._call.writes, checked_path(path, "path")
        if refined is None:
            return export(self._picture(), self._figure, path, writes)
        if refined != "phase" or refined not in self.refined:
            raise ValueError(f'refined must be "phase", after a run with phase=; got {refined!r}.')
        picture = Picture(self.refined[refined], self._side_of_c(), np.zeros(2), SAMPLE)
        return export(picture, lambda: figure_of_a_sample(picture), path, writes)

    def _side_of_c(self) -> Any:
        """In metres, if it is known."""
        own, side = own_operator(self.Op), self._state and self._state.values.get(SIDE_OF_C)
        pixel = self.pixel_size if self.pixel_size is not None else own and own._pixel_size()
        if pixel is not None and side is not None:
            return float(side * np.ravel(pixel)[-1])
        return pixel if self.refined["phase"].shape[-2:] == np.shape(self.x)[-2:] else None

    def _write(self, path: Path) -> None:
        kind = next(c for c in type(self).__mro__ if c.__module__.startswith("pylops_pdmm."))
        fields = {entry.name: getattr(self, entry.name) for entry in dataclasses.fields(kind)}
        write(kind.__name__, fields, self._picture(), path)

    def _picture(self) -> Picture:
        corner, own = np.zeros(2), own_operator(self.Op)
        if own is not None and self.pixel_size is not None:
            settings = (self._call and self._call.settings) or own._blocks.settings
            corner = own._corner(settings, getattr(self, "positions", None))
        return Picture(np.asarray(to_host(self.x)), self.pixel_size, corner, self._signal)

    def _view(self) -> View:
        return View(to_host(self.x), pixel_size=self.pixel_size)

    def _images(self) -> list[Array]:
        """What has been estimated, each in its shape."""
        return [self.x]

    def _figure(self) -> Any:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(11, 4.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        draw_magnitude(self._view(), left).set_title("Magnitude")
        draw_phase(self._view(), right).set_title("Phase")
        return figure

    def __iter__(self) -> Iterator[Any]:
        return iter((self.x, self.iiter, self.cost))

    def __getitem__(self, index: Any) -> Any:
        return (self.x, self.iiter, self.cost)[index]

    def __len__(self) -> int:
        return 3


def require_no_result(function: str, *arguments: Any) -> None:
    """Raise if a whole result is among the ``arguments`` of a ``function`` that takes its parts."""
    if any(isinstance(argument, Result) for argument in arguments):
        raise TypeError(
            f"{function} takes the parts of a result: pass result.Op and result.x, with "
            "background=result.background and detector=result.detector, and any valid, constraint, "
            "support, magnitude and phase of the run."
        )
