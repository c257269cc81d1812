r"""
How PDMM works
==============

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
