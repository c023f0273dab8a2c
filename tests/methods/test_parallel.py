"""The parallel methods, against references, the papers' formulas and Deng's experiments."""

import cvxpy as cp
import numpy as np
import pytest
from block_cases import CASES, case, counterexample
from parallel_cases import PARALLEL, PROVED, problem_for, strong_block, trajectory

import cvxadmm
from cvxadmm import Block, BlockProblem, prox

EXACTLY = {"textbook": True, "eps_abs": 0, "eps_rel": 0}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", PROVED)
def test_proved_methods_match_the_reference(method, name):
    result = case(name).problem.solve(method)
    case(name).check(result)
    assert result.plan.guaranteed and result.plan.method == method


@pytest.mark.parametrize("proximal", ["linear", "gradient", "diagonal", 2.0])
@pytest.mark.parametrize("method", ["split-admm", "consensus-admm", "prox-jacobi-admm"])
def test_proximal_terms(method, proximal):
    result = case("nonsmooth").problem.solve(method, proximal=proximal)
    case("nonsmooth").check(result)
    assert result.plan.guaranteed and "proximal term" in result.plan.blocks[0][1]


@pytest.mark.parametrize("method", PROVED)
def test_rescaling_rows_variables_and_costs_changes_nothing(method):
    g = np.random.default_rng(0).standard_normal
    As, b, rows = g((3, 6, 5)), g(6), 10.0 ** np.array([-5, 0, 3, 6, -2, 1])

    def solved(rows, units, cost):
        blocks = [
            Block(prox.Norm1(cost * unit), rows[:, None] * A * unit)
            for A, unit in zip(As, units, strict=True)
        ]
        result = BlockProblem(blocks, rows * b).solve(method)
        assert result.status == "optimal"
        return result.value / cost

    plain = solved(np.ones(6), [1, 1, 1], 1)
    assert solved(rows, [1e-4, 1, 1e5], 1e6) == pytest.approx(plain, rel=1e-4)


@pytest.mark.parametrize("method", PROVED)
def test_a_pattern_that_cannot_be_balanced(method):
    g, x, z = np.random.default_rng(0).standard_normal, cp.Variable(8), cp.Variable(5)
    rows = [cp.norm(g((10, 8)) @ x - g(10)) <= 6, g((3, 8)) @ x + g((3, 5)) @ z == g(3)]
    problem = cp.Problem(cp.Minimize(g(8) @ x + cp.norm(z - 1)), rows)
    value = problem.solve(solver="CLARABEL")
    found = problem.solve(method=method, warm_start=False, max_iter=1000)
    assert problem.status == "optimal" and found == pytest.approx(value, rel=1e-4)


def quadratics():
    rng = np.random.default_rng(0)
    As, Cs, qs = (rng.standard_normal(shape) for shape in ((3, 5, 2), (3, 3, 2), (3, 2)))
    Hs, b = Cs.transpose(0, 2, 1) @ Cs, rng.standard_normal(5)
    blocks = [Block(prox.Quadratic(H, q), A) for H, q, A in zip(Hs, qs, As, strict=True)]
    return BlockProblem(blocks, b), As, Hs, qs, b


def test_split_is_dengs_algorithm_3_with_all_its_variables():
    problem, As, Hs, qs, b = quadratics()
    rho, tau, x, ys = 0.7, 1.3, np.zeros((3, 2)), np.zeros((3, 5))
    for found in trajectory(problem, "split-admm", 8, textbook=True, rho=rho, step=tau):
        aims = np.einsum("imn,in->im", As, x) - b / 3 + ys / rho
        zs = aims - aims.mean(axis=0)
        for i, (A, H, q) in enumerate(zip(As, Hs, qs, strict=True)):
            x[i] = np.linalg.solve(H + rho * A.T @ A, A.T @ (rho * (zs[i] + b / 3) - ys[i]) - q)
            ys[i] += tau * rho * (A @ x[i] - zs[i] - b / 3)
        np.testing.assert_allclose(found, [*x.ravel(), *ys.mean(axis=0)], atol=1e-10)


@pytest.mark.parametrize("method", ["jacobi-admm", "prox-jacobi-admm", "corrected-jacobi-admm"])
def test_the_jacobi_steps_are_the_papers(method):
    problem, As, Hs, qs, b = quadratics()
    t, options = (9.0, {"proximal": 9.0}) if method == "prox-jacobi-admm" else (0.0, {})
    rho, x, y = 0.7, np.zeros((3, 2)), np.zeros(5)
    for found in trajectory(problem, method, 6, textbook=True, rho=rho, **options):
        shares, new = np.einsum("imn,in->im", As, x), np.empty((3, 2))
        for i, (A, H, q) in enumerate(zip(As, Hs, qs, strict=True)):
            others = shares.sum(axis=0) - shares[i] - b
            matrix = H + rho * A.T @ A + t * np.eye(2)
            new[i] = np.linalg.solve(matrix, t * x[i] - q - A.T @ (y + rho * others))
        u = np.einsum("imn,in->im", As, new - x)
        dy, Ad, alpha = rho * (shares.sum(axis=0) + u.sum(axis=0) - b), u.sum(axis=0), 1
        if method == "corrected-jacobi-admm":
            alpha = 1 - 2 * dy @ Ad / (rho * ((u**2).sum() + Ad @ Ad) + dy @ dy / rho)
        x, y = x + alpha * (new - x), y + alpha * dy
        np.testing.assert_allclose(found, [*x.ravel(), *y], rtol=1e-9, atol=1e-10)


def test_dual_ascent_is_the_gradient_method_on_the_dual():
    problem, As, Hs, qs, b = quadratics()
    y = np.zeros(5)
    for found in trajectory(problem, "dual-ascent", 5, textbook=True, rho=0.02):
        x = [-np.linalg.solve(H, q + A.T @ y) for A, H, q in zip(As, Hs, qs, strict=True)]
        y = y + 0.02 * (np.einsum("imn,in->m", As, x) - b)
        np.testing.assert_allclose(found, [*np.ravel(x), *y], atol=1e-10)


def test_methods_that_should_coincide_do():
    problem = case("nonsmooth").problem
    common = {"textbook": True, "rho": 0.3}
    np.testing.assert_allclose(
        trajectory(problem, "prox-jacobi-admm", 5, proximal=0, **common),
        trajectory(problem, "jacobi-admm", 5, **common),
        atol=1e-8,
    )
    tall, As, *_ = quadratics()
    terms = [2 * 0.3 * A.T @ A for A in As]  # split-admm is prox-Jacobi with P = (N−1)ρAᵀA
    np.testing.assert_allclose(
        trajectory(tall, "prox-jacobi-admm", 8, proximal=terms, **common),
        trajectory(tall, "split-admm", 8, textbook=True, rho=3 * 0.3),
        atol=1e-9,
    )


def test_jacobi_diverges_on_the_counterexample():
    assert cvxadmm.spectral_radius(counterexample(), "jacobi-admm") == pytest.approx(4.257683, 1e-6)
    problem = BlockProblem(counterexample().blocks, np.ones(3))
    for textbook in (True, False):
        with pytest.warns(RuntimeWarning, match="sgs-admm"):
            result = problem.solve("jacobi-admm", textbook=textbook)
        assert result.status == "user_limit" and not result.plan.guaranteed
        assert result.iterations < 100 and np.isfinite(result.history["primal_residual"]).all()


def test_jacobi_is_proved_for_nearly_orthogonal_blocks():
    problem = problem_for("jacobi-admm")
    result = problem.solve("jacobi-admm")
    assert result.status == "optimal" and result.plan.guaranteed
    assert result.value == pytest.approx(problem.solve().value, rel=1e-5)
    assert not problem.solve("jacobi-admm", step=1.2, max_iter=1).plan.guaranteed


@pytest.mark.parametrize("share", [0.3, 0.8, 1.2])
def test_fixed_proximal_terms_are_proved_just_when_every_step_contracts(share):
    A = np.hstack([block.A.toarray() for block in counterexample().blocks])
    options = {"proximal": "linear", "proximal_weight": share * np.linalg.norm(A, 2) ** 2}
    result = counterexample().solve("prox-jacobi-admm", adaptive=False, max_iter=1, **options)
    assert result.plan.guaranteed == (share > 1)
    radius = cvxadmm.spectral_radius(counterexample(), "prox-jacobi-admm", **options)
    assert (radius < 1) == (share > 0.75)


@pytest.mark.parametrize(
    "method, options",
    [
        ("split-admm", {"step": 1.7}),
        ("split-admm", {"proximal": "linear", "proximal_weight": 1e-3}),
        ("consensus-admm", {"step": 1.7}),
        ("prox-jacobi-admm", {"step": 2.0}),
        ("corrected-jacobi-admm", {"step": 2.5}),
        ("dual-ascent", {"rho": 50.0}),
    ],
)
def test_the_plan_says_when_no_theorem_applies(method, options):
    assert not problem_for(method).solve(method, max_iter=1, **options).plan.guaranteed


def test_dual_ascent_takes_strongly_convex_blocks_and_inequalities():
    g = np.random.default_rng(0).standard_normal
    x, z = cp.Variable(5), cp.Variable(4)
    cost = cp.sum_squares(g((8, 5)) @ x - g(8)) + cp.sum_squares(z - 1) + cp.norm1(z)
    rows = [g((2, 5)) @ x + g((2, 4)) @ z == 1, g((4, 5)) @ x + g((4, 4)) @ z <= -1]
    problem = cp.Problem(cp.Minimize(cost), rows)
    value, duals = problem.solve(solver="CLARABEL"), [row.dual_value for row in rows]
    assert problem.solve(method="dual-ascent", warm_start=False) == pytest.approx(value, rel=1e-4)
    assert problem.status == "optimal" and problem.solver_stats.extra_stats.plan.guaranteed
    for row, dual in zip(rows, duals, strict=True):
        np.testing.assert_allclose(row.dual_value, dual, atol=1e-3)


@pytest.mark.parametrize(
    "f", [None, prox.Norm1(), prox.NonNegative(), prox.LeastSquares(np.ones((1, 3)), [1])]
)
def test_dual_ascent_refuses_a_block_that_may_be_unbounded(f):
    problem = BlockProblem([strong_block(0), Block(f, np.eye(12, 3), "loose")], np.ones(12))
    with pytest.raises(ValueError, match="loose is neither strongly convex nor bounded.*sgs-admm"):
        problem.solve("dual-ascent")


def test_dual_ascent_runs_on_a_bounded_block_with_no_guarantee():
    blocks = [Block(prox.SumSquares(), np.eye(2)), Block(prox.Box(0, 1), np.eye(2))]
    result = BlockProblem(blocks, [3, -2]).solve("dual-ascent")
    assert result.status == "optimal" and not result.plan.guaranteed
    np.testing.assert_allclose(result.x, [[2, -2], [1, 0]], atol=1e-3)


@pytest.mark.parametrize("method", PARALLEL)
def test_problems_with_one_block_or_no_rows(method):
    x = cp.Variable(3)
    cost = cp.Minimize(cp.sum_squares(x - [1, 2, 3]))
    for rows, value in (([], 0), ([cp.sum(x) == 0], 12)):
        problem = cp.Problem(cost, rows)
        assert problem.solve(method=method, warm_start=False) == pytest.approx(value, abs=1e-3)
        assert problem.status == "optimal"


@pytest.mark.parametrize("method", PROVED)
def test_infeasible_and_unbounded_problems(method):
    x, z = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    for cost, row, status in (
        (cp.sum(x), x + 2 * z == [1, -1], "infeasible"),
        (-cp.sum(x), x - 2 * z == 1, "unbounded"),
    ):
        problem = cp.Problem(cp.Minimize(cost), [row])
        problem.solve(method=method, warm_start=False)
        assert problem.status == status


def test_consensus_gives_each_loss_a_copy_of_a_shared_variable():
    g, x = np.random.default_rng(0).standard_normal, cp.Variable(40)
    losses = sum(cp.sum_squares(g((70, 40)) @ x - g(70)) for _ in range(4))
    problem = cp.Problem(cp.Minimize(losses + 10 * cp.norm1(x)))
    value = problem.solve(solver="CLARABEL")
    assert problem.solve(method="consensus-admm", warm_start=False) == pytest.approx(value, 1e-5)
    updates = [update for _, update in problem.solver_stats.extra_stats.plan.blocks]
    assert len(updates) == 5 and updates[0].startswith("global: closed form")


def test_deng_4_4_2_the_lasso_over_five_agents_converges_linearly():
    rng, n, mu, rho = np.random.default_rng(0), 500, 0.1, 10.0
    As = rng.standard_normal((5, 600, n))
    As /= np.linalg.norm(As, axis=1, keepdims=True)
    signal = rng.permutation(np.pad(rng.standard_normal(250), (0, 250)))
    bs, rows = As @ signal + 1e-3**0.5 * rng.standard_normal((5, 600)), np.eye(5 * n)
    blocks = [
        Block(prox.Quadratic(A.T @ A / mu, -A.T @ b / mu), rows[:, n * i : n * i + n])
        for i, (A, b) in enumerate(zip(As, bs, strict=True))
    ]
    problem = BlockProblem([*blocks, Block(prox.Norm1(), -np.tile(np.eye(n), (5, 1)))], 0)
    steps = trajectory(problem, "consensus-admm", 150, textbook=True, rho=rho)
    x, z, y = np.split(steps, [5 * n, 6 * n], axis=1)
    mean = (x[1] + y[0] / rho).reshape(5, n).mean(axis=0)
    np.testing.assert_allclose(z[1], prox.Norm1().prox(mean, 1 / (5 * rho)), atol=1e-10)
    errors = 5 * rho * ((z - z[-1]) ** 2).sum(axis=1) + ((y - y[-1]) ** 2).sum(axis=1) / rho
    rates = errors[1:50] / errors[:49]
    assert rates.max() < 0.85 and errors[49] < 1e-9 * errors[0]


@pytest.mark.parametrize(
    "method, rho, low, high",
    [
        ("prox-jacobi-admm", 0.01, 0, 5e-11),
        ("split-admm", 1.0, 5e-9, 5e-7),
        ("corrected-jacobi-admm", 0.01, 5e-8, 5e-6),
    ],
)
def test_deng_5_4_1_exchange(method, rho, low, high):
    g = np.random.default_rng(0).standard_normal
    xs = g((100, 100))
    xs[-1] = -xs[:-1].sum(axis=0)
    pairs = zip(g((100, 80, 100)), xs, strict=True)
    problem = BlockProblem([Block(prox.LeastSquares(C, C @ x), np.eye(100)) for C, x in pairs], 0)
    result = problem.solve(method, rho=rho, max_iter=200, **EXACTLY)
    assert low <= np.linalg.norm(sum(result.x)) < high


def iterations_to_recover(seed, shape, nonzeros, blocks, errors):
    rng = np.random.default_rng(seed)
    A, signal = rng.standard_normal(shape), np.zeros(shape[1])
    signal[rng.choice(shape[1], nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    problem, counts = BlockProblem([Block(prox.Norm1(), A)], A @ signal), []
    rho = 10 / np.abs(problem.b).sum()
    steps = cvxadmm.iterate(
        problem, "prox-jacobi-admm", blocks=blocks, rho=rho, max_iter=400, **EXACTLY
    )
    for step in steps:
        error = np.linalg.norm(step.x[0] - signal) / np.linalg.norm(signal)
        counts += [step.iteration for goal in errors[len(counts) :] if error < goal]
        if len(counts) == len(errors):
            return counts


@pytest.mark.parametrize("seed", range(3))
def test_deng_5_4_2_basis_pursuit(seed):
    (count,) = iterations_to_recover(seed, (300, 1000), 60, 100, [1e-4])
    assert 135 <= count <= 246


def test_deng_5_4_3_at_a_hundredth_of_its_size():
    counts = iterations_to_recover(0, (1000, 2000), 20, 80, [1e-1, 1e-2, 1e-3, 1e-4])
    assert (np.array(counts) <= [23, 30, 86, 234]).all()
