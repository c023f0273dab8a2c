"""Units in one place and on shards, and the rule for ρ."""

import numpy as np
import pytest
from block_cases import CASES, case

from cvxadmm import Block, BlockProblem, prox
from cvxadmm.context.options import Options
from cvxadmm.context.setup import Setup
from cvxadmm.forms.form import given_form, uncoupled
from cvxadmm.parallel.sharded_problem import ShardedProblem
from cvxadmm.scaling import equilibration
from cvxadmm.scaling.adaptive_rho import MOST_CHANGES, RhoRule


def in_one_place(problem):
    scaling = Setup(problem.model).scaling
    return np.array([scaling.row, scaling.row_worth])


def on_shards(problem, threads=3):
    setup = Setup(problem.model, Options(threads=threads))
    sharded = ShardedProblem(setup, uncoupled(given_form(setup), setup.clock.tick))
    try:
        sharded.start()
        return np.array(sharded.row_units)
    finally:
        sharded.executor.close()


both = pytest.mark.parametrize("units", [in_one_place, on_shards])


@pytest.mark.parametrize("name", [n for n in CASES if n != "coupled"])
def test_from_the_same_start_shards_find_the_units_of_the_whole(name, monkeypatch):
    monkeypatch.setattr(equilibration, "rough_units", lambda A, *rest: np.ones(A.shape[1]))
    problem = case(name).problem
    np.testing.assert_allclose(on_shards(problem), in_one_place(problem), rtol=1e-9)


@both
def test_a_loose_limit_is_no_unit(units):
    def boxes(far):
        limits = [prox.Box(-2, 2), prox.Box(-2, 2), prox.Box(-far, far)]
        return BlockProblem([Block(f, np.eye(2)) for f in limits], np.zeros(2))

    np.testing.assert_allclose(units(boxes(1e12)), units(boxes(np.inf)))


@both
def test_a_rounded_zero_is_no_unit(units):
    def rows(zero):
        return BlockProblem([Block(prox.Norm1(), np.ones((2, 2)))] * 3, [5.0, zero])

    np.testing.assert_allclose(units(rows(1e-13)), units(rows(0.0)))


@both
def test_a_part_with_no_cost_borrows_no_worth(units):
    blocks = [Block(prox.Norm1(1e9), [[1.0], [0]]), Block(prox.NonNegative(), [[0], [1.0]])]
    np.testing.assert_allclose(units(BlockProblem(blocks, [1, 1]))[1], [1e9, 1])


def test_rho_moves_toward_balance_and_then_settles():
    rule = RhoRule(stride=5)
    assert rule.balanced(1.0, 1.0, 1.2) is None and rule.balanced(1.0, 0.0, 0.0) is None
    assert 1.5 < rule.balanced(1.0, 1.0, 100.0) < 10 and 0.1 < rule.balanced(1.0, 100.0, 1.0) < 0.7
    changes = [rule.balanced(1.0, 1.0, 100.0) for k in range(5, 99) if rule.is_due(2**k)]
    assert len(changes) == MOST_CHANGES - 2
