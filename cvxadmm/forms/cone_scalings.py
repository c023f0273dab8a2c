"""The scalings G that map a cone onto itself, and the same model in the variables x′ = Gx.

The sides of a cone can be 1e6 apart, as in (15, 1, e¹⁵). Its entries share one penalty, so ADMM
then crawls along a nearly flat boundary. In x′ the sides are alike, and the prox is the same.

    exponential    (x − ry, y, e⁻ʳz)
    power          (e⁻ʳx, eʳy, e^((1−2α)r)·z)
    second-order   t ± x_j ↦ e^∓r·(t ± x_j), if the cone is a rotated one
    semidefinite   DXD, with D = diag(e⁻ʳ)

Each has the parameters r, and −r gives the inverse.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxadmm.model import Model, Point
from cvxadmm.operators import Sparse, Stacked
from cvxadmm.prox.base import Term
from cvxadmm.prox.cones import ExponentialCone, PowerCone
from cvxadmm.prox.euclidean import SecondOrderCone
from cvxadmm.prox.matrices import NegLogDet, SemidefiniteCone
from cvxadmm.prox.wrappers import compose, grouped, unshifted
from cvxadmm.scaling.slacks import Slacks
from cvxadmm.support.arrays import Array, Indices

# A cone with this share of the mean |x·u| may be heading for an edge, where r is infinite. It is
# scaled no further than the others.
NEGLIGIBLE = 0.1

#: Values, rows and columns, where the last two count a cone's entries from 0.
Entries = list[tuple[Array | float, Indices | int, Indices | int]]


def _log_ratio(above: Array, below: Array) -> Array:
    """NaN unless both are positive."""
    return np.where(
        (above > 0) & (below > 0), np.log(np.abs(above)) - np.log(np.abs(below)), np.nan
    )


def _agreed(primal: Array, dual: Array) -> Array:
    """The mean of the two estimates, or the one that there is, or 0."""
    return np.nan_to_num((np.fmin(primal, dual) + np.fmax(primal, dual)) / 2)


class ConeScaling(ABC):
    """The scalings of one term's cones, each of which is a row of `index`."""

    def __init__(self, term: Term) -> None:
        self.term = term
        self.function, self.index, self.scale, self.shift = grouped(term)

    def imbalance(self, point: Point) -> Array:
        """The r that would make the sides alike, for the point and for its dual."""
        assert point.u is not None
        primal = self.scale * point.x[self.index] + self.shift
        dual = -point.u[self.index] / self.scale
        with np.errstate(all="ignore"):
            r = self._imbalance(primal, dual)
        worth = np.abs(primal * dual).sum(axis=1)
        leading = r[worth >= NEGLIGIBLE * worth.mean()]
        if not leading.size:  # the point is not finite
            return np.zeros(r.shape)
        return np.where(r != 0, r.clip(leading.min(), leading.max()), 0.0)

    @abstractmethod
    def _imbalance(self, primal: Array, dual: Array) -> Array: ...

    @abstractmethod
    def factors(self, r: Array) -> list[Entries]:
        """G as a product, the same read either way. Each factor lists where it is not I."""


class ExponentialScaling(ConeScaling):
    def _imbalance(self, primal: Array, dual: Array) -> Array:
        return _agreed(_log_ratio(primal[:, 2], primal[:, 1]), _log_ratio(-dual[:, 0], dual[:, 2]))

    def factors(self, r: Array) -> list[Entries]:
        return [[(-r, 0, 1), (np.exp(-r), 2, 2)]]


class PowerScaling(ConeScaling):
    def _imbalance(self, primal: Array, dual: Array) -> Array:
        alpha = self.function.parameter
        of_dual = _log_ratio(alpha * dual[:, 1], (1 - alpha) * dual[:, 0])
        return _agreed(_log_ratio(primal[:, 0], primal[:, 1]), of_dual) / 2

    def factors(self, r: Array) -> list[Entries]:
        height = np.exp((1 - 2 * self.function.parameter) * r)
        return [[(np.exp(-r), 0, 0), (np.exp(r), 1, 1), (height, 2, 2)]]


class RotatedScaling(ConeScaling):
    """For ‖(p − q, w)‖ ≤ p + q, where the entry `axis` holds p − q. It is 0 in a plain cone."""

    def __init__(self, term: Term, axis: Indices) -> None:
        super().__init__(term)
        self.axis = axis

    def _imbalance(self, primal: Array, dual: Array) -> Array:
        z, u = (v[np.arange(len(v)), self.axis] for v in (primal, dual))
        t, s = primal[:, 0], dual[:, 0]
        return _agreed(_log_ratio(t + z, t - z), _log_ratio(s - u, s + u)) / 2 * (self.axis > 0)

    def factors(self, r: Array) -> list[Entries]:
        # As one matrix of cosh and sinh, it would lose the smaller side to rounding.
        j, on = np.maximum(self.axis, 1), (self.axis > 0).astype(float)
        apart: Entries = [(on, 0, j), (on, j, 0), (1 - 2 * on, j, j)]
        half = 1 - on / 2
        return [apart, [(half * np.exp(-r), 0, 0), (half * np.exp(r), j, j)], apart]


class CongruenceScaling(ConeScaling):
    """It has an r for each row of each matrix."""

    def _imbalance(self, primal: Array, dual: Array) -> Array:
        order = round(primal.shape[1] ** 0.5)
        r = _log_ratio(primal[:, :: order + 1], dual[:, :: order + 1]) / 4
        known = ~np.isnan(r)
        mean = np.nansum(r, axis=1) / known.sum(axis=1)
        return np.where(known, r - mean[:, None], 0.0)

    def factors(self, r: Array) -> list[Entries]:
        both = np.exp(-(r[:, :, None] + r[:, None, :])).reshape(len(r), -1)
        every = np.arange(both.shape[1])[None, :]
        return [[(both, every, every)]]


def _axes(model: Model, slacks: Slacks, term: Term) -> Indices:
    """For each second-order cone, the entry whose sum and difference with t are the sparser."""
    _, index, scale, shift = grouped(term)
    place = np.full(model.size, -1)
    place[slacks.columns] = np.arange(slacks.columns.size)
    at = place[index]
    if (at < 0).any() or index.shape[1] < 3:
        return np.zeros(len(index), np.intp)
    # Each entry of a cone is an affine function of the other variables, and 1.
    rows, factors = slacks.rows[at].ravel(), (-scale / slacks.coefficients[at]).ravel()
    A = sp.csr_array(model.A.compressed, shape=model.A.shape)[rows][:, slacks.others(model.size)]
    constants = shift.ravel() - factors * model.b[rows]
    entries = sp.hstack([sp.diags_array(factors) @ A, constants[:, None]], format="csr")
    heights = entries[np.arange(0, rows.size, index.shape[1]).repeat(index.shape[1])]
    counts = [(m != 0).sum(axis=1).reshape(index.shape) for m in (entries, heights)]
    sums = [((heights + s * entries) != 0).sum(axis=1).reshape(index.shape) for s in (1, -1)]
    saved = np.where((sums[0] > 0) & (sums[1] > 0), counts[0] + counts[1] - sums[0] - sums[1], 0)
    saved[model.A.row_counts()[rows].reshape(index.shape) > counts[0] + 1] = 0  # dense rows
    return saved.clip(0).argmax(axis=1)


def is_scalable(term: Term) -> bool:
    kinds = ExponentialCone, PowerCone, SecondOrderCone, SemidefiniteCone, NegLogDet
    return type(unshifted(term.function)[0]) in kinds


def cone_scalings(model: Model, slacks: Slacks) -> Iterator[ConeScaling]:
    for term in filter(is_scalable, model.terms):
        kind = type(unshifted(term.function)[0])
        if kind is ExponentialCone:
            yield ExponentialScaling(term)
        elif kind is PowerCone:
            yield PowerScaling(term)
        elif kind is not SecondOrderCone:
            yield CongruenceScaling(term)
        elif (axis := _axes(model, slacks, term)).any():
            yield RotatedScaling(term, axis)


def _matrix(size: int, cones: ConeScaling, entries: Entries) -> sp.csr_array:
    """A factor of G, on all of x. It acts on a cone's argument, whose signs may not be x's."""
    diagonal, off = np.ones(size), sp.csr_array((size, size))
    for given in entries:
        columns = (np.reshape(part, (-1, 1)) if np.ndim(part) < 2 else part for part in given)
        values, i, j = np.broadcast_arrays(*columns, cones.index[:, :1])[:3]
        rows, row_scale = (np.take_along_axis(a, i, 1).ravel() for a in (cones.index, cones.scale))
        ends, end_scale = (np.take_along_axis(a, j, 1).ravel() for a in (cones.index, cones.scale))
        if np.array_equal(rows, ends):
            diagonal[rows.astype(np.intp)] = values.ravel()
        else:
            off += sp.csr_array((values.ravel() * end_scale / row_scale, (rows, ends)), off.shape)
    return sp.csr_array(off + sp.diags_array(diagonal))


def _times(factor: sp.csr_array, matrix: Stacked) -> Stacked:
    """factor · matrix. Dense pieces stay dense, unless their rows are added to others."""
    diagonal = factor.diagonal()
    off = sp.csc_array(factor - sp.diags_array(diagonal))
    off.eliminate_zeros()
    sources = np.flatnonzero(np.diff(off.indptr))
    added = sp.csr_array(off[:, sources] @ matrix.take(sources).tosparse())
    return matrix.scaled(diagonal).plus(Stacked.of(Sparse(added)))


class ScaledCones:
    """A model in x′ = G(x − apex). A slack's row is multiplied by G too, and so stays a slack's."""

    def __init__(
        self, model: Model, slacks: Slacks, scalings: list[tuple[ConeScaling, Array]]
    ) -> None:
        n, m, self.apex = model.size, model.b.size, np.zeros(model.size)
        terms = {id(term): term for term in model.terms}
        self.G: list[sp.csr_array] = []
        self.inverse: list[sp.csr_array] = []
        for cones, r in scalings:
            self.apex[cones.index] = -cones.shift / cones.scale
            f, scale, _ = unshifted(cones.term.function)
            terms[id(cones.term)] = Term(compose(f, scale), cones.term.index)
            self.G += [_matrix(n, cones, entries) for entries in cones.factors(r)]
            self.inverse += [_matrix(n, cones, entries) for entries in cones.factors(-r)]

        def on_rows(factor: sp.csr_array) -> sp.csr_array:
            places, c = (slacks.rows, slacks.columns), slacks.coefficients
            into, back = (sp.csr_array((v, places), (m, n)) for v in (c, 1 / c))
            off = into @ (factor - sp.diags_array(factor.diagonal())) @ back.T
            diagonal = np.ones(m)
            diagonal[slacks.rows] = factor.diagonal()[slacks.columns]
            return sp.csr_array(off + sp.diags_array(diagonal))

        self.R, self.R_inverse = list(map(on_rows, self.G)), list(map(on_rows, self.inverse))
        moved = replace(model, terms=[]).shifted(self.apex)
        free = slacks.others(n)
        A, P, C, q, b = moved.A.scaled(right=free.astype(float)), moved.P, moved.C, moved.q, moved.b
        for factor in self.R:
            A, b = _times(factor, A), factor @ b
        for factor in self.inverse:
            back = sp.csr_array(factor.T)
            A, C = (_times(back, M.T).T for M in (A, C))
            P, q = _times(back, _times(back, P).T), back @ q
        on_slacks = [(slacks.coefficients, slacks.rows, slacks.columns)]
        A = A.plus(Stacked.assemble((m, n), on_slacks))
        self.model = replace(moved, A=A, b=b, P=P, C=C, q=q, terms=list(terms.values()))

    def enter(self, point: Point) -> Point:
        assert point.u is not None
        x, y, u = point.x - self.apex, point.y, point.u
        for G, inverse, rows in zip(self.G, self.inverse, self.R_inverse, strict=True):
            x, y, u = G @ x, y @ rows, u @ inverse
        return Point(x, y, u)

    def restore(self, point: Point) -> Point:
        assert point.u is not None
        x, y, u = point.x, point.y, point.u
        for G, inverse, rows in zip(self.G, self.inverse, self.R, strict=True):
            x, y, u = inverse @ x, y @ rows, u @ G
        return Point(x + self.apex, y, u)
