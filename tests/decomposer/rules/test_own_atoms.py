"""Atoms that users write."""

import cvxpy as cp
import numpy as np
import pytest

import cvxadmm
from cvxadmm import prox
from cvxadmm.decomposer.rules import own_atoms

target = np.array([3.0, -1.0, 0.2, 2.0])


class length(cp.norm1):
    """CVXPY knows no cones for a subclass."""


class size(cp.abs):
    pass


class doubled(cp.atoms.affine.unary_operators.NegExpression):
    def numeric(self, values):
        return 2 * values[0] + 1


class Shrink:
    def prox(self, v, step):
        return np.sign(v) * np.maximum(np.abs(v) - step, 0)

    def value(self, x):
        return np.abs(x).sum()


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(own_atoms, "MAKERS", {})
    cvxadmm.register_atom(length, lambda atom: Shrink())
    cvxadmm.register_atom(size, lambda atom: prox.Norm1())


@pytest.mark.parametrize(
    "build",
    [
        lambda x, norm, entries: (0.7 * norm(2 * x - 1), []),
        lambda x, norm, entries: (norm(cp.diff(x)) + cp.sum(entries(x)) / 2, []),
        lambda x, norm, entries: (np.arange(4) @ entries(x), []),
        lambda x, norm, entries: (0, [norm(x) <= 2]),
        lambda x, norm, entries: (cp.square(norm(x)), [entries(x - 1) <= 0.9]),
    ],
)
def test_a_registered_atom_acts_as_the_built_in_one(build):
    x, values = cp.Variable(4), []
    for atoms, how in (((cp.norm1, cp.abs), {}), ((length, size), dict(method="sgs-admm"))):
        cost, constraints = build(x, *atoms)
        problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(x - target)), constraints)
        values.append(problem.solve(**how))
    assert values[1] == pytest.approx(values[0], rel=2e-4)


def test_an_unknown_affine_atom_is_read_from_its_values():
    x = cp.Variable(4)
    cp.Problem(cp.Minimize(cp.sum_squares(doubled(x) - target))).solve(method="sgs-admm")
    assert np.allclose(x.value, (target - 1) / 2, atol=1e-4)


def test_an_unknown_atom_is_named():
    own_atoms.MAKERS.clear()
    with pytest.raises(ValueError, match="length.*register_atom"):
        cvxadmm.decompose(cp.Problem(cp.Minimize(length(cp.Variable(2)))))
    with pytest.raises(TypeError, match="Atom"):
        cvxadmm.register_atom(int, Shrink)
