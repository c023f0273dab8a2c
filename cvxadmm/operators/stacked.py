"""A whole problem's matrix: one sparse part, plus pieces that keep their own kind."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxadmm.operators import loops
from cvxadmm.operators.kinds import Dense, Diagonal, Kronecker, MatrixFree, Operator, Scalar, Sparse
from cvxadmm.operators.lines import Grid, find_grids
from cvxadmm.support.arrays import Array, Indices, as_slice
from cvxadmm.support.sharing import blank

# Below this many entries, a call into BLAS costs more than a sparse product does.
SMALL_PIECE = 2500
# So many entries, with so many in a column, are left by columns if they come so. With fewer, rows
# are quick to make, or multiply faster.
MANY_ENTRIES, LONG_COLUMN = 20_000, 3
# Beyond this many entries, what can be worked out from them again is not kept: time for memory.
MOST_KEPT = 3_000_000

#: Values, their columns, and where each row starts.
Compressed = tuple[Array, Indices, Indices]


@dataclass(frozen=True, eq=False)
class Piece:
    """diag(left) · operator · diag(right), placed at `rows` × `columns` (each without repeats).

    The scalings are kept apart so that a user's large matrix is never copied.
    """

    operator: Operator
    rows: Indices
    columns: Indices
    left: Array | float = 1.0
    right: Array | float = 1.0

    @cached_property
    def row_slice(self) -> Indices | slice:
        return as_slice(self.rows)

    @cached_property
    def column_slice(self) -> Indices | slice:
        return as_slice(self.columns)

    @property
    def T(self) -> "Piece":
        return Piece(self.operator.T, self.columns, self.rows, self.right, self.left)

    def equals(self, other: "Piece") -> bool:
        """Is it the same map in the same place?"""
        mine, theirs = (
            (p.rows, p.columns, p.left, p.right, *p.operator.contents) for p in (self, other)
        )
        return type(self.operator) is type(other.operator) and all(map(_same, mine, theirs))

    def toarray(self) -> Array:
        """The scaled piece, not placed. It may be the user's own array."""
        matrix = self.operator.toarray()
        if not _is_one(self.left):
            matrix = matrix * np.reshape(self.left, (-1, 1))
        return matrix * self.right if not _is_one(self.right) else matrix

    def triplets(self) -> tuple[Array, Indices, Indices]:
        """Values, rows and columns of the placed piece."""
        if isinstance(self.operator, Dense):
            m, n = self.operator.shape
            return self.toarray().ravel(), self.rows.repeat(n), np.tile(self.columns, m)
        entries = self.operator.tosparse().tocoo()
        left = np.broadcast_to(self.left, self.rows.shape)[entries.row]
        right = np.broadcast_to(self.right, self.columns.shape)[entries.col]
        return left * entries.data * right, self.rows[entries.row], self.columns[entries.col]


def _same(a: object, b: object) -> bool:
    if a is not b and isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        is_view = a.size > MANY_ENTRIES and a.__array_interface__ == b.__array_interface__
        return is_view or (a.shape == b.shape and bool((a == b).all()))
    return a is b or (isinstance(a, float) and isinstance(b, float) and a == b)


def _is_one(scale: Array | float) -> bool:
    return bool((scale == 1.0).all()) if isinstance(scale, np.ndarray) else scale == 1.0


def _in_one_array(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """It is contiguous and writable, since any other kind would compile a loop again."""
    return arrays[0] if len(arrays) == 1 and arrays[0].flags.carray else np.concatenate(arrays)


def _pick(scale: Array | float, index: Indices) -> Array | float:
    return scale[index] if isinstance(scale, np.ndarray) else scale


def _positions(index: Indices | None, size: int) -> Indices:
    """Where each of `size` entries lands in `index`, or -1."""
    if index is None:
        return np.arange(size)
    position = np.full(size, -1)
    position[index] = np.arange(index.size)
    return position


def _cut(piece: Piece, rows: Indices, columns: Indices) -> Piece | None:
    """The piece moved to new rows and columns, without those marked -1."""
    keep_rows, keep_columns = np.flatnonzero(rows >= 0), np.flatnonzero(columns >= 0)
    if not keep_rows.size or not keep_columns.size:
        return None
    operator = piece.operator
    if (keep_rows.size, keep_columns.size) != operator.shape:
        if isinstance(operator, Dense):
            operator = operator.take(keep_rows, keep_columns)
        elif isinstance(operator, Kronecker) and (part := operator.take(keep_rows, keep_columns)):
            operator = part
        elif isinstance(operator, MatrixFree):
            wrap, (m, n) = sp.linalg.aslinearoperator, operator.shape
            before = wrap(sp.eye_array(n, format="csc")[:, keep_columns])
            after = wrap(sp.eye_array(m, format="csr")[keep_rows])
            operator = MatrixFree(after @ operator.operator @ before)
        else:
            operator = Sparse(operator.tosparse()[keep_rows][:, keep_columns])
    left, right = _pick(piece.left, keep_rows), _pick(piece.right, keep_columns)
    return Piece(operator, rows[keep_rows], columns[keep_columns], left, right)


class Stacked(Operator):
    """The sum of a sparse matrix, in compressed rows, and of dense or structured pieces.

    The compressed arrays are held bare: SciPy's checks would dominate a small problem's solve.
    They have no repeated or zero entries.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        compressed: Compressed | None = None,
        pieces: Sequence[Piece] = (),
    ) -> None:
        self.shape = (int(shape[0]), int(shape[1]))
        if compressed is None:
            compressed = np.zeros(0), np.zeros(0, np.intp), blank(shape[0] + 1, np.intp)
        self.data, self.indices, self.indptr = compressed
        self.pieces = list(pieces)
        self._entry_rows: Indices | None = None

    @staticmethod
    def assemble(
        shape: tuple[int, int],
        triplets: Iterable[tuple[Array, Indices, Indices]] = (),
        pieces: Iterable[Piece] = (),
    ) -> "Stacked":
        """Sum (values, rows, columns) triplets and pieces. Small and sparse pieces are merged."""
        entries, kept = list(triplets), []
        for piece in pieces:
            small = piece.operator.cost < SMALL_PIECE and not isinstance(piece.operator, MatrixFree)
            if small or isinstance(piece.operator, Sparse | Diagonal):
                entries.append(piece.triplets())
            else:
                kept.append(piece)
        if not (entries := [entry for entry in entries if entry[0].size]):
            return Stacked(shape, None, kept)
        values, rows, columns = map(_in_one_array, zip(*entries, strict=True))
        values = values.astype(float, copy=False)
        rows, columns = rows.astype(np.intp, copy=False), columns.astype(np.intp, copy=False)
        if values.size >= max(MANY_ENTRIES, LONG_COLUMN * shape[1]):
            if (starts := loops.starts_if_sorted(values, columns, rows, int(shape[1]))).size:
                return ByColumns(Stacked(shape[::-1], (values, rows, starts)), kept)
        return Stacked(shape, loops.compress(values, rows, columns, *map(int, shape)), kept)

    @staticmethod
    def of(operator: Operator) -> "Stacked":
        """Any operator as a stacked one."""
        if isinstance(operator, Stacked):
            return operator
        piece = Piece(operator, np.arange(operator.shape[0]), np.arange(operator.shape[1]))
        return Stacked.assemble(operator.shape, pieces=[piece])

    @staticmethod
    def combine(
        shape: tuple[int, int], parts: Iterable[tuple["Stacked", Indices, Indices]]
    ) -> "Stacked":
        """The sum of matrices, each placed at its rows and columns."""
        triplets, pieces = [], []
        for part, rows, columns in parts:
            values, i, j = part.entries()
            triplets.append((values, rows[i], columns[j]))
            pieces += [
                replace(p, rows=rows[p.rows], columns=columns[p.columns]) for p in part.pieces
            ]
        return Stacked.assemble(shape, triplets, pieces)

    @property
    def entry_rows(self) -> Indices:
        """The row of each entry of the sparse part."""
        if not self.data.size:
            return self.indices
        if (rows := self._entry_rows) is None:
            rows = np.arange(self.shape[0]).repeat(self.indptr[1:] - self.indptr[:-1])
            self._entry_rows = rows if rows.size < MOST_KEPT else None
        return rows

    @property
    def is_zero(self) -> bool:
        return not self.stored and not self.pieces

    @property
    def stored(self) -> int:
        """How many entries the sparse part has."""
        return self.data.size

    @cached_property
    def grids(self) -> list[Grid]:
        """The matrix variables along whose lines the sparse part sums."""
        return find_grids(*self.compressed)

    @cached_property
    def off_grids(self) -> "Stacked":
        """The rest of the sparse part."""
        starts = self.indptr[:-1].copy()
        for lines in (lines for grid in self.grids for lines in grid.sums):
            starts[lines.rows] += lines.weights.size
        indptr = np.append(0, np.cumsum(counts := self.indptr[1:] - starts))
        kept = np.arange(indptr[-1]) + (starts - indptr[:-1]).repeat(counts)
        rest = Stacked(self.shape, (self.data[kept], self.indices[kept], indptr))
        rest.grids = []
        return rest

    def _product(self, x: Array, power: int = 1) -> Array:
        """Of the sparse part, with its entries as they are or squared."""
        if not self.data.size:
            return np.zeros(self.shape[0])
        x = np.ascontiguousarray(x)
        if not self.grids:
            return loops.multiply(self.data, self.indices, self.indptr, x, power == 2)
        out = self.off_grids._product(x, power)
        for grid in self.grids:
            grid.add_product(x, out, power)
        return out

    def _transposed_product(self, y: Array, power: int = 1) -> Array:
        if not self.data.size:
            return np.zeros(self.shape[1])
        if not self.grids:
            y = np.ascontiguousarray(y)
            return loops.multiply_transposed(*self.compressed, y, self.shape[1], power == 2)
        out = self.off_grids._transposed_product(y, power)
        for grid in self.grids:
            grid.add_transposed_product(y, out, power)
        return out

    def matvec(self, x: Array) -> Array:
        out = self._product(x)
        for p in self.pieces:
            out[p.row_slice] += p.left * p.operator.matvec(p.right * x[p.column_slice])
        return out

    def rmatvec(self, y: Array) -> Array:
        out = self._transposed_product(y)
        for p in self.pieces:
            out[p.column_slice] += p.right * p.operator.rmatvec(p.left * y[p.row_slice])
        return out

    def squared_matvec(self, x: Array) -> Array:
        """(A∘A)x, where entries that overlap are squared one by one."""
        out = self._product(x, power=2)
        for p in self.pieces:
            out[p.row_slice] += p.left**2 * p.operator.squared_matvec(
                p.right**2 * x[p.column_slice]
            )
        return out

    def squared_rmatvec(self, y: Array) -> Array:
        out = self._transposed_product(y, power=2)
        for p in self.pieces:
            out[p.column_slice] += p.right**2 * p.operator.squared_rmatvec(
                p.left**2 * y[p.row_slice]
            )
        return out

    @cached_property
    def T(self) -> "Stacked":
        shape = (self.shape[1], self.shape[0])
        compressed = loops.compress(self.data, self.indices, self.entry_rows, *shape)
        return Stacked(shape, compressed, [piece.T for piece in self.pieces])

    @cached_property
    def cost(self) -> int:
        return self.stored + sum(piece.operator.cost for piece in self.pieces)

    @cached_property
    def nonzeros(self) -> float:
        return self.stored + sum(piece.operator.nonzeros for piece in self.pieces)

    @property
    def compressed(self) -> Compressed:
        return self.data, self.indices, self.indptr

    def plus(self, other: "Stacked") -> "Stacked":
        entries = [self.triplets(), other.triplets()]
        return Stacked.assemble(self.shape, entries, [*self.pieces, *other.pieces])

    def equals(self, other: "Stacked") -> bool:
        """Is it the same map, held in the same way?"""
        return self is other or (
            (self.shape, len(self.pieces)) == (other.shape, len(other.pieces))
            and all(map(_same, self.compressed, other.compressed))
            and all(a.equals(b) for a, b in zip(self.pieces, other.pieces, strict=True))
        )

    def sparse_row_counts(self) -> Indices:
        return self.indptr[1:] - self.indptr[:-1]

    def sparse_column_counts(self) -> Indices:
        return np.bincount(self.indices, minlength=self.shape[1])

    def _taken(self, rows: Indices, columns: Indices | None) -> "Stacked":
        """A submatrix of the sparse part."""
        shape = rows.size, self.shape[1] if columns is None else columns.size
        column_at = _positions(columns, self.shape[1])
        return Stacked(shape, loops.select(*self.compressed, np.ascontiguousarray(rows), column_at))

    def _with(self, pieces: Sequence[Piece]) -> "Stacked":
        """The same sparse part, with these pieces."""
        return Stacked(self.shape, self.compressed, pieces)

    def row_counts(self) -> Indices:
        """Entries in each row. A piece counts as full."""
        counts = self.sparse_row_counts()
        for piece in self.pieces:
            counts[piece.row_slice] += max(piece.columns.size, 2)
        return counts

    def column_counts(self) -> Indices:
        """Entries in each column. A piece counts as full."""
        counts = self.sparse_column_counts()
        for piece in self.pieces:
            counts[piece.column_slice] += max(piece.rows.size, 2)
        return counts

    def row_spans(self, labels: Indices) -> tuple[Indices, Indices]:
        """The least and the greatest label of each row's columns. An empty row's greatest is -1."""
        first, last = np.full(self.shape[0], labels.size), np.full(self.shape[0], -1)
        np.minimum.at(first, self.entry_rows, labels[self.indices])
        np.maximum.at(last, self.entry_rows, labels[self.indices])
        for piece in self.pieces:
            rows, touched = piece.row_slice, labels[piece.column_slice]
            first[rows] = np.minimum(first[rows], touched.min())
            last[rows] = np.maximum(last[rows], touched.max())
        return first, last

    def components(self, joined: Sequence[Indices] = ()) -> Indices:
        """Labels of a square map's diagonal blocks, with each set in `joined` inside one block."""
        spans = [*(np.union1d(p.rows, p.columns) for p in self.pieces), *joined]
        first = np.concatenate([self.entry_rows, *spans])
        second = np.concatenate([self.indices, *(np.full(span.size, span[0]) for span in spans)])
        return loops.components(self.shape[0], first, second)

    def take(self, rows: Indices | None = None, columns: Indices | None = None) -> "Stacked":
        """The submatrix of these rows and columns (None for all), each without repeats."""
        m = self.shape[0] if rows is None else rows.size
        n = self.shape[1] if columns is None else columns.size
        if self.is_zero or not m:
            return Stacked((m, n))
        if (m, n) == self.shape and all(
            k is None or (k[1:] > k[:-1]).all() for k in (rows, columns)
        ):
            return self
        sparse = self._taken(np.arange(m) if rows is None else rows, columns)
        if not self.pieces:
            return sparse
        row_at, column_at = _positions(rows, self.shape[0]), _positions(columns, self.shape[1])
        cuts = (_cut(p, row_at[p.rows], column_at[p.columns]) for p in self.pieces)
        return sparse._with_cuts(cuts)

    def _with_cuts(self, cuts: Iterable[Piece | None]) -> "Stacked":
        pieces = [piece for piece in cuts if piece is not None]
        if any(isinstance(piece.operator, Sparse) for piece in pieces):
            return Stacked.assemble(self.shape, [self.triplets()], pieces)
        return self._with(pieces)

    def bands(
        self, sets: Sequence[Indices], square: bool = False
    ) -> Iterator[tuple["Stacked", Indices]]:
        """Each of these disjoint sets of rows, on the columns that it touches; and those columns.

        If `square`, on the same set of columns. Unlike `take`, a band costs no pass over the rest.
        """
        owner, place = np.full((2, self.shape[0]), -1)
        for number, rows in enumerate(sets):
            owner[rows], place[rows] = number, np.arange(rows.size)
        met: list[list[Piece]] = [[] for _ in sets]
        for piece in self.pieces:
            for number in np.setdiff1d(owner[piece.rows], -1):
                met[number].append(piece)
        same, column_at = np.arange(self.shape[1]), np.full(self.shape[1], -1)
        for number, (rows, pieces) in enumerate(zip(sets, met, strict=True)):
            columns = rows = np.ascontiguousarray(rows)
            if not square:
                touched = loops.select(*self.compressed, rows, same)[1]
                columns = np.unique(np.concatenate([touched, *(p.columns for p in pieces)]))
            column_at[columns] = np.arange(columns.size)
            sparse = loops.select(*self.compressed, rows, column_at)
            band = Stacked((rows.size, columns.size), sparse)._with_cuts(
                _cut(p, np.where(owner[p.rows] == number, place[p.rows], -1), column_at[p.columns])
                for p in pieces
            )
            column_at[columns] = -1
            yield band, columns

    def scaled(self, left: Array | float = 1.0, right: Array | float = 1.0) -> "Stacked":
        """diag(left) · A · diag(right)."""
        pieces = [
            replace(p, left=p.left * _pick(left, p.rows), right=p.right * _pick(right, p.columns))
            for p in self.pieces
        ]
        return self._scaled(left, right)._with(pieces)

    def _scaled(self, left: Array | float, right: Array | float) -> "Stacked":
        data = self.data * _pick(left, self.entry_rows) * _pick(right, self.indices)
        return Stacked(self.shape, (data, self.indices, self.indptr))

    def triplets(self) -> tuple[Array, Indices, Indices]:
        """Values, rows and columns of the sparse part."""
        return self.data, self.entry_rows, self.indices

    def entries(self) -> tuple[Array, Indices, Indices]:
        """`triplets`, in whichever order is at hand."""
        return self.triplets()

    def flattened(self) -> "Stacked":
        """The same map with every piece moved into the sparse part."""
        if not self.pieces:
            return self
        return Stacked.assemble(self.shape, [self.triplets(), *(p.triplets() for p in self.pieces)])

    def diagonal(self) -> Array:
        """The main diagonal of a square map."""
        out = np.zeros(self.shape[0])
        if self.stored:
            on = self.entry_rows == self.indices
            out[self.indices[on]] = self.data[on]
        for piece in self.pieces:
            shared, i, j = np.intersect1d(piece.rows, piece.columns, True, return_indices=True)
            entries = piece.operator.toarray()[i, j]
            out[shared] += _pick(piece.left, i) * entries * _pick(piece.right, j)
        return out

    def tosparse(self) -> sp.csr_array:
        flat = self.flattened()
        matrix = sp.csr_array(flat.compressed, shape=self.shape, copy=True)
        matrix.sort_indices()
        return matrix

    def joined(self) -> "Stacked":
        """The same map, with many dense pieces that mostly fill it copied into one."""
        several = len(self.pieces) > 2 and all(isinstance(p.operator, Dense) for p in self.pieces)
        full = 2 * self.cost > self.shape[0] * self.shape[1]
        return Stacked.of(Dense(self.toarray())) if several and full else self

    def whole_piece(self) -> Piece | None:
        """The piece that is the whole map, in order, if there is one."""
        if len(self.pieces) != 1 or self.stored:
            return None
        piece = self.pieces[0]
        spans = (piece.row_slice, piece.column_slice)
        fills = piece.operator.shape == self.shape and all(isinstance(s, slice) for s in spans)
        return piece if fills else None

    def toarray(self) -> Array:
        if (whole := self.whole_piece()) is not None:
            return whole.toarray()
        out = np.zeros(self.shape)
        out[self.entry_rows, self.indices] = self.data
        for piece in self.pieces:
            rows, columns = piece.row_slice, piece.column_slice
            if isinstance(rows, slice) or isinstance(columns, slice):
                out[rows, columns] += piece.toarray()
            else:
                out[np.ix_(rows, columns)] += piece.toarray()
        return out

    def simplified(self) -> Operator:
        """The plainest kind that holds this map."""
        if (whole := self.whole_piece()) is not None:
            if np.all(whole.left == 1.0) and np.all(whole.right == 1.0):
                return whole.operator
            return Dense(whole.toarray()) if isinstance(whole.operator, Dense) else self
        if self.pieces:
            return self
        m, n = self.shape
        if m == n == self.data.size > 0 and (self.entry_rows == self.indices).all():
            same = (self.data == self.data[0]).all()
            return Scalar(self.data[0], n) if same else Diagonal(self.data)
        return Dense(self.toarray()) if 2 * self.data.size > m * n else Sparse(self.tosparse())

    def __repr__(self) -> str:
        kinds = dict.fromkeys(type(piece.operator).__name__.lower() for piece in self.pieces)
        names = " + ".join([*kinds, *(["sparse"] if self.stored else [])]) or "zero"
        return f"{names} {self.shape[0]}×{self.shape[1]}"


class ByColumns(Stacked):
    """A map whose sparse part came by columns, as CVXPY's constants do, and is used where it lies.

    Its rows are made only if someone reads them.
    """

    def __init__(self, transposed: Stacked, pieces: Sequence[Piece] = ()) -> None:
        self.shape, self.transposed = transposed.shape[::-1], transposed
        self.pieces, self._entry_rows = list(pieces), None

    @cached_property
    def compressed(self) -> Compressed:
        return loops.compress(*self.entries(), *self.shape)

    data = property(lambda self: self.compressed[0])  # type: ignore[assignment]
    indices = property(lambda self: self.compressed[1])  # type: ignore[assignment]
    indptr = property(lambda self: self.compressed[2])  # type: ignore[assignment]

    @property
    def stored(self) -> int:
        return self.transposed.stored

    @cached_property
    def T(self) -> Stacked:
        return self.transposed._with([piece.T for piece in self.pieces])

    def entries(self) -> tuple[Array, Indices, Indices]:
        values, columns, rows = self.transposed.triplets()
        return values, rows, columns

    def _product(self, x: Array, power: int = 1) -> Array:
        return self.transposed._transposed_product(x, power)

    def _transposed_product(self, y: Array, power: int = 1) -> Array:
        return self.transposed._product(y, power)

    def sparse_row_counts(self) -> Indices:
        return self.transposed.sparse_column_counts()

    def sparse_column_counts(self) -> Indices:
        return self.transposed.sparse_row_counts()

    def _taken(self, rows: Indices, columns: Indices | None) -> Stacked:
        every = np.arange(self.shape[1])
        return ByColumns(self.transposed._taken(every if columns is None else columns, rows))

    def _scaled(self, left: Array | float, right: Array | float) -> Stacked:
        return ByColumns(self.transposed._scaled(right, left))

    def _with(self, pieces: Sequence[Piece]) -> Stacked:
        return ByColumns(self.transposed, pieces)


def stack_rows(top: Stacked, bottom: Stacked) -> Stacked:
    """One matrix above another."""
    if not top.shape[0] or not bottom.shape[0]:
        return top if top.shape[0] else bottom
    (m, n), k = top.shape, bottom.shape[0]
    places = [(top, np.arange(m), np.arange(n)), (bottom, m + np.arange(k), np.arange(n))]
    return Stacked.combine((m + k, n), places)
