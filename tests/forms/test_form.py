import numpy as np
import pytest
import scipy.sparse as sp

from cvxadmm import Block, BlockProblem, prox
from cvxadmm.context.setup import Setup
from cvxadmm.forms.form import given_form, uncoupled
from cvxadmm.forms.partition import is_coupled


def couplings():
    rng = np.random.default_rng(0)
    R, C = rng.standard_normal((2, 6)), rng.standard_normal((9, 3))
    steps = sp.diags_array([np.ones(1199), -np.ones(1199)], offsets=[0, 1], shape=(1199, 1200))
    lean = np.kron([[0, 0.1], [0.1, 0]], np.eye(3))
    yield pytest.param(None, R.T @ R, id="singular")
    yield pytest.param(prox.Norm1(), R.T @ R + np.eye(6), id="definite")
    yield pytest.param(prox.LeastSquares(C, np.ones(9)), lean, id="indefinite alone")
    yield pytest.param(None, steps.T @ steps, id="large and sparse")


@pytest.mark.parametrize(("f", "H"), list(couplings()))
def test_lifting_keeps_the_objective_and_separates_it(f, H):
    n = H.shape[0]
    model = BlockProblem([Block(f, np.ones((1, n // 2)))] * 2, 1, H).model
    lifted = uncoupled(given_form(Setup(model))).model
    assert is_coupled(model, model.parts) and not is_coupled(lifted, lifted.parts)
    shifts = []
    for x in np.random.default_rng(1).standard_normal((3, n)):
        z = (lifted.A @ np.pad(x, (0, lifted.size - n)) - lifted.b)[1:]
        shifts.append(lifted.objective(np.concatenate([x, z])) - model.objective(x))
    assert np.ptp(shifts) < 1e-9 * n
