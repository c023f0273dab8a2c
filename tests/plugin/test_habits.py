"""Option names that people bring from SCS and Clarabel."""

import cvxpy as cp
import pytest

import cvxadmm
from cvxadmm.driver import read_options


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (dict(max_iters=1e3), dict(max_iter=1000)),
        (dict(max_iters=7, max_iter=7), dict(max_iter=7)),
        (dict(max_iters=None, max_iter=7), dict(max_iter=7)),
        (dict(time_limit_secs=2), dict(time_limit=2)),
        (dict(eps=1e-7), dict(eps_abs=1e-7, eps_rel=1e-7)),
        (dict(tol_feas=1e-7, tol_gap_abs=1e-3), dict(eps_rel=1e-7, eps_abs=1e-3)),
        (dict(tol_gap_rel=1e-9, tol_feas=1e-7), dict(eps_rel=1e-9)),
        (dict(tol_gap_rel=1e-7, tol_feas=1e-9), dict(eps_rel=1e-9)),
        (dict(verbose=2), dict(verbose=True)),
    ],
)
def test_a_familiar_name_means_ours(theirs, ours):
    assert read_options("sgs-admm", theirs) == read_options("sgs-admm", ours)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (dict(max_iters=5, max_iter=6), "max_iter=6 and max_iters=5 conflict"),
        (dict(eps=1e-3, eps_abs=1e-6), "eps_abs=1e-06 and eps=0.001 conflict"),
        (dict(eps=1e-3, tol_feas=1e-6), "eps=0.001 and tol_feas=1e-06 conflict"),
        (dict(eps=-1), "'eps' must be"),
        (dict(verbose=-1), "'verbose' must be"),
        (dict(acceleration_lookback=0), "Unknown option 'acceleration_lookback'"),
    ],
)
def test_conflicts_and_strangers_are_errors(options, words):
    with pytest.raises(ValueError, match=words):
        read_options("sgs-admm", options)


def test_a_methods_own_option_is_not_an_alias(monkeypatch):
    class Mine(cvxadmm.Method):
        name, defaults = "mine", {"eps": 3.0}

    monkeypatch.setitem(cvxadmm.METHODS, "mine", Mine)
    options = read_options("mine", {"eps": 5.0})
    assert options.own["eps"] == 5.0 and options.eps_rel is None


def test_they_reach_the_run(capsys):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.norm(x - [1, 2, 4])), [cp.sum(cp.exp(x)) <= 1])
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(method="sgs-admm", max_iters=2, verbose=2, polish=False)
    assert problem.solver_stats.num_iters == 2 and "user_limit" in capsys.readouterr().out
