"""blocks="terms": the decomposition that a textbook writes."""

import cvxpy as cp
import numpy as np
import pytest

import cvxadmm

RANDOM = np.random.default_rng(0)
A, B, WEIGHT = RANDOM.standard_normal((8, 12)), RANDOM.standard_normal(8), 0.7
S = A[:3] @ A[:3].T / 12


def lasso():
    x = cp.Variable(12, name="x")
    return cp.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - B) + WEIGHT * cp.norm1(x)))


def boyd(rho, alpha, z):
    """Boyd et al., "Distributed Optimization and Statistical Learning via ADMM", §6.4, §3.4.3."""
    u = np.zeros(12)
    while True:
        x = np.linalg.solve(A.T @ A + rho * np.eye(12), A.T @ B + rho * (z - u))
        relaxed, before = alpha * x + (1 - alpha) * z, z
        z = np.sign(relaxed + u) * np.maximum(np.abs(relaxed + u) - WEIGHT / rho, 0)
        u = u + relaxed - z
        yield x, z, rho * u, np.linalg.norm(x - z), rho * np.linalg.norm(z - before)


@pytest.mark.parametrize("start", [None, np.linspace(-1, 1, 12)])
@pytest.mark.parametrize(
    ("method", "alpha"), [("admm", None), ("admm", 1.6), ("admm", 0.5), ("direct-admm", None)]
)
def test_the_lasso_has_the_textbook_iterates(method, alpha, start):
    problem, own = lasso(), {"relaxation": alpha} if alpha else {}
    problem.variables()[0].value = start
    options = {"blocks": "terms", "textbook": True, "rho": 2.5, "max_iter": 25, "eps_rel": 1e-12}
    steps = list(cvxadmm.iterate(problem, method, **options, **own))
    assert len(steps) == 25
    reference = boyd(2.5, alpha or 1, np.zeros(12) if start is None else start)
    for step, expected in zip(steps, reference, strict=False):
        found = *step.x, step.y, step.primal_residual, step.dual_residual
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-10)


def test_relaxation_is_claimed_only_where_it_is_proved():
    for more, proved in (({}, True), ({"step": 1.2}, False), ({"proximal": 1.0}, False)):
        problem = lasso()
        problem.solve(method="admm", blocks="terms", relaxation=1.5, **more)
        plan = problem.solver_stats.extra_stats.plan
        assert (plan.guaranteed, plan.acceleration) == (proved, None)
    with pytest.raises(ValueError, match="strictly between 0 and 2"):
        lasso().solve(method="admm", relaxation=2)


def models():
    """Each with the sizes of its blocks."""
    x, p = cp.Variable(12, name="x"), cp.Variable(12, nonneg=True)
    L, E, X = cp.Variable((3, 3)), cp.Variable((3, 3)), cp.Variable((3, 3), symmetric=True)
    Y, t, fit = cp.Variable((3, 3), PSD=True), cp.Variable(name="z"), cp.sum_squares(A @ x - B)
    halves = sum(cp.sum_squares(A[k : k + 4] @ x - B[k : k + 4]) for k in (0, 4))
    forms = cp.quad_form(x, A.T @ A + np.eye(12)) + cp.sum(x)
    limits = np.where(np.arange(12) < 4, 0.05, np.inf)
    return {
        "elastic net": (cp.sum_squares(x) + fit + cp.norm1(x), [], [12, 12, 12]),
        "lasso on a set": (fit + cp.norm1(x), [x >= -0.1], [12, 12, 12]),
        "attribute": (cp.sum_squares(A @ p - B) + cp.norm2(p), [], [12, 12, 12]),
        "consensus": (halves + cp.norm1(x), [], [12, 12, 12]),
        "deviations": (cp.norm1(A.T @ x[:8] - 1), [], [12, 12]),
        "variation": (cp.sum_squares(x - A[0]) + cp.tv(x), [], [12, 11]),
        "basis pursuit": (cp.norm1(x), [A @ x == B], [12, 12]),
        "two proxes": (cp.norm1(x - A[0]), [cp.norm2(x) <= 1], [12, 12]),
        "robust PCA": (cp.normNuc(L) + 0.6 * cp.sum(cp.abs(E)), [L + E == S], [9, 9]),
        "covariance": (cp.trace(S @ X) - cp.log_det(X) + 0.1 * cp.sum(cp.abs(X)), [], [9, 9]),
        "definite": (cp.sum_squares(Y - A[:3, :3]), [], [9, 9]),
        "quadratic program": (forms, [A @ x <= B, x <= limits], [12, 8, 4]),
        "logistic": (cp.sum(cp.logistic(A @ x + t)) + cp.norm1(x) + t**2, [], [12, 1, 8, 12]),
        "cone": (t + cp.sum_squares(x - 1), [cp.SOC(t, x)], [1, 12, 13]),
    }


@pytest.mark.parametrize("name", models())
def test_each_term_gets_a_block_and_the_answer_is_the_same(name):
    cost, constraints, sizes = models()[name]
    problem = cp.Problem(cp.Minimize(cost), constraints)
    blocks = cvxadmm.decompose(problem, blocks="terms")
    assert [block.size for block in blocks.blocks] == sizes and blocks.H is None
    assert len({block.name for block in blocks.blocks}) == len(sizes)
    comparison = cvxadmm.compare(problem, ["admm"], ["CLARABEL"], blocks="terms", eps_rel=1e-7)
    row = comparison["admm"]
    assert comparison.agree and row.status == "optimal" and not row.dual_distance > 1e-3
    if name != "consensus":  # its second group joins a linear solve and a prox
        assert row.result.history["inner_iterations"][-1] == 0


@pytest.mark.parametrize("method", sorted(cvxadmm.METHODS.keys() - {"jacobi-admm"}))
def test_every_method_takes_it(method):
    x, p = cp.Variable(12), cp.Variable(12, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - A[0]) + cp.norm1(x)), [x >= -0.1])
    if method == "barrier-admm":
        problem = cp.Problem(cp.Minimize(cp.norm1(p - A[0])), [cp.sum(p) == 1])
    assert cvxadmm.compare(problem, [method], ["CLARABEL"], blocks="terms").agree


def test_an_attribute_on_a_copy_still_holds_exactly():
    p = cp.Variable(12, nonneg=True)
    cp.Problem(cp.Minimize(cp.sum_squares(A @ p - B))).solve(method="admm", blocks="terms")
    assert p.value.min() == 0


def test_one_problem_can_be_solved_both_ways_in_turn():
    problem, found = lasso(), []
    for blocks in ("terms", "auto", "terms"):
        value = problem.solve(method="admm", blocks=blocks)
        found.append((value, len(problem.solver_stats.extra_stats.x)))
    assert found == [(pytest.approx(found[0][0], rel=1e-4), count) for count in (2, 1, 2)]


def test_decompose_takes_any_blocks_and_refuses_bad_ones():
    assert [block.size for block in cvxadmm.decompose(lasso(), blocks=3).blocks] == [4, 4, 4]
    with pytest.raises(ValueError, match="'terms'"):
        cvxadmm.decompose(lasso(), blocks="term")
    with pytest.raises(ValueError, match="BlockProblem has its blocks"):
        cvxadmm.decompose(lasso()).solve("admm", blocks="terms")
