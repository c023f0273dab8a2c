import cvxpy as cp
import numpy as np
import pytest
from block_cases import CHEN, case, counterexample

import cvxadmm
from cvxadmm import Block, BlockProblem
from cvxadmm.driver.table import METHODS
from cvxadmm.teach import matrices
from cvxadmm.teach.matrices import iteration_matrix, moving_eigenvalues, spectral_radius


@pytest.mark.parametrize("rho", [1e-4, 1.0, 4.0, 1e5])
@pytest.mark.parametrize(
    ("method", "options", "radius"),
    [
        ("direct-admm", {}, 1.027839),
        ("sgs-admm", {}, 0.980682),
        ("sgs-admm", {"step": 1.9}, 0.980682),
        ("sgs-admm", {"step": 2.01}, 1.01),
        ("rp-admm", {}, 0.975572),
        ("rac-admm", {}, 0.975572),
        ("gbs-admm", {"alpha": 0.2}, 0.991329),
        ("alm", {"inner": "sor", "sweeps": 2}, 1.015851),
        ("alm", {"inner": "sor", "sweeps": 3}, 0.997072),
        ("alm", {"inner": "sor", "sweeps": 10}, 0.821587),
    ],
)
def test_radii_on_the_counterexample(method, options, radius, rho):
    found = spectral_radius(counterexample(), method, rho=rho, **options)
    assert found == pytest.approx(radius, abs=1e-6)


@pytest.mark.parametrize(("sweeps", "radius"), [(1, 1.018213), (2, 0.996623), (10, 0.734143)])
def test_a_few_sweeps_cure_the_divergence(sweeps, radius):
    found = spectral_radius(counterexample(0.05 * np.eye(3)), "alm", sweeps=sweeps)
    assert found == pytest.approx(radius, abs=1e-6)


def test_a_cvxpy_problem_is_left_alone():
    x = cp.Variable(3, value=np.array([1.0, 2, 3]))
    problem = cp.Problem(cp.Minimize(0), [CHEN @ x == 1])
    assert spectral_radius(problem, "direct-admm", blocks=3) == pytest.approx(1.027839, abs=1e-6)
    assert x.value.tolist() == [1, 2, 3] and problem.status is None


def test_the_matrix_moves_the_iterates():
    problem = case("quadratic").problem
    run = cvxadmm.iterate(problem, "sgs-admm", textbook=True, rho=2.0)
    first, second, third = (np.concatenate([*w.x, w.y]) for w in (next(run) for _ in range(3)))
    assert np.allclose(iteration_matrix(problem, rho=2.0) @ (second - first), third - second)


def test_many_solutions_do_not_count_against_a_method():
    # Half the penalty on each of two equal rows is the same iteration.
    A = np.vstack([CHEN, CHEN]) / 2**0.5
    doubled = BlockProblem([Block(None, np.outer(column, [0.6, 0.8])) for column in A.T], 0)
    assert np.abs(np.linalg.eigvals(iteration_matrix(doubled))).max() == pytest.approx(1)
    assert spectral_radius(doubled) == pytest.approx(0.980682, abs=1e-6)
    assert np.allclose(moving_eigenvalues(np.array([[1.0, 1], [0, 1]])), [1])


def test_sampled_means_agree_with_each_other(monkeypatch):
    rng = np.random.default_rng(0)
    problem = BlockProblem([Block(None, np.eye(2)[k % 2] + rng.random(2)) for k in range(7)], 0)
    monkeypatch.setattr(matrices, "SAMPLES", (300, 300))
    monkeypatch.setattr(matrices, "MOST_UPDATES", 0)
    one, other = (iteration_matrix(problem, "rp-admm", seed=seed) for seed in (0, 1))
    assert 0 < np.abs(one - other).max() < 0.25


@pytest.mark.parametrize(
    ("name", "method", "options", "message"),
    [
        ("two_blocks", "admm", {}, "only for a quadratic"),
        ("quadratic", "alm", {"inner": "cg", "sweeps": 2}, "not a fixed linear map"),
        ("quadratic", "alm", {"inner": "sor"}, "not a fixed linear map"),
        ("quadratic", "admm", {"textbook": False}, "textbook"),
    ],
)
def test_refusals(name, method, options, message):
    with pytest.raises(ValueError, match=message):
        iteration_matrix(case(name).problem, method, **options)


def own_method(monkeypatch, order):
    class Own(cvxadmm.Method):
        name = "own"

        def step(self):
            self.update(*order(self))
            self.ascend()

    monkeypatch.setitem(METHODS, "own", Own)
    return BlockProblem([Block(None, column) for column in np.transpose(CHEN)], 0)


def test_a_method_may_permute_the_blocks_themselves(monkeypatch):
    problem = own_method(monkeypatch, lambda run: run.random.permutation(run.blocks))
    assert np.allclose(iteration_matrix(problem, "own"), iteration_matrix(problem, "rp-admm"))


def test_other_draws_are_refused_by_name(monkeypatch):
    problem = own_method(monkeypatch, lambda run: run.random.integers(3, size=3))
    with pytest.raises(ValueError, match="random.integers"):
        iteration_matrix(problem, "own")
