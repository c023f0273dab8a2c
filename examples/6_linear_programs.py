"""Six ways to solve a linear program (after Ji and Qin).

Lesson: all six reach the same optimum, quickly at first and then slowly. At this penalty the dual
form takes about half the iterations of the primal. Few rows are harder, a very sparse solution is
much easier, and a longer multiplier step helps. A barrier gains nothing at two digits, and sets
the pace if it shrinks slowly. More blocks cost few extra iterations.
"""

import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxadmm  # noqa: F401  (registers the methods)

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


def iterations(form, method="admm", rows=60, nonzeros=120, **options):
    """The median count to a tolerance of 1e-2. A run that reaches the limit counts as the limit."""
    problems = [program(seed, rows, nonzeros) for seed in SEEDS]
    return np.median(
        [run(p, method, form=form, eps_rel=1e-2, **options).iterations for p in problems]
    )


figure, panels = plt.subplots(2, 3, figsize=(14, 8))
figure.suptitle("Six ways to solve a linear program")
WAYS = {"classic": ("admm", {}), "barrier": ("barrier-admm", {})}
WAYS["4 blocks, random order"] = ("rp-admm", {"blocks": 4})

problem, ax = program(0), panels[0, 0]
print(f"{'':32}{'status':12}{'iterations':>10}{'objective':>12}")
for form, colour in (("primal", "C0"), ("dual", "C1")):
    for (way, (method, own)), dash in zip(WAYS.items(), ["-", "--", ":"], strict=True):
        result = run(problem, method, form=form, eps_rel=1e-3, **own)
        print(f"{f'{form}, {way}':32}{result.status:12}{result.iterations:10}{result.value:12.4f}")
        residual = np.maximum(result.history["primal_residual"], result.history["dual_residual"])
        ax.semilogy(
            result.history["iteration"],
            residual,
            colour + dash,
            linewidth=1.4,
            label=f"{form}, {way}",
        )
print(f"{'Clarabel':54}{problem.solve(solver='CLARABEL'):12.4f}")
ax.set(title="All six, on one 60×120 LP", xlabel="iteration", ylabel="larger residual")
ax.legend(fontsize=9.5)

EFFECTS = [
    ("Shape", "rows, for 120 columns", "rows", [20, 60, 100], "admm"),
    ("Sparsity", "columns that make up b", "nonzeros", [6, 12, 30, 120], "admm"),
    ("Step length", "multiplier's step tau", "step", [0.25, 0.5, 1.0, 1.6], "admm"),
    ("Barrier schedule", "factor on mu", "mu_factor", [0.5, 0.9, 0.95, 0.98], "barrier-admm"),
    ("Number of blocks", "blocks, in random order", "blocks", [1, 2, 4, 12], "rp-admm"),
]
print(f"\nIterations to 1e-2, the median of {len(SEEDS)} LPs:")
for ax, (title, meaning, name, values, method) in zip(panels.flat[1:], EFFECTS, strict=True):
    print(f"\n{meaning:26}" + "".join(f"{value:7}" for value in values))
    for form, shift in (("primal", -0.2), ("dual", 0.2)):
        counts = [iterations(form, method, **{name: value}) for value in values]
        print(f"  {form:24}" + "".join(f"{count:7.0f}" for count in counts))
        ax.bar_label(ax.bar(np.arange(len(values)) + shift, counts, 0.4, label=form), fontsize=9)
    ax.set_xticks(range(len(values)), values)
    ax.set(title=title, xlabel=meaning, ylabel="iterations")
    ax.grid(False)
    ax.margins(y=0.2)
    ax.legend(loc="upper left", ncols=2)
figure.savefig("linear_programs.png")
