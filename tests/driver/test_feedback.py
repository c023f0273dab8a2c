"""What a user is told during a solve, and after one that stops short."""

import cvxpy as cp
import numpy as np
import pytest


def model():
    x, z = cp.Variable(4, name="x"), cp.Variable(4, name="z")
    constraints = [x[0] == z[0], (cp.sum(x + z) == 1000).set_label("budget")]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(z)), constraints)


def told(problem, method="direct-admm", **options):
    with pytest.warns(UserWarning) as caught:
        problem.solve(method=method, **options)
    message = problem.solver_stats.extra_stats.message
    assert problem.status == "user_limit" and message and message in str(caught[0].message)
    assert caught[0].filename == __file__
    return message


def test_a_stalled_solve_names_the_constraint_and_its_violation():
    problem = model()
    message = told(problem, textbook=True, rho=1e-6, max_iter=5)
    assert f"budget is violated by {float(problem.constraints[1].violation()):.2g}" in message
    assert "a higher max_iter" in message


def test_a_row_of_an_unlabelled_constraint_is_named():
    x, z = cp.Variable(3), cp.Variable(3)
    constraints = [x[0] == z[0], x + z == np.array([0, 0, 50])]
    problem = cp.Problem(cp.Minimize(cp.norm1(x) + cp.norm1(z)), constraints)
    message = told(problem, textbook=True, rho=1e-6, max_iter=5)
    assert "Feasibility lags: constraint 1 (row 2)" in message and "a larger rho" in message


def test_too_large_a_penalty_is_told_apart():
    message = told(model(), textbook=True, rho=1e7, max_iter=5)
    assert "Optimality lags in x" in message and "a smaller rho" in message


def test_other_early_ends_give_their_own_reason():
    assert "callback" in told(model(), textbook=True, callback=lambda iterate: True)
    assert "a higher time_limit" in told(model(), "sgs-admm", time_limit=1e-9)


def test_the_bar_is_shown_on_request_and_ends_full(capsys):
    model().solve(method="sgs-admm")
    assert capsys.readouterr() == ("", "")
    model().solve(method="sgs-admm", progress=True, verbose=True)
    out, bar = capsys.readouterr()
    last = bar.split("\r")[-1]
    assert last.startswith("sgs-admm: 100%") and "optimal" in last and "status: optimal" in out


def test_the_bar_of_an_unfinished_solve_is_not_full(capsys):
    told(model(), textbook=True, max_iter=8, progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert 0 < int(last.split("%")[0].split()[-1]) < 100 and "user_limit, iteration 8" in last
