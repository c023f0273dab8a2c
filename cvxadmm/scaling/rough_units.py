"""First units for badly scaled data, which follow any rescaling of a row or a variable exactly.

They bring the logarithms of all the data as near zero as least squares can (Curtis and Reid, "On
the automatic scaling of matrices for Gaussian elimination"). One huge row cannot mislead that.
"""

import numpy as np

from cvxadmm.operators import Dense, Piece, Stacked
from cvxadmm.operators.loops import components
from cvxadmm.support.arrays import Array, Indices, Mask, compiled

# A b or a bound beyond these may stand for zero, or for no limit as 1e20 does, and is then no unit.
ROUNDED_ZERO, NO_LIMIT = 1e-11, 1e15
# Data that spans less than this needs no first units.
WIDE_SPREAD = 1e3
# Among this many entries some are tiny by chance, which is no reason to pay for the fit. Fewer will
# do in long rows, whose norms say more.
MANY_ENTRIES, MANY_IN_LONG_ROWS, LONG_ROW = 200_000, 20_000, 16
# Costs, bounds and b are often arbitrary, so they count for little beside the matrix.
SIDE_WEIGHT = 0.25
# An entry this far above the fit shows that geometric means do not describe the matrix.
MISFIT = 1e6
# The fit is then made again, all but without the entries this far below their row and column.
DWARFED = 1e4
# Conjugate gradients stop at this many steps or this squared residual: balancing does the rest.
FIT_STEPS, FIT_RESIDUAL = 100, 1e-5


def or_else(sizes: Array, fallback: Array | float) -> Array:
    """The sizes, with a fallback for those that are not positive and finite."""
    if sizes.min(initial=1.0) > 0 and sizes.max(initial=1.0) < np.inf:
        return sizes
    return np.where((sizes > 0) & (sizes < np.inf), sizes, fallback)


def _outline(piece: Piece) -> tuple[Array, Indices, Indices]:
    """Triplets of a few rows and columns of the rank-one matrix that is scaled like the piece.

    The entries themselves would mislead where most are negligible, as in a kernel matrix.
    """
    operator, (m, n) = piece.operator, piece.operator.shape
    across = np.ones(n)
    for _ in range(4):
        down = operator.squared_matvec(or_else(1 / across, 0.0)) / n
        across = operator.T.squared_matvec(or_else(1 / down, 0.0)) / m
    down, across = np.sqrt(down) * piece.left, np.sqrt(across) * piece.right
    some_rows, some_columns = (np.arange(0, size, -(-size // 16)) for size in (m, n))
    i = np.concatenate([some_rows.repeat(n), np.tile(np.arange(m), some_columns.size)])
    j = np.concatenate([np.tile(np.arange(n), some_rows.size), some_columns.repeat(m)])
    return down[i] * across[j], piece.rows[i], piece.columns[j]


def _extremes(piece: Piece) -> Array:
    """The largest entry of each row and column of a dense piece, judged by a few of the others."""
    assert isinstance(piece.operator, Dense)
    matrix, (m, n) = piece.operator.matrix, piece.operator.shape
    rows, columns = (slice(0, size, -(-size // 6)) for size in (m, n))
    left, right = np.broadcast_to(piece.left, m), np.broadcast_to(piece.right, n)
    across = np.abs(left[rows, None] * matrix[rows]).max(axis=0) * right
    down = np.abs(right[columns, None] * matrix[:, columns].T).max(axis=0) * left
    return np.abs(np.concatenate([across, down]))


@compiled
def _fit_differences(
    count: int, first: Indices, second: Indices, gaps: Array, weights: Array
) -> Array:
    """The v that minimises Σ weight·(v[first] − v[second] − gap)², by conjugate gradients."""
    v, residual, degree = np.zeros(count), np.zeros(count), np.zeros(count)
    for k in range(first.size):
        residual[first[k]] += weights[k] * gaps[k]
        residual[second[k]] -= weights[k] * gaps[k]
        degree[first[k]] += weights[k]
        degree[second[k]] += weights[k]
    direction, bent, previous = np.zeros(count), np.zeros(count), 1.0
    for _ in range(FIT_STEPS):
        size = 0.0
        for i in range(count):
            degree[i] = max(degree[i], 1e-9)
            size += residual[i] * residual[i] / degree[i]
        if size < FIT_RESIDUAL:
            break
        for i in range(count):
            direction[i] = residual[i] / degree[i] + size / previous * direction[i]
            bent[i] = 0.0
        curvature, previous = 0.0, size
        for k in range(first.size):
            stretch = direction[first[k]] - direction[second[k]]
            bent[first[k]] += weights[k] * stretch
            bent[second[k]] -= weights[k] * stretch
            curvature += weights[k] * stretch * stretch
        for i in range(count):
            v[i] += size / curvature * direction[i]
            residual[i] -= size / curvature * bent[i]
    return v


def _sparse_sizes(A: Stacked, free: Mask) -> Array:
    """The entries' sizes; or, if they are many, the lines' norms."""
    is_crowded = A.stored >= max(MANY_IN_LONG_ROWS, LONG_ROW * A.shape[0])
    if A.stored < MANY_ENTRIES and not is_crowded:
        return np.abs(A.entries()[0])
    sparse = Stacked(A.shape, A.compressed) if A.pieces else A
    lines = sparse.squared_matvec(free.astype(float)), sparse.squared_rmatvec(np.ones(A.shape[0]))
    return np.sqrt(np.concatenate(lines))


def _is_wide(sizes: Array) -> bool:
    sizes = sizes[sizes > 0]
    return bool(sizes.size and sizes.max() >= WIDE_SPREAD * sizes.min())


def rough_units(
    A: Stacked, b: Array, free: Mask, ties: Indices, place: Array, slope: Array, curvature: Array
) -> Array:
    """A unit for each entry, shared by those with the same tie. `free` marks all but the slacks."""
    m, n = A.shape
    if not all(isinstance(piece.operator, Dense) for piece in A.pieces):
        return np.ones(n)
    narrow = not _is_wide(np.concatenate([_sparse_sizes(A, free), *map(_extremes, A.pieces)]))
    if narrow and (A.is_zero or not _is_wide(np.sqrt(curvature))):
        return np.ones(n)
    triplets = zip(A.entries(), *map(_outline, A.pieces), strict=True)
    values, rows, columns = map(np.concatenate, triplets)
    stored = values != 0
    rows, columns, logs = rows[stored], columns[stored], np.log(np.abs(values[stored]))
    if narrow:
        # A says nothing of the units of entries that its rows do not connect. The Hessian does.
        part = components(n + m, n + rows, columns)[:n]
        if not _is_wide(np.sqrt(np.bincount(part, curvature) / np.bincount(part).clip(1))):
            return np.ones(n)
    links = [(n + rows, ties[columns], logs, np.ones(logs.size))]
    # Three further nodes stand for the number 1, the costs' unit and the curvatures' root unit.
    one = n + m
    for nodes, sizes, hub, power in (
        (n + np.arange(m), np.abs(b), one, 1.0),
        (ties, place, one, 1.0),
        (ties, slope, one + 1, -1.0),
        (ties, curvature, one + 2, -0.5),
    ):
        least, most = (ROUNDED_ZERO, NO_LIMIT) if hub == one else (0.0, np.inf)
        given = np.flatnonzero((sizes > least) & (sizes < most))
        hubs, weights = np.full(given.size, hub), np.full(given.size, SIDE_WEIGHT)
        links.append((nodes[given], hubs, power * np.log(sizes[given]), weights))
    first, second, gaps, weights = map(np.concatenate, zip(*links, strict=True))
    fit = _fit_differences(one + 3, first, second, gaps, weights)
    if (logs + fit[ties[columns]] - fit[n + rows]).max(initial=0.0) > np.log(MISFIT):
        # An entry dwarfed in its row and its column, like a kernel's tail, tells little of units.
        # But which entries those are depends on the user's units, so this is a last resort.
        row_top, column_top = np.full(m, -np.inf), np.full(n, -np.inf)
        np.maximum.at(row_top, rows, np.where(free[columns], logs, -np.inf))
        np.maximum.at(column_top, columns, logs)
        dwarfed = logs < np.minimum(row_top[rows], column_top[columns]) - np.log(DWARFED)
        weights[: logs.size] = np.where(dwarfed, 1e-3 / (1 + logs**2), 1.0)
        fit = _fit_differences(one + 3, first, second, gaps, weights)
    return np.exp(fit[ties])
