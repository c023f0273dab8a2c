"""A graph as a cone program in well-scaled variables z, with the way back:

    minimise ½zᵀPz + qᵀz + Σ (Az − b)_i² / (2 softness_i)  subject to  Fz + h in the cones.

A row of A with no softness is an equality. At a solution, Pz + q + Aᵀy = Fᵀλ.
"""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import spsolve

from cvxadmm.finish.cones.product import ConeProduct
from cvxadmm.finish.epigraphs import Epigraphs
from cvxadmm.finish.rules import write_table, write_term
from cvxadmm.forms.graph import Graph
from cvxadmm.operators import Stacked, stack_rows
from cvxadmm.prox.matrices import EigenvalueFunction
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.prox.wrappers import grouped, unshifted
from cvxadmm.scaling.equilibration import Scaling
from cvxadmm.support.arrays import Array, Indices, dot, largest


class ConePoint(NamedTuple):
    z: Array
    y: Array
    s: Array
    multiplier: Array


def _times(left: Stacked, right: Stacked) -> Stacked:
    """The product of two sparse maps, by listing its terms. One has few entries in each line."""
    counts = np.diff(right.indptr)[left.indices]
    starts = right.indptr[left.indices] - (np.cumsum(counts) - counts)
    at = starts.repeat(counts) + np.arange(counts.sum())
    terms = left.data.repeat(counts) * right.data[at], left.entry_rows.repeat(counts)
    return Stacked.assemble((left.shape[0], right.shape[1]), [(*terms, right.indices[at])])


def _selection(values: Array, columns: Indices, width: int) -> Stacked:
    """The map whose row i is values[i] at columns[i]."""
    return Stacked((columns.size, width), (values, columns, np.arange(columns.size + 1)))


def _row_sizes(matrix: Stacked, offset: Array) -> Array:
    return np.sqrt(matrix.squared_matvec(np.ones(matrix.shape[1])) + offset**2)


def _basis(graph: Graph) -> tuple[Stacked, Array]:
    """T and x₀ with x = Tz + x₀, where each matrix in x is split into symmetric and skew parts.

    The columns of T are orthonormal. A skew part that must vanish gets none.
    """
    plain, origin, size = np.ones(graph.n, bool), np.zeros(graph.n), 0
    triplets = []
    for term in graph.terms:
        f = unshifted(term.function)[0]
        if not isinstance(f, EigenvalueFunction):
            continue
        _, index, scale, shift = grouped(term)
        in_x, (i, j) = index.max(axis=1) < graph.n, np.triu_indices(f.order, 1)
        index, scale, shift = index[in_x], scale[in_x], shift[in_x]
        upper, lower = i * f.order + j, j * f.order + i
        plain[index[:, upper]] = plain[index[:, lower]] = False
        for sign in (1.0,) if f.symmetric else (1.0, -1.0):
            columns = size + np.arange(len(index) * i.size)
            size += columns.size
            for at, factor in ((upper, 1.0), (lower, sign)):
                values = factor * np.sqrt(0.5) * np.sign(scale[:, at])
                triplets.append((values.ravel(), index[:, at].ravel(), columns))
        skew = 0.5 * (shift[:, upper] - shift[:, lower])
        origin[index[:, upper]] = -skew / scale[:, upper]
        origin[index[:, lower]] = skew / scale[:, lower]
    rest = np.flatnonzero(plain)
    triplets.append((np.ones(rest.size), rest, size + np.arange(rest.size)))
    return Stacked.assemble((graph.n, size + rest.size), triplets), origin


class ConeProgram:
    """The data P, q, A, b, softness, F, h and cones of a graph."""

    def __init__(self, graph: Graph, scaling: Scaling) -> None:
        self.graph, n, size = graph, graph.n, graph.n + graph.m
        new = Epigraphs(graph.spread(scaling.entry), graph.linear, graph.curvature)
        write_table(new, graph.table)
        for term in graph.terms:
            if not isinstance(term.function, Piecewise):
                write_term(new, term)
        units, linear, curvature = map(np.concatenate, (new.units, new.linear, new.curvature))
        self.basis, origin = _basis(graph)

        # v and the extra variables are Vz + v₀.
        own, extra = self.basis.shape[1], units[size:]
        T = Stacked((n, own + extra.size), self.basis.scaled(units[:n]).compressed)
        V = stack_rows(T, _times(graph.K.flattened(), T))
        V = stack_rows(V, _selection(extra, own + np.arange(extra.size), V.shape[1]))
        self.v0 = v0 = np.zeros(new.size)
        v0[:n], v0[n:size] = origin, graph.K.matvec(origin) + graph.c

        soft = n + np.flatnonzero(curvature[n:size])
        weights, curvature[soft] = curvature[soft], 0.0
        curved, P = np.flatnonzero(curvature), Stacked((V.shape[1],) * 2)
        if curved.size or not graph.P.is_zero:
            triplets = graph.P.flattened().triplets(), (curvature[curved], curved, curved)
            P = _times(_times(Stacked.assemble((new.size,) * 2, triplets), V).T, V)
        linear += curvature * v0
        linear[:n] += graph.P.matvec(origin)
        q = V.rmatvec(linear)

        batches, on_v, offset = new.cone_rows()
        self.cones = ConeProduct(batches)
        F, h = _times(on_v, V), on_v.matvec(v0) + offset
        shrink = self.cones.balance(_row_sizes(F, h))
        F, self.h, self.cone_rows = F.scaled(shrink), shrink * h, on_v.scaled(shrink)

        on_v, offset = new.equalities.matrix(new.size)
        weights = np.concatenate([np.full(offset.size, np.inf), weights])
        on_v = stack_rows(on_v, _selection(np.ones(soft.size), soft, new.size))
        A, b = _times(on_v, V), -on_v.matvec(v0)
        b[: offset.size] -= offset
        kept = np.flatnonzero(np.diff(A.indptr))
        sizes = _row_sizes(A, b)[kept]
        A, self.b = A.take(kept).scaled(1 / sizes), b[kept] / sizes
        weights = weights[kept] * sizes**2
        self.equality_rows = on_v.take(kept).scaled((weights == np.inf) / sizes)

        self.worth, self.softness = 1.0, 1 / weights
        self.V, self.F, self.A, self.P, self.q = V, F, A, P, q
        self._normalise(max(largest(q), largest(P.data), largest(weights[weights < np.inf])) or 1.0)

    def _normalise(self, worth: float) -> None:
        """Divide the objective by `worth`, and give each column the length 1.

        Newton steps ignore the units of z, but the proximal term and the error estimate do not.
        """
        self.worth, self.softness = self.worth * worth, self.softness * worth
        V, F, A, P, q = self.V, self.F, self.A, self.P.scaled(1 / worth), self.q / worth
        squares = F.squared_rmatvec(np.ones(self.h.size)) + A.squared_rmatvec(np.ones(self.b.size))
        sizes = np.sqrt(squares + np.abs(P.diagonal()))
        sizes = np.where(sizes > 0, sizes, np.abs(q))
        used = np.flatnonzero(sizes)
        if used.size < sizes.size:
            V, F, A = (matrix.take(None, used) for matrix in (V, F, A))
            P = P.take(used, used)
        stretch = 1 / sizes[used]
        self.V, self.F, self.A = (matrix.scaled(right=stretch) for matrix in (V, F, A))
        self.P, self.q = P.scaled(stretch, stretch), q[used] * stretch

    def fitted(self, point: ConePoint) -> tuple["ConeProgram", ConePoint]:
        """The program and an interior point, in terms where z = 0, μ = 1 and s is like λ."""
        other, (z, y, s, multiplier), identity = copy(self), point, self.cones.identity
        mu = dot(s, multiplier) / dot(identity, identity)
        other.v0, other.q = self.v0 + self.V.matvec(z), self.q + self.P.matvec(z)
        other.h, other.b = self.h + self.F.matvec(z), self.b - self.A.matvec(z)
        multiplier = multiplier / mu
        for factor in self.cones.frame(s, multiplier):
            T = Stacked.assemble((s.size, s.size), [factor])
            other.F, other.cone_rows = _times(T, other.F), _times(T, other.cone_rows)
            other.h, s = T.matvec(other.h), T.matvec(s)
            multiplier = spsolve(T.T.tosparse(), multiplier)
        # An entry's unit is how far the cones let it move, or else its own size.
        reach = np.sqrt(other.F.squared_rmatvec(np.ones(s.size)))
        units = 1 / np.maximum(reach, 1 / np.maximum(np.abs(z), 1.0))
        shrink = 1 / np.sqrt(self.A.squared_matvec(units**2))
        other.A, other.equality_rows = self.A.scaled(shrink), self.equality_rows.scaled(shrink)
        other.b, other.softness = other.b * shrink, self.softness * shrink**2
        other._normalise(mu)
        return other, ConePoint(np.zeros(other.q.size), y / (mu * shrink), s, multiplier)

    def restore(self, point: ConePoint) -> tuple[Array, Array]:
        """The graph's v, and the subgradient u that the multipliers sum to."""
        graph, n, (z, y, _, multiplier) = self.graph, self.graph.n, point
        v = (self.V.matvec(z) + self.v0)[: n + graph.m]
        u = self.equality_rows.rmatvec(y) - self.cone_rows.rmatvec(multiplier)
        u = self.worth * u[: v.size]
        if self.basis.shape[1] < n:
            # The multipliers of symmetry are free, and take up the gradient's skew part.
            slope = graph.curvature * v + graph.linear + u
            slope = slope[:n] + graph.P.matvec(v[:n]) + graph.K.rmatvec(slope[n:])
            u[:n] -= slope - self.basis.matvec(self.basis.rmatvec(slope))
        return v, u
