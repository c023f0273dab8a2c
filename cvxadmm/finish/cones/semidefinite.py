"""The semidefinite cone, on packed symmetric matrices."""

import math
from functools import cached_property

import numpy as np

from cvxadmm.finish.cones.base import (
    SCALED_MULTIPLIER,
    SCALED_S,
    Cones,
    Lengths,
    Triplets,
    diagonal,
    require_inside,
)
from cvxadmm.linsolve.system import CALL
from cvxadmm.support.arrays import Array, Indices, compiled


def triangle(order: int) -> tuple[Indices, Indices, Array]:
    """The row, column and weight of each entry of a packed symmetric matrix.

    The weight is √2 off the diagonal, so that packing keeps inner products.
    """
    i, j = np.triu_indices(order)
    return i, j, np.where(i == j, 1.0, math.sqrt(2))


@compiled
def _kronecker(G: Array, i: Indices, j: Indices, weights: Array, rows: Indices, out: Array) -> None:
    for k in range(G.shape[0]):
        for r in range(rows.size):
            first, second, weight = G[k, i[rows[r]]], G[k, j[rows[r]]], 0.5 * weights[rows[r]]
            for c in range(i.size):
                a, b = np.uint64(i[c]), np.uint64(j[c])
                out[k, r, c] = weight * weights[c] * (first[a] * second[b] + first[b] * second[a])


class Semidefinite(Cones):
    """Packed S ⪰ 0. W takes S to QᵀSQ, and the centre is diagonal."""

    self_dual = True

    def __init__(self, count: int, width: int) -> None:
        super().__init__(count, width)
        self.order = order = math.isqrt(2 * width)
        self.i, self.j, self.weights = triangle(order)
        self.upper, self.lower = self.i * order + self.j, self.j * order + self.i
        self.source = np.empty(order * order, np.intp)
        self.source[self.upper] = self.source[self.lower] = np.arange(width)

    @cached_property
    def identity(self) -> Array:
        return np.tile((self.i == self.j).astype(float), self.count)

    @property
    def cost(self) -> float:
        return self.count * (2.5 * self.order**3 + 600.0 * self.order**2) + 200 * CALL

    def unpack(self, a: Array) -> Array:
        entries = a.reshape(-1, self.width) / self.weights
        return entries.take(self.source, axis=1).reshape(-1, self.order, self.order)

    def pack(self, matrices: Array) -> Array:
        """The symmetric parts, packed."""
        flat = matrices.reshape(len(matrices), -1)
        both = flat.take(self.upper, axis=1) + flat.take(self.lower, axis=1)
        return (both * (0.5 * self.weights)).ravel()

    def frame(self, s: Array, multiplier: Array) -> tuple[Triplets, Triplets]:
        """S ↦ DSD, for a diagonal D."""
        on = self.i == self.j
        D = (multiplier.reshape(self.count, -1)[:, on] / s.reshape(self.count, -1)[:, on]) ** 0.25
        return diagonal(np.ones(self.size)), diagonal((D[:, self.i] * D[:, self.j]).ravel())

    def rescale(self, s: Array, multiplier: Array) -> None:
        root = np.linalg.cholesky(self.unpack(multiplier))
        squares, vectors = np.linalg.eigh(root.mT @ self.unpack(s) @ root)
        require_inside(squares.min() > 0)
        self.values = np.sqrt(squares)
        self.Q = root @ vectors / np.sqrt(self.values)[:, None, :]
        self._inverse_of_q: Array | None = None
        self.means = 0.5 * (self.values[:, self.i] + self.values[:, self.j]).ravel()
        self.centre = self.means * self.identity

    def follow(self, pair: Array) -> None:
        # The scaled pair stays well conditioned after rounding has hidden the least eigenvalues.
        earlier = self.Q
        self.rescale(pair[SCALED_S], pair[SCALED_MULTIPLIER])
        self.Q = earlier @ self.Q

    def scale(self, a: Array, transposed: bool = False) -> Array:
        Q = self.Q.mT if transposed else self.Q
        return self.pack(Q.mT @ self.unpack(a) @ Q)

    def inverse_scaling(self) -> Array:
        return self.kronecker(self._inverse(), slice(None), np.arange(self.width)).ravel()

    def _inverse(self) -> Array:
        if self._inverse_of_q is None:
            self._inverse_of_q = np.asarray(np.linalg.inv(self.Q), float)
        return self._inverse_of_q

    def kronecker(self, G: Array, some: Indices | slice, entries: Indices) -> Array:
        """Rows entries[some] and columns `entries` of the map S ↦ GSGᵀ on packed matrices."""
        rows, stack = (
            np.arange(entries.size)[some],
            np.ascontiguousarray(G).reshape(-1, *G.shape[-2:]),
        )
        out = np.empty((len(stack), rows.size, entries.size))
        _kronecker(stack, self.i[entries], self.j[entries], self.weights[entries], rows, out)
        return out.reshape(*G.shape[:-2], *out.shape[1:])

    def inverse_hessian(self) -> tuple[Array, Array]:
        G = self._inverse().mT @ self._inverse()
        blocks = self.kronecker(G, slice(None), np.arange(self.width))
        upper = blocks.reshape(self.count, -1).take(self._above_diagonal, axis=1)
        return blocks.diagonal(axis1=1, axis2=2).ravel(), upper.ravel()

    @cached_property
    def _above_diagonal(self) -> Indices:
        return self.upper_triangle[0] * self.width + self.upper_triangle[1]

    def target(self, mu: float, predicted: Array) -> Array:
        product = self.unpack(predicted[SCALED_S]) @ self.unpack(predicted[SCALED_MULTIPLIER])
        return (mu * self.identity - self.pack(product)) / self.means - self.centre

    def longest(self, change: Array, limits: Lengths) -> Lengths:
        roots = np.sqrt(self.values)
        seen = self.unpack(change[SCALED_S:]).reshape(2, -1, self.order, self.order)
        seen /= roots[:, :, None] * roots[:, None, :]
        primal, dual = (-np.linalg.eigvalsh(seen)[..., 0].min(axis=1)).tolist()
        return 1 / max(primal, 1 / limits[0]), 1 / max(dual, 1 / limits[1])
