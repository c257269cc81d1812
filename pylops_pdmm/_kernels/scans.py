"""From windows of an object to the frames of a scan, and back, for a batch of frames.

A stack of probes or of waves has the axes (frame, mode, row, column). Probes have one frame if all
share it. To move a probe by a fraction of a pixel, its spectrum is multiplied by a linear phase,
which is the product of a factor for each row and one for each column.
"""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .engine import compilable
from .transforms import transform
from .windows import windows_of

_AXES = (2, 3)


class Shifts(NamedTuple):
    """Each frame's factors on the rows and on the columns of a spectrum."""

    down: Array
    across: Array

    def of(self, frames: slice) -> "Shifts":
        """Those of some frames."""
        return Shifts(self.down[frames], self.across[frames])

    def stack(self) -> Array:
        """Their products, with an axis for the modes."""
        return self.down[:, None, :, None] * self.across[:, None, None, :]


@compilable
def move_probes(spectra: Array, shifts: Shifts, out: Array) -> None:
    """The probes of each frame, from the ``spectra`` of the modes."""
    np.multiply(spectra, shifts.stack(), out=out)
    transform(out, _AXES, inverse=True)


@compilable
def diffract(x: Array, corners: Array, probes: Array, out: Array) -> None:
    """The FFT of each window of ``x`` times its probes."""
    # Copying the windows and then multiplying beats multiplying strided views.
    for waves, window in zip(out, windows_of(x, corners, out.shape), strict=True):
        waves[...] = window
    out *= probes
    transform(out, _AXES)


class ProbeGradient(NamedTuple):
    """What the adjoint in the probe needs, and where it goes."""

    x: Array
    #: If the probes move, the sums are taken over their spectra.
    shifts: Shifts | None
    sums: Array


@compilable
def back_project(
    field: Array, corners: Array, probes: Array, image: Array, learning: ProbeGradient | None
) -> None:
    """Add the adjoint of `diffract` to ``image``, and that in the probe to its sums.

    ``field`` is overwritten.
    """
    transform(field, _AXES, inverse=True)
    if learning is not None:
        x, shifts, sums = learning
        own = np.conjugate(windows_of(x, corners, field.shape))[:, None] * field
        if shifts is not None:
            transform(own, _AXES)
            own *= shifts.stack().conj()
        sums += own.sum(axis=0)
    field *= probes.conj()
    for waves, window in zip(field, windows_of(image, corners, field.shape), strict=True):
        for mode in waves:
            window += mode
