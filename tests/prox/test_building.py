"""Making functions: sums, stacks, users' own, and the errors for bad input."""

from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from cvxadmm import prox
from cvxadmm.prox import Term


def soft(v, step):
    assert type(step) is float
    return np.sign(v) * np.maximum(np.abs(v) - step, 0)


def norm1(x):
    return np.abs(x).sum()


class Duck:
    prox = staticmethod(soft)
    __call__ = staticmethod(norm1)


class Subclass(prox.Function):
    prox = staticmethod(soft)
    value = staticmethod(norm1)


@pytest.mark.parametrize("given", [prox.Custom(soft, norm1), Duck(), Subclass()])
def test_a_users_prox_gets_a_plain_step(given):
    f, v = prox.as_function(given), np.array([3.0, -0.5])
    prox.check_prox(given, 4)
    assert f.prox(v, np.ones(2)).tolist() == [2, 0]
    assert (2 * f).prox(v, np.ones(2)).tolist() == [1, 0] and (2 * f)(v) == 7
    assert prox.Shifted(given, 1.0).prox(v, np.ones(2)).tolist() == [2, -1]
    assert (prox.Linear(1.0) + given).prox(v, np.ones(2)).tolist() == [1, -0.5]


@pytest.mark.parametrize(
    "mistaken, message",
    [
        (lambda v, t: soft(v, t)[:-1], "shape"),
        (lambda v, t: np.copyto(v, soft(v, t)) or v, "changed its input"),
        (lambda v, t: v * np.nan, "not finite"),
        (lambda v, t: v * (np.abs(v) > t), "nonexpansive|does not minimise"),
        (lambda v, t: 2 * v, "nonexpansive"),
        (lambda v, t: soft(v, 1.0), "does not minimise"),
        (lambda v, t: soft(v, 1 / t), "does not minimise"),
        (lambda v, t: soft(v, 1.02 * t), "does not minimise"),
        (lambda v, t: soft(v, 0.98 * t), "does not minimise"),
    ],
)
@pytest.mark.parametrize("size", [2, 300])
def test_check_prox_names_the_mistake(mistaken, message, size):
    with pytest.raises(ValueError, match=message):
        prox.check_prox(prox.Custom(mistaken, norm1), size)


def test_piecewise_sums_are_right_whenever_they_are_given():
    shapes = [prox.Norm1(), prox.Hinge(2), prox.Huber(), prox.Huber(1, 3), prox.Huber(2)]
    shapes += [prox.SquaredHinge(), prox.DeadZone(1), prox.Box(-2, 1), prox.Box(1.5), prox.Zero()]
    shapes += [prox.compose(f, -1, shift) for f in shapes for shift in (0, -1)]
    for f, g in product(shapes, repeat=2):
        if (total := f.plus(g)) is not None:
            for x in (-3, -1.2, -0.3, 0.4, 1.7, 3):
                assert total(x) == pytest.approx(f(x) + g(x))
    left = prox.compose(prox.SquaredHinge(), -1, -1)
    assert repr(prox.Hinge().plus(left)) == "squared distance"
    assert prox.Huber().plus(prox.Huber(1, 3))(2) == 12
    assert prox.Norm1().plus(prox.Hinge())(2) == 4
    assert prox.Norm1().plus(prox.Huber()) is None
    assert prox.Box(0, 1).plus(prox.Box(2, 3)) is None


def test_normal_is_the_boxs_share_of_a_subgradient():
    f = prox.Norm1() + prox.Box(0, 2)
    assert f.normal(np.array([0, 0, 1, 2.0]), np.array([-3, 0.5, 1, 4])).tolist() == [-2, 0, 0, 3]
    g = prox.Huber() + prox.Box(-0.5, 3)
    assert g.normal(np.array([-0.5, 3]), np.array([-5.0, 6])).tolist() == [-4, 4]


@pytest.mark.parametrize(
    "make",
    [
        lambda j: prox.Norm1(j) if j % 2 else prox.Box(-j, j),
        lambda j: prox.Norm2(j),
        lambda j: prox.KLDivergence(j),
        lambda j: prox.Shifted(prox.Logistic(), j, -2),
    ],
)
def test_terms_from_a_loop_become_one(make):
    terms = [Term(make(j), np.array([2 * j, 2 * j + 1])) for j in range(2000)]
    assert len(prox.stack_terms(terms)) == 1


def test_a_users_subclass_is_never_merged():
    class Doubled(prox.Norm1):
        def value(self, x):
            return 2 * super().value(x)

    terms = prox.stack_terms([Term(Doubled(), np.array([j])) for j in range(2)])
    assert [term.function(1.0) for term in terms] == [2, 2]


@pytest.mark.parametrize("parent", [prox.Norm1, prox.SumSquares, prox.Norm2, prox.Logistic])
def test_a_multiple_of_a_users_subclass_keeps_its_methods(parent):
    class Own(parent):
        def prox(self, v, step):
            return v / (1 + 6 * step)

        def value(self, x):
            return 3 * x @ x

    f, v = 2 * Own(), np.array([13.0, -26.0])
    assert f(v) == 6 * v @ v and f.prox(v, 1.0).tolist() == [1, -2]


def test_a_part_of_a_users_subclass_keeps_its_methods():
    class Doubled(prox.Norm1):
        def value(self, x):
            return 2 * super().value(x)

    assert Doubled([1, 2, 3]).restrict(np.array([0, 2]), 3)([1, 1]) == 8


def test_every_exported_function_is_declared_built_in():
    kinds = [kind for kind in vars(prox).values() if isinstance(kind, type)]
    assert {kind for kind in kinds if not vars(kind).get("_built_in")} == {prox.Function, Term}
    assert not Subclass._built_in


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
def test_quadratic_prox_solves_the_normal_equations(form):
    rng = np.random.default_rng(0)
    C = sp.random_array((40, 250), density=0.1, rng=rng).toarray()
    d, w, v = rng.standard_normal(40), rng.random(40), rng.standard_normal(250)
    f = prox.LeastSquares(form(C), d, w) + prox.Quadratic(form(C.T @ C), 1.0) + prox.SumSquares()
    for step in (0.1, 0.1, 30.0):
        hessian = C.T * (w + 1) @ C + (2 + 1 / step) * np.eye(250)
        expected = np.linalg.solve(hessian, v / step + C.T @ (w * d) - 1)
        np.testing.assert_allclose(f.prox(v, step), expected, atol=1e-10)


def test_a_call_is_infinite_only_clearly_outside_the_domain():
    assert prox.NonNegative()([1e9, -1e-3]) == np.inf
    assert prox.NonNegative()([1.0, -1e-12]) == 0
    assert prox.NegLog()(-1.0) == prox.NegLog()(0.0) == np.inf
    assert prox.LambdaMax(2)([[1, 5], [0, 1]]) == np.inf
    assert prox.Norm2(shape=(2, 2), axis=1)([[3, 4], [0, 0]]) == 5


def test_names():
    functions = {
        "0.5·‖x‖₁": prox.Norm1(0.5),
        "box": prox.Box(0, 1),
        "0": prox.Zero(),
        "Huber + x ≥ 0": prox.Huber() + prox.NonNegative(),
        "0.5·‖Cx − d‖² + 2·hinge": sum([prox.LeastSquares(np.eye(2)), prox.Hinge(4) / 2]),
        "−2·log": prox.NegLog(2),
    }
    assert [repr(f) for f in functions.values()] == list(functions)


BAD = [
    (lambda: prox.Norm1(-1), "negative"),
    (lambda: prox.Logistic([1, np.nan]), "NaN"),
    (lambda: prox.Norm2(np.inf), "finite"),
    (lambda: prox.Box([0, 2], 1), "lower must not exceed upper"),
    (lambda: prox.Box(np.nan), "NaN"),
    (lambda: prox.Box([0, 0], [1, 1, 1]), "different sizes"),
    (lambda: prox.Quantile(2), "level"),
    (lambda: prox.Power(1), "exponent"),
    (lambda: prox.PowerCone(1), "alpha"),
    (lambda: prox.SumLargest(0), "positive"),
    (lambda: prox.Norm2(axis=0), "shape"),
    (lambda: prox.Norm2(width=0), "positive integer"),
    (lambda: prox.Norm2(width=2)(np.ones(3)), "multiple of 2"),
    (lambda: prox.Norm2Ball(-1), "radius"),
    (lambda: prox.Shifted(prox.Norm2(), scale=[1, 2]), "constant in each group"),
    (lambda: prox.Shifted(prox.Exp(), scale=0), "zero"),
    (lambda: prox.Separable([(prox.Exp(), [0, 1]), (prox.Max(), [1])], 2), "share"),
    (lambda: prox.Quadratic([[1, 2], [2, 1]]), "semidefinite"),
    (lambda: prox.Quadratic(sp.eye_array(2000) + sp.eye_array(2000, k=1) * 3), "semidefinite"),
    (lambda: prox.Quadratic(np.eye(2), np.ones(3)), "different sizes"),
    (lambda: prox.LeastSquares(np.eye(2), np.ones(3)), "2 rows"),
    (lambda: -1 * prox.Norm1(), "negative"),
    (lambda: prox.Norm1() + prox.Norm2(), "copy"),
    (lambda: prox.Box(0, 1) + prox.Box(2, 3), "no point in common"),
]


@pytest.mark.parametrize("make, message", BAD)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
