"""Re-solves keep what they can, and must give just what a first solve would."""

import cvxpy as cp
import numpy as np
import pytest

from cvxadmm.context.memory import Memory
from cvxadmm.context.setup import Setup
from cvxadmm.decomposer import Decomposition
from cvxadmm.decomposer.translator import TreeTranslator
from cvxadmm.forms.graph import Graph
from cvxadmm.model import Point

pytestmark = pytest.mark.filterwarnings("ignore")
N = 4


def random_problem(rng):
    """Parameters as costs, weights, targets, limits and matrices, whether DPP or not."""
    p, r, M = cp.Parameter(N), cp.Parameter(N), cp.Parameter((N, N))
    s, t, top = cp.Parameter(nonneg=True), cp.Parameter(), cp.Parameter(N, nonneg=True)
    called = cp.CallbackParam(lambda: p.value[::-1] * t.value, (N,))
    x, y = cp.Variable(N), cp.Variable(N, bounds=[-1, top] if rng.random() < 0.2 else None)
    A, nested, varying = rng.normal(size=(N, N)), cp.abs(y - 1), cp.pos(x - r)
    costs = [
        *(p @ x, called @ y, (p + r) @ x, t * t * cp.sum(y), cp.sum_squares(x), cp.norm(nested)),
        *(cp.sum_squares(x - p), cp.sum_squares(M @ y - r), s * cp.norm1(x), cp.norm1(y - r)),
        *(cp.max(x + p), s * cp.norm(A @ x), cp.sum(cp.huber(y, s)), cp.norm(varying)),
        *(s * cp.tv(x), cp.sum(cp.maximum(x, r)), s * cp.norm(nested), cp.sum(cp.exp(y + p))),
    ]
    rules = [
        *(x[0] == t, A[:2] @ x == r[:2], M @ x + x == y, t * x[1] + x[1] == y[0], x[2] == y[2]),
        *(x <= p, x >= r, y <= top, x >= -1, A @ y <= 1, A @ y >= p, cp.multiply(p, x) <= 1),
        *(cp.norm(x) <= t, cp.norm1(y) <= s, cp.sum_squares(x - r) <= t, cp.norm(y) <= 2),
        *(cp.norm(nested) <= 3, cp.sum(varying) <= s, cp.max(nested + x) <= t, t * y[3] <= r[0]),
        *(cp.SOC(y[0] + t, x), cp.diag(x) + M >> 0, cp.cumsum(x) <= called),
    ]
    cost = sum(costs[k] for k in rng.choice(len(costs), rng.integers(1, 4)))
    chosen = [rules[k] for k in rng.choice(len(rules), rng.integers(1, 7), replace=False)]
    return cp.Problem(cp.Minimize(cost), chosen), [p, r, M, s, t, top]


def change(rng, parameter):
    value = rng.normal(size=parameter.shape) * 10.0 ** rng.choice([0, 0, 0, -12, -4, 4, 12])
    special = rng.choice([0.0, 1.0, -1.0, np.inf], parameter.shape, p=[0.5, 0.2, 0.25, 0.05])
    value = np.where(rng.random(parameter.shape) < rng.choice([0, 0.3, 1]), special, value)
    value = np.abs(value) if parameter.is_nonneg() else value
    if parameter.shape and parameter.value is not None and rng.random() < 0.5:
        parameter.value[...] = value
    else:
        parameter.save_value(value)


def outcome(problem, previous):
    try:
        return Decomposition.of(problem, previous)
    except ValueError as error:
        return str(error)


def assert_same(kept, fresh, rng):
    a, b = kept.model, fresh.model
    for name in "APC":
        np.testing.assert_array_equal(getattr(a, name).toarray(), getattr(b, name).toarray())
    for name in "bdq":
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name))
    assert a.constant == pytest.approx(b.constant, rel=1e-12) and a.row_names == b.row_names
    assert [(p.name, *p.index) for p in a.parts] == [(p.name, *p.index) for p in b.parts]
    point = Point(rng.normal(size=a.size), rng.normal(size=a.b.size), rng.normal(size=a.size))
    for one, other in zip(a.terms, b.terms, strict=True):
        np.testing.assert_array_equal(one.index, other.index)
        v = point.x[one.index]
        np.testing.assert_array_equal(one.function.prox(v, 0.7), other.function.prox(v, 0.7))
    np.testing.assert_equal(kept.duals(point), fresh.duals(point))
    assert [name for name, *_ in kept.rewritten] == [name for name, *_ in fresh.rewritten]
    np.testing.assert_equal(*(d.evaluation(point.x).value(d.objective) for d in (kept, fresh)))


def assert_same_graph(model, memory):
    setup = Setup(model, memory=memory)
    setup.recall_units()
    kept, fresh = Graph(setup), Graph(Setup(model))
    for name in ("c", "linear", "curvature", "position", "is_equality", "has_term", "table"):
        np.testing.assert_array_equal(getattr(kept, name), getattr(fresh, name))
    np.testing.assert_array_equal(kept.K.toarray(), fresh.K.toarray())
    np.testing.assert_array_equal(kept.P.toarray(), fresh.P.toarray())


def check_random_problem(seed, graphs):
    rng = np.random.default_rng(seed)
    (problem, parameters), kept, memory = random_problem(rng), None, Memory()
    for step in range(8):
        for parameter in parameters:
            if not step or rng.random() < 0.3:
                change(rng, parameter)
        new, fresh = outcome(problem, kept), outcome(problem, None)
        if isinstance(fresh, str):
            assert new == fresh
            continue
        with np.errstate(all="ignore"):
            assert_same(kept := new, fresh, rng)
            if graphs:
                assert_same_graph(kept.model, memory)


def test_a_kept_decomposition_equals_a_fresh_one():
    for seed in range(40):
        check_random_problem(seed, graphs=seed < 10)


def test_only_what_a_changed_parameter_touches_is_walked_again(monkeypatch):
    x, start, limit = cp.Variable(5), cp.Parameter(value=1.0), cp.Parameter(value=2.0)
    rules = [x[0] == start, x[1:] == 0.5 * x[:-1], cp.abs(x) <= limit, x[4] >= -1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), rules)
    first, start.value = Decomposition.of(problem), 0.5
    second, start.value = Decomposition.of(problem, first), 0.25
    walked, impose = [], TreeTranslator.impose
    monkeypatch.setattr(TreeTranslator, "minimise", None)
    monkeypatch.setattr(TreeTranslator, "impose", lambda t, c: walked.append(c) or impose(t, c))
    third = Decomposition.of(problem, second)
    assert [c.id for c in walked] == [rules[0].id] and third.model.b[0] == 0.25
    assert third.model.A is first.model.A and third.model.terms is second.model.terms


def test_units_are_kept_only_while_the_data_keeps_its_sizes():
    x, target, floor = cp.Variable(3), cp.Parameter(3), cp.Parameter(value=-1e4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= floor, cp.sum(x) <= 1e5])
    memory, kept = Memory(), None

    def units(values):
        nonlocal kept
        target.value = np.array(values)
        kept = Decomposition.of(problem, kept)
        setup = Setup(kept.model, memory=memory)
        setup.recall_units()
        return setup.scaling

    first = units([1.0, 2, 3])
    assert units([-1.5, 2, 2]) is first and units([2.0, 4, 6]) is first
    assert (second := units([4.0, 8, 12])) is not first  # small steps do not add up unseen
    assert (third := units([4e-4, 8e4, 12])) is not second
    floor.value = 1e4
    assert units([4e-4, 8e4, 12]) is not third


@pytest.mark.parametrize("kind", ["max", "norm_inf", "ball", "norm", "cone"])
def test_a_loop_of_solves_agrees_with_clarabel(kind):
    rng = np.random.default_rng(0)
    x, p, M, size = cp.Variable(6), cp.Parameter(6), cp.Parameter((3, 6)), cp.Parameter(nonneg=True)
    cost, rules = {
        "max": (cp.max(2 * x + p) + 0.1 * cp.norm1(x), []),
        "norm_inf": (cp.norm_inf(x - p) + cp.sum_squares(M @ x), []),
        "ball": (cp.sum_squares(x - p), [cp.norm1(M @ x) <= size / 9, cp.norm(x) <= size]),
        "norm": (cp.norm(M @ x - p[:3]) + cp.sum_squares(x), []),
        "cone": (cp.sum_squares(x - p), [cp.norm(x[1:]) <= x[0] + size]),
    }[kind]
    rules += [cp.sum(x) == size, x >= -size]
    problem, peer = (cp.Problem(cp.Minimize(cost), rules) for _ in range(2))
    M.value = rng.normal(size=(3, 6))
    for scale in (1, 1, 1, 1, 1e3, 1e3, 1e-2, 1):
        p.value, size.value = scale * rng.normal(size=6), scale * rng.uniform(1, 2)
        M.value = M.value + 0.05 * rng.normal(size=(3, 6))
        expected, dual = peer.solve(solver="CLARABEL"), rules[-2].dual_value
        x.value = None
        assert problem.solve(method="sgs-admm") == pytest.approx(expected, rel=1e-5, abs=1e-7)
        assert problem.status == "optimal"
        assert rules[-2].dual_value == pytest.approx(dual, rel=1e-2, abs=1e-3)


def test_a_loop_passes_through_infeasible_and_unbounded_values():
    x, top, cost = cp.Variable(3), cp.Parameter(), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cost @ x), [x[:2] >= 1, x[0] + x[1] <= top, x[2] >= x[0]])
    for top.value, last, value in [
        (3, 1, 3),
        (4, 2, 4),
        (1, 2, np.inf),
        (4, 2, 4),
        (4, -1, -np.inf),
    ]:
        cost.value = np.array([1.0, 1, last])
        assert problem.solve(method="sgs-admm") == pytest.approx(value)
