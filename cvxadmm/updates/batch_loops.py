"""The compiled loop of a `Batch`: what `minimisers.py` does, one small block after another.

A block's matrices may have more columns than it has entries. Those are never read.
"""

import numpy as np

from cvxadmm.operators.loops import at
from cvxadmm.operators.stacked import Compressed
from cvxadmm.prox.piecewise import scalar_prox
from cvxadmm.support.arrays import Array, Indices, compiled
from cvxadmm.updates.minimisers import HORIZON, ROUNDING, ROUNDS, SHIFT, SWEEPS, smooth_piece
from cvxadmm.updates.scalar_sweep import sweep_dense

PROX_STEP, LINEAR_SOLVE, ACTIVE_SET = range(3)
# The rows of the scratch array, which has a column for each entry of the widest block.
AIM, NEAR, LOW, HIGH, SLOPE, BEND, DIRECTION, END, REACH, STOPS, NEW, IMAGE, SCRATCH = range(13)


@compiled
def _factor_face(M: Array, curvature: Array, face: Array, L: Array) -> None:
    """Cholesky's factor of M + diag(face), with 1/L_jj on its diagonal.

    `face` is infinite for an entry that is held, whose row and column are then zero.
    """
    for i in range(face.size):
        for j in range(i + 1):
            if face[i] == np.inf or face[j] == np.inf:
                L[i, j] = 0.0
                continue
            rest = M[i, j]
            for k in range(j):
                rest -= L[i, k] * L[j, k]
            if j < i:
                L[i, j] = rest * L[j, j]
            else:
                L[i, i] = 1 / np.sqrt(max(rest, 0.0) + face[i] + SHIFT * curvature[i])


@compiled
def _trial(M: Array, z: Array, length: float, work: Array) -> float:
    """What a step of this length adds to the objective, if each entry stops at its piece's end."""
    for j in range(z.size):
        stopped = work[REACH, j] <= length
        work[NEW, j] = work[END, j] if stopped else z[j] + length * work[DIRECTION, j]
    total = 0.0
    for j in range(z.size):
        image, change = 0.0, work[NEW, j] - z[j]
        for k in range(z.size):
            image += M[j, k] * (work[NEW, k] - z[k])
        work[IMAGE, j] = image
        total += change * (work[SLOPE, j] + 0.5 * (image + work[BEND, j] * change))
    return total


@compiled
def _newton(
    M: Array, curvature: Array, table: Array, face: Array, L: Array, z: Array, g: Array, work: Array
) -> bool:
    """Take a Newton step, kept within the pieces. Did the end of some piece stop it?"""
    n, any_free, same_face = z.size, False, True
    for j in range(n):
        low, high, slope, bend = smooth_piece(table, j, z[j])
        work[LOW, j], work[HIGH, j], work[SLOPE, j], work[BEND, j] = low, high, slope + g[j], bend
        any_free |= low < high
        same_face &= face[j] == (bend if low < high else np.inf)
    if not any_free:
        return False
    if not same_face:
        for j in range(n):
            face[j] = work[BEND, j] if work[LOW, j] < work[HIGH, j] else np.inf
        _factor_face(M, curvature, face, L)
    for j in range(n):
        rest = -work[SLOPE, j]
        for k in range(j):
            rest -= L[j, k] * work[DIRECTION, k]
        work[DIRECTION, j] = rest * L[j, j]
    stops = 0
    for j in range(n - 1, -1, -1):
        work[DIRECTION, j] = direction = work[DIRECTION, j] * L[j, j]
        for k in range(j):
            work[DIRECTION, k] -= L[j, k] * direction
        work[END, j] = work[HIGH, j] if direction > 0 else work[LOW, j]
        work[REACH, j] = reach = (work[END, j] - z[j]) / direction if direction else np.inf
        if reach < 1:  # insert it among the stops, which are kept sorted
            slot, stops = stops, stops + 1
            while slot and work[STOPS, slot - 1] > reach:
                work[STOPS, slot], slot = work[STOPS, slot - 1], slot - 1
            work[STOPS, slot] = reach
    # The first stop is sure to descend. Going on past many saves factorisations.
    length, count = work[STOPS, 0] if stops else 1.0, stops
    first = _trial(M, z, length, work)
    while count:
        other = work[STOPS, count] if count < stops else 1.0
        if _trial(M, z, other, work) < first:
            break
        count //= 2
        if not count:
            _trial(M, z, length, work)
    for j in range(n):
        z[j] = work[NEW, j]
        g[j] += work[IMAGE, j]
    return stops > 0


@compiled
def _active_set(
    M: Array,
    curvature: Array,
    table: Array,
    face: Array,
    L: Array,
    z: Array,
    x: Array,
    g: Array,
    accuracy: float,
    work: Array,
) -> int:
    """`ActiveSet.move`, from the last answer z, or NaN if there is none. Returns its rounds.

    The new answer is left in work[NEAR], as the prox of work[AIM].
    """
    n, scale = z.size, 0.0  # sizes are compared by their squares
    for j in range(n):
        scale = max(scale, max(curvature[j] * x[j] * x[j], g[j] * g[j] / curvature[j]))
        if np.isnan(z[j]):
            z[j] = scalar_prox(table, j, x[j] - g[j] / (n * curvature[j]), 1 / curvature[j])
    for j in range(n):
        for k in range(n):
            g[j] += M[j, k] * (z[k] - x[k])
    enough = ROUNDING**2 * scale
    for done in range(ROUNDS):
        error = size = 0.0
        for j in range(n):
            step = 1 / curvature[j]
            work[AIM, j] = z[j] - step * g[j]
            work[NEAR, j] = scalar_prox(table, j, work[AIM, j], step)
            error = max(error, curvature[j] * (work[NEAR, j] - z[j]) ** 2)
            size = max(size, curvature[j] * z[j] * z[j])
        if not done:
            enough = max(enough, accuracy**2 * error)
        if not error > max(enough, ROUNDING**2 * size) or size > HORIZON**2 * scale > 0:
            return done
        if done or np.isnan(face[0]):
            sweep_dense(M, curvature, table, z, g, np.intp(SWEEPS))  # type: ignore[arg-type]
        for _ in range(n):
            if not _newton(M, curvature, table, face, L, z, g, work) or not done:
                break
    return ROUNDS


@compiled
def update_in_turn(
    order: Indices,
    layout: tuple[Indices, Indices, Indices],
    data: tuple[Array, Array, Array],
    memory: tuple[Array, Array, Array],
    accuracy: float,
    columns: Compressed,
    cross: Compressed,
    linear: Array,
    weight: Array,
    pull: Array,
    x: Array,
    u: Array,
) -> int:
    """Update the blocks of `order`, each from the gradient linear + cross·x + Kᵀ·pull.

    `columns` is Kᵀ, and `pull` follows weight∘Kx. Returns the number of inner iterations.
    """
    (ways, starts, entries), (hessians, curvature, table) = layout, data
    (faces, factors, last), (values, rows, row_starts) = memory, columns
    cross_values, partners, cross_starts = cross
    widest, rounds = hessians.shape[1], 0
    own, gradient, work = np.empty(widest), np.empty(widest), np.empty((SCRATCH, widest))
    for block in order:
        a, b = starts[block], starts[block + 1]
        n, square = b - a, 0.0
        for j in range(n):
            slope, own[j] = linear[entries[a + j]], x[entries[a + j]]
            for k in range(row_starts[a + j], row_starts[a + j + 1]):
                slope += values[at(k)] * pull[at(rows[at(k)])]
            for k in range(cross_starts[a + j], cross_starts[a + j + 1]):
                slope += cross_values[at(k)] * x[at(partners[at(k)])]
            gradient[j] = slope
            square += slope * slope
        if not square < np.inf:
            for j in range(n):
                work[AIM, j] = work[NEAR, j] = np.nan
        elif ways[block] == PROX_STEP:
            for j in range(n):
                step = 1 / curvature[a + j]
                work[AIM, j] = own[j] - step * gradient[j]
                work[NEAR, j] = scalar_prox(table, a + j, work[AIM, j], step)
        elif ways[block] == LINEAR_SOLVE:
            for j in range(n):
                change = 0.0
                for k in range(n):
                    change -= factors[a + j, k] * gradient[k]
                work[AIM, j] = work[NEAR, j] = own[j] + change
        else:
            rounds += _active_set(
                hessians[a:b], curvature[a:b], table[a:b], faces[a:b], factors[a:b], last[a:b],
                own, gradient, accuracy, work,
            )  # fmt: skip
        for j in range(n):
            x[entries[a + j]] = last[a + j] = work[NEAR, j]
            u[entries[a + j]] = (work[AIM, j] - work[NEAR, j]) * curvature[a + j]
            change = work[NEAR, j] - own[j]
            if change != 0.0:
                for k in range(row_starts[a + j], row_starts[a + j + 1]):
                    row = at(rows[at(k)])
                    pull[row] += weight[row] * values[at(k)] * change
    return rounds
