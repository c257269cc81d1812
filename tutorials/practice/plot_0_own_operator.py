"""
Your own operator
=================

How do I use an operator that I composed from PyLops parts?

Pass it. The solver probes it, checks its adjoint, and works out how to solve with the Gram matrix
:math:`G = A^H A`. This example is near-field holography: an image propagated to several distances.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops

import pylops_pdmm as pp

n = 32
picture = pp.datasets.camera(n)
x = 20 * (0.5 + picture) * np.exp(1j * picture)
F = pylops.signalprocessing.FFT2D((n, n), dtype="complex128")
frequency = np.fft.fftfreq(n)[:, None] ** 2 + np.fft.fftfreq(n) ** 2


def fourier_filter(response):
    return F.H @ pylops.Diagonal(response, dtype="complex128") @ F


distances = [2, 7, 20, 45, 90, 170]
lensless = pylops.VStack([fourier_filter(np.exp(-1j * np.pi * z * frequency)) for z in distances])

# %%
# Propagation loses no light, so G is diagonal, and the solve is a division. The solver also finds
# that these blocks are Fourier filters, and runs them as :class:`~pylops_pdmm.Fresnel`. Behind a
# lens that dims fine detail, G is not diagonal. A matrix may then be factorised. An operator that
# can only be applied gets a preconditioner that is estimated from a few passes.
blurred = lensless @ fourier_filter(np.exp(-3 * frequency))
matrix = np.stack([blurred @ column for column in np.eye(n * n, dtype=complex)], axis=1)
operators = {"Lensless": lensless, "With a lens, as a matrix": matrix, "With a lens": blurred}

fig, axes = plt.subplots(1, 4, figsize=(15, 3.4), layout="constrained")
pp.plotting.magnitude(x, axes[0], vmin=10, vmax=30).set_title("Truth")
for ax, (name, Op) in zip(axes[1:], operators.items(), strict=True):
    y = pp.simulate_counts(Op, x, rng=0)
    result = pp.pdmm(Op, y)
    pp.plotting.magnitude(result.x.reshape(n, n), ax, vmin=10, vmax=30)
    ax.set_title(f'{name}\ngram="{result.gram}", NRMSE {100 * pp.nrmse(result.x, x):.1f} %')
    # sphinx_gallery_start_ignore
    assert pp.nrmse(result.x, x) < 0.1
    # sphinx_gallery_end_ignore
plt.show()

# %%
# A faulty operator is refused before it can give a wrong answer.
faulty = pylops.FunctionOperator(
    lambda v: matrix @ v, lambda u: matrix.T @ u, *matrix.shape, dtype="complex128"
)
try:
    pp.pdmm(faulty, y)
except ValueError as error:
    print(error)
