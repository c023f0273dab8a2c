"""The algebra of the symmetric cones, each class for a batch of cones of one size.

For s and λ inside a cone, Nesterov and Todd's scaling W has Ws = W⁻ᵀλ. That common point is the
`centre`, and Newton steps are worked out around it. See Vandenberghe, "The CVXOPT linear and
quadratic cone program solvers".
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from cvxadmm.linsolve.system import CALL
from cvxadmm.support.arrays import Array, Indices


class Cones(ABC):
    """`count` cones of `width` entries each, one after another in a vector."""

    centre: Array

    def __init__(self, count: int, width: int) -> None:
        self.count, self.width, self.size = count, width, count * width

    @property
    @abstractmethod
    def identity(self) -> Array:
        """The e with e∘a = a."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Of this batch's algebra in one step."""

    @abstractmethod
    def rescale(self, s: Array, multiplier: Array) -> None:
        """Find W and the centre. Raise `LinAlgError` if rounding has reached the boundary."""

    def follow(
        self, s: Array, multiplier: Array, scaled_s: Array, scaled_multiplier: Array
    ) -> None:
        """The same after a step, given the new pair also as the old scaling sees it."""
        self.rescale(s, multiplier)

    @abstractmethod
    def scale(self, a: Array) -> Array:
        """Wa."""

    def scale_transposed(self, a: Array) -> Array:
        """Wᵀa."""
        return self.scale(a)

    @abstractmethod
    def product(self, a: Array, b: Array) -> Array:
        """The Jordan product a∘b."""

    @abstractmethod
    def divide(self, a: Array) -> Array:
        """The b with centre∘b = a."""

    @abstractmethod
    def approach(self, d: Array) -> float:
        """The least t for which t·centre + d is in the cones."""


def _require_positive(*values: Array) -> None:
    if not all((value > 0).all() for value in values):
        raise np.linalg.LinAlgError("The iterate has left the cone.")


class Orthant(Cones):
    """s ≥ 0."""

    @property
    def identity(self) -> Array:
        return np.ones(self.size)

    @property
    def cost(self) -> float:
        return 60.0 * self.size + 40 * CALL

    def rescale(self, s: Array, multiplier: Array) -> None:
        _require_positive(s, multiplier)
        self.factors, self.centre = np.sqrt(multiplier / s), np.sqrt(multiplier * s)

    def scale(self, a: Array) -> Array:
        return self.factors * a

    def product(self, a: Array, b: Array) -> Array:
        return a * b

    def divide(self, a: Array) -> Array:
        return a / self.centre

    def approach(self, d: Array) -> float:
        return -float((d / self.centre).min())


def _inner(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)[:, None]


def _determinant(rows: Array) -> Array:
    head, tail = rows[:, :1], np.sqrt(_inner(rows[:, 1:], rows[:, 1:]))
    return (head - tail) * (head + tail)


def _boost(axis: Array, rows: Array) -> Array:
    """The hyperbolic rotation that takes (1, 0) to `axis`, whose determinant is 1."""
    head = _inner(axis, rows)
    out = rows + axis * ((head + rows[:, :1]) / (1 + axis[:, :1]))
    out[:, :1] = head
    return out


class SecondOrder(Cones):
    """‖tail‖ ≤ head. WᵀW is stretch²·(2·axis·axisᵀ − J), where J is the diagonal `signs`."""

    @cached_property
    def signs(self) -> Array:
        return np.where(np.arange(self.width), -1.0, 1.0)

    @property
    def identity(self) -> Array:
        return np.tile(np.maximum(self.signs, 0.0), self.count)

    @property
    def cost(self) -> float:
        return 200.0 * self.size + 1000.0 * self.count + 200 * CALL

    def _rows(self, a: Array) -> Array:
        return a.reshape(self.count, self.width)

    def rescale(self, s: Array, multiplier: Array) -> None:
        a, b = self._rows(s), self._rows(multiplier)
        a_squared, b_squared = _determinant(a), _determinant(b)
        _require_positive(a_squared, b_squared, a[:, 0], b[:, 0])
        a_size, b_size = np.sqrt(a_squared), np.sqrt(b_squared)
        a, b = a / a_size, b / b_size
        self.axis = (b + self.signs * a) / np.sqrt(2 + 2 * _inner(a, b))
        self.stretch, self.determinant = np.sqrt(b_size / a_size), a_size * b_size
        self.centre = self.scale(s)

    def scale(self, a: Array) -> Array:
        return (self.stretch * _boost(self.axis, self._rows(a))).ravel()

    def product(self, a: Array, b: Array) -> Array:
        a, b = self._rows(a), self._rows(b)
        out = a[:, :1] * b + b[:, :1] * a
        out[:, :1] = _inner(a, b)
        return out.ravel()

    def divide(self, a: Array) -> Array:
        a, centre = self._rows(a), self._rows(self.centre)
        head = _inner(self.signs * centre, a) / self.determinant
        out = (a - head * centre) / centre[:, :1]
        out[:, :1] = head
        return out.ravel()

    def approach(self, d: Array) -> float:
        size = np.sqrt(self.determinant)
        seen = _boost(self.signs * self._rows(self.centre) / size, self._rows(d)) / size
        return float((np.sqrt(_inner(seen[:, 1:], seen[:, 1:])) - seen[:, :1]).max())


def triangle(order: int) -> tuple[Indices, Indices, Array]:
    """The row, column and weight of each entry of a packed symmetric matrix.

    The weight is √2 off the diagonal, so that packing keeps inner products.
    """
    i, j = np.triu_indices(order)
    return i, j, np.where(i == j, 1.0, math.sqrt(2))


class Semidefinite(Cones):
    """Packed S ⪰ 0. W takes S to QᵀSQ, and the centre is diagonal."""

    def __init__(self, count: int, width: int) -> None:
        super().__init__(count, width)
        self.order = order = math.isqrt(2 * width)
        self.i, self.j, self.weights = triangle(order)
        self.upper, self.lower = self.i * order + self.j, self.j * order + self.i
        self.source = np.empty(order * order, np.intp)
        self.source[self.upper] = self.source[self.lower] = np.arange(width)

    @property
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

    def rescale(self, s: Array, multiplier: Array) -> None:
        root = np.linalg.cholesky(self.unpack(multiplier))
        squares, vectors = np.linalg.eigh(root.mT @ self.unpack(s) @ root)
        _require_positive(squares)
        self.values = np.sqrt(squares)
        self.Q = root @ vectors / np.sqrt(self.values)[:, None, :]
        self.means = 0.5 * (self.values[:, self.i] + self.values[:, self.j]).ravel()
        self.centre = self.means * self.identity

    def follow(
        self, s: Array, multiplier: Array, scaled_s: Array, scaled_multiplier: Array
    ) -> None:
        # The scaled pair stays well conditioned after rounding has hidden the least eigenvalues.
        earlier = self.Q
        self.rescale(scaled_s, scaled_multiplier)
        self.Q = earlier @ self.Q

    def scale(self, a: Array) -> Array:
        return self.pack(self.Q.mT @ self.unpack(a) @ self.Q)

    def scale_transposed(self, a: Array) -> Array:
        return self.pack(self.Q @ self.unpack(a) @ self.Q.mT)

    def product(self, a: Array, b: Array) -> Array:
        return self.pack(self.unpack(a) @ self.unpack(b))

    def divide(self, a: Array) -> Array:
        return a / self.means

    def approach(self, d: Array) -> float:
        roots = np.sqrt(self.values)
        seen = self.unpack(d) / (roots[:, :, None] * roots[:, None, :])
        return -float(np.linalg.eigvalsh(seen)[:, 0].min())


class ConeProduct(Cones):
    """Batches one after another, as one cone."""

    def __init__(self, batches: list[Cones]) -> None:
        ends = np.cumsum([0, *(batch.size for batch in batches)]).tolist()
        super().__init__(1, ends[-1])
        self.parts = list(zip(batches, map(slice, ends, ends[1:]), strict=True))

    @cached_property
    def labels(self) -> Indices:
        """The cone that each entry belongs to."""
        widths = np.concatenate([np.full(batch.count, batch.width) for batch, _ in self.parts])
        return np.arange(widths.size).repeat(widths)

    @cached_property
    def identity(self) -> Array:
        return np.concatenate([batch.identity for batch, _ in self.parts])

    @property
    def cost(self) -> float:
        return sum(batch.cost for batch, _ in self.parts)

    def rescale(self, s: Array, multiplier: Array) -> None:
        for batch, at in self.parts:
            batch.rescale(s[at], multiplier[at])
        self.centre = np.concatenate([batch.centre for batch, _ in self.parts])

    def follow(
        self, s: Array, multiplier: Array, scaled_s: Array, scaled_multiplier: Array
    ) -> None:
        for batch, at in self.parts:
            batch.follow(s[at], multiplier[at], scaled_s[at], scaled_multiplier[at])
        self.centre = np.concatenate([batch.centre for batch, _ in self.parts])

    def scale(self, a: Array) -> Array:
        return np.concatenate([batch.scale(a[at]) for batch, at in self.parts])

    def scale_transposed(self, a: Array) -> Array:
        return np.concatenate([batch.scale_transposed(a[at]) for batch, at in self.parts])

    def product(self, a: Array, b: Array) -> Array:
        return np.concatenate([batch.product(a[at], b[at]) for batch, at in self.parts])

    def divide(self, a: Array) -> Array:
        return np.concatenate([batch.divide(a[at]) for batch, at in self.parts])

    def approach(self, d: Array) -> float:
        return max(batch.approach(d[at]) for batch, at in self.parts)
