import csv
import io
import pickle
import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxadmm
from cvxadmm.plugin import solving as plugin
from cvxadmm.reference import answers, judging, running


def projection(scale=1.0):
    """The nearest point of the simplex to (2, 0, 1.5) is (0.75, 0, 0.25), at 3.125."""
    x = cp.Variable(3, name="x")
    objective = cp.Minimize(scale * cp.sum_squares(x - np.array([2, 0, 1.5])))
    return cp.Problem(objective, [cp.sum(x) == 1, x >= 0]), x


def exponential():
    x = cp.Variable(3)
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(x))), [cp.sum(x) == 1])


def semidefinite():
    X = cp.Variable((2, 2), PSD=True)
    return cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == 1])


def claim(problem, x, value, name, is_reference):
    """The answer of a solver that calls this point optimal."""
    problem.solve(solver="CLARABEL")
    x.save_value(np.array(value, float))
    problem._value = problem.objective.value
    return answers.read(problem, answers.Answer(name, is_reference, "optimal"), 1e-3)


def test_each_solver_gets_a_row():
    methods = ["sgs-admm", "gbs-admm"]
    found = cvxadmm.compare(projection()[0], methods, ["OSQP", "ecos"], alpha=0.5)
    assert found.agree and found.baseline == "OSQP"
    assert [row.name for row in found.rows] == [*methods, "OSQP", "ECOS"]
    for row in found.rows:
        assert row.status == "optimal" and row.agrees and row.iterations > 0 and row.seconds > 0
        assert row.objective == pytest.approx(3.125, rel=1e-4)
        assert max(row.violation, row.variable_distance, row.dual_distance) < 1e-3
    assert found["gbs-admm"].result.plan.method == "gbs-admm"


@pytest.mark.parametrize("solved", [False, True])
def test_the_problem_is_left_as_it_was(solved):
    problem, x = projection()
    x.value = np.array([5.0, 6.0, 7.0])
    if solved:
        with pytest.warns(UserWarning):
            problem.solve(method="sgs-admm", max_iter=1)

    def state():
        kept = vars(problem).get(plugin.KEPT)
        memory = (
            [] if kept is None else [kept.decomposition, kept.written, *vars(kept.memory).values()]
        )
        duals = [constraint.dual_value for constraint in problem.constraints]
        return [x.value, kept, *duals, *memory, *vars(problem).values(), problem._cache.key]

    def interrupt(iterate):
        raise KeyboardInterrupt

    problem.variables()
    before, values = state(), x.value.copy()
    cvxadmm.compare(problem, ["sgs-admm", "admm"], ["OSQP", "ECOS"])
    with pytest.raises(KeyboardInterrupt):
        cvxadmm.compare(problem, callback=interrupt)
    assert all(a is b for a, b in zip(before, state(), strict=True))
    assert np.array_equal(x.value, values) and not problem._solver_cache


def test_only_values_that_the_user_set_are_a_start():
    problem, x = projection()

    def first_objective():
        found = cvxadmm.compare(problem, ["admm"], [], textbook=True, max_iter=1, blocks=3)
        return found.rows[0].objective

    cold = first_objective()
    problem.solve(solver="CLARABEL")
    assert first_objective() == cold
    x.value = np.array([9.0, -4.0, 3.0])
    assert first_objective() != cold


def test_references_that_cannot_answer_say_so():
    found = cvxadmm.compare(semidefinite(), references=["OSQP", "ECOS", "XPRESS", "OSPQ"])
    statuses = [row.status for row in found.rows]
    assert statuses == ["optimal", "unsupported", "unsupported", "not_installed", "not_installed"]
    assert not found.agree and "No reference answered" in str(found) and "'OSQP'?" in str(found)
    assert cvxadmm.compare(semidefinite(), references=["OSQP", "CLARABEL"]).agree


def test_a_reference_that_fails_or_stops_short_is_not_the_baseline(monkeypatch):
    monkeypatch.setitem(running.ACCURATE, "OSQP", {"max_iter": 1, "polish": False})
    monkeypatch.setitem(running.ACCURATE, "SCS", {"max_iters": -1})
    found = cvxadmm.compare(projection()[0], references=["SCS", "OSQP", "ECOS"])
    assert [row.status for row in found.rows[1:]] == ["solver_error", "user_limit", "optimal"]
    assert found.agree and found.baseline == "ECOS" and found["OSQP"].violation > 1e-3
    assert cvxadmm.compare(projection()[0]).baseline == "ECOS"


def test_a_method_that_refuses_or_stops_short_does_not_agree():
    refused = cvxadmm.compare(projection()[0], ["barrier-admm"])
    assert not refused.agree and "linear program" in refused.rows[0].note
    stopped = cvxadmm.compare(projection()[0], max_iter=1)
    assert not stopped.agree and stopped.rows[0].status == "user_limit"


def test_different_solutions_with_one_value_agree():
    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum(x) >= 1])
    pair = [claim(problem, x, [1, 0], "ours", False), claim(problem, x, [0, 1], "theirs", True)]
    found = judging.judge(pair, 1e-3)
    assert found.agree and found["ours"].variable_distance == 1


@pytest.mark.parametrize("scale", [1e-5, 1, 1e6])
def test_a_worse_objective_is_caught_at_any_scale(scale):
    problem, x = projection(scale)
    right = claim(problem, x, [0.75, 0, 0.25], "theirs", True)
    found = judging.judge([claim(problem, x, [0.5, 0, 0.5], "ours", False), right], 1e-3)
    assert not found.agree and "objective" in found["ours"].note


def test_a_wrong_reference_shows_its_own_violation():
    problem, x = projection()
    points = {"ours": [0.75, 0, 0.25], "wrong": [1, -0.25, 0.25], "right": [0.75, 0, 0.25]}
    given = [claim(problem, x, point, name, name != "ours") for name, point in points.items()]
    found = judging.judge(given, 1e-3)
    assert found.baseline == "right" and found["ours"].agrees and not found.agree
    assert found["wrong"].violation == 0.25 and "constraint 1" in found["wrong"].note


def test_violation_counts_attributes_and_is_judged_beside_the_terms():
    x = cp.Variable(2, nonneg=True, name="x")
    problem = cp.Problem(cp.Minimize(x[0]), [1e7 * x[0] - 1e7 * x[1] == 0])
    close = claim(problem, x, [1, 1 + 1e-8], "a", False)
    assert close.violation == pytest.approx(0.1) and not close.violated
    assert claim(problem, x, [1, 1.01], "a", False).violated == "constraint 0"
    assert claim(problem, x, [-1, -1], "a", False).violated == "the attributes of x"


def test_problems_with_no_solution_agree_by_status():
    x = cp.Variable(2)
    for constraints, status in (([x >= 1, cp.sum(x) <= 1], "infeasible"), ([x <= 1], "unbounded")):
        found = cvxadmm.compare(cp.Problem(cp.Minimize(cp.sum(x)), constraints), references="ECOS")
        assert found.agree and {row.status for row in found.rows} == {status}


def test_variables_and_cones_of_every_kind_are_measured():
    z, D = cp.Variable(2, complex=True), cp.Variable((2, 2), diag=True)
    S, t = cp.Variable((2, 2), sparsity=([0, 1], [1, 0])), cp.Variable(3)
    objective = cp.norm(z - 1j) + cp.sum_squares(D - 1) + cp.sum_squares(S - 2) + t[2]
    cones = [cp.ExpCone(t[0], t[1], t[2]), t[:2] == 1, cp.SOC(t[2], t[:2]), cp.sum(z) == 1]
    found = cvxadmm.compare(cp.Problem(cp.Minimize(objective), cones), references=["CLARABEL"])
    assert found.agree and found.rows[0].variable_distance < 1e-3


def test_bad_input_is_an_error_and_not_a_row():
    problem, x = projection()
    for arguments, error, words in [
        ({"methods": ["sgs"]}, ValueError, "Unknown method"),
        ({"methods": []}, ValueError, "at least one"),
        ({"alpha": 0.5}, ValueError, "belongs to gbs-admm"),
        ({"tolerance": -1}, ValueError, "tolerance"),
        ({"references": [3]}, TypeError, "list of names"),
        ({"blocks": [[x], [x]]}, ValueError, "twice"),
    ]:
        with pytest.raises(error, match=words):
            cvxadmm.compare(problem, **arguments)
    with pytest.raises(cp.DCPError):
        cvxadmm.compare(cp.Problem(cp.Maximize(cp.norm(x))))
    with pytest.raises(TypeError, match="cvxpy.Problem"):
        cvxadmm.compare(cvxadmm.decompose(problem))
    with pytest.raises(ValueError, match="'check' is for the solve method of a cvxpy.Problem"):
        cvxadmm.decompose(problem).solve(check=True)


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", " \r=1", '=a,"b"\n=c'])
def test_csv_holds_no_formula(name, tmp_path):
    found = cvxadmm.compare(projection()[0], references=[name])
    found = replace(found, rows=[replace(found.rows[0], objective=-2.5), found.rows[1]])
    text = found.to_csv(tmp_path / "rows.csv")
    ours, theirs = csv.DictReader(io.StringIO(text))
    assert theirs["name"].startswith("'") and float(ours["objective"]) == -2.5
    assert (tmp_path / "rows.csv").read_text(encoding="utf-8") == text


def test_html_is_escaped_and_pandas_has_the_rows():
    found = cvxadmm.compare(projection()[0], references=["<script>x</script>", "OSQP"])
    assert "<script>" not in found._repr_html_() and "&lt;script&gt;" in found._repr_html_()
    frame = found.to_pandas()
    assert list(frame["status"]) == ["optimal", "not_installed", "optimal"]
    assert frame["objective"][2] == pytest.approx(3.125)


@pytest.mark.parametrize(
    ("build", "check", "reference"),
    [
        (lambda: projection()[0], True, "OSQP"),
        (exponential, True, "ECOS"),
        (semidefinite, True, "CLARABEL"),
        (exponential, "scs", "SCS"),
    ],
)
def test_check_picks_its_reference_and_keeps_our_answer(build, check, reference):
    plain, checked = build(), build()
    plain.solve(method="sgs-admm")
    with warnings.catch_warnings(action="error"):
        checked.solve(method="sgs-admm", check=check)
    comparison = checked.solver_stats.extra_stats.comparison
    assert comparison.agree and [row.name for row in comparison.rows] == ["sgs-admm", reference]
    assert checked.value == plain.value and checked.solver_stats.solver_name == "sgs-admm"
    assert np.array_equal(checked.variables()[0].value, plain.variables()[0].value)
    assert checked.constraints[0].dual_value == plain.constraints[0].dual_value
    assert plain.solver_stats.extra_stats.comparison is None
    assert pickle.loads(pickle.dumps(checked)).solver_stats.extra_stats.comparison.agree


def test_check_warns_at_the_users_line_unless_confirmed():
    with pytest.warns(UserWarning) as caught:
        projection()[0].solve(method="sgs-admm", check=True, max_iter=1)
    assert "disagree" in str(caught[-1].message) and caught[-1].filename == __file__
    with pytest.warns(UserWarning, match="No reference answered"):
        exponential().solve(method="sgs-admm", check="OSQP")


def test_check_with_an_unknown_solver_does_no_work():
    problem, x = projection()
    with pytest.raises(ValueError, match="Did you mean 'CLARABEL'"):
        problem.solve(method="sgs-admm", check="clarabell")
    assert x.value is None and problem.status is None


@pytest.mark.parametrize("tail", [lambda e: cp.cvar(e, 0.9), lambda e: cp.sum_largest(e, 2.5)])
def test_a_reference_starts_from_no_values(tail):
    """CVXPY fails on these atoms if their arguments have values."""
    losses, w = np.random.default_rng(1).standard_normal((35, 4)), cp.Variable(4, nonneg=True)
    problem = cp.Problem(cp.Minimize(tail(losses @ w)), [cp.sum(w) == 1])
    problem.solve(method="sgs-admm", check=True)
    ours = w.value.copy()
    assert problem.solver_stats.extra_stats.comparison.agree
    assert cvxadmm.compare(problem, references=["CLARABEL", "SCS"]).agree
    np.testing.assert_array_equal(w.value, ours)


def test_each_run_can_have_its_own_options():
    runs = {f"ρ = {rho}": {"method": "admm", "rho": rho} for rho in (0.1, 10)}
    runs |= {"gbs-admm": {"alpha": 0.5}, "plain": "admm"}
    found = cvxadmm.compare(projection()[0], runs, textbook=True, blocks="terms", rho=2)
    assert found.agree and [row.name for row in found.rows[:4]] == list(runs)
    assert [row.result.history["rho"][0] for row in found.rows[:4]] == [0.1, 10, 2, 2]
    assert runs["ρ = 10"] == {"method": "admm", "rho": 10}
    for bad, error, words in [
        ({"a": {"rho": 1}}, ValueError, "needs a method"),
        ({"a": {"method": "admm", "alpha": 0.5}}, ValueError, "belongs to gbs-admm"),
        ({"a": 3}, TypeError, "dict of options"),
    ]:
        with pytest.raises(error, match=words):
            cvxadmm.compare(projection()[0], bad)


def test_the_table_of_methods_stands_for_their_names():
    found = cvxadmm.compare(projection()[0], cvxadmm.METHODS, [], max_iter=2)
    assert [row.name for row in found.rows] == list(cvxadmm.METHODS)
    assert all(row.result.plan.method == row.name for row in found.rows if row.result)


def test_every_form_says_what_ran_and_how_to_level_it():
    random, x = np.random.default_rng(0), cp.Variable(30)
    A = random.random((12, 30))
    problem = cp.Problem(cp.Minimize(random.random(30) @ x), [A @ x == A.sum(axis=1), x >= 0])
    found = cvxadmm.compare(problem, ["sgs-admm", "admm"], ["CLARABEL"])
    expected = [("merged", 2, "acceleration, finish"), ("two groups", 2, "acceleration")]
    assert [(row.route, row.blocks, row.aids) for row in found] == [*expected, (None, None, None)]
    line = "The runs differ in finish, route. To level them, pass polish=False, blocks=N or"
    for text in (str(found), found._repr_html_()):
        assert line in text and "acceleration, finish" in text and "merged" in text
    first = next(csv.DictReader(io.StringIO(found.to_csv())))
    assert (first["route"], first["blocks"], first["aids"]) == tuple(map(str, expected[0]))
    assert list(found.to_pandas()["blocks"][:2]) == [2, 2]
    level = {"polish": False, "accelerate": False, "blocks": "terms"}
    found = cvxadmm.compare(problem, ["sgs-admm", "admm"], [], max_iter=20, **level)
    assert "differ" not in str(found) and {row.aids for row in found} == {"none"}
