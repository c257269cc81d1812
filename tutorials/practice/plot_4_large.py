"""
A large image
=============

How do I reconstruct a megapixel image, on one machine or on several?

Use single precision, and leave the counts in their own type. The solver reads them a block at a
time and holds only images, so more masks cost time but no memory. The counts may as well stay on
disk.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pylops_pdmm as pp

x = pp.datasets.camera(1024)
masks = np.random.default_rng(0).random((8, 1024, 1024)) < 0.5
Op = 8 * pp.MaskedFFT(masks, dtype="complex64")

with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
    path = Path(folder) / "counts.npy"
    np.save(path, pp.simulate_counts(Op, x, background=0.1, rng=0).astype(np.uint32))
    solver = pp.PDMM(Op)
    result = solver.solve(
        np.load(path, mmap_mode="r"), background=0.1, reg=pp.TV(10.0), constraint="real"
    )
    solver.memory_usage(show=True, unit="MB")
print(f"{result.passes} passes in {solver.telapsed:.1f} s")

# %%
# Over MPI, each rank owns some of the masks and their counts, and all end with the same image.
# This script does the same job. Run it with ``mpiexec -n 2 python -m mpi4py large_mpi.py``.
#
# .. literalinclude:: /../tutorials/practice/large_mpi.py
#    :start-at: import numpy

fig, (whole, detail) = plt.subplots(1, 2, figsize=(11, 4.7), layout="constrained")
pp.plotting.magnitude(result, whole, vmin=0, vmax=1)
whole.set_title(f"1024 x 1024, NRMSE {100 * pp.nrmse(result.x, x):.1f} %")
pp.plotting.magnitude(result, detail, vmin=0, vmax=1)
detail.set(title="Detail", xlim=(380, 680), ylim=(460, 160))
plt.show()
# sphinx_gallery_start_ignore
assert pp.nrmse(result.x, x) < 0.05
# sphinx_gallery_end_ignore
