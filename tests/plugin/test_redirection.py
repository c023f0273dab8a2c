"""Solver names, and `use`."""

import asyncio
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from conic_reference import needs_1_9

import cvxadmm
from cvxadmm import cvxpy_internals as internals

NATIVE = cp.Problem._solve


@pytest.fixture(autouse=True)
def nothing_is_left_patched():
    before = list(internals.defines.SOLVER_MAP_CONIC)
    yield
    cvxadmm.uninstall()
    assert cp.Problem._solve is NATIVE and list(internals.defines.SOLVER_MAP_CONIC) == before


@pytest.fixture
def installed():
    cvxadmm.install()


def model():
    """Its value is 2."""
    x, y = cp.Variable(2), cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(y)), [x + y == np.sqrt(2)])


def solver_of(*arguments, problem=None, **options):
    problem = problem or model()
    assert problem.solve(*arguments, **options) == pytest.approx(2, rel=1e-3)
    return problem.solver_stats.solver_name


def integer_models():
    k, x = cp.Variable(integer=True), cp.Variable()
    yield cp.Problem(cp.Minimize(k), [k >= 1.5])
    yield cp.Problem(cp.Minimize(x), [x >= 1.5, cp.FiniteSet(x, [1, 2, 3])])


def quasiconvex():
    x = cp.Variable()
    return cp.Problem(cp.Minimize(cp.ceil(x)), [x >= 1.5, x <= 9])


def test_importing_patches_nothing():
    code = """
import cvxpy as cp
state = lambda: (dict(vars(cp.Problem)), cp.installed_solvers())
before = state()
import cvxadmm
assert state() == before
"""
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", code], check=True)


@pytest.mark.parametrize("solver", ["SCS", "NO_SUCH_SOLVER"])
def test_a_method_wins_over_a_solver_and_the_plan_says_so(solver):
    problem = model()
    for given, times in ((solver, 1), (solver, 1), (None, 0)):
        assert solver_of(problem=problem, method="sgs-admm", solver=given) == "sgs-admm"
        assert str(problem.solver_stats.extra_stats.plan).count(f"solver={solver!r}") == times


def test_install_twice_and_uninstall_twice():
    before = cp.installed_solvers()
    cvxadmm.install()
    cvxadmm.install()
    added = set(cp.installed_solvers()) - set(before)
    assert len(added) == len(cvxadmm.METHODS) and {"SGS_ADMM", "PROX_JACOBI_ADMM", "ALM"} < added
    cvxadmm.uninstall()
    cvxadmm.uninstall()
    assert cp.installed_solvers() == before
    with pytest.raises(cp.SolverError, match="not installed"):
        model().solve(solver="SGS_ADMM")


@pytest.mark.parametrize("name", ["SGS_ADMM", "sgs_admm", "Rp_Admm"])
def test_a_name_runs_its_method(installed, name):
    problem = model()
    assert solver_of(name, False) == solver_of(problem=problem, solver=name) == name.upper()
    plan = problem.solver_stats.extra_stats.plan
    assert plan.method == name.lower().replace("_", "-") and "ignored" not in str(plan)


def test_other_solvers_and_the_default_are_as_before():
    default = solver_of()
    cvxadmm.install()
    assert solver_of() == default and solver_of("SCS", eps=1e-7) == "SCS"
    with pytest.raises(TypeError, match="multiple values"):
        model().solve("SGS_ADMM", solver="SCS")
    with pytest.raises(cp.SolverError):
        model().get_problem_data("SGS_ADMM")


def test_a_name_is_not_the_fallback_even_when_no_other_solver_is_left(installed, monkeypatch):
    assert "SGS_ADMM" not in internals.defines.INSTALLED_SOLVERS
    monkeypatch.setattr(internals.defines, "INSTALLED_SOLVERS", [])
    for table in (internals.defines.SOLVER_MAP_CONIC, internals.defines.SOLVER_MAP_QP):
        for name in set(table) & set(cp.settings.SOLVERS):
            monkeypatch.setattr(table[name], "is_installed", lambda: False)
    with pytest.raises(cp.SolverError) as caught:
        model().solve()
    assert "ADMM" not in str(caught.value)


@needs_1_9
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_solver_path_moves_on_from_a_limit(installed):
    assert solver_of(solver_path=[("RP_ADMM", {"max_iters": 1}), "CLARABEL"]) == "CLARABEL"


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_solver_path(installed):
    assert solver_of(solver_path=["SGS_ADMM", "CLARABEL"]) == "SGS_ADMM"
    assert solver_of(solver_path=["BARRIER_ADMM", "CLARABEL"]) == "CLARABEL"
    for problem in integer_models():
        assert solver_of(problem=problem, solver_path=["SGS_ADMM", "HIGHS"]) == "HIGHS"
    with pytest.raises(ValueError, match="Did you mean 'max_iter'"):
        model().solve(solver_path=[("SGS_ADMM", {"maxiter": 1}), "CLARABEL"])


def test_failures_are_solver_errors(installed):
    with pytest.raises(cp.SolverError, match="'BARRIER_ADMM' failed"):
        model().solve(solver="BARRIER_ADMM")
    with pytest.raises(cp.SolverError, match="qcp"):
        quasiconvex().solve(solver="SGS_ADMM", qcp=True)
    with pytest.raises(cp.DCPError):
        quasiconvex().solve(solver="SGS_ADMM")
    with pytest.raises(ValueError, match="NaN"):
        cp.Problem(cp.Minimize(cp.abs(cp.Variable() - np.nan))).solve(solver="SGS_ADMM")


@pytest.mark.filterwarnings("ignore")
def test_divergence_is_a_solver_error_and_leaves_no_values(installed):
    x, A = cp.Variable(3), np.array([[1, 1, 1], [1, 1, 2], [1, 2, 2]])
    problem = cp.Problem(cp.Minimize(0), [A @ x == [1, 0, 0]])
    with pytest.raises(cp.SolverError, match="diverg"):
        problem.solve(solver="DIRECT_ADMM", textbook=True, blocks=3)
    assert x.value is None and problem.value is None and problem.constraints[0].dual_value is None


def test_a_method_of_your_own_gets_a_name_unless_cvxpy_has_it(installed):
    class Mine(cvxadmm.Method):
        def step(self):
            self.update(0)
            self.update(1)
            self.ascend()

    try:
        for name in ("my-admm", "scs"):
            cvxadmm.register_method(type("Mine", (Mine,), {"name": name}))
        assert solver_of("MY_ADMM") == "MY_ADMM"
        problem = model()
        problem.solve(solver="SCS")
        assert not isinstance(problem.solver_stats.extra_stats, cvxadmm.Result)
    finally:
        for name in ("my-admm", "scs"):
            del cvxadmm.METHODS[name], cp.Problem.REGISTERED_SOLVE_METHODS[name]


def test_our_own_names_are_no_references(installed):
    with pytest.raises(ValueError, match="no reference"):
        model().solve(method="sgs-admm", check="RP_ADMM")
    assert not cvxadmm.compare(model(), references=["SGS_ADMM"]).agree


def test_a_later_wrapper_of_another_package_survives():
    cvxadmm.install()
    ours = cp.Problem._solve
    try:
        cp.Problem._solve = theirs = lambda *a, **k: ours(*a, **k)
        cvxadmm.uninstall()
        assert cp.Problem._solve is theirs and solver_of("SCS") == "SCS"
        with cvxadmm.use():
            assert solver_of("SCS") == "sgs-admm"
    finally:
        cp.Problem._solve = NATIVE


def test_use_takes_every_solve_and_drops_the_solvers_options():
    with cvxadmm.use():
        assert "SGS_ADMM" not in cp.installed_solvers()
        assert solver_of() == solver_of("MOSEK", mosek_params={"a": 1}) == "sgs-admm"
        assert solver_of(solver="SCS", max_iters=1, eps=0.9, rho=-1) == "sgs-admm"
        assert solver_of(solver_path=["OSQP", "SCS"]) == "sgs-admm"
        assert solver_of(method="rp-admm") == "rp-admm"


def test_use_keeps_the_generic_keywords_and_its_own_options_win(capsys):
    x = cp.Variable(pos=True)
    with cvxadmm.use():
        problem = cp.Problem(cp.Minimize(x + 1 / x))
        assert solver_of(problem=problem, solver="SCS", gp=True, verbose=True) == "sgs-admm"
    assert "status: optimal" in capsys.readouterr().out
    with cvxadmm.use(verbose=False, max_iter=1, textbook=True), pytest.warns(UserWarning) as caught:
        problem = model()
        problem.solve(verbose=True)
    assert problem.solver_stats.num_iters == 1 and not capsys.readouterr().out
    assert [warning.filename for warning in caught] == [__file__]


def test_use_nests_and_is_undone_by_an_exception():
    with cvxadmm.use("rp-admm"):
        with pytest.raises(KeyError), cvxadmm.use("admm"):
            assert solver_of() == "admm"
            raise KeyError
        cvxadmm.install()
        assert solver_of("SGS_ADMM") == "rp-admm"
        cvxadmm.uninstall()
        assert solver_of() == "rp-admm"
    assert solver_of("SCS") == "SCS"


@pytest.mark.parametrize("options", [dict(method="sgs"), dict(maxiter=3), dict(rho=-1)])
def test_use_checks_its_options_at_once(options):
    with pytest.raises(ValueError), cvxadmm.use(**options):
        pytest.fail("the block was entered")


def test_each_thread_has_its_own_choice():
    all_inside, first_has_left = threading.Barrier(3, timeout=60), threading.Event()

    def work(method):
        if method is None:
            all_inside.wait()
            return solver_of("SCS")
        with cvxadmm.use(method):
            all_inside.wait()
            assert method == "admm" or first_has_left.wait(60)
            name = solver_of("SCS")
        first_has_left.set()
        return name

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(work, ["admm", "rp-admm", None])) == ["admm", "rp-admm", "SCS"]


def test_each_task_has_its_own_choice():
    async def work(method):
        with cvxadmm.use(method):
            await asyncio.sleep(0)
            return solver_of()

    async def both():
        return await asyncio.gather(work("admm"), work("rp-admm"))

    assert asyncio.run(both()) == ["admm", "rp-admm"]


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_what_we_cannot_solve_goes_to_cvxpy(monkeypatch):
    with cvxadmm.use():
        for problem in integer_models():
            assert solver_of(problem=problem, solver="HIGHS") == "HIGHS"
        monkeypatch.setitem(cp.Problem.REGISTERED_SOLVE_METHODS, "sgs-admm", None)
        assert quasiconvex().solve(solver="HIGHS", qcp=True) == 2


@pytest.mark.parametrize("keyword", ["qcp", "nlp", "requires_grad"])
def test_cvxpy_gets_those_calls_whole(keyword, monkeypatch):
    monkeypatch.setattr(cp.Problem, "_solve", lambda self, solver=None, **rest: (solver, rest))
    with cvxadmm.use():
        assert model().solve("SCS", eps=1, **{keyword: True}) == ("SCS", {"eps": 1, keyword: True})
    monkeypatch.undo()


def test_references_go_to_cvxpy(monkeypatch):
    asked, unpack = [], cp.Problem.unpack_results

    def spy(problem, solution, chain, inverse):
        asked.append(chain.solver.name())
        unpack(problem, solution, chain, inverse)

    monkeypatch.setattr(cp.Problem, "unpack_results", spy)
    with cvxadmm.use(check="SCS"):
        problem = model()
        problem.solve()
        assert problem.solver_stats.extra_stats.comparison.agree
        assert cvxadmm.compare(model(), references=["CLARABEL"]).agree
    assert asked == ["SCS", "CLARABEL"]
