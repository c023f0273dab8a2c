"""Six ways to solve a linear program (after Ji and Qin).

Lesson: all six reach the same optimum, quickly at first and then slowly. At this penalty the dual
form takes about half the iterations of the primal. Few rows are harder, a very sparse solution is
much easier, and a longer multiplier step helps. A barrier gains nothing at two digits, and sets
the pace if it shrinks slowly. More blocks cost few extra iterations.
"""

import warnings
from functools import cache

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

from cvxadmm.support.canvas import METHOD_COLOURS

plt.style.use("cvxadmm.slides")
warnings.filterwarnings("ignore", "Solution may be inaccurate")
print(__doc__)
LIMIT, SEEDS = 2000, range(3)


def program(seed, rows=60, nonzeros=120):
    """Minimise cᵀx subject to Ax = b and x ≥ 0, where b is made from some of the 120 columns."""
    rng, x = np.random.default_rng(seed), cp.Variable(120, nonneg=True)
    A = rng.standard_normal((rows, 120)) / 120**0.5
    b = A[:, :nonzeros] @ rng.random(nonzeros)
    c = A.T @ rng.standard_normal(rows) + rng.random(120)
    return cp.Problem(cp.Minimize(c @ x), [A @ x == b])


def run(problem, method, **options):
    problem.solve(method=method, textbook=True, warm_start=False, rho=1, max_iter=LIMIT, **options)
    return problem.solver_stats.extra_stats


@cache
def iterations(form, method="admm", rows=60, nonzeros=120, **options):
    """Each LP's count to a tolerance of 1e-2. A run that reaches the limit counts as the limit."""
    problems = [program(seed, rows, nonzeros) for seed in SEEDS]
    return [run(p, method, form=form, eps_rel=1e-2, **options).iterations for p in problems]


figure, panels = plt.subplots(1, 2, figsize=(12, 4.6), sharex=True, sharey=True)
figure.suptitle("All six are quick at first, then slow; the dual form needs fewer iterations")
WAYS = {"admm": {}, "barrier-admm": {}, "rp-admm": {"blocks": 4}}
problem = program(0)
print(f"{'textbook runs':22}{'blocks':>6}  {'status':12}{'iterations':>10}{'objective':>12}")
for ax, form in zip(panels, ("primal", "dual"), strict=True):
    for method, own in WAYS.items():
        result = run(problem, method, form=form, eps_rel=1e-3, **own)
        history, count = result.history, result.plan.block_count
        ending = f"{result.status:12}{result.iterations:10}{result.value:12.4f}"
        print(f"{form:8}{method:14}{count:6}  {ending}")
        residual = np.maximum(history["primal_residual"], history["dual_residual"])
        style = {
            "color": METHOD_COLOURS[method],
            "linewidth": 1.4,
            "label": f"{method}, {count} blocks",
        }
        ax.semilogy(
            history["iteration"], residual, "--" if method == "barrier-admm" else "-", **style
        )
    ax.set(title=f"The {form} form of one 60×120 LP", xlabel="textbook iteration, ρ = 1")
    ax.legend()
panels[0].set_ylabel("larger residual")
print(f"{'Clarabel':52}{problem.solve(solver='CLARABEL'):12.4f}")
figure.savefig("linear_programs.png")

EFFECTS = {
    ("data", "Few rows are harder, and a very sparse solution is easier"): [
        ("rows, for 120 columns", "rows", [20, 60, 100], "admm"),
        ("columns that make up b", "nonzeros", [6, 12, 30, 120], "admm"),
    ],
    ("steps", "A longer multiplier step helps, and a slow barrier sets the pace"): [
        ("multiplier's step tau", "step", [0.5, 1.0, 1.6], "admm"),
        ("factor on mu", "mu_factor", [0.5, 0.9, 0.98], "barrier-admm"),
    ],
    ("blocks", "More blocks cost few extra iterations"): [
        ("blocks of columns or rows", "blocks", [1, 4, 8], "rp-admm"),
    ],
}
print(f"\nIterations to 1e-2, the median of {len(SEEDS)} LPs:")
for (file, title), effects in EFFECTS.items():
    figure = plt.figure(figsize=(3 + 4.5 * len(effects), 4.6))
    figure.suptitle(title)
    panels = figure.subplots(1, len(effects), squeeze=False)[0]
    for ax, (meaning, name, values, method) in zip(panels, effects, strict=True):
        print(f"\n{meaning:26}" + "".join(f"{value:7}" for value in values))
        for form, shift, alpha in (("primal", -0.2, 0.9), ("dual", 0.2, 0.4)):
            counts = np.array([iterations(form, method, **{name: value}) for value in values])
            places, medians = np.arange(len(values)) + shift, np.median(counts, axis=1)
            print(f"  {f'{method}, {form}':24}" + "".join(f"{count:7.0f}" for count in medians))
            ax.bar(places, medians, 0.4, color=METHOD_COLOURS[method], alpha=alpha, label=form)
            ax.plot(places, counts, "ko", markersize=5, markeredgecolor="white")
        ax.set_xticks(range(len(values)), values)
        ax.set(title=f"Textbook {method}: {len(SEEDS)} LPs, and their median", xlabel=meaning)
        ax.set_ylabel(f"iterations to 1e-2, at most {LIMIT}")
        ax.grid(False)
        ax.margins(y=0.2)
        ax.legend(loc="upper left", ncols=2)
    figure.savefig(f"linear_programs_{file}.png")
