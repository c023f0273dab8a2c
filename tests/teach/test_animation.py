"""Animations, against block updates and a Lagrangian that are worked out by hand."""

import base64
import io
import re

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import cvxadmm
from cvxadmm import Block, BlockProblem, prox
from cvxadmm.driver import read_options
from cvxadmm.teach.animation import Plane
from cvxadmm.teach.moves import RecordedMove, record

pytestmark = pytest.mark.filterwarnings("ignore:Animation was deleted")
A, b = np.array([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]]), np.array([1.0, 2, 4])
THREE = BlockProblem([Block(prox.Zero(), a, name) for a, name in zip(A.T, "uvw", strict=True)], b)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def recorded(problem, method, **options):
    return record(problem, method, read_options(method, {"textbook": True, **options}), None)


def lasso():
    x, z = cp.Variable(2, name="x", value=[3.0, 1.0]), cp.Variable(2, name="z", value=[-1.0, 2.0])
    return cp.Problem(cp.Minimize(cp.sum_squares(x - 2) / 2 + cp.norm1(z)), [x - z == 0]), x, z


@pytest.mark.parametrize(("method", "order"), [("direct-admm", "uvw"), ("sgs-admm", "uvwvu")])
def test_each_move_is_one_update_or_one_ascent(method, order):
    x, y, expected = np.zeros(3), np.zeros(3), []
    for _ in range(2):
        for name in order:
            a = A[:, "uvw".index(name)]
            x["uvw".index(name)] -= a @ (y / 2 + A @ x - b) / (a @ a)
            expected.append((f"update {name}", *x, *y))
        y += 2 * (A @ x - b)
        expected.append(("move the multiplier", *x, *y))
    moves = recorded(THREE, method, rho=2, max_iter=2).moves[1:]
    assert [move.action for move in moves] == [row[0] for row in expected]
    np.testing.assert_allclose([[*m.x, *m.y] for m in moves], [r[1:] for r in expected], atol=1e-12)


@pytest.mark.parametrize("method", sorted(cvxadmm.METHODS))
def test_watching_leaves_every_method_as_it_is(method):
    rng = np.random.default_rng(0)
    if method == "barrier-admm":
        costs = [prox.Linear(rng.random(2)) + prox.NonNegative() for _ in range(2)]
    else:
        costs = [prox.LeastSquares(rng.random((3, 2)), rng.random(3)) for _ in range(2)]
    matrices = [np.eye(2), -np.eye(2) if method == "consensus-admm" else rng.random((2, 2))]
    problem = BlockProblem(map(Block, costs, matrices), 0 if method == "consensus-admm" else 1)
    steps = list(cvxadmm.iterate(problem, method, textbook=True, max_iter=3))
    recording = recorded(problem, method, max_iter=3)
    assert len(steps) == len(recording.ends) == 3
    for step, end in zip(steps, recording.ends, strict=True):
        move = recording.moves[end]
        assert move.iteration == step.iteration
        np.testing.assert_allclose(
            [*move.x, *move.y], np.concatenate([*step.x, step.y]), atol=1e-12
        )


def test_a_correction_is_a_move_of_its_own():
    actions = [move.action for move in recorded(THREE, "gbs-admm", max_iter=1).moves]
    assert actions[-3:] == ["update w", "move the multiplier", "correct the iterate"]


@pytest.mark.parametrize("held", [0.0, 2.0])
def test_the_contours_are_those_of_the_augmented_lagrangian(held):
    rng = np.random.default_rng(1)
    C, d, K, y = rng.random((4, 2)), rng.random(4), rng.random((3, 4)), rng.random(3)
    first = prox.LeastSquares(C, d) + prox.NonNegative()
    model = BlockProblem([Block(first, K[:, :2]), Block(prox.Norm2(), K[:, 2:])], b).model
    plane = Plane(model, 3.0, np.array([2, 0]), np.array([[-1.0, -1.1], [1.0, 1.0]]))
    # What this leaves behind must not be used wrongly.
    plane.values(RecordedMove(0, "", np.ones(4), y))
    values = plane.values(RecordedMove(1, "", np.array([0.3, 0.5, 0.7, held]), y))

    x = np.stack(np.broadcast_arrays(plane.grid[..., 1], 0.5, plane.grid[..., 0], held), -1)
    r, inside = x @ K.T - b, x[..., 0] >= 0
    L = ((x[..., :2] @ C.T - d) ** 2).sum(-1) / 2 + np.hypot(x[..., 2], held)
    L += r @ y + 1.5 * (r**2).sum(-1)
    assert (np.isfinite(values) == inside).all() and not inside.all()
    assert np.ptp((values - L)[inside]) < 1e-10


def test_frames_show_the_chosen_coordinates_and_the_residuals_so_far():
    problem, x, z = lasso()
    options = {"blocks": "variables", "max_iter": 2, "warm_start": True}
    animation = cvxadmm.animate(problem, "admm", coordinates=(z[1], "x[1]"), **options)
    plane, residuals = animation.figure.axes
    assert (plane.get_xlabel(), plane.get_ylabel(), animation.count) == ("z[1]", "x[1]", 7)
    animation.draw(2)
    assert plane.get_title() == "Iteration 1: update z"
    np.testing.assert_allclose(plane.lines[0].get_xydata(), [[2, 1], [2, 2], [1, 2]])
    np.testing.assert_allclose(plane.lines[2].get_xydata(), [[1, 1]], atol=1e-4)
    assert not len(residuals.lines[0].get_ydata())
    animation.draw(3)
    np.testing.assert_allclose(residuals.lines[0].get_ydata(), [np.hypot(0.5, 1)])
    assert list(x.value) == [3, 1] and problem.status is None


def test_it_saves_as_a_gif_and_as_a_page_that_needs_nothing_else(tmp_path):
    animation = cvxadmm.animate(lasso()[0], "admm", blocks="variables", max_iter=1)
    animation.save(tmp_path / "run.gif", dpi=40)
    animation.save(tmp_path / "run.html", dpi=40)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run.gif", "run.html"]
    with Image.open(tmp_path / "run.gif") as gif:
        assert gif.n_frames == 4
    page = (tmp_path / "run.html").read_text("utf-8")
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(set(sources)) == 4 and re.search(r'type="range"[^>]*max="3"', page)
    for source in sources:
        data = base64.b64decode(source.removeprefix("data:image/png;base64,"), validate=True)
        assert Image.open(io.BytesIO(data)).width == 384
    assert "://" not in page


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"textbook": False}, "leave textbook out"),
        ({"coordinates": "uv"}, "must be a pair"),
        ({"coordinates": ("u", "x")}, "'x' does not name one coordinate. They are: u, v, w"),
        ({"coordinates": ("u", "u")}, "u twice"),
        ({"max_iter": 300}, "over 1,000 updates"),
        ({"rh": 1}, "Did you mean 'rho'"),
    ],
)
def test_bad_input_is_named_and_leaves_no_figure(options, message):
    with pytest.raises(ValueError, match=message):
        cvxadmm.animate(THREE, "direct-admm", **options)
    assert not plt.get_fignums()
