"""Sparse rows that are sums along the rows or the columns of a matrix variable X.

Their products are X·w and Xᵀ·w on the variable where it lies, which read no index.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from cvxadmm.support.arrays import Array, Indices

# Shorter lines, or fewer entries in all, would not repay the calls.
SHORTEST, FEWEST = 16, 10_000


class Lines(NamedTuple):
    """These rows are X·weights, or Xᵀ·weights if `transposed`."""

    rows: slice
    weights: Array
    transposed: bool


@dataclass(frozen=True)
class Grid:
    """The entries from `first` on as a matrix X in C order, and the sums along its lines."""

    first: int
    shape: tuple[int, int]
    sums: list[Lines] = field(default_factory=list, compare=False)

    def of(self, x: Array) -> Array:
        return x[self.first : self.first + self.shape[0] * self.shape[1]].reshape(self.shape)

    def add_product(self, x: Array, out: Array, power: int) -> None:
        """out += Ax, with each entry of A raised to the power."""
        X = self.of(x)
        for rows, weights, transposed in self.sums:
            out[rows] += (X.T if transposed else X) @ weights**power

    def factors(self, y: Array, power: int = 1) -> tuple[Array, Array]:
        """L and R with Aᵀy = LᵀR, which has one outer product for each set of lines."""
        pairs = [
            (y[rows], w**power)[:: -1 if transposed else 1] for rows, w, transposed in self.sums
        ]
        return np.array([pair[0] for pair in pairs]), np.array([pair[1] for pair in pairs])

    def add_transposed_product(self, y: Array, out: Array, power: int) -> None:
        L, R = self.factors(y, power)
        blas.dgemm(1.0, R.T, L, 1.0, self.of(out).T, overwrite_c=True)

    def add_normal_product(self, d: Array, y: Array, out: Array) -> None:
        """out += A diag(d) Aᵀy, without forming Aᵀy: (D∘LᵀR)w = Σ_k L_k∘D(R_k∘w)."""
        D, (L, R) = self.of(d), self.factors(y)
        for rows, weights, transposed in self.sums:
            matrix, outer, inner = (D.T, R, L) if transposed else (D, L, R)
            out[rows] += sum(
                a * (matrix @ (b * weights)) for a, b in zip(outer, inner, strict=True)
            )


def _as_lines(rows: slice, values: Array, columns: Indices) -> tuple[Grid, Lines] | None:
    """The lines that these equally long rows begin with, if they do."""
    count, first, stride = len(columns), int(columns[0, 0]), int(columns[0, 1] - columns[0, 0])
    length = 1 + int(np.append(np.diff(columns[0]) != stride, True).argmax())
    if stride not in (1, count) or length < SHORTEST:
        return None
    values, columns = values[:, :length], columns[:, :length]
    is_regular = (columns[1:] - columns[:-1] == (length if stride == 1 else 1)).all()
    if not (is_regular and (values == values[0]).all()):
        return None
    shape = (count, length) if stride == 1 else (length, count)
    return Grid(first, shape), Lines(rows, values[0].copy(), stride != 1)


def _runs(indices: Indices, indptr: Indices) -> Iterator[slice]:
    """Long runs of long rows that have the same length, and begin with the same stride."""
    counts, starts = np.diff(indptr), indptr[:-1].clip(max=indices.size - 2)
    strides = indices[starts + 1] - indices[starts]
    changes = np.flatnonzero((np.diff(counts) != 0) | (np.diff(strides) != 0)) + 1
    firsts, ends = np.append(0, changes), np.append(changes, counts.size)
    worthwhile = (counts[firsts] >= SHORTEST) & (indptr[ends] - indptr[firsts] >= FEWEST)
    return map(slice, firsts[worthwhile], ends[worthwhile])


def find_grids(data: Array, indices: Indices, indptr: Indices) -> list[Grid]:
    """The sums along lines among compressed rows. Other entries, such as a slack's, may follow."""
    grids: dict[Grid, Grid] = {}
    if data.size >= max(FEWEST, SHORTEST * indptr.size / 4):
        for rows in _runs(indices, indptr):
            at, shape = slice(indptr[rows.start], indptr[rows.stop]), (rows.stop - rows.start, -1)
            if found := _as_lines(rows, data[at].reshape(shape), indices[at].reshape(shape)):
                grids.setdefault(found[0], found[0]).sums.append(found[1])
    return list(grids)
