"""A graph as a cone program in well-scaled variables z, with the way back:

    minimise ½zᵀPz + qᵀz + Σ (Az − b)_i² / (2 softness_i)  subject to  Fz + h in the cones.

A row of A with no softness is an equality. At a solution, Pz + q + Aᵀy = Fᵀλ.
"""

import numpy as np
import scipy.sparse as sp

from cvxadmm.finish.conic.cones import ConeProduct
from cvxadmm.finish.conic.rules import Epigraphs
from cvxadmm.forms.graph import Graph
from cvxadmm.prox.matrices import EigenvalueFunction
from cvxadmm.prox.wrappers import grouped, unshifted
from cvxadmm.scaling.equilibration import Scaling
from cvxadmm.support.arrays import Array, largest
from cvxadmm.support.rounding import product


def _row_sizes(matrix: sp.csr_array, offset: Array) -> Array:
    return np.sqrt(matrix.power(2).sum(axis=1) + offset**2)


def _basis(graph: Graph) -> tuple[sp.csr_array, Array]:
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
    values, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
    return sp.csr_array((values, (rows, columns)), shape=(graph.n, size + rest.size)), origin


class ConeProgram:
    """The data P, q, A, b, softness, F, h and cones of a graph."""

    def __init__(self, graph: Graph, scaling: Scaling) -> None:
        self.graph, n, size = graph, graph.n, graph.n + graph.m
        new = Epigraphs(graph, graph.spread(scaling.entry))
        units, linear, curvature = map(np.concatenate, (new.units, new.linear, new.curvature))
        self.basis, origin = _basis(graph)

        # v and the extra variables are Vz + v₀.
        T = sp.diags_array(units[:n]) @ self.basis
        V = sp.vstack([T, product(graph.K.tosparse(), T)])
        V = sp.csr_array(sp.block_diag([V, sp.diags_array(units[size:])], format="csr"))
        self.v0 = v0 = np.zeros(new.size)
        v0[:n], v0[n:size] = origin, graph.K.matvec(origin) + graph.c

        soft = n + np.flatnonzero(curvature[n:size])
        weights, curvature[soft] = curvature[soft], 0.0
        P = V.T @ (sp.diags_array(curvature) @ V) + V[:n].T @ graph.P.tosparse() @ V[:n]
        linear += curvature * v0
        linear[:n] += graph.P.matvec(origin)
        q = V.T @ linear

        kinds = [(kind, width, rows) for (kind, width), rows in new.cones.items() if rows.height]
        self.cones = ConeProduct([kind(rows.height // width, width) for kind, width, rows in kinds])
        matrices, offsets = zip(*(rows.matrix(new.size) for _, _, rows in kinds), strict=True)
        on_v = sp.vstack(matrices, format="csr")
        F, h = product(on_v, V), on_v @ v0 + np.concatenate(offsets)
        sizes = np.zeros(self.cones.labels[-1] + 1)
        np.maximum.at(sizes, self.cones.labels, _row_sizes(F, h))
        shrink = sp.diags_array(1 / np.where(sizes > 0, sizes, 1.0)[self.cones.labels])
        F, self.h, self.cone_pull = shrink @ F, shrink @ h, (shrink @ on_v)[:, :size].T

        on_v, offset = new.equalities.matrix(new.size)
        A = sp.vstack([product(on_v, V), V[soft]], format="csr")
        b = -np.concatenate([on_v @ v0 + offset, v0[soft]])
        weights = np.concatenate([np.full(offset.size, np.inf), weights])
        kept = np.flatnonzero(np.diff(A.indptr))
        sizes = _row_sizes(A, b)[kept]
        shrink, weights = sp.diags_array(1 / sizes), weights[kept] * sizes**2
        A, self.b = shrink @ A[kept], b[kept] / sizes
        on_v = sp.vstack([on_v, sp.csr_array((soft.size, new.size))], format="csr")
        self.row_pull = (shrink @ on_v[kept])[:, :size].T

        self.worth = max(largest(q), largest(P.data), largest(weights[weights < np.inf])) or 1.0
        self.softness = self.worth / weights
        P, q = sp.csr_array(P / self.worth), q / self.worth

        # Newton steps ignore the units of z, but the proximal term and the error estimate do not.
        sizes = np.sqrt(F.power(2).sum(axis=0) + A.power(2).sum(axis=0) + np.abs(P.diagonal()))
        sizes = np.where(sizes > 0, sizes, np.abs(q))
        used = np.flatnonzero(sizes)
        shape = (q.size, used.size)
        stretch = sp.csr_array((1 / sizes[used], (used, np.arange(used.size))), shape=shape)
        self.V, self.F, self.A = (sp.csr_array(matrix @ stretch) for matrix in (V[:size], F, A))
        self.P, self.q = sp.csr_array(stretch.T @ P @ stretch), q @ stretch

    def restore(self, z: Array, y: Array, multiplier: Array) -> tuple[Array, Array]:
        """The graph's v, and the subgradient u that the multipliers sum to."""
        graph, n = self.graph, self.graph.n
        v = self.V @ z + self.v0[: n + graph.m]
        u = self.worth * (self.row_pull @ y - self.cone_pull @ multiplier)
        if self.basis.shape[1] < n:
            # The multipliers of symmetry are free, and take up the gradient's skew part.
            slope = graph.curvature * v + graph.linear + u
            slope = slope[:n] + graph.P.matvec(v[:n]) + graph.K.rmatvec(slope[n:])
            u[:n] -= slope - self.basis @ (self.basis.T @ slope)
        return v, u
