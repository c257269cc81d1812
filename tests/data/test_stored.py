"""Counts that stay in a file, or are computed on demand."""

import subprocess
import sys
import tracemalloc

import dask.array
import h5py
import numpy as np
import pytest

import pylops_pdmm as pp
from pylops_pdmm._engine.data import stored

RNG = np.random.default_rng(0)
OP = pp.Ptychography(RNG.normal(size=(32, 32)), RNG.integers(0, 9, (120, 2)))
X = np.full(OP.dims, 2.0)
Y = pp.simulate_counts(OP, X, 0.5, RNG).astype("u2")


def cost(y, valid=None):
    return pp.pdmm(OP, y, X, 0, background=0.5, valid=valid).cost[0]


def virtual(folder, parts=3, columns=slice(None)):
    """``Y`` as a virtual dataset, with its frames spread over several files."""
    layout, step = h5py.VirtualLayout(Y.shape, Y.dtype), len(Y) // parts
    for k in range(parts):
        frames = np.s_[k * step : (k + 1) * step, :, columns]
        with h5py.File(folder / f"part_{k}.h5", "w") as file:
            file.create_dataset("y", data=Y[frames], chunks=(1, 8, 8), maxshape=(None, 32, 32))
        layout[frames] = h5py.VirtualSource(f"part_{k}.h5", "y", Y[frames].shape)
    with h5py.File(folder / "all.h5", "w") as file:
        file.create_virtual_dataset("y", layout)
    return folder / "all.h5"


def test_a_virtual_dataset_is_read_and_its_gaps_are_left_out(tmp_path):
    with h5py.File(virtual(tmp_path, columns=slice(30))) as file:
        assert cost(file["y"]) == cost(Y, np.arange(32) < 30)


@pytest.mark.parametrize("fault", ["missing", "damaged", "renamed"])
def test_a_source_that_cannot_be_read_is_named(tmp_path, fault):
    path, part = virtual(tmp_path), tmp_path / "part_1.h5"
    if fault == "renamed":
        with h5py.File(part, "a") as file:
            file.move("y", "z")
    else:
        part.unlink() if fault == "missing" else part.write_bytes(part.read_bytes()[:900])
    with h5py.File(path) as file:
        for call in (cost, lambda given: pp.pdmm(OP, Y, background=given), pp.MaskedFFT):
            with pytest.raises(ValueError, match=r"part_1\.h5"):
                call(file["y"])


def test_a_source_that_is_too_short(tmp_path):
    path = virtual(tmp_path)
    with h5py.File(tmp_path / "part_2.h5", "a") as file:
        file["y"].resize(25, axis=0)
    with h5py.File(path) as file, pytest.warns(UserWarning, match="frames 105 to 119"):
        assert cost(file["y"]) == pytest.approx(cost(Y, np.arange(120)[:, None, None] < 105))


@pytest.mark.skipif(sys.platform == "win32", reason="needs limits on open files")
@pytest.mark.parametrize("hard", [64, 1024])
def test_more_sources_than_files_may_be_open(tmp_path, hard):
    script = f"""
import resource, h5py, numpy as np, pylops_pdmm as pp
resource.setrlimit(resource.RLIMIT_NOFILE, (64, {hard}))
y, Op = h5py.File({str(virtual(tmp_path, 120))!r})["y"], pp.MaskedFFT(np.ones((120, 32, 32)))
solver = pp.PDMM(Op)
with pp.use_engine("numpy"):
    solver.setup(y, np.ones((32, 32)), background=1)
print(int(solver.y.sum()))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "too many files are open" in run.stderr if hard == 64 else int(run.stdout) == Y.sum()


@pytest.mark.parametrize("chunks", [(1, 32, 32), (16, 8, 32), None])
@pytest.mark.parametrize("fill", [0, 65535])
def test_frames_that_were_never_written_are_left_out(tmp_path, chunks, fill):
    with h5py.File(tmp_path / "y.h5", "w") as file:
        y = file.create_dataset("y", Y.shape, Y.dtype, chunks=chunks, fillvalue=fill)
        with pytest.raises(ValueError, match="nothing was ever written"):
            cost(y)
        y[:70] = Y[:70]
        with pytest.warns(UserWarning, match=r"50 of 120 frames .* \(frames 70 to 119\)"):
            assert cost(y) == pytest.approx(cost(Y, np.arange(120)[:, None, None] < 70))


def test_a_raw_external_file_that_is_too_short(tmp_path):
    (tmp_path / "y.raw").write_bytes(Y[:100].tobytes())
    with h5py.File(tmp_path / "y.h5", "w") as file:
        y = file.create_dataset("y", Y.shape, Y.dtype, external=str(tmp_path / "y.raw"))
        with pytest.raises(ValueError, match=r"y\.raw"):
            cost(y)


class Chunked:
    """The least that a lazy array has. It counts how often each chunk is unpacked."""

    def __init__(self, values, chunks):
        self._values, self.shape, self.dtype, self.chunks = (
            values,
            values.shape,
            values.dtype,
            chunks,
        )
        self.unpacked = np.zeros(-(-np.array(values.shape) // chunks), int)

    def __getitem__(self, index):
        touched = np.zeros(self.shape, bool)
        touched[index] = True
        self.unpacked[tuple(np.unique(np.argwhere(touched) // self.chunks, axis=0).T)] += 1
        return self._values[index]


@pytest.mark.parametrize("largest", [2**28, 2**10])
@pytest.mark.parametrize("shape", [(120, 32, 32), (1, 120, 32, 32), (10, 12, 32, 32)])
def test_a_chunk_of_many_frames_is_unpacked_once_in_a_pass(monkeypatch, largest, shape):
    monkeypatch.setattr(stored, "_UNPACKED_BYTES", 0)
    monkeypatch.setattr(stored, "_LARGEST_SLAB", largest)
    y = Chunked(Y.reshape(shape), (*np.minimum(shape[:-2], 70).tolist(), 16, 16))
    values = stored.in_blocks(y, "y").reshape(Y.shape)
    for first in range(0, 120, 7):
        np.testing.assert_array_equal(values[first : first + 7, 3:9], Y[first : first + 7, 3:9])
    assert (y.unpacked == 1).all()
    assert cost(y) == cost(Y)


@pytest.mark.slow
def test_a_dask_array_with_two_leading_axes_stays_lazy():
    Op = pp.Ptychography(np.ones((64, 64)), RNG.integers(0, 9, (60, 50, 2)), dtype="complex64")
    y = dask.array.ones((60, 50, 64, 64), chunks=(1, 50, 64, 64), dtype=int).map_blocks(np.copy)
    pp.blind_pdmm(Op, np.ones(y.shape, "u1"), niter=1)  # Compiling takes memory too.
    tracemalloc.start()
    with pp.limit_threads(2):
        pp.blind_pdmm(Op, y, niter=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < y.nbytes / 2


def test_a_probe_is_guessed_from_two_leading_axes():
    positions, near = RNG.uniform(0, 9, (120, 2)), {"propagator": pp.Fresnel((32, 32), 5, 1, 1)}
    np.testing.assert_array_equal(
        pp.guess_probe(Y.reshape(10, 12, 32, 32), positions.reshape(10, 12, 2), **near),
        pp.guess_probe(Y, positions, **near),
    )


def test_a_saturation_beyond_the_range_of_the_counts():
    """NumPy 2.0 to 2.2.0 crash when a broadcast array is compared with such an integer."""
    camera, y = pp.Detector(saturation=65535), np.broadcast_to(np.uint8(3), Y.shape)
    assert pp.pdmm(OP, y, X, 0, detector=camera).cost[0] == pp.pdmm(OP, y, X, 0).cost[0]
    assert pp.simulate_counts(OP, X, rng=0, detector=camera).max() < 65535


@pytest.mark.slow
@pytest.mark.parametrize("solver", [pp.pdmm, pp.blind_pdmm, pp.wirtinger_flow])
def test_counts_in_a_file_are_never_held_whole(tmp_path, solver):
    rng = np.random.default_rng(0)
    Op = pp.Ptychography(
        rng.normal(size=(64, 64)), rng.integers(0, 16, (1500, 2)), dtype="complex64"
    )
    start = np.ones(Op.dims)
    y = pp.simulate_counts(Op, start, rng=0).astype(float)
    expected = solver(Op, y, start, niter=1, background=0.1)
    with h5py.File(tmp_path / "counts.h5", "w") as file, pp.limit_threads(1):
        stored = file.create_dataset("y", data=y)
        tracemalloc.start()
        result = solver(Op, stored, start, niter=1, background=0.1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    np.testing.assert_allclose(result.cost, expected.cost, rtol=1e-4)
    assert peak < y.nbytes / 2 or solver is pp.wirtinger_flow  # That keeps whole fields.
