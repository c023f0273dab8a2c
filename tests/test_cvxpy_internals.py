"""Each test names something private to CVXPY, and fails if a release has changed it."""

import ast
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import cvxadmm
from cvxadmm import cvxpy_internals as internals


def test_a_leaf_keeps_its_value_in__value():
    x, value = cp.Variable(2, nonneg=True), np.array([-1.0, 2.0])
    x.value = np.ones(2)
    assert np.array_equal(internals.stored_value(x), [1, 1]), "Leaf._value is no longer written"
    with internals.values_kept([x]):
        internals.store_value(x, value)
        assert x.value is value, "Leaf._value is no longer read"
    assert np.array_equal(x.value, [1, 1])


@pytest.mark.parametrize(
    ("name", "read", "expected"),
    [
        ("_value", lambda problem: problem.value, 3.0),
        ("_status", lambda problem: problem.status, cp.OPTIMAL),
        ("_solution", lambda problem: problem.solution.opt_val, 3.0),
        ("_solver_stats", lambda problem: problem.solver_stats.extra_stats, "result"),
        ("_solver_stats", lambda problem: problem.solver_stats.num_iters, 7),
        ("_compilation_time", lambda problem: problem.compilation_time, 0.5),
        ("_solve_time", lambda problem: problem._solve_time, 2.0),
    ],
)
def test_a_problem_keeps_its_outcome_in(name, read, expected):
    problem = cp.Problem(cp.Minimize(cp.Variable()))
    assert name in vars(problem), f"Problem.{name} is gone"
    stats = dict(solve_time=2.0, setup_time=0.5, num_iters=7, solver_specific_stats="result")
    internals.record_solution(problem, internals.Solution(cp.OPTIMAL, 3.0, {}, {}, stats), "ours")
    assert read(problem) == expected, f"Problem.{name} is no longer read"


def test__clear_solution_clears_values_and_status():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 1])
    problem.solve(solver=cp.CLARABEL)
    internals.clear_solution(problem)
    assert {x.value, problem.value, problem.status, problem.constraints[0].dual_value} == {None}


def test_solve_passes_its_arguments_to__solve():
    wrapper = internals.wrap_solve(lambda native, problem, keywords: keywords)
    try:
        seen = cp.Problem(cp.Minimize(0)).solve("SCS", False, eps=1)
    finally:
        internals.unwrap_solve(wrapper)
    assert seen == {"solver": "SCS", "warm_start": False, "eps": 1}, "Problem._solve has changed"


def test_installed_solvers_reads_solver_map_conic():
    assert internals.list_solver("OURS") and not internals.list_solver("OSQP")
    listed = cp.installed_solvers()
    internals.unlist_solver("OURS")
    assert "OURS" in listed, "defines.SOLVER_MAP_CONIC is no longer read"


def test_dgp2dcp_remembers_the_logarithm_of_each_leaf():
    x, p, reduction = cp.Variable(pos=True), cp.Parameter(pos=True), internals.Dgp2Dcp()
    problem = cp.Problem(cp.Minimize(p * x))
    convex, _ = reduction.apply(problem)
    p.value = np.e
    reduction.update_parameters(problem)
    assert reduction.canonicalize_tree(x)[0] is convex.variables()[0]
    assert convex.parameters()[0].value == pytest.approx(1)


def test_ids_come_from_id_counter():
    highest = cp.Variable().id + 1000
    internals.reserve_ids(highest)
    internals.reserve_ids(0)
    assert cp.Variable().id > highest, "lin_utils.ID_COUNTER no longer numbers variables"


def test_dcp2cone_canon_methods_take_an_atom_and_its_arguments():
    atom = cp.exp(cp.Variable(2))
    bound, cones = internals.TO_CONES[cp.exp](atom, atom.args)
    assert bound.shape == (2,) and [type(cone) for cone in cones] == [cp.ExpCone]


def test_complex2real_canon_methods_take_both_parts():
    parts = [cp.Constant(3.0)], [cp.Constant(4.0)]
    real, imaginary = internals.TO_REAL[cp.abs](cp.abs(cp.Variable(complex=True)), *parts, None)
    assert real.value == pytest.approx(5.0) and imaginary is None


@pytest.mark.parametrize("name", ["RelEntrConeQuad_canon", "OpRelEntrConeQuad_canon"])
def test_cone2cone_has_the_quadrature(name):
    assert hasattr(internals.quadrature, name), f"cone2cone's {name} is gone"


def test_no_other_file_reaches_into_cvxpy():
    x, package = cp.Variable(), Path(cvxadmm.__file__).parent
    objects = x, cp.Parameter(), x**2, x >= 0, cp.Problem(cp.Minimize(x))
    private = {name for o in objects for name in dir(o) if name[0] == "_" and name[-1] != "_"}
    found = []
    for path in package.rglob("*.py"):
        source = path.read_text("utf-8")
        if path.name == "cvxpy_internals.py" or "import cvxpy" not in source:
            continue
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Attribute) and node.attr in private:
                if ast.unparse(node.value) != "self":
                    found.append(f"{path.name}: {ast.unparse(node)}")
            elif isinstance(node, ast.ImportFrom) and node.module.startswith("cvxpy."):
                if node.module != "cvxpy.constraints":
                    found.append(f"{path.name}: {node.module}")
    assert not found
