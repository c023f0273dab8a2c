import numpy as np
import pytest

from cvxadmm import Block, BlockProblem, prox
from cvxadmm.teach.matrices import spectral_radius
from cvxadmm.teach.rates import best_penalty, linear_rate


def test_the_elastic_net_of_deng():
    assert linear_rate(100, 0.2, 100.2) == pytest.approx(0.996, abs=5e-5)


def test_the_best_penalty_gives_the_least_bound():
    A = np.random.default_rng(0).standard_normal((3, 5))
    rho = best_penalty(2, 50, A)
    best = linear_rate(rho, 2, 50, A)
    assert 1 / best - 1 == pytest.approx(1 / (np.linalg.cond(A) * 5))
    assert all(best < linear_rate(rho * factor, 2, 50, A) for factor in (0.9, 1.1))


@pytest.mark.parametrize("rho", [0.01, 1.0, 100.0])
def test_the_bound_holds(rho):
    A, B = np.split(np.random.default_rng(0).standard_normal((3, 7)), [5], axis=1)
    problem = BlockProblem(
        [Block(None, B), Block(prox.Quadratic(np.diag([1.0, 2, 3, 4, 9])), A)], 0
    )
    assert spectral_radius(problem, "admm", rho=rho) ** 2 <= linear_rate(rho, 1, 9, A)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 1, 2), "rho"),
        ((1, 0, 2), "0 <"),
        ((1, 3, 2), "≤"),
        ((1, 1, 2, np.ones((2, 2))), "rank"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        linear_rate(*arguments)
