"""The merged route's Halpern steps in one compiled loop, for sparse piecewise problems."""

from typing import Any

import numpy as np

from cvxadmm.linsolve.ldl.factorisation import solve_in_place
from cvxadmm.prox.piecewise import scalar_prox
from cvxadmm.support.arrays import Array, compiled


@compiled
def halpern_steps(
    start: Array,
    anchor: Array,
    done: int,
    count: int,
    table: Array,
    penalty: Array,
    weights: Array,
    linear: Array,
    c: Array,
    *factors: Any,
) -> Array:
    """`count` times: `Merged.step` from w, reflected and then pulled toward the anchor."""
    size = start.size
    n = size - c.size
    w, z, rhs, work = start.copy(), np.empty(size), np.empty(size), np.empty(size)
    target = np.empty(size)
    for t in range(done, done + count):
        for j in range(size):
            z[j] = scalar_prox(table, j, w[j], 1.0 / penalty[j]) if penalty[j] else w[j]
            rhs[j] = penalty[j] * (2.0 * z[j] - w[j]) - linear[j]
        for j in range(n, size):
            target[j] = rhs[j] / weights[j]
            rhs[j] = target[j] - c[j - n]
        solve_in_place(*factors, rhs, work)  # type: ignore[call-arg]
        for j in range(n, size):
            rhs[j] = target[j] + rhs[j] / weights[j]
        pull = 1.0 / (t + 2)
        for j in range(size):
            reflected = w[j] + 2.0 * (rhs[j] - z[j])
            w[j] = reflected + pull * (anchor[j] - reflected)
    return w
