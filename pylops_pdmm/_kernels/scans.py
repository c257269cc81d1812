"""From windows of an object to the frames of a scan, and back, for a batch of frames.

A stack of probes or of waves has the axes (frame, mode, row, column). Probes have one frame if all
share it. To move a probe by a fraction of a pixel, its spectrum is multiplied by a linear phase,
which is the product of a factor for each row and one for each column.
"""

from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array
from .engine import compilable
from .transforms import transform
from .windows import windows_of

_AXES = (2, 3)


class Moves(NamedTuple):
    """The probe's spectrum, and what moves it to each frame."""

    spectra: Array
    #: For each frame, the factors on the rows and on the columns.
    down: Array
    across: Array
    #: The angular frequencies of the rows and of the columns.
    row_rates: Array
    column_rates: Array

    def of(self, frames: slice) -> "Moves":
        """Those of some frames."""
        return Moves(self.spectra, self.down[frames], self.across[frames], *self[3:])

    def stack(self) -> Array:
        """The linear phases, with an axis for the modes."""
        return self.down[:, None, :, None] * self.across[:, None, None, :]


class Optics(NamedTuple):
    """What lies between the exit wave and the detector."""

    #: An inverse FFT, in place of the far field's forward one.
    inverse: bool = False
    #: The transfer function of the near field, if that is where the detector is.
    transfer: Array | None = None

    def propagate(self, waves: Array, backwards: bool) -> None:
        """Apply it, or its adjoint, in place."""
        if self.transfer is None:
            transform(waves, _AXES, inverse=self.inverse != backwards)
            return
        transform(waves, _AXES)
        waves *= self.transfer.conj() if backwards else self.transfer
        transform(waves, _AXES, inverse=True)


class Batch(NamedTuple):
    """Some frames of a scan."""

    #: The image that the windows are cut from. It is None if only the adjoint is wanted.
    source: Any
    corners: Array
    probes: Array
    #: Each frame's factor on its wave.
    amplitudes: Array
    optics: Optics


class Gradients(NamedTuple):
    """Where the gradients in the scan's own unknowns are added."""

    #: For the modes or, if they move, for their spectra.
    probe: Array
    #: For each frame: its amplitude, and the row and the column to which its probe is moved.
    frames: Array
    moves: Moves | None


@compilable
def move_probes(moves: Moves, out: Array) -> None:
    """The probes of each frame."""
    np.multiply(moves.spectra, moves.stack(), out=out)
    transform(out, _AXES, inverse=True)


@compilable
def diffract(batch: Batch, out: Array) -> None:
    """Each window times its probes, at the detector."""
    # Copying the windows and then multiplying beats multiplying strided views.
    for waves, window in zip(out, windows_of(batch.source, batch.corners, out.shape), strict=True):
        waves[...] = window
    out *= batch.probes
    _brighten(out, batch.amplitudes)
    batch.optics.propagate(out, False)


def _brighten(waves: Array, amplitudes: Array) -> None:
    if (amplitudes != 1).any():
        waves *= amplitudes[:, None, None, None]


@compilable
def back_project(batch: Batch, field: Array, image: Array, gradients: Gradients | None) -> None:
    """Add the adjoint of `diffract` to ``image`` and ``gradients``. It overwrites ``field``."""
    batch.optics.propagate(field, True)
    if gradients is not None:
        own = np.conjugate(windows_of(batch.source, batch.corners, field.shape))[:, None] * field
        flat = batch.probes.reshape(len(batch.probes), -1)
        gradients.frames[:, 0] += np.vecdot(flat, own.reshape(len(own), -1)).real
        _brighten(own, batch.amplitudes)
        if (moves := gradients.moves) is not None:
            transform(own, _AXES)
            own *= moves.stack().conj()
            turned = (own * moves.spectra.conj()).imag.sum(axis=1)
            gradients.frames[:, 1] -= turned.sum(axis=2) @ moves.row_rates
            gradients.frames[:, 2] -= turned.sum(axis=1) @ moves.column_rates
        gradients.probe[...] += own.sum(axis=0)
    field *= batch.probes.conj()
    _brighten(field, batch.amplitudes)
    for waves, window in zip(field, windows_of(image, batch.corners, field.shape), strict=True):
        for mode in waves:
            window += mode
