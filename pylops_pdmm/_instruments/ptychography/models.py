"""What the kinds of scan differ in, beside their lists of elements."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from ..._core.arrays import Array, Shape, total
from ..._core.metric import Diagonal, Metric
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.data.response import Response
from ..._solvers.calibration.background import ABSORBING
from .beam import AnchoredShift, Flicker, Shift
from .sweep import ScanBlocks
from .windows import SlidingWindow, Window

#: Dividing by less than this share of the illumination would blow up the noise in barely lit
#: pixels.
_LEAST_LIGHT = 0.01
#: Object pixels that fewer photons than this pass through are held back ever more firmly.
_DIM_PHOTONS = 5
#: An unlit pixel is held back by the inverse square of this.
_UNLIT = 1e-3


class ScanModel(ScanBlocks):
    """A scan whose windows are cut from the object itself."""

    fourier, gram_floor = False, _LEAST_LIGHT
    #: What is most often wrong with such a scan if no x fits.
    suspect = "the frames are transposed, the positions have a wrong sign, or the probe is far off"
    #: The share of its largest entry that is added to a metric, to keep barely lit pixels tame.
    damping: ClassVar[float] = 0.02

    def gram_diagonal(self) -> Array | None:
        return np.broadcast_to(self.illumination(exact=True), self.dims).ravel()

    def source_of(self, x: Array) -> Array:
        """The image that the windows are cut from. Of slices, it is their projection."""
        return x.reshape(self.dims) if self.is_linear else x.reshape(self.dims).prod(axis=0)

    def as_given(self, positions: Array) -> Array:
        """``positions`` as the user counts them."""
        return (positions + self.settings["origin"]) / self.oversampling

    @property
    def oversampling(self) -> int:
        """The sub-pixels on a side of each pixel of the operator that the user gave."""
        return int(self.settings.get("oversampling", 1))

    def with_frame_gains(self) -> Self:
        return self.with_element(Flicker, self.first_window, amplitudes=np.ones(len(self.corners)))

    def as_operator(self, given: Any) -> Any:
        own = {name: value for name, value in self.settings.items() if name != "oversampling"}
        return given._on(replace(self, settings=own, multiple=1))

    def change_with_defocus(self, probe: Array) -> Array:
        """The derivative of ``probe`` in its defocus, up to a real factor."""
        return np.fft.ifft2(1j * squared_frequencies(self.frame) * np.fft.fft2(probe))

    def light_on_the_object(self, light: Array) -> Array:
        """The photons through each pixel of x, from the illumination of all scans."""
        return light

    def movable(self) -> Self:
        """The same scan, in a form whose cost is smooth in the positions."""
        return self

    def typical(self, curvatures: Array) -> float:
        """What is added to the curvature of each position, so that none can run away."""
        return float(curvatures.mean())

    def probe_damping(self, exposure: Array) -> float:
        """What is added to the curvature of each pixel of the probe."""
        return ScanModel.damping * float(exposure.max())

    def object_metric(self, light: Array, model: BatchedLikelihood, penalised: bool) -> Metric:
        """The illumination of each pixel, damped where it is weak."""
        damping = np.asarray(self.damping * float(light.max()) or 1.0)
        if not penalised:
            # Quasi-Newton steps would learn their way past a constant, and on to fit the noise.
            dim = min(_DIM_PHOTONS * total(light) / model.summary.signal, float(damping) / 2)
            damping = damping * (1 + (_UNLIT + light / dim) ** -2)
        # Slices that change alike add up their effects.
        values = (light + damping) * (1 if self.is_linear else self.dims[0])
        return Diagonal(np.broadcast_to(values, self.dims).ravel(), model.domain)


class FarFieldScan(ScanModel):
    """Each frame is the FFT of a window under the probe."""

    fourier = True

    def as_given(self, positions: Array) -> Array:
        frame = np.array(self.frame)
        return positions + self.settings["origin"] + frame // 2 - frame // self.oversampling // 2

    def movable(self) -> Self:
        # With windows at the nearest pixels, the cost would jump wherever a position passes a half.
        smooth = {Shift: AnchoredShift, Window: SlidingWindow}
        settings = {"anchors": self.corners, **self.settings}
        elements = tuple(smooth.get(kind, kind) for kind in self.elements)
        return replace(self, elements=elements, settings=settings, scratch={})


class NearFieldScan(ScanModel):
    """Each frame is a window under the probe, propagated."""

    #: The rim of the object would otherwise soak up the errors of the wide probe.
    damping = 0.1


def squared_frequencies(shape: Shape) -> Array:
    """In cycles a pixel, and in the FFT's order."""
    return np.add.outer(*(np.fft.fftfreq(size) ** 2 for size in shape))


def scans_of(likelihood: BatchedLikelihood) -> list[ScanModel]:
    """This process's operators, which must be scans."""
    scans = [blocks for blocks in likelihood.operators if isinstance(blocks, ScanModel)]
    if len(scans) < len(likelihood.operators):
        raise TypeError(
            "blind_pdmm needs Op to be a Ptychography or FourierPtychography operator, or an "
            "MPIVStack of them. It cannot refine a subclass that changes the products."
        )
    return scans


def summed(likelihood: BatchedLikelihood, shares: list[Array]) -> Array:
    """The sum of this process's ``shares`` and those of the other ranks."""
    values = np.sum(shares, axis=0)
    likelihood.ranks.add(0.0, values)
    return values


def illumination(likelihood: BatchedLikelihood, *, exact: bool = False) -> Array:
    """That of the scans of all ranks."""
    return summed(likelihood, [s.illumination(exact=exact) for s in scans_of(likelihood)])


def lit_pixels(likelihood: BatchedLikelihood) -> tuple[float, float]:
    """How many pixels of the object are lit, in effect, and the illumination of a typical one."""
    light = illumination(likelihood)
    typical = total(light.astype(float) ** 2) / total(light)
    return total(light) / typical, typical


def absorbs_the_background(likelihood: BatchedLikelihood) -> bool:
    """Whether the noise that the object fits would scatter enough light to bias a background."""
    return 2 * lit_pixels(likelihood)[0] > ABSORBING * likelihood.summary.used


def with_probe(likelihood: BatchedLikelihood, probe: Array) -> BatchedLikelihood:
    """The same scans with a ``probe`` of any number of modes."""
    scans, responses = [], []
    for scan, response in zip(scans_of(likelihood), likelihood.responses, strict=True):
        other = scan.with_settings({"probe": probe})
        if other.modes != scan.modes:
            if (1 if response is None else response.modes) != scan.modes:
                raise ValueError("modes cannot be changed behind a response that takes each mode.")
            own = () if response is None else response.own
            response = Response(other.modes, own, other.dimsd) if own or other.modes > 1 else None
        scans.append(other)
        responses.append(response)
    return likelihood.with_blocks(scans).with_responses(responses)
