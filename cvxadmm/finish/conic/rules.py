"""Write each term of a graph as cones on affine expressions, with extra variables for epigraphs.

For one, w‖a‖ becomes the cost wt, with (t, a) in a second-order cone.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxadmm.finish.conic.cones import Cones, Orthant, SecondOrder, Semidefinite, triangle
from cvxadmm.forms.graph import Graph
from cvxadmm.prox.base import Function, Term
from cvxadmm.prox.euclidean import Norm2, Norm2Ball, SecondOrderCone
from cvxadmm.prox.family import Family
from cvxadmm.prox.largest import Max, Norm1Ball, NormInf, Simplex, SumLargest
from cvxadmm.prox.matrices import EigenvalueFunction, LambdaMax, SemidefiniteCone, SpectralNorm
from cvxadmm.prox.piecewise import LEFT, LEFT_SLOPE, LEFT_SOFTNESS, LOWER, UPPER, Piecewise
from cvxadmm.prox.variation import TotalVariation
from cvxadmm.prox.wrappers import grouped, unshifted
from cvxadmm.support.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Affine:
    """Σ coefficient·v[index] + offset, entry by entry. All the arrays broadcast to one shape."""

    products: list[tuple[Array | float, Indices]]
    offset: Array | float = 0.0

    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, ...]:
        arrays = [self.offset, *(array for pair in self.products for array in pair)]
        return np.broadcast_shapes(*map(np.shape, arrays))

    def __add__(self, other: "Affine | Array | float") -> "Affine":
        other = other if isinstance(other, Affine) else Affine([], other)
        return Affine(self.products + other.products, self.offset + other.offset)

    def __mul__(self, factor: np.ndarray | float) -> "Affine":
        return Affine([(c * factor, index) for c, index in self.products], self.offset * factor)

    def __sub__(self, other: "Affine | Array | float") -> "Affine":
        return self + other * -1.0

    def __getitem__(self, key: tuple[slice, slice | Indices]) -> "Affine":
        shape = self.shape

        def cut(array: np.ndarray | float) -> np.ndarray:
            return np.broadcast_to(array, shape)[key]

        return Affine([(cut(c), cut(index)) for c, index in self.products], cut(self.offset))


class ConeRows:
    """Affine expressions one after another."""

    def __init__(self) -> None:
        self.height = 0
        self.triplets = [(np.zeros(0), np.zeros(0, np.intp), np.zeros(0, np.intp))]
        self.offsets = [np.zeros(0)]

    def add(self, a: Affine, summed: bool = False) -> None:
        """Add a row for each entry of `a`, or if `summed` for each of its rows' sums."""
        offset = np.broadcast_to(a.offset, a.shape)
        offset = offset.sum(axis=1, keepdims=True) if summed else offset
        rows = self.height + np.arange(offset.size).reshape(offset.shape)
        self.height += offset.size
        self.offsets.append(offset.ravel())
        for coefficient, index in a.products:
            values, at, columns = (np.broadcast_to(x, a.shape) for x in (coefficient, rows, index))
            used = values != 0
            self.triplets.append((values[used], at[used], columns[used]))

    def matrix(self, width: int) -> tuple[sp.csr_array, Array]:
        values, rows, columns = map(np.concatenate, zip(*self.triplets, strict=True))
        matrix = sp.csr_array((values, (rows, columns)), shape=(self.height, width))
        return matrix, np.concatenate(self.offsets)


class Epigraphs:
    """All the graph's terms, as equalities and cones on v followed by the extra variables."""

    def __init__(self, graph: Graph, units: Array) -> None:
        self.size, self.v_units = units.size, units
        self.units, self.linear, self.curvature = [units], [graph.linear], [graph.curvature]
        self.equalities = ConeRows()
        #: The rows of each kind and width of cone.
        self.cones: dict[tuple[type[Cones], int], ConeRows] = defaultdict(ConeRows)
        _piecewise(self, graph.table)
        for term in graph.terms:
            if not isinstance(term.function, Piecewise):
                f, a = argument(term)
                RULES[type(f)](self, f, np.broadcast_to(f.parameter, a.shape[:1])[:, None], a)

    def variables(
        self, like: Affine, linear: Array | float = 0.0, curvature: Array | float = 0.0
    ) -> Affine:
        """New variables with these costs, with the shape and the typical sizes of `like`."""
        (coefficient, index), shape = like.products[0], like.shape
        given = np.abs(coefficient) * self.v_units[index], linear, curvature
        for known, values in zip((self.units, self.linear, self.curvature), given, strict=True):
            known.append(np.broadcast_to(values, shape).ravel())
        first, self.size = self.size, self.size + self.units[-1].size
        return Affine([(1.0, np.arange(first, self.size).reshape(shape))])

    def nonnegative(self, a: Affine, summed: bool = False) -> None:
        self.cones[Orthant, 1].add(a, summed)

    def second_order(self, head: Affine, tail: Affine) -> None:
        """‖tail‖ ≤ head, row by row."""
        place = np.arange(tail.shape[1] + 1)
        padded = tail[:, np.maximum(place - 1, 0)] * (place > 0)
        self.cones[SecondOrder, place.size].add(padded + head * (place == 0))

    def semidefinite(self, a: Affine, order: int) -> None:
        """Each row is a matrix whose symmetric part is semidefinite."""
        i, j, weights = triangle(order)
        packed = (a[:, i * order + j] + a[:, j * order + i]) * (weights / 2)
        self.cones[Semidefinite if order > 1 else Orthant, i.size].add(packed)

    def symmetric(self, a: Affine, order: int) -> None:
        i, j = np.triu_indices(order, 1)
        self.equalities.add(a[:, i * order + j] - a[:, j * order + i])


def _piecewise(new: Epigraphs, table: Array) -> None:
    """A ramp φ(t; s, c) is the least sa + b²/2c with a + b ≥ t and a ≥ 0."""
    fixed = table[:, LOWER] == table[:, UPPER]

    def beyond(at: Indices, column: int, sign: float) -> Affine:
        return Affine([(sign, at)], -sign * table[at, column])

    new.equalities.add(beyond(np.flatnonzero(fixed), LOWER, 1.0))
    for side, sign in enumerate((-1.0, 1.0)):
        bounded = np.flatnonzero(np.isfinite(table[:, LOWER + side]) & ~fixed)
        new.nonnegative(beyond(bounded, LOWER + side, -sign))
        slope, softness = table[:, LEFT_SLOPE + side], table[:, LEFT_SOFTNESS + side]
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


def _eigenvalues(new: Epigraphs, f: EigenvalueFunction, w: Array, a: Affine) -> None:
    if f.symmetric:
        new.symmetric(a, f.order)
    if type(f) is LambdaMax:
        a = new.variables(a[:, :1], w) * np.eye(f.order).ravel() - a
    new.semidefinite(a, f.order)


def _spectral_norm(new: Epigraphs, f: SpectralNorm, w: Array, a: Affine) -> None:
    """‖A‖ ≤ t when the symmetric part of [tI 2A; 0 tI] is semidefinite."""
    (m, n), order = f.shape, sum(f.shape)
    source, factor = np.zeros((order, order), np.intp), np.zeros((order, order))
    source[:n, n:], factor[:n, n:] = np.arange(m * n).reshape(n, m), 2.0
    level = new.variables(a[:, :1], w) * np.eye(order).ravel()
    new.semidefinite(a[:, source.ravel()] * factor.ravel() + level, order)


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
        level += (excess := new.variables(a, w))
        new.nonnegative(excess)
    new.nonnegative(level - a)
    if type(f) is NormInf:
        new.nonnegative(level + a)


def _magnitudes(new: Epigraphs, a: Affine, cost: Array | float) -> Affine:
    bound = new.variables(a, cost)
    new.nonnegative(bound - a)
    new.nonnegative(bound + a)
    return bound


def _jumps(new: Epigraphs, f: Family, w: Array, a: Affine) -> None:
    _magnitudes(new, a[:, 1:] - a[:, :-1], w)


def _ball(new: Epigraphs, f: Family, w: Array, a: Affine) -> None:
    new.nonnegative(_magnitudes(new, a, 0.0) * -1.0 + w / a.shape[1], summed=True)


def _simplex(new: Epigraphs, f: Family, w: Array, a: Affine) -> None:
    new.nonnegative(a)
    new.equalities.add(a - w / a.shape[1], summed=True)


RULES: dict[type, Rule] = {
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


def argument(term: Term) -> tuple[Family, Affine]:
    """The term's function without its shift, and what that acts on, a group a row."""
    f, index, scale, shift = grouped(term)
    return f, Affine([(scale, index)], shift)


def has_cone_form(f: Function) -> bool:
    return isinstance(f, Piecewise) or type(unshifted(f)[0]) in RULES
