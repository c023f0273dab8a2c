"""Ji and Qin, "ADMM for Linear Programming".

Their random programs, start, β = 1 and stopping rule: the relative residual of the constraints is
under 1e-3. That rule looks at neither the dual residual nor the gap, so beside each count is the
objective's error where it stops. A multiplier that starts at s is the same as the cost −⟨s, r⟩ with
one that starts at zero, which is how their start is written here. The counts depend on the size, so
their tables are judged only with --full.
"""

from functools import partial

import cvxpy as cp
import numpy as np
from reporting import EXACTLY, begin, row, section, spread
from scipy.optimize import linprog

import cvxadmm

args = begin(
    __doc__,
    draws=5,
    full={"action": "store_true", "help": "the tables alone, at their size: minutes for each draw"},
)
TOLERANCE, LIMIT = 1e-3, 300 if args.quick else 1000
#: HiGHS is asked for the optimum up to this many entries of A. Beyond that it takes too long.
LARGEST_SOLVED = 1e6
norm = np.linalg.norm


@cvxadmm.register_method
class SlackLast(cvxadmm.Method):
    """§1.6: the blocks of y in a random order, then the slack."""

    name = "rp-slack-last"

    def step(self):
        self.update(*self.random.permutation(self.blocks[:-1]), self.blocks[-1])
        self.ascend()


class Program:
    """Minimise cᵀx subject to Ax = b and x ≥ 0, with b and c made so that it has a solution."""

    def __init__(self, m, n, seed, density=1.0):
        rng, self.seed = np.random.default_rng(seed), seed
        x, y, s = (rng.standard_normal(k) * (rng.permutation(k) < density * k) for k in (n, m, n))
        self.A = A = rng.standard_normal((m, n))
        self.b, self.c = A @ abs(x), A.T @ y + abs(s)
        self.optimum = self.c @ abs(x) if m >= n else np.nan  # then x is the one feasible point
        if m < n and A.size <= LARGEST_SOLVED:
            self.optimum = linprog(self.c, A_eq=A, b_eq=self.b).fun

    def stop(self, problem, method, measure, **options):
        """The iterations until their rule stops a run, and then the objective and its error."""
        options |= {"rho": 1, "max_iter": LIMIT, "seed": self.seed, "warm_start": True, **EXACTLY}
        for step in cvxadmm.iterate(problem, method, **options):
            residual, value = measure(step)
            if residual < TOLERANCE:
                break
        return step.iteration, value, abs(value / self.optimum - 1)

    def primal(self, method="admm", count=1, **options):
        """Rules (1) and (7), with x_1 and its copy x_2 ≥ 0 each in `count` blocks."""
        A, b, c = self.A, self.b, self.c
        x1 = cp.Variable(c.size, value=np.ones(c.size))
        x2 = cp.Variable(c.size, nonneg=True, value=np.ones(c.size))
        problem = cp.Problem(cp.Minimize(c @ x1 - cp.sum(x1 - x2)), [A @ x1 == b, x1 - x2 == 0])

        def measure(step):
            x1, x2 = step.x
            apart = (x1 - x2).reshape(count, -1).sum(axis=0)
            return (norm(A @ x1 - b) + norm(apart)) / (1 + norm(b)), c @ x1

        return self.stop(problem, method, measure, blocks=2 * count, **options)

    def dual(self, method="admm", count=1):
        """Rules (2) and (8), with y in `count` blocks."""
        A, b, c = self.A, self.b, self.c
        ys = [cp.Variable(b.size // count) for _ in range(count)]
        y, s = cp.hstack(ys), cp.Variable(c.size, nonneg=True, value=np.ones(c.size))
        rows = A.T @ y + s - c
        problem = cp.Problem(cp.Minimize(-b @ y - cp.sum(rows)), [rows == 0])

        def measure(step):
            return step.primal_residual / (1 + norm(c)), b @ np.concatenate(step.x[:count])

        return self.stop(problem, method, measure, blocks="variables")

    def preconditioned_dual(self):
        """Rule (2), from zero. x is the dual form's multiplier, so it moves by the residual."""
        x, path = cp.Variable(self.c.size, nonneg=True), [np.zeros(self.c.size)]
        problem = cp.Problem(cp.Minimize(self.c @ x), [self.A @ x == self.b])

        def measure(step):
            path.append(step.x[0])
            return norm(path[-1] - path[-2]) / (1 + norm(self.c)), self.c @ path[-1]

        return self.stop(problem, "admm", measure, form="dual", precondition=True)


def programs(m, n, **how):
    return [Program(m, n, seed, **how) for seed in range(args.draws)]


def report(claim, published, runs, holds=None):
    """Print the counts and the errors. `holds` judges the median count, which is returned."""
    counts, values, errors = np.transpose(runs)
    middle = np.median(counts)
    error = np.median(errors)
    ending = f"objective {np.median(values):.3g}" if np.isnan(error) else f"error {error:.0e}"
    row(claim, published, f"{spread(counts, '.0f')}, {ending}", holds and holds(middle))
    return middle


def is_near(theirs, ours):
    return theirs / 1.5 <= ours <= 1.5 * theirs


def two_blocks():
    side = 10 if args.quick else 2
    m, n = 600 // side, 1000 // side
    section(f"§2.1 and §2.2: two blocks, {m}×{n} for their 600×1000; iterations, at most {LIMIT}")
    wide, tall = programs(m, n), programs(800 // side, m)
    basic = report("primal", "", [p.primal() for p in wide])
    runs = [p.primal(step=1.5) for p in wide]
    report("primal, step 1.5", "fewer", runs, lambda count: count < basic)
    report(
        "primal, m > n", "far fewer", [p.primal() for p in tall], lambda count: count < basic / 2
    )
    basic = report("dual", "", [p.dual() for p in wide])
    report("dual, m > n", "fewer", [p.dual() for p in tall], lambda count: count < basic)
    runs = [p.preconditioned_dual() for p in tall]
    report("dual, m > n, preconditioned", "over 3000", runs, lambda count: count >= LIMIT)
    basic = report("primal, 60×80", "", [p.primal() for p in programs(60, 80)])
    runs = [p.primal() for p in programs(60, 80, density=0.2)]
    report("primal, 60×80, sparse", "far fewer", runs, lambda count: count < basic / 2)


if not args.full:
    two_blocks()

# Each has its form, its shape, and the mean iterations for N blocks in a random and a fixed order.
TABLES = {
    1: ("primal", 1000, 8000, {1: (None, 15), 2: (18, 18), 4: (26, 27), 8: (261, 274),
                               16: (247, 256), 32: (252, 254)}),
    2: ("dual", 8000, 4000, {2: (4, 4), 4: (18, 20), 8: (19, 21)}),
    3: ("dual", 4000, 4000, {1: (None, 5), 2: (42, 42), 4: (49, 49), 8: (52, 53), 16: (63, 57)}),
}  # fmt: skip
for number, (form, rows, columns, published) in TABLES.items():
    shrink = 1 if args.full else 50 if args.quick else 10
    m, n = rows // shrink, columns // shrink
    section(f"Table {number}: {form}, {m}×{n} for their {rows}×{columns}; at most {LIMIT}")
    drawn, shuffled = programs(m, n), "rp-admm" if form == "primal" else SlackLast.name
    for count, theirs in list(published.items())[: 2 if args.quick else None]:
        orders = zip(("random", "fixed"), (shuffled, "direct-admm"), theirs, strict=True)
        for order, method, mean in orders:
            if mean is not None:
                runs = [getattr(p, form)(method, count) for p in drawn]
                claim = f"Table {number}, N = {count}, {order} order"
                report(claim, mean, runs, partial(is_near, mean) if args.full else None)
