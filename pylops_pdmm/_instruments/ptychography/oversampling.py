"""Frames whose fringes are finer than their pixels: each pixel is the sum of several sub-pixels.

In the near field the object and the probe get finer pixels. In the far field finer fringes come
from a wider beam, so the window grows. Under LEDs the pupil's frame grows, and x with it if it
must. Each keeps the photons of a frame, and the middle of each pixel where it was.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.ndimage

from ..._core.arrays import Array, Shape
from ..._core.stepper import Values
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.data.response import Bins, Response
from ..._problem.model.settings import setting_of
from .fourier.elements import LedScan, axial_corner
from .models import scans_of

#: The settings that are laid out like the probe.
_LIKE_THE_PROBE = ("probe", "patterns")


def _padded(values: Array, before: Any, shape: Shape, **mode: Any) -> Array:
    after = np.subtract(shape, values.shape[-2:]) - before
    return np.pad(
        values, [(0, 0)] * (values.ndim - 2) + list(zip(before, after, strict=True)), **mode
    )


def _zoomed(values: Array, shape: Shape, order: int) -> Array:
    factors = np.divide(shape, values.shape[-2:])
    planes = values.reshape(-1, *values.shape[-2:])
    zoomed = [
        scipy.ndimage.zoom(p, factors, order=order, mode="nearest", grid_mode=True) for p in planes
    ]
    return np.reshape(zoomed, (*values.shape[:-2], *shape))


def _ramp(slopes: Array, shape: Shape) -> Array:
    """A plane wave of so many cycles across the frame, with no phase in its middle."""
    down, across = (s * (np.arange(n) - n // 2) / n for s, n in zip(slopes, shape, strict=True))
    return np.exp(2j * np.pi * np.add.outer(down, across))


class Finer(ABC):
    """From the grids of ``likelihood`` to those with ``factor`` sub-pixels on a side."""

    def __init__(self, likelihood: BatchedLikelihood, factor: int) -> None:
        self._likelihood, self._scan, self.factor = (
            likelihood,
            scans_of(likelihood)[0],
            factor,
        )
        self.frame: Shape = tuple(factor * size for size in self._scan.frame)
        self.dims: Shape = self._dims()

    @abstractmethod
    def _dims(self) -> Shape:
        """The shape of a slice of the object."""

    @abstractmethod
    def _probe(self, probe: Array) -> Array:
        """Anything that is laid out like the probe."""

    @abstractmethod
    def _geometry(self, settings: Values) -> dict[str, Array]:
        """The other settings that change."""

    def _support(self, support: Array) -> Array:
        return self._probe(support.astype(complex)) != 0

    def image(self, values: Array, order: int = 3) -> Array:
        """Anything that is laid out like x, flat. With an ``order`` of 0 no new value is made."""
        return _zoomed(values.reshape(self._scan.dims), self.dims, order).ravel()

    def values(self, values: Values) -> Values:
        """``values``, with those that are settings of the scan on the finer grids."""
        settings = self._settings({**self._scan.settings, **values})
        return {name: settings[name] for name in values}

    def _settings(self, given: Values) -> dict[str, Array]:
        factor = np.array(self.factor * self._scan.oversampling)
        settings = {**given, **self._geometry(given), "oversampling": factor}
        for name in settings.keys() & _LIKE_THE_PROBE:
            settings[name] = self._probe(settings[name]).astype(self._scan.dtype)
        if (support := settings.get("support")) is not None:
            settings["support"] = (
                np.ones(self.frame, bool) if support.all() else self._support(support)
            )
        return settings

    def likelihood(self) -> BatchedLikelihood:
        """The same counts, behind the finer scans and a sum over the sub-pixels."""
        given, bins = self._likelihood, Bins((1, self.factor, self.factor))
        scans, responses = [], []
        dims = (*given.domain.dims[:-2], *self.dims)
        for scan, response in zip(scans_of(given), given.responses, strict=True):
            finer = replace(scan, dims=dims, settings=self._settings(scan.settings), scratch={})
            modes, own = (1, ()) if response is None else (response.modes, response.own)
            scans.append(finer)
            responses.append(Response(modes, [bins, *own], finer.dimsd))
        domain = given.domain.regridded(dims, lambda values: self.image(values, 0))
        return replace(given.with_blocks(scans).with_responses(responses), domain=domain)


class _NearField(Finer):
    def _dims(self) -> Shape:
        return tuple(self.factor * size for size in self._scan.dims[-2:])

    def _probe(self, probe: Array) -> Array:
        return _zoomed(probe, self.frame, 3) / self.factor

    def _support(self, support: Array) -> Array:
        return _zoomed(support, self.frame, 0)

    def _geometry(self, settings: Values) -> dict[str, Array]:
        factors: dict[str, Any] = {
            "positions": self.factor,
            "origin": self.factor,
            "pixel_size": 1 / self.factor,
        }
        factors |= {
            name: [1, 1 / self.factor, 1 / self.factor, 1]
            for name in settings
            if name.endswith("space")
        }
        return {name: settings[name] * factors[name] for name in factors.keys() & settings.keys()}


class _FarField(Finer):
    @property
    def _before(self) -> Array:
        return np.array(self.frame) // 2 - np.array(self._scan.frame) // 2

    def _dims(self) -> Shape:
        return tuple((np.add(self._scan.dims[-2:], self.frame) - self._scan.frame).tolist())

    def _probe(self, probe: Array) -> Array:
        # The sub-pixels by which the middle of a bin lies beyond the frequency of its pixel.
        beyond = (self.factor - 1) / 2 - (
            np.array(self.frame) // 2 - np.array(self._scan.frame) // 2 * self.factor
        ) * self._scan.settings["centred"]
        return _padded(probe, self._before, self.frame) * _ramp(beyond, self.frame)

    def _geometry(self, settings: Values) -> dict[str, Array]:
        tilted = {"centres": settings["centres"] * self.factor} if "centres" in settings else {}
        return {"origin": settings["origin"] - self._before, **tilted}

    def image(self, values: Array, order: int = 3) -> Array:
        return _padded(
            values.reshape(self._scan.dims), self._before, self.dims, mode="edge"
        ).ravel()


class _Leds(Finer):
    def _dims(self) -> Shape:
        shifts = self._scan.as_given(setting_of(self._likelihood, "positions"))
        needed = self.frame + 2 * np.ceil(np.abs(shifts).max(axis=0)).astype(int)
        return tuple(np.maximum(self._scan.dims, needed).tolist())

    def _probe(self, probe: Array) -> Array:
        wider = _padded(probe, axial_corner(self.frame, self._scan.frame), self.frame)
        gain = math.sqrt(math.prod(self._scan.dims) / math.prod(self.dims))
        return gain * wider * _ramp(np.full(2, (1 - self.factor) / 2), self.frame)

    def _geometry(self, settings: Values) -> dict[str, Array]:
        shifts = self._scan.as_given(settings["positions"])
        moved = {"positions": axial_corner(self.dims, self.frame) - shifts}
        if "pixel_size" in settings:
            moved["pixel_size"] = settings["pixel_size"] * self._scan.dims / self.dims
        return moved


def finer(likelihood: BatchedLikelihood, factor: int) -> Finer:
    """The change of grids that suits this kind of scan."""
    scan = scans_of(likelihood)[0]
    kind = _Leds if isinstance(scan, LedScan) else _FarField if scan.fourier else _NearField
    return kind(likelihood, factor)
