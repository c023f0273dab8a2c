"""A claim is tried on the expressions as written."""

import cvxpy as cp
import numpy as np
import pytest

from cvxadmm.decomposer.audit import Auditor
from cvxadmm.decomposer.decomposition import Decomposition
from cvxadmm.verify.claims import Claim


@pytest.mark.parametrize(("ratio", "is_doubted"), [(0.99, False), (1.05, True)])
def test_a_steep_atom_near_its_apex_excuses_no_miss(ratio, is_doubted):
    v, p = cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(p), [cp.matrix_frac(1e3 * cp.vec(v, "F"), p * np.eye(1)) <= 1])
    decomposition = Decomposition.of(problem)
    x = np.zeros(decomposition.model.size)
    place = decomposition.values(np.arange(x.size, dtype=float))
    x[int(place[v.id])], x[int(place[p.id])] = 1e-9 * ratio**0.5, 1e-12
    doubt = Auditor(decomposition)(Claim(x, np.ones(x.size), 1e-5, None))
    assert (doubt is not None) == is_doubted
