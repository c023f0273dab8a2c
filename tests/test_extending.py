import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import cvxadmm
from cvxadmm import Block, BlockProblem, prox

COLUMNS = np.array([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]])


@pytest.fixture(autouse=True)
def forget_registered_methods():
    before = set(cvxadmm.METHODS)
    yield
    for name in set(cvxadmm.METHODS) - before:
        del cvxadmm.METHODS[name], cp.Problem.REGISTERED_SOLVE_METHODS[name]


class Sweeps(cvxadmm.Method):
    name = "sweeps"
    defaults = {"count": 1}

    def step(self):
        for _ in range(self.settings["count"]):
            self.update(*self.blocks)
        self.ascend()


class Jacobi(cvxadmm.Method):
    name = "own-jacobi"

    def step(self):
        old, new = self.x, []
        for block in self.blocks:
            self.x = old
            self.update(block)
            new.append(self.x[block])
        self.x = new
        self.y += self.rho * self.residual


class Shuffled(cvxadmm.Method):
    name = "own-shuffled"

    def step(self):
        self.update(*self.random.permutation(len(self.blocks)))
        self.ascend()


@pytest.mark.parametrize(
    ("method", "options", "radius"),
    [
        (Sweeps, {}, 1.027839),
        (Sweeps, {"count": 10}, 0.821587),
        (Jacobi, {}, 4.257683),
        (Shuffled, {}, 0.975572),
    ],
)
def test_own_methods_have_the_known_radii_on_the_counterexample(method, options, radius):
    assert cvxadmm.register_method(method) is method
    problem = BlockProblem([Block(None, column) for column in COLUMNS], 0)
    found = cvxadmm.spectral_radius(problem, method.name, **options)
    assert found == pytest.approx(radius, abs=1e-6)


def test_an_own_method_solves_a_cvxpy_problem_with_its_duals():
    cvxadmm.register_method(Sweeps)
    random, x, z = np.random.default_rng(0), cp.Variable(8), cp.Variable(5)
    constraints = [random.standard_normal((5, 8)) @ x - z == 1, cp.sum(x) <= 0]
    problem = cp.Problem(cp.Minimize(cp.norm1(x) + cp.sum_squares(z)), constraints)
    found = cvxadmm.compare(problem, ["sweeps"], ["CLARABEL"], count=3)
    assert found.agree and found["sweeps"].dual_distance < 1e-3
    assert not found["sweeps"].result.plan.guaranteed
    with pytest.raises(ValueError, match="'count' must be a whole number"):
        problem.solve(method="sweeps", count="many")


def test_a_faulty_step_is_never_called_optimal():
    @cvxadmm.register_method
    class Idle(cvxadmm.Method):
        name = "idle"

        def step(self):
            self.ascend()

    # The start, 0, meets the constraint and has no gradient, but lies outside the box.
    problem = BlockProblem([Block(prox.Box(1, 2), [1.0]), Block(None, [-1.0])], 0)
    assert problem.solve("idle", max_iter=50, polish=False).status == "user_limit"


def test_mistakes_in_a_method_are_named():
    def step(self):
        self.update(7)

    for members, error, words in [
        ({"step": step}, ValueError, "needs a name"),
        ({"name": "a"}, TypeError, "needs a method step"),
        ({"name": "admm", "step": step}, ValueError, "taken"),
        ({"name": "a", "step": step, "defaults": {"rho": 1}}, ValueError, "'rho'"),
    ]:
        with pytest.raises(error, match=words):
            cvxadmm.register_method(type("Own", (cvxadmm.Method,), members))
    with pytest.raises(TypeError, match="subclass"):
        cvxadmm.register_method(step)
    cvxadmm.register_method(type("Own", (Sweeps,), {"step": step}))
    with pytest.raises(ValueError, match="block numbers below 1"):
        BlockProblem([Block(None, [1.0])], 1).solve("sweeps")


class Absolute:
    def prox(self, v, step):
        return np.sign(v) * np.maximum(np.abs(v) - step, 0)

    def value(self, x):
        return np.abs(x).sum()


@pytest.mark.parametrize("method", ["sgs-admm", "admm", "direct-admm", "alm", "prox-jacobi-admm"])
def test_an_own_prox_and_a_linear_operator_match_a_reference(method):
    random, x = np.random.default_rng(1), cp.Variable(12)
    A, b = random.standard_normal((6, 12)), random.standard_normal(6)
    wanted = cp.Problem(cp.Minimize(cp.norm1(x) + cp.sum_squares(A @ x - b))).solve("CLARABEL")
    blocks = [Block(Absolute(), aslinearoperator(A)), Block(prox.SumSquares(), -np.eye(6))]
    result = BlockProblem(blocks, b).solve(method)
    assert result.status == "optimal" and result.value == pytest.approx(wanted, rel=1e-4)
