r"""
How PDMM works, and how it compares
===================================

What does the solver do in an iteration?

It replaces the cost by a simpler function that lies above it and touches it at the present iterate,
and moves to a lower point of that *majoriser*. The cost then cannot rise. For one measurement with
field :math:`v`, the cost is :math:`v^2 - y \log(v^2 + b)`. PDMM replaces the :math:`v^2` inside the
logarithm by its tangent. That reaches further towards the minimum than the parabola of classical
MM, and still exists when :math:`b = 0`.
"""

import matplotlib.pyplot as plt
import numpy as np

import pylops_pdmm as pp

count, b, d = 9, 0.1, 1.5
v = np.linspace(0.75, 5, 300)
touch, slope = d**2 - count * np.log(d**2 + b), 2 * d * (1 - count / (d**2 + b))
s = (b + np.sqrt(b**2 + b * d**2)) / d
curvature = 2 + 2 * count * (s**2 - b) / (s**2 + b) ** 2
curves = {
    "cost": v**2 - count * np.log(v**2 + b),
    "PDMM's majoriser": v**2 - count * np.log(2 * d * v - d**2 + b),
    "quadratic majoriser": touch + slope * (v - d) + curvature / 2 * (v - d) ** 2,
}

# %%
# The majoriser has no closed-form minimum, so the paper has two loops. The inner one works on a
# dual variable :math:`z`, one value a measurement, and the outer one moves x. Solving the inner
# problem well spends many passes through the operator. It is far cheaper to stop as soon as the
# cost has fallen.
#
# The default goes further. For :math:`z = y/m` the step is the gradient in the metric
# :math:`A^H A`, and it extrapolates such steps, keeping one only if the cost falls.
Op, y, x, b = pp.datasets.random_matrix(2000, 100, photons=3)
start = pp.spectral_init(Op, y, b)
forms = {
    "double loop, inner_tol=1e-3": {"accelerate": False, "inner_tol": 1e-3},
    "double loop, adaptive": {"accelerate": False},
    "accelerated": {},
}
histories = {}
for name, options in forms.items():
    solver = pp.PDMM(Op)
    iterate = solver.setup(y, start, background=b, **options)
    passes = [solver.passes]
    solver.callback = lambda _, solver=solver, passes=passes: passes.append(solver.passes)
    solver.run(iterate)
    histories[name] = passes, solver.cost

# %%
# All three end at the same point.
fig, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for name, curve in curves.items():
    left.plot(v, curve, label=name)
left.plot(d, touch, "ko", label="present iterate")
left.set(xlabel="field v", ylabel="cost", ylim=(-12, 8), title="One measurement of 9 photons")
lowest = min(cost[-1] for _, cost in histories.values())
for name, (passes, cost) in histories.items():
    right.semilogy(passes[:-1], cost[:-1] - lowest, ".-", label=name)
right.set(xlabel="passes", ylabel="cost above the lowest", title="A 2000 x 100 matrix")
left.legend()
right.legend()
plt.show()

# %%
# The other solvers
# -----------------
# All of them take the same arguments and report the same cost. The matrix above is the paper's: its
# entries are uniform in (0, 1), and their common mean makes it badly conditioned.
solvers = [pp.pdmm, pp.quadratic_mm, pp.admm, pp.wirtinger_flow, pp.gerchberg_saxton]
results = {solve.__name__: solve(Op, y, start, 150, background=b) for solve in solvers}
for name, result in results.items():
    print(f"{name:17s} cost {result.cost[-1]:9.3f} after {result.passes:4d} passes")

# %%
# Gerchberg-Saxton stops short, because it fits magnitudes by least squares and not the Poisson
# cost. So does classical Wirtinger flow, with intensities. That costs accuracy: least squares on
# intensities trusts the large counts too much, and square roots mislead at a few photons.
doses = [0.3, 1, 3, 10, 30]
fits = {
    "Poisson (pdmm)": pp.pdmm,
    "Gaussian, on intensities": lambda *a, **k: pp.wirtinger_flow(*a, likelihood="gaussian", **k),
    "Gaussian, on magnitudes": pp.gerchberg_saxton,
}
errors = {name: np.zeros((len(doses), 5)) for name in fits}
for (i, seed), _ in np.ndenumerate(np.zeros((len(doses), 5))):
    Op, y, x, b = pp.datasets.random_matrix(
        2000, 40, entries="gaussian", photons=doses[i], rng=seed
    )
    for name, solve in fits.items():
        errors[name][i, seed] = pp.nrmse(solve(Op, y, background=b).x, x)

fig, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
pp.plotting.convergence(results, left).set_title("Convergence from the same start")
for name, error in errors.items():
    right.semilogx(
        doses, error.mean(axis=1) / errors["Poisson (pdmm)"].mean(axis=1), "o-", label=name
    )
right.set(xlabel="photons a measurement", ylabel="error over that of pdmm", title="The likelihood")
right.legend()
plt.show()
# sphinx_gallery_start_ignore
assert all(cost[-1] - lowest < 0.1 for _, cost in histories.values())
assert all(error.mean() >= errors["Poisson (pdmm)"].mean() for error in errors.values())
# sphinx_gallery_end_ignore
