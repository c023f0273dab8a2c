"""Arrays of affine expressions, and the rows of a matrix that they become."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxadmm.operators import Stacked
from cvxadmm.support.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Affine:
    """Σ coefficient·v[index] + offset, entry by entry. All the arrays broadcast to one shape."""

    products: list[tuple[Array | float, Indices]]
    offset: Array | float = 0.0

    __array_ufunc__ = None

    @cached_property
    def shape(self) -> tuple[int, ...]:
        arrays = [self.offset, *(array for pair in self.products for array in pair)]
        return np.broadcast_shapes(*{np.shape(array) for array in arrays})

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

    def with_last_axis(self) -> "Affine":
        """The same with one more axis, of length 1."""
        return Affine(
            [(np.expand_dims(c, -1), index[..., None]) for c, index in self.products],
            np.expand_dims(self.offset, -1),
        )


def side_by_side(*entries: Affine | float) -> Affine:
    """Arrays of one shape, stacked along a new last axis."""
    total = Affine([])
    for place, entry in zip(np.eye(len(entries)), entries, strict=True):
        total += (entry.with_last_axis() if isinstance(entry, Affine) else entry) * place
    return total


class ConeRows:
    """Affine expressions one after another."""

    def __init__(self) -> None:
        self.height = 0
        self.triplets = [(np.zeros(0), np.zeros(0, np.intp), np.zeros(0, np.intp))]
        self.offsets: list[Array] = [np.zeros(0)]

    def add(self, a: Affine, summed: bool = False) -> None:
        """Add a row for each entry of `a`, or if `summed` for each of its rows' sums."""
        zeros = np.zeros(a.shape, np.intp)
        offset = (a.offset + zeros).sum(axis=1, keepdims=True) if summed else a.offset + zeros
        rows = self.height + np.arange(offset.size).reshape(offset.shape) + zeros
        self.height += offset.size
        self.offsets.append(np.asarray(offset, float).ravel())
        for coefficient, index in a.products:
            values = coefficient + zeros
            used = values != 0
            self.triplets.append((values[used], rows[used], (index + zeros)[used]))

    def extend(self, other: "ConeRows") -> None:
        self.triplets += [(values, self.height + at, index) for values, at, index in other.triplets]
        self.offsets += other.offsets
        self.height += other.height

    def matrix(self, width: int) -> tuple[Stacked, Array]:
        return Stacked.assemble((self.height, width), self.triplets), np.concatenate(self.offsets)
