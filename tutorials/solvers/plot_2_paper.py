r"""
The paper in plain NumPy
========================

Where are the paper's algorithms, and does this package really run them?

Here they are, for a matrix A and the penalty :math:`\lambda \|x\|_1`. Numbers in brackets are the
equations of :doc:`the paper </citing>`. Without a penalty this is its algorithm 1, and with one its
algorithm 2. :doc:`/method` explains the three marked places where it departs from the printed text.
"""

import matplotlib.pyplot as plt
import numpy as np

import pylops_pdmm as pp


def paper(A, y, b, x, niter, weight=0.0):
    """The iterates of PDMM from ``x``, for ``y ~ Poisson(abs(A @ x)**2 + b)``."""
    inverse_gram = np.linalg.inv(A.conj().T @ A)
    pseudo_inverse = inverse_gram @ A.conj().T
    e = np.linalg.eigvalsh(inverse_gram).max()

    def cost(x):
        """(7), or with a penalty (45)."""
        mean = abs(A @ x) ** 2 + b
        return np.sum(mean - y * np.log(mean)) + weight * np.sum(abs(x))

    def best_x(d, z, w):
        """(35) and (53): where the majoriser is least, for given dual variables."""
        return pseudo_inverse @ (d * z) - weight / 2 * inverse_gram @ w

    def next_z(d, z, w):
        """(44) and (61): the positive root of a quadratic, for each measurement."""
        h = abs(d) ** 2
        c = 2 * (d.conj() * (A @ best_x(d, z, w))).real - 2 * h * z
        q = b + c - h
        root = (np.sqrt(q**2 + 8 * h * y) - q) / (4 * h)
        return np.where(y > 0, root, 0)  # Departure: a count of zero has no logarithm.

    def next_w(d, z, w):
        """(66): a step along x, projected on ``abs(w) <= 1``."""
        w = w + 2 / (weight * e) * best_x(d, z, w)
        return w / np.maximum(abs(w), 1)

    iterates, w = [], np.zeros_like(x)
    for _ in range(niter):
        # The outer loop takes the majoriser that touches the cost at x.
        d = A @ x
        z = y / (abs(d) ** 2 + b)  # (12). Departure: z starts afresh.
        # The inner loop seeks that majoriser's dual variables.
        for _ in range(500):
            z = next_z(d, z, w)
            if weight:
                w = next_w(d, z, w)
            if cost(best_x(d, z, w)) < cost(x):  # Departure: it ends once the cost has fallen.
                break
        x = best_x(d, z, w)
        iterates.append(x)
    return np.array(iterates)


# %%
# ``accelerate=False`` gives the same iterates, although it never forms a matrix of its own.
Op, y, truth, b = pp.datasets.random_matrix(1000, 50, photons=3)
start = pp.spectral_init(Op, y, b)
theirs, ours = paper(Op.A, y, b, start, 25), []
pp.pdmm(Op, y, start, 25, background=b, accelerate=False, callback=lambda x: ours.append(x.copy()))
differences = np.linalg.norm(ours - theirs, axis=1) / np.linalg.norm(theirs, axis=1)
print(f"The iterates differ by at most {differences.max():.0e}")

# %%
# The class gives the dual variable, as ``z``. At the answer it is each count over its mean.
solver = pp.PDMM(Op)
result = solver.solve(y, start, background=b, accelerate=False)
print(f"z is y / m: {np.allclose(solver.z, y / (abs(Op @ result.x) ** 2 + b))}")

fig, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
for name, iterates, style in (("The function above", theirs, "o"), ("pdmm", ours, "-")):
    ax.semilogy(range(1, 26), [pp.nrmse(x, result.x) for x in iterates], style, label=name)
ax.set(xlabel="outer iteration", ylabel="distance from the optimum")
ax.legend()
plt.show()
# sphinx_gallery_start_ignore
assert differences.max() < 1e-8
# sphinx_gallery_end_ignore
