"""Textbook runs against the papers' formulas, written out plainly, and the papers' experiments."""

from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from block_cases import case

import cvxadmm
from cvxadmm import Block, BlockProblem, prox
from cvxadmm.teach.rates import linear_rate

RHO = 1.7


def iterates(problem, method, count=8, **options):
    run = cvxadmm.iterate(
        problem, method, textbook=True, **{"rho": RHO, "eps_rel": 1e-14, **options}
    )
    found = np.array([np.concatenate([*step.x, step.y]) for step in islice(run, count)])
    assert len(found) == count
    return found


class Quadratics:
    """Σ ½x_iᵀH_i x_i + q_iᵀx_i subject to Σ A_i x_i = b, with its iterate."""

    def __init__(self, sizes=(2, 1, 3, 2), rows=5):
        rng = np.random.default_rng(0)
        self.A = [rng.standard_normal((rows, n)) for n in sizes]
        self.H = [R.T @ R for R in (rng.standard_normal((n, n)) for n in sizes)]
        self.q, self.b = [rng.standard_normal(n) for n in sizes], rng.standard_normal(rows)
        blocks = zip(self.H, self.q, self.A, strict=True)
        self.problem = BlockProblem([Block(prox.Quadratic(H, q), A) for H, q, A in blocks], self.b)
        self.x, self.y = [np.zeros(n) for n in sizes], np.zeros(rows)

    def images(self):
        return [A @ x for A, x in zip(self.A, self.x, strict=True)]

    def residual(self):
        return sum(self.images()) - self.b

    def update(self, i, P=0.0, others=None):
        A, P = self.A[i], P + 0 * self.H[i]
        others = self.residual() - A @ self.x[i] if others is None else others
        rhs = P @ self.x[i] - self.q[i] - A.T @ (self.y + RHO * others)
        self.x[i] = np.linalg.solve(self.H[i] + RHO * A.T @ A + P, rhs)

    def check(self, step, method, /, **options):
        for found in iterates(self.problem, method, **options):
            step()
            assert np.allclose(found, np.concatenate([*self.x, self.y]), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("method", "order", "options"),
    [
        ("direct-admm", [0, 1, 2, 3], {}),
        ("sgs-admm", [0, 1, 2, 3, 2, 1, 0], {}),
        ("alm", [0, 1, 2, 3] * 3, {"sweeps": 3}),
        ("rp-admm", None, {"seed": 5}),
    ],
)
def test_sweeps(method, order, options):
    p, random = Quadratics(), np.random.default_rng(5)

    def step():
        for i in order or random.permutation(4):
            p.update(i)
        p.y += 1.3 * RHO * p.residual()

    p.check(step, method, step=1.3, **options)


def test_successive_over_relaxation():
    p = Quadratics()

    def step():
        for i in [0, 1, 2, 3] * 2:
            old = p.x[i]
            p.update(i)
            p.x[i] = old + 1.4 * (p.x[i] - old)
        p.y += RHO * p.residual()

    p.check(step, "alm", inner="sor", sweeps=2, relaxation=1.4)


def test_back_substitution():
    p = Quadratics()

    def step():
        old, later = list(p.x), np.zeros(5)
        for i in range(4):
            p.update(i)
        p.y += 0.6 * RHO * p.residual()
        for i in (3, 2, 1):
            p.x[i] = old[i] + 0.6 * (p.x[i] - old[i]) - np.linalg.pinv(p.A[i]) @ later
            later += p.A[i] @ (p.x[i] - old[i])

    p.check(step, "gbs-admm", alpha=0.6)


def test_back_substitution_on_products():
    p, z = Quadratics(rows=2), np.zeros((4, 2))

    def step():
        for i in range(4):
            p.update(i, others=sum(p.images()[:i]) + z[i + 1 :].sum(axis=0) - p.b)
        p.y += 0.6 * RHO * p.residual()
        d = np.vstack([p.images() - z, np.zeros(2)])
        z[1:] += 0.6 * (d[1:4] - d[2:])

    p.check(step, "gbs-admm", alpha=0.6)


@pytest.mark.parametrize("kind", ["linear", "gradient", "diagonal", 40.0])
def test_proximal_terms(kind):
    p = Quadratics(sizes=(2, 3))

    def step():
        for i, (A, H) in enumerate(zip(p.A, p.H, strict=True)):
            G, tI = RHO * A.T @ A, 40 * np.eye(len(H))
            terms = {"linear": tI - G, "gradient": tI - G - H, "diagonal": tI * G - G, 40.0: tI}
            p.update(i, terms[kind])
        p.y += 1.2 * RHO * p.residual()

    p.check(step, "admm", proximal=kind, proximal_weight=40.0, step=1.2)


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("nonsmooth", ("alm", {"sweeps": 1}), ("direct-admm", {})),
        ("coupled", ("alm", {"sweeps": 1, "blocks": 12}), ("direct-admm", {"blocks": 12})),
        ("coupled", ("alm", {"sweeps": 1, "inner": "shuffled-sor"}), ("rp-admm", {})),
        ("two_blocks", ("admm", {}), ("direct-admm", {})),
        ("two_blocks", ("admm", {"proximal": 0}), ("direct-admm", {})),
        ("two_blocks", ("gbs-admm", {"alpha": 1}), ("admm", {})),
        ("coupled", ("alm", {}), ("sgs-admm", {"blocks": 1})),
        ("coupled", ("alm", {}), ("rac-admm", {"blocks": 1})),
        ("quadratic", ("alm", {}), ("alm", {"inner": "cg", "sweeps": 60})),
        ("linear", ("admm", {"form": "dual"}), ("direct-admm", {"form": "dual"})),
        ("linear", ("admm", {"form": "primal"}), ("direct-admm", {"form": "primal", "blocks": 1})),
        ("linear", ("admm", {"form": "primal"}), ("barrier-admm", {"mu": 1e-25})),
    ],
)
def test_methods_that_coincide(name, first, second):
    problem = case(name).problem
    one, other = (iterates(problem, method, 5, **options) for method, options in (first, second))
    rows = problem.b.size
    assert np.allclose(one[:, -rows:], other[:, -rows:], rtol=0, atol=1e-7)
    assert np.abs(one[:, -rows:]).max() > 0.01


@pytest.mark.parametrize(
    ("method", "options"),
    [("sgs-admm", {}), ("gbs-admm", {"alpha": 0.2}), ("rp-admm", {}), ("admm", {}), ("alm", {})],
)
def test_ten_blocks_of_xu_xu_and_ye(method, options):
    xs = {i: cp.Variable(2) for i in range(1, 11)}
    cost = sum(cp.quad_form(x, (4 + i) * np.eye(2) + 1) + cp.norm1(x) for i, x in xs.items())
    image = sum((np.arange(1, 21).reshape(10, 2) + i) @ x for i, x in xs.items())
    problem = cp.Problem(cp.Minimize(cost), [image == 1])
    problem.solve(method=method, blocks="variables", eps_rel=1e-8, polish=False, **options)
    assert problem.status == "optimal" and problem.value == pytest.approx(0.3152949, abs=1e-7)


def squared_errors(problem, rho, count, entries):
    """Deng's ρ‖x − x*‖² + ‖y − y*‖²/ρ, over the last entries of x."""
    best = problem.solve("admm", eps_rel=1e-11, polish=False)
    assert best.status == "optimal"
    errors = iterates(problem, "admm", count, rho=rho) - np.concatenate([*best.x, best.y])
    x, y = np.split(errors[:, -entries - best.y.size :], [entries], axis=1)
    return rho * (x**2).sum(axis=1) + (y**2).sum(axis=1) / rho


def test_elastic_net_keeps_within_the_bound_of_deng():
    rng, n = np.random.default_rng(0), 200
    A = np.linalg.qr(rng.standard_normal((n, 50)))[0].T
    b = A[:, :5] @ rng.standard_normal(5) + 1e-3**0.5 * rng.standard_normal(50)
    smooth = prox.Quadratic(0.2 * np.eye(n) + 100 * A.T @ A, -100 * A.T @ b)
    problem = BlockProblem([Block(prox.Norm1(), -np.eye(n)), Block(smooth, np.eye(n))], 0)
    errors = squared_errors(problem, 100.0, 100, n)
    assert (errors[1:] <= linear_rate(100, 0.2, 100.2) * errors[:-1]).all()


def test_lasso_over_five_agents_converges_linearly():
    rng, n = np.random.default_rng(0), 50
    truth, eye = rng.standard_normal(n) * (np.arange(n) < 25), np.eye(5 * n)
    blocks, curvatures = [Block(prox.Norm1(), -np.vstack([np.eye(n)] * 5))], []
    for k in range(5):
        A = rng.standard_normal((60, n))
        A /= np.linalg.norm(A, axis=0)
        b = A @ truth + 1e-3**0.5 * rng.standard_normal(60)
        blocks.append(Block(prox.Quadratic(10 * A.T @ A, -10 * A.T @ b), eye[:, k * n :][:, :n]))
        curvatures += list(np.linalg.eigvalsh(10 * A.T @ A))
    errors = squared_errors(BlockProblem(blocks, 0), 10.0, 50, 5 * n)
    assert (errors[1:] <= linear_rate(10, min(curvatures), max(curvatures)) * errors[:-1]).all()
    assert errors[-1] < 1e-8 * errors[0]


@pytest.mark.parametrize("inner", ["cg", "sor", "shuffled-sor"])
def test_kernel_problem_of_cipolla_and_gondzio(inner):
    rng, n = np.random.default_rng(0), 60
    points, g = rng.uniform(-1, 1, (n, 13)), rng.standard_normal(n)
    H = np.exp(-(np.linalg.norm(points[:, None] - points, axis=2) ** 2) / 4)
    kkt = np.block([[H, np.ones((n, 1))], [np.ones((1, n)), 0]])
    exact = np.linalg.solve(kkt, np.append(-g, 1))
    problem = BlockProblem([Block(prox.Quadratic(H, g), np.ones((1, n)))], 1)
    for budget in ({"forcing": 0.5}, {"sweeps": 5}):
        result = problem.solve("alm", inner=inner, blocks=n, textbook=True, eps_rel=1e-7, **budget)
        assert result.status == "optimal"
        assert np.allclose(np.append(result.x[0], result.y), exact, atol=1e-4)
