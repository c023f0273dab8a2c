"""The merged route in one compiled loop, for a small problem that is solved again.

There a step takes microseconds, and a call from Python or a test for optimality far longer. So the
loop runs until its own residual is small, and only then hands a point to the driver to judge. The
iteration is that of `Merged.step`, under `acceleration.anderson`, which from a
warm start beats Halpern's iteration even on linear programs.
"""

import math
from typing import Any

import numpy as np

from cvxadmm.acceleration.anderson import BOUND, DECAY, LARGEST_WEIGHT, RIDGE
from cvxadmm.forms.graph import Graph
from cvxadmm.linsolve.ldl.factorisation import solve_in_place
from cvxadmm.prox.euclidean import Norm2, Norm2Ball, SecondOrderCone
from cvxadmm.prox.largest import Max, Norm1Ball, NormInf, water_level
from cvxadmm.prox.piecewise import LEFT_SLOPE, LOWER, RIGHT_SLOPE, UPPER, Piecewise, scalar_prox
from cvxadmm.prox.wrappers import grouped, unshifted
from cvxadmm.support.arrays import Array, Indices, compiled

KINDS = (Max, NormInf, Norm1Ball, Norm2, Norm2Ball, SecondOrderCone)
MAX, NORM_INF, NORM1_BALL, NORM2, NORM2_BALL, CONE = range(len(KINDS))
# Anderson's history. A longer one saves steps, and makes each dearer.
MEMORY = 15


#: kinds, parameters, starts, members, scale and shift. Group g is the function kinds[g] of
#: scale ∘ v[members] + shift, from starts[g] on.
Groups = tuple[Indices, Array, Indices, Indices, Array, Array]


def groups_of(graph: Graph) -> Groups | None:
    """The terms that are not elementwise, or None if one has no compiled prox."""
    none = np.zeros(0, np.intp)
    fields = [(none, np.zeros(0), np.zeros(1, np.intp), none, np.zeros(0), np.zeros(0))]
    for term in graph.terms:
        if isinstance(term.function, Piecewise):
            continue
        if (kind := type(unshifted(term.function)[0])) not in KINDS:
            return None
        function, index, scale, shift = grouped(term)
        count, width = index.shape
        each = np.full(count, KINDS.index(kind)), function.parameter * np.ones(count)
        fields.append((*each, np.full(count, width), index.ravel(), scale.ravel(), shift.ravel()))
    kinds, parameters, widths, members, scale, shift = map(
        np.concatenate, zip(*fields, strict=True)
    )
    return kinds, parameters, widths.cumsum(), members, scale, shift


@compiled
def _group_prox(kind: int, parameter: float, step: float, v: Array) -> None:
    """Overwrite one group with its prox."""
    if kind <= NORM1_BALL:
        signed, rows, total = kind == MAX, np.empty((1, v.size)), np.empty(1)
        for j in range(v.size):
            rows[0, j] = v[j] if signed else abs(v[j])
        total[0] = parameter * step if kind <= NORM_INF else parameter
        tops, depths = water_level(rows, total)
        top, depth = tops[0, 0], depths[0, 0]
        for j in range(v.size):
            size = rows[0, j]
            new = min(size, top - depth) if kind <= NORM_INF else max(size - top + depth, 0.0)
            v[j] = new if signed else math.copysign(min(max(new, 0.0), size), v[j])
        return
    first, norm = int(kind == CONE), 0.0
    for j in range(first, v.size):
        norm += v[j] ** 2
    norm = math.sqrt(norm)
    if kind == NORM2:
        length = max(norm - parameter * step, 0.0)
    elif kind == NORM2_BALL:
        length = min(norm, parameter)
    else:
        v[0] = max(v[0], (v[0] + norm) / 2, 0.0)
        length = min(norm, v[0])
    for j in range(first, v.size if length < norm else 0):
        v[j] *= length / norm


@compiled
def _step(w: Array, z: Array, v: Array, work: Array, groups: Any, data: Any, factors: Any) -> None:
    """z = prox(w), and v = the quadratics' minimiser toward 2z − w.

    The steps are 1/penalty, and the compliance is 1/weights.
    """
    table, penalty, steps, compliance, linear, c = data
    kinds, parameters, starts, members, scale, shift = groups
    size = w.size
    n = size - c.size
    for j in range(size):
        if table[j, LEFT_SLOPE] or table[j, RIGHT_SLOPE]:
            z[j] = scalar_prox(table, j, w[j], steps[j])
        else:
            z[j] = min(max(w[j], table[j, LOWER]), table[j, UPPER])
    for k in range(members.size):
        work[k] = scale[k] * w[members[k]] + shift[k]
    for g in range(kinds.size):
        step = scale[starts[g]] ** 2 * steps[members[starts[g]]]
        _group_prox(kinds[g], parameters[g], step, work[starts[g] : starts[g + 1]])
    for k in range(members.size):
        z[members[k]] = (work[k] - shift[k]) / scale[k]
    for j in range(size):
        v[j] = penalty[j] * (2.0 * z[j] - w[j]) - linear[j]
    for j in range(n, size):
        v[j] = v[j] * compliance[j] - c[j - n]
    order, columns, panels, rows, values, inverse = factors
    solve_in_place(order, columns, panels, rows, values, inverse, v, work)
    for j in range(n, size):
        v[j] = (penalty[j] * (2.0 * z[j] - w[j]) - linear[j] + v[j]) * compliance[j]


@compiled
def _inner(a: Array, b: Array, weights: Array) -> float:
    total = 0.0
    for j in range(a.size):
        total += a[j] * b[j] * weights[j]
    return total


@compiled
def _is_settled(z: Array, v: Array, allowed: Array) -> bool:
    for j in range(z.size):  # noqa: SIM110
        if not abs(v[j] - z[j]) <= allowed[j]:
            return False
    return True


@compiled
def _least_squares(gram: Array, gamma: Array, used: int, ridge: float, lower: Array) -> bool:
    """Overwrite gamma with (gram + ridge·I)⁻¹ gamma, by Cholesky. False if that is too large."""
    for i in range(used):
        for j in range(i + 1):
            total = gram[i, j] + (ridge if i == j else 0.0)
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            lower[i, j] = math.sqrt(total) if i == j else total / lower[j, j]
        for k in range(i):
            gamma[i] -= lower[i, k] * gamma[k]
        gamma[i] /= lower[i, i]
    for i in range(used - 1, -1, -1):
        for k in range(i + 1, used):
            gamma[i] -= lower[k, i] * gamma[k]
        gamma[i] /= lower[i, i]
        if not abs(gamma[i]) < LARGEST_WEIGHT:
            return False
    return True


@compiled
def anderson_steps(
    start: Array, most: int, relaxation: float, allowed: Array, groups: Any, data: Any, factors: Any
) -> tuple[Array, int, bool]:
    """Steps until |v − z| ≤ allowed, or `most`: the last w, their number, and whether it holds."""
    size, penalty = start.size, data[1]
    w, z, v, work = start.copy(), np.empty(size), np.empty(size), np.empty(size)
    image, residual, new = start.copy(), np.zeros(size), np.empty(size)
    images, residuals = np.empty((MEMORY, size)), np.empty((MEMORY, size))
    gram, lower = np.empty((MEMORY, MEMORY)), np.empty((MEMORY, MEMORY))
    products, gamma = np.zeros(MEMORY), np.empty(MEMORY)
    first, last, stored, accepted, extrapolated = np.inf, np.inf, 0, 0, False
    for count in range(1, most + 1):
        _step(w, z, v, work, groups, data, factors)
        if _is_settled(z, v, allowed):
            return w, count, True
        for j in range(size):
            new[j] = relaxation * (v[j] - z[j])
        length = math.sqrt(_inner(new, new, penalty))
        if extrapolated and not length <= min(last, BOUND * first / (accepted + 1) ** DECAY):
            stored = 0
        else:
            accepted += extrapolated
            last, first = length, length if count == 1 else first
            slot, used = stored % MEMORY, min(stored + 1, MEMORY)
            for j in range(size):
                images[slot, j], residuals[slot, j] = w[j] + new[j] - image[j], new[j] - residual[j]
                image[j], residual[j] = w[j] + new[j], new[j]
            if count > 1:
                for k in range(used):
                    product = _inner(residuals[k], new, penalty)
                    gram[slot, k] = gram[k, slot] = product - products[k]
                    products[k] = product
                gram[slot, slot] = _inner(residuals[slot], residuals[slot], penalty)
                stored += 1
        used, ridge = min(stored, MEMORY), RIDGE[1] * last**2 + 1e-300
        for k in range(used):
            gamma[k], ridge = products[k], ridge + RIDGE[0] * gram[k, k]
        extrapolated = used > 0 and _least_squares(gram, gamma, used, ridge, lower)
        stored *= extrapolated
        for j in range(size):
            w[j] = image[j]
        for k in range(used * extrapolated):
            for j in range(size):
                w[j] -= gamma[k] * images[k, j]
    return image, most, False
