"""Split a signal into steps, spikes and noise: the README's model, and its picture."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxadmm

rng = np.random.default_rng(0)
signal = np.repeat([0.0, 2, -1, 1], 75) + 0.2 * rng.standard_normal(300)
signal[20::45] += 3

steps, spikes, noise = (cp.Variable(300, name=name) for name in ("steps", "spikes", "noise"))
cost = 4 * cp.tv(steps) + cp.norm1(spikes) + cp.sum_squares(noise)
prob = cp.Problem(cp.Minimize(cost), [steps + spikes + noise == signal])
prob.solve(method="sgs-admm")
print(cvxadmm.decompose(prob), prob.solver_stats.extra_stats.plan, sep="\n\n")

plt.style.use("cvxadmm.slides")
figure, panels = plt.subplots(1, 4, figsize=(10, 2.7), sharey=True)
parts = {"signal": signal, "= steps": steps.value, "+ spikes": spikes.value, "+ noise": noise.value}
for ax, (title, values) in zip(panels, parts.items(), strict=True):
    ax.plot(values, color="#333333" if values is signal else "C0", linewidth=1.2)
    ax.set(title=title, xticks=[])
figure.suptitle("Three blocks take one signal apart")
figure.savefig("steps_and_spikes.png")
