"""Ways of writing a model that must not change its answer. Clarabel solves the plain spelling."""

from dataclasses import dataclass, field
from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import cvxadmm  # noqa: F401

SIZE, SEEDS = 5, range(24)
LOSSES = [
    cp.sum_squares,
    cp.norm1,
    cp.norm2,
    cp.norm_inf,
    lambda e: cp.sum(cp.huber(e)),
    lambda e: cp.sum(cp.logistic(e) + cp.logistic(-e)),
]
LIMITS = [
    lambda x, G: x >= -0.3,
    lambda x, G: cp.diff(x) >= 0,
    lambda x, G: cp.sum(x) == 1,
    lambda x, G: G @ x <= G.mean(axis=1) + 0.2,
    lambda x, G: cp.norm(x) <= 0.8,
    lambda x, G: cp.norm1(G @ (x - 0.2)) <= 1,
    lambda x, G: cp.sum(cp.exp(x)) <= 7,
]


@dataclass
class Spelling:
    """The model's x is units · (v − offset), for the variable v that the user declares."""

    offset: np.ndarray | float = 0.0
    units: np.ndarray | float = 1.0
    v: cp.Variable = field(default_factory=lambda: cp.Variable(SIZE))

    def problem(self, seed, cost=0, rules=()):
        """x = 0.2 is feasible, and the loss is coercive."""
        rng, x = np.random.default_rng(seed), cp.multiply(self.units, self.v - self.offset)
        A = np.eye(SIZE) if seed % 2 else rng.standard_normal((8, SIZE))
        loss = LOSSES[seed // 2 % len(LOSSES)](A @ x - 2 * rng.standard_normal(len(A)))
        G = rng.standard_normal((3, SIZE))
        self.limits = [LIMITS[k](x, G) for k in rng.choice(len(LIMITS), 2, replace=False)]
        return cp.Problem(cp.Minimize(loss + cost), [*self.limits, *rules])

    def check(self, problem, seed):
        problem.solve(method="sgs-admm")
        assert problem.status == "optimal"
        assert problem.value == pytest.approx(optimum(seed), rel=2e-4)
        assert problem.objective.value == pytest.approx(optimum(seed), rel=2e-4)
        assert max(np.max(limit.violation()) for limit in self.limits) < 1e-3


@cache
def optimum(seed):
    return Spelling().problem(seed).solve(solver="CLARABEL")


@pytest.mark.parametrize("seed", SEEDS)
def test_shifting_a_variable(seed):
    rng = np.random.default_rng([seed, 1])
    spelling = Spelling(offset=rng.choice([-1, 1]) * 10.0 ** rng.integers(3, 10))
    spelling.check(spelling.problem(seed), seed)


@pytest.mark.parametrize("seed", SEEDS)
def test_rescaling_a_variable(seed):
    spelling = Spelling(units=10.0 ** np.random.default_rng([seed, 2]).integers(-7, 8))
    spelling.check(spelling.problem(seed), seed)


@pytest.mark.parametrize("seed", SEEDS)
def test_adding_a_loose_limit(seed):
    spelling, far = Spelling(), (1e9, 1e20, 1e30)[seed % 3]
    v = spelling.v
    loose = [v <= far, v >= -far, cp.sum(v) <= far, cp.norm(v) <= far, cp.norm1(v) <= far]
    spelling.check(spelling.problem(seed, rules=[loose[seed % 5]]), seed)


@pytest.mark.parametrize("seed", SEEDS)
def test_adding_terms_that_cancel(seed):
    spelling, spare = Spelling(), cp.Variable(nonneg=True)
    v, M = spelling.v, np.random.default_rng([seed, 3]).standard_normal((SIZE, SIZE))
    rules = [
        cp.sum(v - cp.mean(v)) == 0,
        0.1 * v + 0.2 * v == 0.3 * v,
        (M / 3) @ v + (2 * M / 3) @ v <= M @ v,
        np.ones(SIZE) @ ((M - M.mean(axis=0)) @ v) == 0,
    ]
    cost = 0.3 * spare - 0.1 * spare - 0.2 * spare
    spelling.check(spelling.problem(seed, cost, [rules[seed % 4]]), seed)


@pytest.mark.parametrize("seed", SEEDS)
def test_solving_twice(seed):
    spelling = Spelling(offset=1e6 * (seed % 3 == 0))
    problem = spelling.problem(seed)
    spelling.check(problem, seed)
    spelling.check(problem, seed)
