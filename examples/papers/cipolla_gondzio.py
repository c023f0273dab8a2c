"""Cipolla and Gondzio, "Random multi-block ADMM: an ALM based view for the QP case".

Both problems are: minimise ½xᵀHx + gᵀx subject to Ax = b. Problem 1 has a Gaussian kernel for H,
under Σx = 1. Problem 2 is the three-block counterexample with H = 0.05·I. The draws are of g, b and
the orders. The kernel's width, the penalties and the forcing R are ours, so it is the shape of
each figure that is compared, not its numbers.
"""

import itertools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from reporting import EXACTLY, begin, row, section, spread
from scipy.spatial.distance import cdist

import cvxadmm
from cvxadmm import Block, BlockProblem, prox
from cvxadmm.support.canvas import METHOD_COLOURS

DATA = "a folder with heart_scale, as LIBSVM's text or as an .npz file with X; else random points"
args = begin(__doc__, draws=15, data={"type": Path, "help": DATA})
plt.style.use("cvxadmm.slides")
#: The exact method's rate in Figure 2, and in Figures 3 and 5; and R, which is above the latter.
FAST, SLOW, FORCING, STEPS = 0.05, 0.5, 0.6, 32
NAMES = ("Problem 1", "Problem 2")


def read_points(folder):
    if (folder / "heart_scale.npz").exists():
        return np.load(folder / "heart_scale.npz")["X"]
    if not (folder / "heart_scale").exists():
        raise SystemExit(f"{folder} has neither heart_scale nor heart_scale.npz.")
    lines = (folder / "heart_scale").read_text().splitlines()
    rows = [dict(pair.split(":") for pair in line.split()[1:]) for line in lines]
    return np.array([[float(row.get(str(k), 0)) for k in range(1, 14)] for row in rows])


if args.data:
    points, source = read_points(args.data), "heart_scale"
else:
    points = np.random.default_rng(0).uniform(-1, 1, (30 if args.quick else 270, 13))
    source = "random points"
print(f"Problem 1 has the kernel exp(-|u - v|^2 / 2) of {source}, {len(points)} by 13.")
KERNEL = np.exp(-cdist(points, points, "sqeuclidean") / 2)


def program(name, seed):
    """The problem, and λ: an exact step with the penalty β has the rate 1/(1 + βλ)."""
    rng = np.random.default_rng(seed)
    H, A, b = KERNEL, np.ones((1, len(KERNEL))), np.ones(1)
    if name == "Problem 2":
        H, A, b = 0.05 * np.eye(3), np.array([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]]), rng.random(3)
    problem = BlockProblem([Block(prox.Linear(rng.random(len(H))), A)], b, H)
    return problem, np.linalg.eigvalsh(A @ np.linalg.solve(H, A.T))[0]


def histories(name, rate, steps, **inner):
    """The residuals and the inner iterations of each multiplier step, with a row for each draw."""
    found = []
    for seed in range(args.draws):
        problem, least = program(name, seed)
        options = {"blocks": problem.blocks[0].size, "max_iter": steps, "seed": seed, **EXACTLY}
        history = problem.solve("alm", rho=(1 / rate - 1) / least, **options, **inner).history
        counts = np.diff(history["inner_iterations"], prepend=0)
        found.append([history["primal_residual"], history["dual_residual"], counts])
    return np.array(found).transpose(1, 0, 2)


def draw_residuals(ax, name, primal, dual, rate, symbol):
    """Are the residuals under C·rateᵏ, for a C that is fixed by the first half of the steps?"""
    k = np.arange(1, primal.shape[1] + 1)
    ratios = np.maximum(primal, dual) / rate**k
    constants = ratios[:, : k.size // 2].max(axis=1)
    ax.semilogy(k, primal.mean(axis=0), color=METHOD_COLOURS["alm"], label="‖Ax − b‖")
    ax.semilogy(k, dual.mean(axis=0), "--", color=METHOD_COLOURS["alm"], label="‖Hx + g + Aᵀy‖")
    ax.semilogy(k, 2 * constants.mean() * rate**k, ":", color="#999999", label=f"C·{symbol}ᵏ")
    ax.set(title=name + f", on {source}" * (name == NAMES[0]), ylabel=f"mean of {args.draws} draws")
    ax.legend(loc="upper right")
    growth = ratios[:, k.size // 2 :].max(axis=1) / constants
    return f"late C / early C: {spread(growth, '.2f')}", growth.max() < 2


section(f"Figure 2: exact steps, at the β whose spectral radius is {FAST}")
figure, panels = plt.subplots(1, 2, figsize=(11, 4.4))
for ax, name in zip(panels, NAMES, strict=True):
    primal, dual, _ = histories(name, FAST, 7, inner="exact")
    judged = draw_residuals(ax, name, primal, dual, FAST, FAST)
    row(f"{name}: residuals under C·radiusᵏ", "one C serves", *judged)
    found = f"at most {dual.max():.0e}"
    row(f"{name}: dual residual", "rounding", found, dual.max() < 1e-9)
    ax.set_xlabel("multiplier step k")
figure.suptitle("With exact steps, alm converges at its spectral radius")
figure.savefig("cipolla_gondzio_2.png")

INNER = {3: ("cg", "CG steps"), 5: ("shuffled-sor", "shuffled sweeps")}
for number, (inner, work) in INNER.items():
    section(
        f"Figure {number}: {work} to the tolerance Rᵏ, for R = {FORCING} and a radius of {SLOW}"
    )
    figure, panels = plt.subplots(2, 2, figsize=(11, 6.6), sharex=True)
    for (top, bottom), name in zip(panels.T, NAMES, strict=True):
        primal, dual, counts = histories(name, SLOW, STEPS, inner=inner, forcing=FORCING)
        judged = draw_residuals(top, name, primal, dual, FORCING, "R")
        row(f"{name}, {work}: under C·Rᵏ", "one C serves", *judged)
        # A count that grew with the digits asked for would be 1.7 times as large at the end.
        middle, last = counts[:, STEPS // 4 : -STEPS // 4], counts[:, -STEPS // 4 :]
        found = f"mean {middle.mean():.1f}, then {last.mean():.1f}; most {counts.max():.0f}"
        bounded = last.mean() <= 1.25 * middle.mean()
        row(f"{name}, {work}: count", "does not grow", found, bounded)
        k, shade = (
            np.arange(1, STEPS + 1),
            {"color": METHOD_COLOURS["alm"], "step": "mid", "alpha": 0.25},
        )
        bottom.fill_between(k, counts.min(axis=0), counts.max(axis=0), **shade, label="all draws")
        bottom.step(
            k, np.median(counts, axis=0), where="mid", c=METHOD_COLOURS["alm"], label="median"
        )
        bottom.set(xlabel="multiplier step k", ylabel=work, ylim=(0, 1.3 * counts.max()))
        bottom.legend(loc="upper right", ncols=2)
    figure.suptitle(f"Each step of textbook alm needs a bounded number of {work}")
    figure.savefig(f"cipolla_gondzio_{number}.png")

size = 4 if args.quick else 7
section(f"Figure 4: one Gauss-Seidel sweep on B = RᵀR + I, {size}×{size}, in every order")
orders, radii, apart = np.array(list(itertools.permutations(range(size)))), [], []
for seed in range(args.draws):
    R = np.random.default_rng(seed).random((size, size))
    B = R.T @ R + np.eye(size)
    permuted = B[orders[:, :, None], orders[:, None, :]]
    sweeps = np.linalg.solve(np.tril(permuted), -np.triu(permuted, 1))
    radii.append(abs(np.linalg.eigvals(sweeps)).max(axis=1))
    free = BlockProblem([Block(None, np.zeros((0, 1))) for _ in B], np.zeros(0), B)
    worst = [[k] for k in orders[radii[-1].argmax()]]
    apart.append(abs(cvxadmm.spectral_radius(free, "direct-admm", blocks=worst) - radii[-1].max()))
widths = np.ptp(radii, axis=1)
row("the radius depends on the order", "yes", f"by {spread(widths, '.2f')}", widths.min() > 0.01)
row("direct-admm has the worst order's radius", "", f"to {max(apart):.0e}", max(apart) < 1e-9)
figure, ax = plt.subplots(figsize=(8, 4.4))
ax.boxplot(np.transpose(radii), whis=(0, 100), medianprops={"color": "black"})
ax.set(xlabel="random matrix", ylabel=f"spectral radius, over {len(orders):,} orders")
figure.suptitle("The rate of a sweep depends on its order")
figure.savefig("cipolla_gondzio_4.png")

section("Figures 6 and 7: Problem 2 at β = 1, with a fixed count of sweeps")
problem, _ = program("Problem 2", 0)
for inner, kind in (("sor", "in order"), ("shuffled-sor", "shuffled")):
    for count in (1, 10):
        options = {"inner": inner, "sweeps": count, "blocks": 3, "rho": 1, "max_iter": 50}
        runs = [problem.solve("alm", seed=s, **options, **EXACTLY) for s in range(args.draws)]
        errors = [
            np.maximum(r.history["primal_residual"], r.history["dual_residual"]) for r in runs
        ]
        gains = [error[-10:].max() / error[:10].max() for error in errors]
        diverges = (inner, count) == ("sor", 1)
        claim = f"{count} {kind}: residual, last / first"
        published = "diverges" if diverges else "converges"
        row(claim, published, spread(gains, ".1e"), (np.median(gains) > 1) == diverges)
