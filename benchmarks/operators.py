"""Operators that a PyLops user might write, which the package knows nothing about."""

import numpy as np
import pylops
import scipy.fft
import scipy.ndimage
import scipy.sparse

import pylops_pdmm as pp

COMPLEX = {"dtype": "complex128"}


def opaque(Op):
    """``Op`` as two functions, so that nothing can recognise it."""
    hidden = pylops.FunctionOperator(Op.matvec, Op.rmatvec, *Op.shape, dtype=Op.dtype)
    return pylops.LinearOperator(hidden, dims=Op.dims, dimsd=Op.dimsd)


def picture(size):
    image = pp.datasets.camera(size)
    return (0.6 + 0.4 * image) * np.exp(1j * image.T)


def masks(rng, count, shape):
    return pp.MaskedFFT(np.exp(2j * np.pi * rng.random((count, *shape))))


def rays(size, angles, width):
    """Sums over parallel rays, by linear interpolation: a sparse matrix.

    ``angles`` are in radians, or are how many there are in half a turn.
    """
    down, across = np.indices((size, size)).reshape(2, -1) - (size - 1) / 2
    turns = angles if np.ndim(angles) else np.pi * np.arange(angles) / angles
    angles = len(turns)
    places = np.outer(np.sin(turns), down) + np.outer(np.cos(turns), across) + (width - 1) / 2
    bins = np.floor(places).astype(int)
    rows = (bins + width * np.arange(angles)[:, None]).ravel()
    shares, columns = (places - bins).ravel(), np.tile(np.arange(size**2), angles)
    entries = np.append(1 - shares, shares), (np.append(rows, rows + 1), np.tile(columns, 2))
    return scipy.sparse.csr_array(entries, (angles * width, size**2))


def blur(rng, size=48):
    bell = np.exp(-(np.arange(-5, 6) ** 2) / 4.5)
    kernel = np.outer(bell, bell).astype(complex) / bell.sum() ** 2
    smear = pylops.signalprocessing.Convolve2D((size, size), kernel, offset=(5, 5), **COMPLEX)
    return opaque(10 * masks(rng, 6, (size, size)) @ smear), picture(size)


def radon(rng, size=48):
    sums = pylops.MatrixMult(rays(size, 72, 72).astype(complex), **COMPLEX)
    sums = pylops.LinearOperator(sums, dims=(size, size), dimsd=(72, 72))
    return opaque(masks(rng, 6, (72, 72)) @ sums), picture(size)


def holograms(rng, size=128):
    x = np.exp(rng.uniform(1, 2) * 1j * pp.datasets.camera(size))
    return opaque(30 * pp.Fresnel((size, size), [20, 45, 90], 1, 1)), x


def coded_sensor(rng, size=192):
    """A diffuser just before the sensor, at nine places."""
    shape = size, size
    screen = np.exp(6j * scipy.ndimage.gaussian_filter(rng.normal(size=shape), 1, mode="wrap"))
    gap = pp.Fresnel(shape, 8, 1, 1)
    moved = (np.roll(screen, rng.integers(0, size, 2), (0, 1)) for _ in range(9))
    stack = pylops.VStack([gap @ pylops.Diagonal(mask, **COMPLEX) for mask in moved])
    return opaque(20 * pylops.LinearOperator(stack, dims=shape, dimsd=(9, *shape))), picture(size)


def spectrogram(rng, size=512, width=64, hop=16):
    """White noise under Hann windows."""
    starts = np.arange(hop - width, size, hop)
    samples = np.add.outer(starts, np.arange(width)).ravel()
    rows = np.flatnonzero((samples >= 0) & (samples < size))
    window = np.hanning(width + 2)[1:-1].astype(complex)
    cuts = scipy.sparse.csr_array(
        (window[rows % width], (rows, samples[rows])), (samples.size, size)
    )
    fft = pylops.signalprocessing.FFT((len(starts), width), axis=1, **COMPLEX)
    return 7.5 * fft @ pylops.MatrixMult(cuts, **COMPLEX), rng.normal(size=(size, 2)) @ (1, 1j)


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ (1, 1j) / np.sqrt(2)


def _hidden_matrix(matrix, rng):
    return opaque(pylops.MatrixMult(matrix, **COMPLEX)), noise(rng, matrix.shape[1])


def gaussian(rng):
    return _hidden_matrix(noise(rng, 4000, 300) / 10, rng)


def graded(rng):
    """Columns whose norms span a decade."""
    return _hidden_matrix(noise(rng, 2400, 200) * np.logspace(0, -1, 200), rng)


def sparse(rng):
    entries = noise(rng, 8000, 500) * (rng.random((8000, 500)) < 0.05)
    return _hidden_matrix(scipy.sparse.csr_array(entries), rng)


def wavelets(rng, size=32):
    synthesis = pylops.signalprocessing.DWT2D((size, size), level=2, **COMPLEX).H
    return opaque(5 * masks(rng, 8, (size, size)) @ synthesis), noise(rng, size, size)


def phase_masks(rng, size=48):
    return opaque(5 * masks(rng, 6, (size, size))), picture(size)


def binary_masks(rng, size=48):
    pattern = rng.random((10, size, size)) < 0.5
    return opaque(8 * pp.MaskedFFT(pattern, nffts=(2 * size, 2 * size))), picture(size)


def small_matrix(rng):
    """Not hidden. A call on it is nearly all interpreter."""
    return pylops.MatrixMult(noise(rng, 256, 32) / 2, **COMPLEX), noise(rng, 32)


def masks_in_scipy(rng, size):
    """Six masks, as a user would write them."""
    screens = 3 * np.exp(2j * np.pi * rng.random((6, size, size)))
    fast = {"norm": "ortho", "workers": -1, "overwrite_x": True}

    def forward(x):
        return scipy.fft.fft2(screens * x.reshape(size, size), **fast).ravel()

    def adjoint(field):
        waves = scipy.fft.ifft2(field.reshape(screens.shape), **fast | {"overwrite_x": False})
        return np.einsum("kij,kij->ij", conjugates, waves).ravel()

    conjugates = screens.conj()
    Op = pylops.FunctionOperator(forward, adjoint, screens.size, size**2, **COMPLEX)
    return pylops.LinearOperator(Op, dims=(size, size), dimsd=screens.shape), picture(size)


#: Unlike operators, on all of which a spectral start and L-BFGS-B succeed.
EASY = gaussian, graded, sparse, wavelets, phase_masks, binary_masks
