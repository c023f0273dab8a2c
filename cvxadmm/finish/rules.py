"""Each function as cones on affine expressions, with extra variables for epigraphs.

For one, w‖a‖ becomes the cost wt, with (t, a) in a second-order cone.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvxadmm.finish.affine import Affine, side_by_side
from cvxadmm.finish.cones.exponential import Exponential
from cvxadmm.finish.cones.nonnegative import Orthant
from cvxadmm.finish.cones.second_order import SecondOrder
from cvxadmm.finish.epigraphs import Epigraphs
from cvxadmm.prox.base import Function, Term
from cvxadmm.prox.cones import ExponentialCone, PowerCone
from cvxadmm.prox.divergences import KLDivergence, RelativeEntropy
from cvxadmm.prox.euclidean import Norm2, Norm2Ball, SecondOrderCone
from cvxadmm.prox.family import Family
from cvxadmm.prox.largest import LogSumExp, Max, Norm1Ball, NormInf, Simplex, SumLargest
from cvxadmm.prox.matrices import (
    EigenvalueFunction,
    LambdaMax,
    NegLogDet,
    NuclearNorm,
    SemidefiniteCone,
    SpectralNorm,
)
from cvxadmm.prox.piecewise import LEFT, LEFT_SLOPE, LEFT_SOFTNESS, LOWER, UPPER, Piecewise
from cvxadmm.prox.smooth import Exp, Logistic, NegEntropy, NegLog, Power
from cvxadmm.prox.variation import TotalVariation
from cvxadmm.prox.wrappers import grouped, unshifted
from cvxadmm.support.arrays import Array, Indices


def write_table(new: Epigraphs, table: Array) -> None:
    """A ramp φ(t; s, c) is the least sa + b²/2c with a + b ≥ t and a ≥ 0."""
    fixed = table[:, LOWER] == table[:, UPPER]

    def beyond(at: Indices, column: int, sign: float) -> Affine:
        return Affine([(sign, at)], -sign * table[at, column])

    if fixed.any():
        new.equalities.add(beyond(np.flatnonzero(fixed), LOWER, 1.0))
    for side, sign in enumerate((-1.0, 1.0)):
        bounded = np.flatnonzero(np.isfinite(table[:, LOWER + side]) & ~fixed)
        if bounded.size:
            new.nonnegative(beyond(bounded, LOWER + side, -sign))
        slope, softness = table[:, LEFT_SLOPE + side], table[:, LEFT_SOFTNESS + side]
        if not slope.any():
            continue
        for straight, soft in ((True, False), (False, True), (True, True)):
            at = np.flatnonzero(
                (slope > 0) & ((slope < np.inf) == straight) & ((softness > 0) == soft)
            )
            if not at.size:
                continue
            t = beyond(at, LEFT + side, sign)
            room = t * -1.0
            if straight:
                room += (part := new.variables(t, slope[at]))
                new.nonnegative(part)
            if soft:
                room += new.variables(t, curvature=1 / softness[at])
            new.nonnegative(room)


# A rule gets the function, its weights or radii as a column, and its argument, a group a row.
Rule = Callable[[Epigraphs, Any, Array, Affine], None]


def _exponential_cone(new: Epigraphs, f: Family, w: Array, a: Affine) -> None:
    new.cones[Exponential, 3].add(a)


def _power_cone(new: Epigraphs, f: Family, w: Array, a: Affine) -> None:
    new.power(a, w[:, 0])


def _exp(new: Epigraphs, f: Family, w: Array, a: Affine) -> None:
    new.exponential(a, 1.0, new.variables(np.ones(a.shape), w))


def _neg_log(new: Epigraphs, f: Family, w: Array, a: Affine) -> None:
    """−log a ≤ t when exp(−t) ≤ a. The unit of a only adds a constant."""
    new.exponential(new.variables(np.ones(a.shape), -w), 1.0, a * (1 / new.sizes(a)))


def _neg_entropy(new: Epigraphs, f: Family, w: Array, a: Affine) -> None:
    """a log a ≤ t when a·exp((a log c − t)/a) ≤ c, for any c. It is taken as a's size."""
    c = new.sizes(a)
    new.exponential(a * np.log(c) - new.variables(c, w), a, Affine([], c))


def _divergence(new: Epigraphs, f: Family, w: Array, a: Affine) -> None:
    """x log(x/y) ≤ t when x·exp(−t/x) ≤ y."""
    x, y = a[:, :1], a[:, 1:]
    bound = new.variables(x, -w)
    new.exponential(bound + y - x if type(f) is KLDivergence else bound, x, y)


def _logistic(new: Epigraphs, f: Family, w: Array, a: Affine) -> None:
    """log(1 + eᵃ) ≤ t when exp(a − t) ≤ p and exp(−t) ≤ 1 − p."""
    t, p = (new.variables(np.ones(a.shape), cost) for cost in (w, 0.0))
    new.exponential(a - t, 1.0, p)
    new.exponential(t * -1.0, 1.0, p * -1.0 + 1.0)


def _log_sum_exp(new: Epigraphs, f: Family, w: Array, a: Affine) -> None:
    """log Σ eᵃ ≤ t + log n when exp(a − t) ≤ p, for n entries p with a mean of at most 1."""
    p = new.variables(np.ones(a.shape))
    new.exponential(a - new.variables(np.ones(w.shape), w), 1.0, p)
    new.nonnegative(p * -1.0 + 1.0, summed=True)


def _power(new: Epigraphs, f: Power, w: Array, a: Affine) -> None:
    """In units of a, one of t, a and 1 is bounded by a geometric mean of the other two."""
    p, unit = f.exponent, new.sizes(a)
    t = new.variables(np.ones(a.shape), (-w if 0 < p < 1 else w) * unit**p)
    a *= 1 / unit
    if p > 1:
        new.power(side_by_side(t, 1.0, a), 1 / p)
        if not f.finite:
            new.nonnegative(a)
    elif p > 0:
        new.power(side_by_side(a, 1.0, t), p)
    else:
        new.power(side_by_side(t, a, 1.0), 1 / (1 - p))


def _placed(a: Affine, order: int, rows: Indices, columns: Indices, factor: float = 1.0) -> Affine:
    """Matrices of this order, with a's entries times the factor at these places, and else 0."""
    source, factors = np.zeros(order * order, np.intp), np.zeros(order * order)
    places = (rows * order + columns).ravel()
    source[places], factors[places] = np.arange(places.size), factor
    return a[:, source] * factors


def _corner(a: Affine, shape: tuple[int, int]) -> Affine:
    """[0 2A; 0 0], whose symmetric part has A and Aᵀ off its diagonal."""
    m, n = shape
    return _placed(a, m + n, np.arange(n)[:, None], n + np.arange(m), 2.0)


def _neg_log_det(new: Epigraphs, f: NegLogDet, w: Array, a: Affine) -> None:
    """det A is the largest Π Z_ii, over triangular Z with [A Z; Zᵀ diag Z] ⪰ 0."""
    n, unit = f.order, new.sizes(a[:, :1])
    if f.symmetric:
        new.symmetric(a, n)
    every, (i, j) = np.arange(n), np.tril_indices(n)
    Z = new.variables(np.ones((len(w), i.size)))
    diagonal = Z[:, np.flatnonzero(i == j)]
    block = _placed(a * (1 / unit), 2 * n, every[:, None], every) + _placed(Z, 2 * n, i, n + j, 2.0)
    new.semidefinite(block + _placed(diagonal, 2 * n, n + every, n + every), 2 * n)
    new.exponential(new.variables(np.ones(diagonal.shape), -w), 1.0, diagonal)


def _nuclear_norm(new: Epigraphs, f: NuclearNorm, w: Array, a: Affine) -> None:
    """‖A‖* is the least ½(tr U + tr V) with [U A; Aᵀ V] ⪰ 0."""
    n, order = f.shape[1], sum(f.shape)
    i, j = np.triu_indices(order)
    i, j = (index[(i < n) == (j < n)] for index in (i, j))
    sides = new.variables(new.sizes(a[:, :1]) * np.ones(i.size), 0.5 * w * (i == j))
    new.semidefinite(_corner(a, f.shape) + _placed(sides, order, i, j), order)


def _eigenvalues(new: Epigraphs, f: EigenvalueFunction, w: Array, a: Affine) -> None:
    if f.symmetric:
        new.symmetric(a, f.order)
    if type(f) is LambdaMax:
        a = new.variables(a[:, :1], w) * np.eye(f.order).ravel() - a
    new.semidefinite(a, f.order)


def _spectral_norm(new: Epigraphs, f: SpectralNorm, w: Array, a: Affine) -> None:
    """‖A‖ ≤ t when the symmetric part of [tI 2A; 0 tI] is semidefinite."""
    order = sum(f.shape)
    level = new.variables(a[:, :1], w) * np.eye(order).ravel()
    new.semidefinite(_corner(a, f.shape) + level, order)


def _second_order(new: Epigraphs, f: Family, w: Array, a: Affine) -> None:
    width = a.shape[1]
    new.cones[SecondOrder if width > 1 else Orthant, width].add(a)


def _norm(new: Epigraphs, f: Family, w: Array, a: Affine) -> None:
    new.second_order(Affine([], w) if f.is_set else new.variables(a[:, :1], w), a)


def _largest(new: Epigraphs, f: Family, w: Array, a: Affine) -> None:
    """The sum of the k largest is the least kt + Σ max(a − t, 0)."""
    k = min(f.k, a.shape[1]) if isinstance(f, SumLargest) else None
    level = new.variables(a[:, :1], w * (k or 1.0))
    if k:
        new.ramp(a - level, w)
    else:
        new.nonnegative(level - a)
    if type(f) is NormInf:
        new.nonnegative(level + a)


def _jumps(new: Epigraphs, f: Family, w: Array, a: Affine) -> None:
    new.ramp(a[:, 1:] - a[:, :-1], w, both_ways=True)


def _ball(new: Epigraphs, f: Family, w: Array, a: Affine) -> None:
    """With a = up − down, ‖a‖₁ is the least Σ (up + down)."""
    up = new.variables(a)
    new.nonnegative(up)
    new.nonnegative(up - a)
    new.nonnegative(a - up * 2.0 + w / a.shape[1], summed=True)


def _simplex(new: Epigraphs, f: Family, w: Array, a: Affine) -> None:
    new.nonnegative(a)
    new.equalities.add(a - w / a.shape[1], summed=True)


RULES: dict[type, Rule] = {
    ExponentialCone: _exponential_cone,
    PowerCone: _power_cone,
    Exp: _exp,
    NegLog: _neg_log,
    NegEntropy: _neg_entropy,
    RelativeEntropy: _divergence,
    KLDivergence: _divergence,
    Logistic: _logistic,
    LogSumExp: _log_sum_exp,
    Power: _power,
    NegLogDet: _neg_log_det,
    NuclearNorm: _nuclear_norm,
    SemidefiniteCone: _eigenvalues,
    LambdaMax: _eigenvalues,
    SpectralNorm: _spectral_norm,
    SecondOrderCone: _second_order,
    Norm2: _norm,
    Norm2Ball: _norm,
    Max: _largest,
    NormInf: _largest,
    SumLargest: _largest,
    TotalVariation: _jumps,
    Norm1Ball: _ball,
    Simplex: _simplex,
}


def write_term(new: Epigraphs, term: Term) -> None:
    f, index, scale, shift = grouped(term)
    weights = np.broadcast_to(f.parameter, len(index))[:, None]
    RULES[type(f)](new, f, weights, Affine([(scale, index)], shift))


def cone_entries(term: Term) -> float:
    """About how many entries the term's cones have."""
    f = unshifted(term.function)[0]
    if isinstance(f, NegLogDet | NuclearNorm | SpectralNorm):
        return term.index.size * sum(f.shape) ** 2 / (f.shape[0] * f.shape[1])
    return term.index.size


def has_cone_form(f: Function) -> bool:
    return isinstance(f, Piecewise) or type(unshifted(f)[0]) in RULES
