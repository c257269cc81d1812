"""The camera picture, the paper's two test problems, and a simulated ptychographic scan."""

from __future__ import annotations

import io
from importlib import resources
from typing import NamedTuple

import numpy as np
import pylops
from numpy.typing import DTypeLike

from ._core.arrays import Array, Seed, abs2, gaussian
from ._engine.kernels.vectors import inner, norm
from ._engine.machine import checks
from ._engine.operators.masked_fft import MaskedFFT
from ._problem.model.simulation import simulate_counts

__all__ = ["Dataset", "camera", "masked_dft", "ptychography", "random_matrix"]


class Dataset(NamedTuple):
    """A simulated problem."""

    #: The measurement operator.
    Op: pylops.LinearOperator
    #: The photon counts.
    y: Array
    #: The true signal.
    x: Array
    #: The mean background count.
    background: float


def camera(size: int = 128) -> Array:
    """The "camera" picture of scikit-image, photographed by Lav Varshney (CC0).

    Parameters
    ----------
    size : int, optional
        The side in pixels. Each is the mean of the area that it covers in the 512 x 512 original.

    Returns
    -------
    numpy.ndarray
        Shape ``(size, size)``, with values from 0 to 1.

    Examples
    --------
    >>> pp.datasets.camera(64).shape
    (64, 64)
    """
    from matplotlib.image import imread

    size = checks.integer(size, "size", 1)
    file = io.BytesIO((resources.files(__package__) / "data" / "camera.png").read_bytes())
    levels: Array = imread(file).astype(np.float64) * 255
    picture = levels.round() / 255
    edges, pixels = np.linspace(0, len(picture), size + 1), np.arange(len(picture))
    overlap = np.diff(np.clip(edges[:, None] - pixels, 0, 1), axis=0)
    overlap /= overlap.sum(axis=1, keepdims=True)
    return np.clip(overlap @ picture @ overlap.T, 0, 1)


def masked_dft(
    size: int = 128,
    nmasks: int = 21,
    *,
    photons: float = 1.0,
    background: float = 0.1,
    image: Array | None = None,
    dtype: DTypeLike = "complex128",
    rng: Seed = 0,
) -> Dataset:
    """The paper's Cameraman problem: oversampled DFTs behind random binary masks.

    The first mask is open everywhere, and each of the others passes a random half of the pixels.
    An axis of ``n`` pixels is padded to ``2 n - 1``.

    Parameters
    ----------
    size : int, optional
        The side of the picture in pixels.
    nmasks : int, optional
        The number of masks. With one, this is the unmasked, oversampled DFT.
    photons : float, optional
        The mean of ``abs(Op @ x)**2``, to which the operator is scaled.
    background : float, optional
        The mean background count.
    image : numpy.ndarray, optional
        A picture to use in place of the camera.
    dtype : str, optional
        The operator's type.
    rng : int or numpy.random.Generator, optional
        The source of the masks and the noise.

    Examples
    --------
    >>> Op, y, x, background = pp.datasets.masked_dft(size=16, nmasks=4)
    >>> y.shape
    (4, 31, 31)
    """
    rng = np.random.default_rng(rng)
    x = camera(size) if image is None else checks.finite(image, "image")
    masks = rng.random((checks.integer(nmasks, "nmasks", 1), *x.shape)) < 0.5
    masks[0] = True
    Op = MaskedFFT(masks, [2 * n - 1 for n in x.shape], dtype=dtype)
    mean = inner(masks.sum(axis=0, dtype=float), abs2(x.astype(complex))) / Op.shape[0]
    Op = (checks.number(photons, "photons", positive=True) / mean) ** 0.5 * Op
    return Dataset(Op, simulate_counts(Op, x, background, rng), x, background)


def random_matrix(
    nrows: int = 4000,
    ncols: int = 100,
    *,
    entries: str = "uniform",
    photons: float | None = None,
    background: float = 0.1,
    rng: Seed = 0,
) -> Dataset:
    """The paper's random-matrix problem, with a complex Gaussian x of unit norm.

    Parameters
    ----------
    nrows, ncols : int, optional
        The numbers of measurements and of unknowns.
    entries : {"uniform", "gaussian"}, optional
        Real and imaginary parts uniform in (0, 1), as in the paper, or complex Gaussian entries
        of unit variance. The first make ``A^H A`` badly conditioned.
    photons : float, optional
        The mean of ``abs(Op @ x)**2``, to which the matrix is scaled. By default it is left as
        drawn, as in the paper, which gives less than one photon a measurement.
    background : float, optional
        The mean background count.
    rng : int or numpy.random.Generator, optional
        The source of the matrix, the signal and the noise.

    Examples
    --------
    >>> Op, y, x, background = pp.datasets.random_matrix(200, 10, photons=3)
    >>> Op.shape
    (200, 10)
    """
    checks.choice(entries, "entries", ("uniform", "gaussian"))
    rng = np.random.default_rng(rng)
    shape = (checks.integer(nrows, "nrows", 1), checks.integer(ncols, "ncols", 1))
    if entries == "uniform":
        matrix = rng.random(shape) + 1j * rng.random(shape)
    else:
        matrix = gaussian(rng, shape, complex)
    x = gaussian(rng, ncols, complex)
    x /= norm(x)
    if photons is not None:
        matrix *= (checks.number(photons, "photons", positive=True) * nrows) ** 0.5 / norm(
            matrix @ x
        )
    Op = pylops.MatrixMult(matrix, dtype="complex128")
    return Dataset(Op, simulate_counts(Op, x, background, rng), x, background)


def ptychography(
    size: int = 128,
    width: int = 32,
    *,
    photons: float = 20.0,
    background: float = 0.1,
    dtype: DTypeLike = "complex128",
    rng: Seed = 0,
) -> Dataset:
    """A jittered raster scan of the camera picture, as a weakly absorbing phase object.

    The counts come from an astigmatic, defocused probe. The operator that is returned has only a
    rough guess of it, round and in arbitrary units, as the input for :func:`.blind_pdmm`.

    Parameters
    ----------
    size : int, optional
        The side of the object in pixels.
    width : int, optional
        The side of the probe and of each frame.
    photons : float, optional
        The mean count in a detector pixel, were the object transparent.
    background : float, optional
        The mean background count.
    dtype : str, optional
        The operator's type.
    rng : int or numpy.random.Generator, optional
        The source of the jitter and the noise.

    Examples
    --------
    >>> Op, y, x, background = pp.datasets.ptychography(size=48, width=16)
    >>> x.shape, y.shape[1:]
    ((48, 48), (16, 16))
    """
    from ._instruments.ptychography.ptychography import Ptychography

    rng = np.random.default_rng(rng)
    buffer = checks.integer(size, "size", checks.integer(width, "width", 8)) - width
    picture = camera(size)
    x = (0.7 + 0.3 * picture) * np.exp(1.5j * (picture - picture.mean()))
    line = np.linspace(0, buffer, 1 + round(6 * buffer / width))
    grid = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)
    positions = np.clip(np.round(grid + rng.uniform(-1, 1, grid.shape) * width / 16), 0, buffer)
    down, across = np.meshgrid(*[np.linspace(-1, 1, width)] * 2, indexing="ij")

    def beam(radius: float, stretch: float, defocus: float) -> Array:
        distance = (down * stretch) ** 2 + (across / stretch) ** 2
        return np.exp(-((distance / radius**2) ** 2) + 1j * defocus * width * distance)

    probe = beam(0.7, 1.1, 0.45)
    probe *= checks.number(photons, "photons", positive=True) ** 0.5 * width / norm(probe)
    y = simulate_counts(Ptychography(probe, positions, x.shape, dtype=dtype), x, background, rng)
    rough = Ptychography(beam(0.6, 1.0, 0.4), positions, x.shape, dtype=dtype)
    return Dataset(rough, y, x, background)
