"""What a run counts, and acceleration on its own switch."""

import cvxpy as cp
import numpy as np
import pytest

import cvxadmm  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
RANDOM = np.random.default_rng(0)
A, B = RANDOM.standard_normal((4, 12)), RANDOM.standard_normal(4)


def run(method, cost=cp.sum_squares, **options):
    x = cp.Variable(12)
    problem = cp.Problem(cp.Minimize(cost(x)), [A @ x == B])
    problem.solve(method=method, **options)
    return problem.solver_stats.extra_stats


@pytest.mark.parametrize("blocks", [3, 12])
@pytest.mark.parametrize(
    ("method", "options", "updates", "inner"),
    [
        ("direct-admm", {}, lambda n: n, 0),
        ("sgs-admm", {}, lambda n: 2 * n - 1, 0),
        ("rp-admm", {}, lambda n: n, 0),
        ("rac-admm", {}, lambda n: n, 0),
        ("gbs-admm", {}, lambda n: n, 0),
        ("split-admm", {}, lambda n: n, 0),
        ("alm", {"sweeps": 10}, lambda n: 10 * n, 10),
        ("alm", {"inner": "cg", "sweeps": 2}, lambda n: 1, 2),
        ("alm", {}, lambda n: 1, 0),
    ],
)
def test_the_history_counts_work(method, options, updates, inner, blocks):
    history = run(method, blocks=blocks, textbook=True, max_iter=3, **options).history
    assert history["block_updates"].tolist() == [updates(blocks) * k for k in (1, 2, 3)]
    assert history["inner_iterations"].tolist() == [inner * k for k in (1, 2, 3)]


def test_an_inner_iteration_is_counted_or_marked_unknown():
    options = {"blocks": 2, "textbook": True, "max_iter": 5}
    inner = run("direct-admm", cp.norm1, **options).history["inner_iterations"]
    assert inner[-1] > 0 and (np.diff(inner) >= 0).all()
    assert np.isnan(run("split-admm", cp.norm1, **options).history["inner_iterations"]).all()


def test_a_route_counts_one_update_of_each_block():
    result = run("sgs-admm", cp.norm1, polish=False)
    assert (result.plan.route, result.plan.block_count) == ("merged", 2)
    assert result.history["block_updates"][-1] == 2 * result.iterations


@pytest.mark.parametrize(
    ("method", "blocks"),
    [("sgs-admm", "auto"), ("admm", "auto"), ("barrier-admm", "auto")]
    + [(name, 2) for name in ("direct-admm", "gbs-admm", "split-admm", "consensus-admm")],
)
def test_acceleration_alone_can_be_turned_off(method, blocks):
    options = {"blocks": blocks, "polish": False}
    options |= {"mu_factor": 0.1} if method == "barrier-admm" else {}
    fast, plain = (run(method, cp.norm1, accelerate=on, **options) for on in (True, False))
    assert fast.plan.acceleration and not plain.plan.acceleration
    assert plain.plan.equilibrated and plain.status == "optimal"
    assert plain.value == pytest.approx(fast.value, rel=1e-4)
    assert not np.array_equal(plain.history["objective"], fast.history["objective"])
