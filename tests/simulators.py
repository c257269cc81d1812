"""Counts from instruments with faults, made with NumPy alone."""

import h5py
import numpy as np
import pylops
import scipy.fft
import scipy.ndimage
import scipy.sparse
import tifffile
from numpy.fft import fft2, fftfreq, fftshift, ifft2
from reference import error_of_middle, never_rises

import pylops_pdmm as pp


def moved(image, move):
    return ifft2(scipy.ndimage.fourier_shift(fft2(image), move))


def free_space(waves, distance):
    """``distance`` is wavelength z / pixel**2."""
    squares = np.add.outer(*(fftfreq(n) ** 2 for n in waves.shape[-2:]))
    return ifft2(fft2(waves) * np.exp(-1j * np.pi * distance * squares))


def beam(defocus, size=24, photons=9e4):
    aperture = np.add.outer(*2 * [fftfreq(size) ** 2]) < 0.05
    probe = fftshift(free_space(ifft2(aperture), defocus))
    return np.sqrt(photons) * probe / np.linalg.norm(probe)


class FarField:
    """100 centred frames of 24 x 24, of a 70 x 70 object."""

    def __init__(self, seed=1, whole=True):
        self.rng = np.random.default_rng(seed)
        picture = scipy.ndimage.gaussian_filter(pp.datasets.camera(70), 0.7)
        self.x, self.probe = (0.7 + 0.3 * picture.T) * np.exp(1.5j * picture), beam(22)
        grid = np.mgrid[5:42:4, 5:42:4].reshape(2, -1).T + self.rng.uniform(-1.6, 1.6, (100, 2))
        self.positions = grid.round() if whole else grid

    def windows(self, positions=None, x=None):
        positions = self.positions if positions is None else positions
        return np.array([moved(self.x if x is None else x, -p)[:24, :24] for p in positions])

    def mean(self, probes=None, positions=None):
        waves = (self.probe if probes is None else probes) * self.windows(positions)
        return abs(fftshift(fft2(waves, norm="ortho"), (1, 2))) ** 2

    def operator(self):
        return pp.Ptychography(beam(19), self.positions, (70, 70), fftshift=True)

    def solve(self, mean, **options):
        result = pp.blind_pdmm(self.operator(), self.rng.poisson(mean), **options)
        assert never_rises(result)
        return result

    def error(self, result):
        return error_of_middle(result.x, self.x, 22)

    def write_loose_files(self, folder, matrix=((1, 0), (0, 1))):
        """TIFF frames of 36 x 40 with the beam at (19, 16) and a hot pixel, a mask, and a table.

        The table's x and y are the true ones under ``matrix``. The optics are those of `write_cxi`.
        """
        frames = np.pad(self.rng.poisson(self.mean()).astype("u2"), ((0, 0), (7, 5), (4, 12)))
        frames[:, 15, 8] = 50000
        for number, frame in enumerate(frames):
            tifffile.imwrite(folder / f"frame_{number}.tif", frame)
        tifffile.imwrite(folder / "mask.tif", 255 * (frames[0] == 50000).astype("u1"))
        table = 0.05 * self.positions[:, ::-1] @ np.transpose(matrix)
        np.savetxt(folder / "motors.csv", table, "%.5f", ",", header="x (um),y (um)", comments="")
        return frames

    def write_cxi(self, path, mean=None):
        """At 1 angstrom, with pixels of 100 um at 1.2 m, so that the object's are 50 nm."""
        detector, frames = "entry_1/instrument_1/detector_1/", self.mean() if mean is None else mean
        with h5py.File(path, "w") as file:
            file[detector + "data"] = self.rng.poisson(frames).astype("u4")
            file[detector + "distance"] = 1.2
            file[detector + "x_pixel_size"] = file[detector + "y_pixel_size"] = 1e-4
            file["entry_1/instrument_1/source_1/wavelength"] = 1e-10
            moves = 5e-8 * np.c_[self.positions[:, ::-1], np.zeros(100)]
            file["entry_1/sample_1/geometry_1/translation"] = moves
        return path


def cells(size=48):
    """Two transparent discs."""
    v, u = np.mgrid[:size, :size] - size // 2
    return np.exp(-0.9j * ((np.hypot(u - 5, v + 3) < 7) | (np.hypot(u + 9, v - 8) < 4)))


def focal_stack(step, photons=1e5):
    """The operator for three settings of the focus, and a pupil with astigmatism and coma."""
    v, u = (np.mgrid[:24, :24] - 11.5) / 12
    squares = u * u + v * v
    pupil = squares <= 1
    masks = [pupil * np.exp(1j * k * step * squares) for k in (-1, 0, 1)]
    phase = 0.4 * np.sqrt(6) * (u * u - v * v) + 0.25 * np.sqrt(8) * v * (3 * squares - 2)
    x = pupil * np.exp(1j * phase) * np.sqrt(photons / pupil.sum())
    return pp.MaskedFFT(masks, nffts=(48, 48), fftshift=True), x


class Crystal:
    """4D-STEM of a cubic crystal with two kinds of column, by multislice on one wide, fine grid.

    Lengths are in angstroms. ``phase`` is the projection of the potential.
    """

    VOLTAGE, APERTURE, WAVELENGTH, STEP = 300e3, 21e-3, 0.019687, 0.45
    SIDE, PIXELS, CELL = 4 * 3.9, 128, 3.9

    def __init__(self, cells_deep, peak=0.22):
        self.depth, self.pixel = cells_deep, self.SIDE / self.PIXELS
        self.k = np.array(np.meshgrid(*2 * [fftfreq(self.PIXELS, self.pixel)], indexing="ij"))
        self.squares = (self.k**2).sum(axis=0)
        corners = self.CELL * np.mgrid[:4, :4].reshape(2, -1).T
        columns = [
            (corners, 0.22),
            (corners + self.CELL / 2, 0.13),
            (corners + np.array([1.95, 0]), 0.06),
        ]
        spectrum = sum(w * np.exp(-2j * np.pi * self.k.T @ p.T).sum(axis=2).T for p, w in columns)
        layer = ifft2(spectrum * np.exp(-2 * (0.2 * np.pi) ** 2 * self.squares)).real
        self.layer = peak * layer / layer.max()
        self.phase = self.layer * cells_deep

    def counts(self, defocus, turn=0.0, mirror=False, size=16, electrons=3e4, off=(0, 0)):
        """A positive ``defocus`` puts the focus inside the crystal."""
        lag = -1j * np.pi * self.WAVELENGTH * self.squares
        edge = (self.APERTURE / self.WAVELENGTH - np.sqrt(self.squares)) * self.SIDE
        probe = np.sqrt(np.clip(edge + 0.5, 0, 1)) * np.exp(-defocus * lag)
        down, across = (
            self.STEP * np.mgrid[:size, :size].reshape(2, -1) * [[1], [-1 if mirror else 1]]
        )
        c, s = np.cos(turn), np.sin(turn)
        self.positions = np.c_[c * down - s * across, s * down + c * across]
        waves = probe * np.exp(-2j * np.pi * np.tensordot(self.positions, self.k, 1))
        slab, gap = np.exp(1j * self.layer).astype("F"), np.exp(self.CELL * lag).astype("F")
        waves = waves.astype("F")
        for _ in range(self.depth):
            waves = gap * scipy.fft.fft2(slab * scipy.fft.ifft2(waves))
        mean = np.roll(fftshift(abs(waves) ** 2, (1, 2)), off, (1, 2))[:, 32:96, 32:96]
        mean *= electrons / np.sum(abs(probe) ** 2)
        return np.random.default_rng(0).poisson(mean).reshape(size, size, 64, 64)

    def scan(self, y, **given):
        return pp.stem_scan(
            y, voltage=self.VOLTAGE, step=1e-10 * self.STEP, aperture=self.APERTURE, **given
        )

    def agreement(self, result):
        """The correlation of the projected phase with the truth, at the best place in a cell."""
        lit = result.illumination > 0.6 * result.illumination.max()
        slices = result.x.reshape(-1, *lit.shape)
        found = sum(np.angle(pp.remove_phase_ramp(image, 1.0 * lit)) for image in slices)[lit]
        points = np.argwhere(lit) * 1e10 * result.pixel_size / self.pixel
        truths = (
            scipy.ndimage.map_coordinates(self.phase, (points + move).T, order=1, mode="grid-wrap")
            for move in np.mgrid[:32, :32].reshape(2, -1).T
        )
        return max(np.corrcoef(found, truth)[0, 1] for truth in truths)


class Tomogram:
    """Discs, or with several ``rows`` balls, projected exactly and seen through free space."""

    material = -1 + 0.02j

    def __init__(self, seed=0, rows=1, distances=(14,), turn=np.pi, photons=2000, views=24):
        self.rng, self.rows, self.distances = np.random.default_rng(seed), rows, distances
        self.angles, self.photons = turn * np.arange(views) / views, photons
        self.balls = [(0, 0, 0, 12, 0.08), (-4, 5, 1, 4, 0.15), (6, -2, -2, 3, -0.08)]
        down, across, up = np.ogrid[:32, :32, :rows]
        self.c = np.squeeze(sum(
            level * np.clip(radius + 0.5 - np.sqrt(
                (down - 15.5 - a) ** 2 + (across - 15.5 - b) ** 2 + self._above(up, h) ** 2
            ), 0, 1)
            for a, b, h, radius, level in self.balls
        ))  # fmt: skip
        self.shape = (views, rows, 48)
        self.Op = photons**0.5 * pp.Fresnel(self.shape, distances, 1, 1)
        self.rays = projector(self.angles, rows)

    def _above(self, rows, height):
        return (rows - (self.rows - 1) / 2 - height) * (self.rows > 1)

    def counts(self, shifts=0.0, exposures=1.0, lifts=0.0):
        each = (
            np.broadcast_to(v, len(self.angles))[:, None, None]
            for v in (shifts, lifts, self.angles)
        )
        shifts, lifts, angles = each
        columns, delay = (np.arange(96) + 0.5) / 2 - 24 - shifts, 0.0
        for a, b, h, radius, level in self.balls:
            across = columns - a * np.sin(angles) - b * np.cos(angles)
            up = self._above(np.arange(self.rows)[:, None] - lifts, h)
            delay = delay + 2 * level * np.sqrt(np.maximum(radius**2 - across**2 - up**2, 0))
        squares = np.add.outer(fftfreq(self.rows) ** 2, fftfreq(96, 0.5) ** 2)
        spectra = fft2(np.exp(1j * self.material * delay))
        waves = np.array(
            [ifft2(spectra * np.exp(-1j * np.pi * z * squares)) for z in self.distances]
        )
        mean = (abs(waves) ** 2).reshape(*waves.shape[:3], 48, 2).mean(axis=-1)
        return self.rng.poisson(self.photons * np.reshape(exposures, (-1, 1, 1)) * mean)

    def solve(self, y, Op=None, **options):
        usual = {
            "phase": self.material * self.rays,
            "constraint": "nonnegative",
            "reg": pp.TV("auto"),
        }
        return pp.pdmm(self.Op if Op is None else Op, y, **usual | options)

    def error(self, result):
        return np.linalg.norm(result.refined["phase"] - self.c) / np.linalg.norm(self.c)

    def without_translation(self, shifts):
        """Also without their mean."""
        moves = np.column_stack([np.sin(self.angles), np.cos(self.angles), 1 + 0 * self.angles])
        return shifts - moves @ np.linalg.lstsq(moves, shifts)[0]


def projector(angles, rows=1, size=32, width=48):
    """Parallel rays. Each quarter of a pixel is shared between the two nearest."""
    down, across = (np.indices((size, size)).reshape(2, -1) - (size - 1) / 2)[:, None, None, :]
    quarters = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]).T[:, :, None, None] / 4
    sines, cosines = np.sin(angles)[:, None], np.cos(angles)[:, None]
    places = sines * (down + quarters[0]) + cosines * (across + quarters[1]) + (width - 1) / 2
    matrix = scipy.sparse.csr_array((len(angles) * width, size**2))
    for ray in np.floor(places), np.floor(places) + 1:
        lines = (ray + width * np.arange(len(angles))[:, None]).astype(int)
        columns = np.broadcast_to(np.arange(size**2), ray.shape)
        shares = (1 - abs(places - ray)).ravel() / 4
        matrix += scipy.sparse.csr_array((shares, (lines.ravel(), columns.ravel())), matrix.shape)
    if rows == 1:
        sums = pylops.MatrixMult(matrix)
        return pylops.LinearOperator(sums, dims=(size, size), dimsd=(len(angles), 1, width))
    sums = pylops.Transpose((len(angles), width, rows), (0, 2, 1)) @ pylops.MatrixMult(
        matrix, (rows,)
    )
    return pylops.LinearOperator(sums, dims=(size, size, rows), dimsd=(len(angles), rows, width))
