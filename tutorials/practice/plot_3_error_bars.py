"""
Error bars
==========

How far can I trust each element of the result?

The Cramer-Rao bound is the least mean squared error that an unbiased estimate can have. An
unregularised fit to enough photons attains it, so its square root serves as an error bar. Here the
right-hand end of a signal is lit ten times less than the left.
"""

import matplotlib.pyplot as plt
import numpy as np

import pylops_pdmm as pp

rng = np.random.default_rng(0)
t = np.linspace(0, 1, 60)
x = 4 + 2 * np.sin(9 * t)
masks = 1j ** rng.integers(0, 4, (24, 60)) * np.sqrt(0.1**t)
Op = pp.MaskedFFT(masks)
known = {"background": 0.1, "constraint": "real"}


def experiment():
    estimate = pp.pdmm(Op, pp.simulate_counts(Op, x, 0.1, rng), **known).x
    return pp.align_phase(estimate)


# %%
# In practice the truth is unknown, and the bound is taken at the estimate. To check it, repeat the
# experiment 200 times.
estimate = experiment()
sigma = np.sqrt(pp.cramer_rao(Op, estimate, **known))
spread = np.sqrt(np.mean([(experiment() - x) ** 2 for _ in range(200)], axis=0))

fig, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.plot(x, "k", label="truth")
left.errorbar(range(60), estimate, 2 * sigma, fmt=".", label="estimate, with two sigmas")
left.set(xlabel="element", ylabel="x", title="One experiment")
right.plot(spread, ".", label="RMS error of 200 experiments")
right.plot(sigma, label="the bound, from one")
right.set(xlabel="element", ylabel="error", title="The bound is attained")
left.legend()
right.legend()
plt.show()

# %%
# Under a penalty the bound does not apply: the result has less noise, and a bias at its edges.
# :func:`~pylops_pdmm.bootstrap` finds both, by solving simulated counts with your own call.
picture = pp.datasets.camera(64)
Op = 6 * pp.MaskedFFT(1j ** rng.integers(0, 4, (8, 64, 64)))
known = {"background": 0.1, "constraint": "nonnegative"}
result = pp.pdmm(Op, pp.simulate_counts(Op, picture, 0.1, rng), reg=pp.TV("auto"), **known)


def solve(y):
    return pp.pdmm(Op, y, result.x, reg=pp.TV(result.weight), **known)


bars = pp.bootstrap(result, solve, rng=0)
low, high = bars.interval(0.9)
print(f"The 90 % intervals hold {np.mean((low <= picture) & (picture <= high)):.0%} of the pixels")

errors = [solve(pp.simulate_counts(Op, picture, 0.1, rng)).x - picture for _ in range(32)]
maps = {
    "The error, from one experiment": bars.error,
    "The true error, over 32": np.sqrt(np.mean(np.square(errors), axis=0)),
}
fig, (first, *others) = plt.subplots(1, 3, figsize=(12, 3.9), layout="constrained")
first.imshow(result.x, cmap="gray")
first.set(title="The estimate", xlabel="column", ylabel="row")
for ax, (title, values) in zip(others, maps.items(), strict=True):
    shown = ax.imshow(values, cmap="magma", vmin=0, vmax=0.08)
    ax.set(title=title, xlabel="column")
fig.colorbar(shown, ax=others, label="RMS error")
plt.show()
# sphinx_gallery_start_ignore
assert (
    0.8 < np.mean(spread / sigma) < 1.2 and np.mean(abs(result.x - picture) < high - result.x) > 0.8
)
# sphinx_gallery_end_ignore
