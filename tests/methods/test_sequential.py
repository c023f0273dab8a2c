"""The methods that update their blocks in turn, against a reference solver."""

import cvxpy as cp
import numpy as np
import pytest
from block_cases import CASES, CHEN, case, counterexample

import cvxadmm
from cvxadmm import Block, BlockProblem, prox

PROVED = [
    ("admm", {}),
    ("admm", {"step": 1.6}),
    ("admm", {"proximal": "linear"}),
    ("admm", {"proximal": "gradient", "step": 1.5}),
    ("admm", {"proximal": "diagonal", "step": 0.8}),
    ("admm", {"proximal": 0.5}),
    ("gbs-admm", {}),
    ("alm", {}),
    ("alm", {"inner": "sor", "relaxation": 1.3}),
    ("alm", {"inner": "shuffled-sor"}),
]
OTHERS = [("direct-admm", {}), ("rp-admm", {}), ("rac-admm", {}), ("sgs-admm", {"blocks": 2})]
EVERY = [("admm", {}), ("gbs-admm", {}), ("alm", {}), *OTHERS[:3], ("sgs-admm", {"blocks": 1})]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("method", "options"), PROVED)
def test_proved_methods_match_the_reference(method, options, name):
    result = case(name).problem.solve(method, polish=False, eps_rel=1e-5, **options)
    assert result.plan.guaranteed
    case(name).check(result)


@pytest.mark.parametrize("name", ["quadratic", "two_blocks", "coupled"])
@pytest.mark.parametrize(("method", "options"), [*PROVED[:2], *PROVED[6:], *OTHERS])
def test_textbook_runs_match_the_reference(method, options, name):
    result = case(name).problem.solve(method, textbook=True, eps_rel=1e-5, **options)
    case(name).check(result)
    assert set(result.history["rho"]) == {1.0}


@pytest.mark.parametrize("name", ["quadratic", "two_blocks", "coupled", "badly_scaled"])
@pytest.mark.parametrize(("method", "options"), OTHERS)
def test_other_methods_match_the_reference(method, options, name):
    case(name).check(case(name).problem.solve(method, polish=False, **options))


@pytest.mark.parametrize("textbook", [False, True])
def test_conjugate_gradients_inside(textbook):
    result = case("quadratic").problem.solve("alm", inner="cg", textbook=textbook, polish=False)
    assert result.plan.guaranteed
    case("quadratic").check(result)


@pytest.mark.parametrize(("method", "options"), EVERY)
def test_cvxpy_values_and_duals(method, options):
    rng = np.random.default_rng(0)
    x, z = cp.Variable(5), cp.Variable(3, nonneg=True)
    misfit = rng.standard_normal((9, 5)) @ x + rng.standard_normal((9, 3)) @ z - rng.random(9)
    constraints = [cp.sum(x) + cp.sum(z) == 2, x[:3] <= z - 0.1, cp.norm(x) <= 0.6]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(misfit) + cp.norm1(x)), constraints)
    answers = []
    for how in ({"solver": "CLARABEL"}, {"method": method, "warm_start": False, **options}):
        problem.solve(**how)
        assert problem.status == "optimal"
        answers.append(np.hstack([x.value, z.value, *(c.dual_value for c in constraints)]))
    assert np.allclose(*answers, atol=2e-3)


@pytest.mark.parametrize(
    ("name", "method", "options", "guaranteed"),
    [
        ("two_blocks", "direct-admm", {"step": 1.6}, True),
        ("two_blocks", "direct-admm", {"step": 1.7}, False),
        ("quadratic", "direct-admm", {}, False),
        ("coupled", "direct-admm", {"blocks": 2}, False),
        ("quadratic", "rp-admm", {}, True),
        ("quadratic", "rp-admm", {"step": 1.5}, False),
        ("two_blocks", "rp-admm", {}, False),
        ("quadratic", "rac-admm", {}, True),
        ("two_blocks", "rac-admm", {}, False),
        ("nonsmooth", "gbs-admm", {"alpha": 1}, False),
        ("quadratic", "sgs-admm", {"step": 1.9}, True),
        ("quadratic", "sgs-admm", {"step": 2.0}, False),
        ("two_blocks", "sgs-admm", {}, True),
        ("two_blocks", "sgs-admm", {"blocks": [[1], [0]]}, False),
        ("nonsmooth", "admm", {"step": 1.7}, False),
        ("two_blocks", "admm", {"proximal": "linear", "step": 1.9}, True),
        ("two_blocks", "admm", {"proximal": "linear", "proximal_weight": 1.0}, False),
        ("two_blocks", "admm", {"proximal": "diagonal", "proximal_weight": 1.0}, False),
        ("two_blocks", "admm", {"proximal": ["linear", None], "proximal_weight": 0.1}, False),
        ("two_blocks", "admm", {"proximal": np.eye(9)}, True),
        ("two_blocks", "admm", {"proximal": np.eye(9), "step": 1.9}, False),
        ("nonsmooth", "alm", {"step": 1.9}, True),
        ("nonsmooth", "alm", {"step": 2.0}, False),
        ("quadratic", "alm", {"sweeps": 10}, False),
        ("linear", "barrier-admm", {"mu_factor": 1}, False),
    ],
)
def test_the_plan_says_whether_a_theorem_applies(name, method, options, guaranteed):
    result = case(name).problem.solve(method, textbook=True, max_iter=1, **options)
    assert result.plan.guaranteed == guaranteed and result.plan.method == method


@pytest.mark.parametrize("textbook", [False, True])
def test_divergence_stops_early_and_names_a_cure(textbook):
    problem = BlockProblem(counterexample().blocks, [1.0, 2, 4])
    with pytest.warns(RuntimeWarning, match="sgs-admm"):
        result = problem.solve("direct-admm", textbook=textbook, polish=False)
    assert result.status == "user_limit" and result.iterations < 2000
    assert np.isfinite(result.history["primal_residual"]).all()


def test_a_stalled_sweep_falls_back_to_copies():
    problem = BlockProblem([Block(prox.Box(-1, 1), column) for column in CHEN.T], np.ones(3))
    hard = BlockProblem([*problem.blocks, Block(prox.Norm1(), 1e-3 * np.eye(3))], [9.0, 1, 1])
    result = hard.solve("sgs-admm", blocks=6, polish=False, rho=1e6)
    assert result.status == "optimal" and result.value == pytest.approx(8000, rel=1e-4)
    assert result.plan.route == "sweep with copies" and result.plan.guaranteed


@pytest.mark.parametrize(("method", "options"), [*EVERY, ("barrier-admm", {"form": "dual"})])
def test_infeasible_and_unbounded(method, options):
    x, z = cp.Variable(3, nonneg=True), cp.Variable(2)
    for status, constraints in (
        ("infeasible", [cp.sum(x) + cp.sum(z) == -1, z >= 0]),
        ("unbounded", [cp.sum(x) + cp.sum(z) == 1, z[0] == z[1]]),
    ):
        problem = cp.Problem(cp.Minimize(z[0]), constraints)
        problem.solve(method=method, polish=False, warm_start=False, **options)
        assert problem.status == status


@pytest.mark.parametrize(
    ("method", "options"),
    [("rp-admm", {}), ("rac-admm", {}), ("alm", {"inner": "shuffled-sor", "sweeps": 2})],
)
def test_a_seed_repeats_a_run(method, options):
    def run(seed):
        problem = case("quadratic").problem
        return problem.solve(method, seed=seed, textbook=True, max_iter=6, **options).y

    assert np.array_equal(run(1), run(1)) and not np.allclose(run(1), run(2))


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("barrier-admm", {}, "needs a linear program.*sgs-admm"),
        ("admm", {"form": "dual"}, "needs a linear program"),
        ("rp-admm", {"precondition": True}, "needs a linear program"),
        ("alm", {"inner": "cg"}, "needs a quadratic.*exact"),
        ("admm", {"proximal": np.eye(2)}, "has shape"),
        ("admm", {"proximal": [1.0]}, "each group"),
        ("admm", {"proximal": "lineer"}, "must be 'linear'"),
        ("admm", {"proximal_weight": 1.0}, "needs a proximal term"),
        ("gbs-admm", {"alpha": 0}, "above 0"),
    ],
)
def test_refusals(method, options, message):
    with pytest.raises(ValueError, match=message):
        case("two_blocks").problem.solve(method, **options)


@pytest.mark.parametrize(
    ("method", "name", "options"),
    [
        ("admm", "nonsmooth", {}),
        ("admm", "two_blocks", {"proximal": "linear"}),
        ("direct-admm", "two_blocks", {}),
        ("sgs-admm", "quadratic", {"blocks": 4}),
        ("sgs-admm", "two_blocks", {"blocks": [np.arange(2), np.arange(2, 4), [1]]}),
        ("gbs-admm", "nonsmooth", {"alpha": 0.5}),
        ("gbs-admm", "coupled", {"alpha": 0.5, "blocks": 12}),
    ],
)
def test_an_accelerated_step_is_firmly_nonexpansive(method, name, options):
    options = cvxadmm.driver.read_options(method, {"rho": 3.0, **options})
    run = cvxadmm.METHODS[method].begin(
        cvxadmm.context.setup.Setup(case(name).problem.model, options)
    )
    assert run.acceleration
    for pair in np.random.default_rng(0).standard_normal((20, 2, run.state.size)):
        images = []
        for run.state in pair:
            run.step()
            images.append(run.state)
        before, after = pair[0] - pair[1], images[0] - images[1]
        assert after @ run.metric(after) <= before @ run.metric(after) * (1 + 1e-4)
