import subprocess
import sys

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import cvxadmm
from cvxadmm import Block, BlockProblem, prox
from cvxadmm.operators import Dense, Kronecker, MatrixFree, Sparse, Stacked
from cvxadmm.support.canvas import METHOD_COLOURS, colour_of
from cvxadmm.teach.structure import occupied

COLUMNS = np.array([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def three_blocks():
    return BlockProblem([Block(None, column) for column in COLUMNS], [1, 2, 3])


def drawn(ax):
    ax.figure.canvas.draw()
    return ax


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_one_run_shows_both_residuals_on_the_axes_given():
    result, (_, ax) = three_blocks().solve(textbook=True, max_iter=50), plt.subplots()
    assert drawn(cvxadmm.plot_convergence(result, ax=ax)) is ax and ax.get_yscale() == "log"
    for line, name in zip(ax.lines, ["primal_residual", "dual_residual"], strict=True):
        assert np.array_equal(line.get_ydata(), result.history[name])


def test_several_runs_come_as_a_list_a_dict_or_a_comparison():
    methods = ["sgs-admm", "rp-admm"]
    runs = [three_blocks().solve(name, textbook=True, max_iter=20) for name in methods]
    assert legend(cvxadmm.plot_convergence(runs)) == methods
    ax = cvxadmm.plot_convergence({r"$\bad{$": runs[0], "b": runs[1]}, "rho", against="seconds")
    assert np.array_equal(drawn(ax).lines[1].get_xdata(), runs[1].history["seconds"])
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [x[0] + 2 * x[1] == 1])
    found = cvxadmm.compare(problem, methods, ["OSQP", "nothing"])
    assert legend(cvxadmm.plot_convergence(found)) == methods
    bars = drawn(found.plot("iterations")).patches
    assert [bar.get_width() for bar in bars] == [row.iterations or 0 for row in found.rows]
    with pytest.raises(ValueError, match="Solve the problem"):
        cvxadmm.plot_convergence(problem)
    with pytest.raises(ValueError, match="quantity"):
        cvxadmm.plot_convergence(runs, "error")


def test_eigenvalues_show_the_counterexample_outside_the_circle():
    ax = drawn(cvxadmm.plot_eigenvalues(three_blocks(), ["direct-admm", "sgs-admm"], rho=2.0))
    radii = [np.hypot(*dots.get_offsets().T).max() for dots in ax.collections]
    assert radii == pytest.approx([1.027839, 0.980682], abs=1e-6)
    assert legend(cvxadmm.plot_eigenvalues(np.diag([0.5, -2]))) == ["radius 2.0000"]
    with pytest.raises(ValueError, match="square"):
        cvxadmm.plot_eigenvalues(np.ones((2, 3)))


@pytest.mark.parametrize("kind", ["dense", "sparse", "kronecker", "free"])
def test_cells_are_those_of_the_expanded_matrix(kind):
    random = np.random.default_rng(0)
    left = random.standard_normal((30, 20)) * (random.random((30, 20)) < 0.1)
    matrix = np.kron(np.eye(6), left)
    operator = {
        "dense": Dense(matrix),
        "sparse": Sparse(matrix),
        "kronecker": Kronecker(left, 6),
        "free": MatrixFree(aslinearoperator(matrix)),
    }[kind]
    grid = occupied(Stacked.of(operator), np.arange(180) // 3, np.arange(120) // 4)
    assert np.array_equal(grid, (matrix != 0).reshape(60, 3, 30, 4).any(axis=(1, 3)))


def test_huge_matrices_are_drawn_without_being_expanded():
    n = 200_000
    flip = LinearOperator((n, n), matvec=lambda v: v[::-1], rmatvec=lambda v: v[::-1], dtype=float)
    matrices = [sp.eye_array(n), flip, Kronecker(np.ones((4, 4)), n // 4)]
    ax = drawn(cvxadmm.plot_blocks(BlockProblem([Block(prox.Norm1(), A) for A in matrices], 0)))
    filled = ax.images[0].get_array().min(axis=2) < 0.5
    assert filled.shape == (240, 240)
    assert np.flatnonzero(filled[0]).tolist() == [0, 159, 160]


def test_blocks_and_constraints_are_named():
    x, z = cp.Variable(20, name="$x^$"), cp.Variable(20, name="z")
    objective = cp.Minimize(cp.norm1(x) + cp.sum_squares(cp.diff(z)))
    ax = drawn(cvxadmm.plot_blocks(cp.Problem(objective, [(x + z == 1).set_label("balance")])))
    assert [label.get_text().split()[0] for label in ax.get_xticklabels()] == [r"\$x^\$", "z"]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["balance", "least squares"]
    assert not drawn(cvxadmm.plot_blocks(cp.Problem(cp.Minimize(cp.norm1(x))))).images
    many = BlockProblem([Block(None, np.ones(2)) for _ in range(3000)], 0)
    assert len(drawn(cvxadmm.plot_blocks(many)).get_xticklabels()) <= 13


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\.\[plot\]"):
        cvxadmm.plot_blocks(three_blocks())


def test_importing_loads_no_optional_package():
    heavy = "{'matplotlib', 'pandas', 'tqdm', 'dask', 'distributed'}"
    code = f"import sys, cvxadmm; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def small_print(ax):
    return " ".join(" ".join(text.get_text() for text in ax.texts).split())


def test_a_method_keeps_its_colour_and_its_runs_differ_in_dashes():
    assert len({colour_of(name) for name in METHOD_COLOURS}) == 14
    assert METHOD_COLOURS.keys() <= cvxadmm.METHODS.keys()
    methods = ["rp-admm", "sgs-admm", "rp-admm"]
    lines = cvxadmm.plot_convergence([three_blocks().solve(m, max_iter=5) for m in methods]).lines
    assert [line.get_color() for line in lines] == [colour_of(name) for name in methods]
    assert lines[0].get_linestyle() != lines[2].get_linestyle()


@pytest.mark.parametrize("sign", [1, -1])
def test_suboptimality_is_drawn_against_work_with_the_tolerance(sign):
    x = cp.Variable(3)
    objective = cp.Minimize(cp.sum_squares(x)) if sign > 0 else cp.Maximize(-cp.sum_squares(x))
    problem = cp.Problem(objective, [cp.sum(x) == 6])
    found = cvxadmm.compare(problem, ["sgs-admm", "admm"], ["CLARABEL"], blocks=3, textbook=True)
    ax = drawn(cvxadmm.plot_convergence(found, "suboptimality", x="block_updates"))
    history = found.rows[0].result.history
    assert np.array_equal(ax.lines[0].get_xdata(), 5 * history["iteration"])
    expected = np.abs(history["objective"] - 12) / 12
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected, atol=1e-7)
    assert list(ax.lines[-1].get_ydata()) == [1e-3, 1e-3]
    assert "sgs-admm: sweep in place; 3 blocks" in small_print(ax)
    assert all("differ in number of blocks" in small_print(a) for a in (ax, found.plot()))


def test_seeds_are_drawn_as_a_band_about_their_median():
    options = {"textbook": True, "max_iter": 20}
    runs = [three_blocks().solve("rp-admm", seed=seed, **options) for seed in range(3)]
    ax = drawn(cvxadmm.plot_convergence({"random": runs}, "primal_residual"))
    values = np.array([run.history["primal_residual"] for run in runs])
    assert np.array_equal(ax.lines[0].get_ydata(), np.median(values, axis=0))
    edge = ax.collections[0].get_paths()[0].vertices
    assert set(edge[edge[:, 0] == 7, 1]) == {values[:, 6].min(), values[:, 6].max()}
    for bad, words in [
        ({"quantity": "suboptimality"}, "needs optimum"),
        ({"x": "time"}, "block_updates"),
        ({"tolerance": 0}, "positive"),
    ]:
        with pytest.raises(ValueError, match=words):
            cvxadmm.plot_convergence(runs, **bad)
