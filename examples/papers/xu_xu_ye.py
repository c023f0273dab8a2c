"""Xu, Xu and Ye, "A Derandomized Algorithm for RP-ADMM with Symmetric Gauss-Seidel Method".

Their S-ADMM is sgs-admm, G-ADMM is gbs-admm and RP-ADMM is rp-admm, with β = 4 and α = 0.2. The
draws are the random orders. The paper gives curves and words, and no numbers.
"""

import cvxpy as cp
import numpy as np
from reporting import EXACTLY, begin, row, section, spread

import cvxadmm

args = begin(__doc__, draws=20)


def three_cures(problem, count):
    """Each method's residual and objective at each of 500 iterations; a row for each draw."""

    def run(method, **own):
        options = {"blocks": count, "rho": 4, "max_iter": 500, "warm_start": True, **EXACTLY, **own}
        steps = cvxadmm.iterate(problem, method, **options)
        return np.array([(step.primal_residual, step.objective) for step in steps]).T

    orders = [run("rp-admm", seed=seed) for seed in range(args.draws)]
    return run("sgs-admm"), run("gbs-admm", alpha=0.2), orders


def rises(residuals):
    return int((np.diff(residuals) > 0).sum())


section("§3.1 and Figure 1: the counterexample, from x = (1, 1, 1)")
A, x = np.array([[1, 1, 1], [1, 1, 2], [1, 2, 2]]), cp.Variable(3, value=np.ones(3))
three = cp.Problem(cp.Minimize(0), [A @ x == 0])


def radius(method, **own):
    return cvxadmm.spectral_radius(three, method, blocks=3, rho=4, **own)


direct, mean = radius("direct-admm"), radius("rp-admm")
swept, below, above = (radius("sgs-admm", step=step) for step in (1, 1.9, 2.01))
row("direct ADMM diverges", "radius over 1", f"{direct:.6f}", direct > 1)
row("S-ADMM converges for ω < 2β", "radius under 1", f"{below:.6f} at ω = 1.9β", below < 1)
row("and beyond that", "", f"{above:.6f} at ω = 2.01β")
radii = f"{swept:.4f} and {mean:.4f}"
row("S-ADMM does as well as RP-ADMM", "like rates", radii, abs(swept - mean) < 0.01)
symmetric, corrected, shuffled = three_cures(three, 3)
counts = rises(symmetric[0]), rises(corrected[0])
found = f"‖r‖ rises {counts[0]} and {counts[1]} times"
row("S-ADMM oscillates more than G-ADMM", "more", found, counts[0] > counts[1])
row("last ‖r‖, S-ADMM and G-ADMM", "", f"{symmetric[0, -1]:.1e} and {corrected[0, -1]:.1e}")
row("last ‖r‖, RP-ADMM", "", spread([run[0, -1] for run in shuffled], ".1e"))

section("§3.2 and Figures 2 and 3: ten blocks, from zero, with b all ones")
xs = {i: cp.Variable(2) for i in range(1, 11)}
cost = sum(cp.quad_form(x, np.array([[5 + i, 1], [1, 5 + i]])) + cp.norm1(x) for i, x in xs.items())
rows = sum((np.arange(1, 21).reshape(10, 2) + i) @ x for i, x in xs.items())
ten = cp.Problem(cp.Minimize(cost), [rows == 1])
symmetric, corrected, shuffled = three_cures(ten, 10)
optimum = ten.solve(solver="OSQP", eps_abs=1e-12, eps_rel=1e-12)

count = rises(symmetric[0])
row("S-ADMM's residual falls steadily", "always", f"rises {count} times in 500", count == 0)
early, late = corrected[0, 250:300].max(), corrected[0, 450:].max()
found = f"{early:.2g}, then {late:.2g} at 500"
row("G-ADMM's residual stops falling", "after 300", found, late > early / 2)
counts = [rises(run[0]) for run in shuffled]
row("RP-ADMM's residual oscillates", "yes", f"rises {spread(counts)} times", min(counts) > 100)
lost = sum(run.shape[1] < 500 or run[0, -1] > run[0, :10].max() for run in shuffled)
row("RP-ADMM sometimes overflows", "some runs", f"{lost} of {args.draws} grow", lost > 0)
ends = [run[1, -1] for run in shuffled]
slowest = symmetric[1, -1] > max(corrected[1, -1], np.median(ends))
row("S-ADMM's objective falls slowest", "slowest of the three", f"{symmetric[1, -1]:.3g}", slowest)
row("  G-ADMM's", "", f"{corrected[1, -1]:.3g}")
row("  RP-ADMM's", "", spread(ends))
row("  the optimum, by OSQP", "", f"{optimum:.7f}")
