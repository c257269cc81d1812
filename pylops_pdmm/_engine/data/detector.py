"""What lies between the photons and the numbers in a file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..machine import checks


@dataclass(frozen=True, eq=False)
class Detector:
    r"""How a detector turns intensities into stored values.

    A stored value is ``offset + gain * (photons + noise)``, where the photons are Poisson with the
    mean ``response @ abs(Op @ x)**2 + background``. Solvers undo this as they read each block, so
    pass the frames as they were stored. Negative values are then ordinary.

    Parameters
    ----------
    gain : float or array_like, optional
        The stored units for one photon.
    offset : float or array_like, optional
        The stored value without light, such as a mean dark frame.
    read_noise : float or array_like, optional
        The standard deviation of the Gaussian noise, in photons. These three broadcast to the data.
    saturation : float, optional
        Stored values at or above this are left out.
    response : array_like, pylops.LinearOperator or matrix, optional
        An array that broadcasts to the data is a flat field, which multiplies the intensities.
        Any other is a real, non-negative operator on them: a blur, or a sum over pixels,
        wavelengths or polarisations. :class:`Binning`, ``pylops.Diagonal`` and their products are
        applied block by block. Any other operator needs the whole field in memory.

    Notes
    -----
    Read noise of variance :math:`\sigma^2` is taken for that many further photons. They are added
    to the counts, which are clipped at zero, and to the background. This *shifted Poisson* model
    has the right mean and variance.

    Examples
    --------
    >>> Op, _, x, _ = pp.datasets.masked_dft(size=16, photons=100)
    >>> camera = pp.Detector(gain=2.5, offset=100, read_noise=2)
    >>> frames = pp.simulate_counts(Op, x, detector=camera, rng=0)
    >>> pp.nrmse(pp.pdmm(Op, frames, detector=camera).x, x) < 0.05
    True
    """

    gain: ArrayLike = 1.0
    offset: ArrayLike = 0.0
    read_noise: ArrayLike = 0.0
    saturation: float | None = None
    response: Any = None

    def __post_init__(self) -> None:
        for name in ("gain", "offset", "read_noise"):
            given = getattr(self, name)
            least = checks.finite(getattr(given, "local_array", given), name, real=True).min()
            if (name == "gain" and least <= 0) or (name == "read_noise" and least < 0):
                bound = "positive" if name == "gain" else "not negative"
                raise ValueError(f"{name} must be {bound}, but holds {least}.")
        if (
            self.saturation is not None
            and checks.finite(self.saturation, "saturation", real=True).ndim
        ):
            raise ValueError("saturation must be one number. Leave single pixels out with valid=.")
        if self.response is not None and not np.shape(self.response):
            raise TypeError(
                f"response must be an array, a PyLops operator or a matrix, got {self.response!r}."
            )


class Calibration(NamedTuple):
    """A detector's numbers, each one for all the data or laid out like them."""

    gain: Any = 1.0
    offset: Any = 0.0
    read_noise: Any = 0.0
    saturation: float | None = None

    @property
    def changes_values(self) -> bool:
        """Whether the stored values are anything but the counts themselves."""
        numbers = zip(self[:3], (1, 0, 0), strict=True)
        return any(np.ndim(value) or value != neutral for value, neutral in numbers)

    def at(self, index: Any) -> Calibration:
        """The numbers for one block."""
        return Calibration(*(v[index] if isinstance(v, np.ndarray) else v for v in self))

    def variance(self, precision: DTypeLike) -> Any:
        """The read noise's variance."""
        noise = self.read_noise
        return np.square(noise, dtype=precision) if isinstance(noise, np.ndarray) else noise**2
