"""Affine forms in the model's entries, held as bare arrays so that small ones cost little.

An operation returns None where its result would fill in. The caller then names the argument with
new entries, and tries again on those.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxadmm.operators import Dense, Kronecker, Piece, Stacked
from cvxadmm.operators.sampled import SampledProduct
from cvxadmm.operators.stacked import SMALL_PIECE
from cvxadmm.support.arrays import Array, Indices, Mask, as_slice
from cvxadmm.support.rounding import constants_summed, summed, without_residue
from cvxadmm.support.sharing import blank, consecutive

Weight = Array | float
Triplets = tuple[Array, Indices, Indices]

NO_INDICES: Indices = np.zeros(0, np.intp)
NO_VALUES: Array = np.zeros(0)
NO_TRIPLETS = NO_VALUES, NO_INDICES, NO_INDICES
#: A result may have GROWTH times the entries of its inputs, and FEW in any case. More would spare
#: intermediate entries, at the price of denser rows.
GROWTH, FEW = 8, 5000
#: Forms up to this size share their arrays of zeros, ones and row numbers: memory for speed.
SHORT = 1024


@lru_cache(maxsize=256)
def _short(size: int) -> tuple[Indices, Array, Array]:
    arrays = np.arange(size), np.zeros(size), np.ones(size)
    for array in arrays:
        array.flags.writeable = False
    return arrays


def span(size: int) -> Indices:
    """0, …, size − 1, which the caller must not change."""
    return _short(size)[0] if size <= SHORT else consecutive(0, size)


def zeros(size: int) -> Array:
    """Zeros, which the caller must not change."""
    return _short(size)[1] if size <= SHORT else blank(size)


def dense(value: Any) -> Any:
    is_sparse = not isinstance(value, np.ndarray | float) and sp.issparse(value)  # a slow test
    return value.toarray() if is_sparse else value


def pick(weight: Weight, index: Indices | slice) -> Weight:
    return weight[index] if isinstance(weight, np.ndarray) else weight


def spread(weights: Sequence[Weight], forms: Sequence["AffineMap"]) -> Array:
    """A weight for each row of the stacked forms."""
    sizes = [form.size for form in forms]
    if not any(isinstance(weight, np.ndarray) for weight in weights):
        return np.repeat(np.array(weights, float), sizes)
    pairs = zip(weights, sizes, strict=True)
    return np.concatenate([w if isinstance(w, np.ndarray) else np.full(n, w) for w, n in pairs])


def plain(values: Array) -> Weight:
    """One number, if all the values are the same."""
    return float(values[0]) if values.size and (values == values[0]).all() else values


def distinct(index: Indices) -> bool:
    if index.size < 2 or (index[1:] > index[:-1]).all():
        return True
    ordered = np.sort(index)
    return bool((ordered[1:] != ordered[:-1]).all())


class AffineMap:
    """x ↦ Mx + offset, where M is the sum of triplets and pieces. A form is never changed.

    In a selection, row i is values[i] · x[columns[i]] + offset[i].
    """

    def __init__(
        self,
        values: Array,
        rows: Indices | None,
        columns: Indices,
        offset: Array,
        pieces: Sequence[Piece] = (),
    ) -> None:
        self.size = offset.size
        self.selection = rows is None
        if rows is not None or self.size <= SHORT:
            self.rows = span(self.size) if rows is None else rows
        self.values, self.columns, self.offset, self.pieces = values, columns, offset, pieces

    @cached_property
    def rows(self) -> Indices:
        """Each triplet's row. A long selection seldom needs them."""
        return span(self.size)

    @property
    def entries(self) -> Indices | slice:
        """`columns`, as a slice if they are many and consecutive."""
        return self.columns if self.size <= SHORT else self._run

    @cached_property
    def _run(self) -> Indices | slice:
        return as_slice(self.columns)

    @staticmethod
    def of(columns: Indices) -> "AffineMap":
        """The entries x[columns]."""
        size = columns.size
        if size > SHORT:
            return AffineMap(np.ones(size), None, columns, blank(size))
        _, offset, values = _short(size)
        return AffineMap(values, None, columns, offset)

    @staticmethod
    def constant(offset: Array) -> "AffineMap":
        return AffineMap(*NO_TRIPLETS, offset)

    @staticmethod
    def build(triplets: Sequence[Triplets], pieces: Sequence[Piece], offset: Array) -> "AffineMap":
        """The sum of triplets and pieces. Small pieces, and single rows, become triplets."""
        entries, kept = list(triplets), []
        for piece in pieces:
            if piece.operator.cost < SMALL_PIECE or min(piece.operator.shape) == 1:
                entries.append(piece.triplets())
            else:
                kept.append(piece)
        if len(entries) < 2:
            return AffineMap(*(entries[0] if entries else NO_TRIPLETS), offset, kept)
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return AffineMap(values, rows, columns, offset, kept)

    @property
    def is_constant(self) -> bool:
        return not self.columns.size and not self.pieces

    @property
    def triplets(self) -> Triplets:
        return self.values, self.rows, self.columns

    def with_offset(self, offset: Array) -> "AffineMap":
        rows = None if self.selection else self.rows
        return AffineMap(self.values, rows, self.columns, offset, self.pieces)

    def scaled(self, factor: Weight) -> "AffineMap":
        """Each row times its factor."""
        if not isinstance(factor, np.ndarray):
            if factor == 1.0:
                return self
            values = self.values * factor if self.values.size else self.values
        else:
            values = self.values * (factor if self.selection else factor[self.rows])
        pieces = self.pieces and [
            replace(p, left=p.left * pick(factor, p.rows)) for p in self.pieces
        ]
        rows = None if self.selection else self.rows
        is_zero = self.size > SHORT and not self.offset.any() and np.isfinite(factor).all()
        offset = self.offset if is_zero else self.offset * factor
        return AffineMap(values, rows, self.columns, offset, pieces)

    def placed(self, rows: Indices, size: int) -> "AffineMap":
        """The rows moved to distinct `rows` of a longer form, whose others are zero."""
        offset = np.zeros(size)
        offset[rows] = self.offset
        pieces = [replace(p, rows=rows[p.rows]) for p in self.pieces]
        return AffineMap(self.values, rows[self.rows], self.columns, offset, pieces)

    def merged(self) -> "AffineMap":
        """The same form with repeated triplets summed and zeros dropped, in order of rows."""
        if self.selection or not self.columns.size:
            return self
        width = int(self.columns.max()) + 1
        keys, slot = np.unique(self.rows * width + self.columns, return_inverse=True)
        values = summed(slot, self.values)
        kept = values != 0.0
        rows, columns = np.divmod(keys[kept], width)
        return AffineMap(values[kept], rows, columns, self.offset, self.pieces)

    def as_selection(self) -> "AffineMap | None":
        """The same form as a selection of distinct entries with nonzero factors, if it is one."""
        form = self
        if not form.selection:
            most = 2 * form.size if form.size <= SHORT else form.size  # repeats may cancel or join
            if form.pieces or not form.size <= form.columns.size <= most:
                return None
            form = form.merged()
            if form.columns.size != form.size or (form.rows != span(form.size)).any():
                return None
            form = AffineMap(form.values, None, form.columns, form.offset)
        return form if form.values.all() and distinct(form.columns) else None

    def matrix(self, width: int) -> Stacked:
        return Stacked.assemble((self.size, width), [self.triplets], self.pieces)

    def compressed(self, width: int) -> tuple["AffineMap", Indices]:
        """What `merged` gives, in time linear in the number of entries of x, and each row's count
        of entries. A row in a piece counts as more than one."""
        if self.selection and self.values.all():
            return self, np.ones(self.size, np.intp)
        sparse = Stacked.assemble((self.size, width), [self.triplets])
        counts = sparse.row_counts()
        for piece in self.pieces:
            counts[piece.rows] += 2
        return AffineMap(*sparse.triplets(), self.offset, self.pieces), counts

    @cached_property
    def by_row(self) -> tuple[Indices, Indices]:
        """The triplets' order by row, and where each row starts in that order."""
        starts = np.zeros(self.size + 1, np.intp)
        np.cumsum(np.bincount(self.rows, minlength=self.size), out=starts[1:])
        return np.argsort(self.rows, kind="stable"), starts

    @cached_property
    def positions(self) -> list[Indices]:
        """For each piece, every row's place in it, or -1."""
        positions = [np.full(self.size, -1) for _ in self.pieces]
        for position, piece in zip(positions, self.pieces, strict=True):
            position[piece.rows] = span(piece.rows.size)
        return positions

    def gather_triplets(self, picks: Indices, allowance: int) -> Triplets | None:
        """The triplets of rows `picks`, unless they exceed the allowance by far."""
        if self.selection:
            return self.values[picks], span(picks.size), self.columns[picks]
        order, starts = self.by_row
        first = starts[picks]
        counts = starts[picks + 1] - first
        total = int(counts.sum())
        if total > allowance + GROWTH * (self.columns.size + picks.size):
            return None
        rows = span(picks.size).repeat(counts)
        slots = order[(first - (counts.cumsum() - counts))[rows] + span(total)]
        return self.values[slots], rows, self.columns[slots]

    def gather(self, picks: Indices) -> "AffineMap | None":
        """The rows `picks`, which may repeat."""
        if self.selection:
            return AffineMap(self.values[picks], None, self.columns[picks], self.offset[picks])
        triplets = self.gather_triplets(picks, FEW)
        return None if triplets is None else self._with_pieces(triplets, picks)

    def subset(self, kept: Mask) -> "AffineMap | None":
        """The rows marked, in their order."""
        if kept.all():
            return self
        picks = np.flatnonzero(kept)
        if self.selection:
            return self.gather(picks)
        slots = np.flatnonzero(kept[self.rows])
        rows = (kept.cumsum() - 1)[self.rows[slots]]
        return self._with_pieces((self.values[slots], rows, self.columns[slots]), picks)

    def _with_pieces(self, triplets: Triplets, picks: Indices) -> "AffineMap | None":
        entries, pieces = [triplets], []
        for piece, position in zip(self.pieces, self.positions, strict=True):
            rows = np.flatnonzero(position[picks] >= 0)
            part = _gather_piece(piece, position[picks[rows]], rows) if rows.size else []
            if part is None:
                return None
            if isinstance(part, tuple):
                entries.append(part)
            else:
                pieces += part
        return AffineMap.build(entries, pieces, self.offset[picks])


def _gather_piece(piece: Piece, taken: Indices, rows: Indices) -> list[Piece] | Triplets | None:
    """The piece's own rows `taken`, moved to `rows`."""
    operator, left = piece.operator, pick(piece.left, taken)
    if taken.size == operator.shape[0] and distinct(taken):
        moved = np.empty_like(rows)
        moved[taken] = rows
        return [replace(piece, rows=moved)]
    if isinstance(operator, Dense):
        if taken.size > 2 * operator.shape[0]:
            return None
        matrix = operator.matrix[as_slice(taken)]
        return [Piece(Dense(matrix), rows, piece.columns, left, piece.right)]
    if isinstance(operator, SampledProduct) and taken.size <= 2 * operator.shape[0]:
        sampled = SampledProduct(operator.left[taken], operator.right[taken])
        return [Piece(sampled, rows, piece.columns, left, piece.right)]
    if not isinstance(operator, Kronecker):
        return None
    j, i = np.divmod(taken, operator.image[0])
    (some_i, at_i), (some_j, at_j) = (np.unique(k, return_inverse=True) for k in (i, j))
    grid = span(operator.shape[1]).reshape(operator.argument, order="F")
    before, after = operator.left, operator.right
    if taken.size == some_i.size * some_j.size and distinct(taken):  # a submatrix of the product
        grid = grid[some_i] if before is None else grid[:, some_j] if after is None else grid
        smaller = product(
            some_i.size if before is None else before[as_slice(some_i)],
            some_j.size if after is None else after[:, as_slice(some_j)],
        )
        order, used = np.argsort(at_i + some_i.size * at_j), grid.ravel(order="F")
        right = pick(piece.right, used)
        return [Piece(smaller, rows[order], piece.columns[used], pick(left, order), right)]
    if before is None and after is not None:
        values, used = after.T[j], grid[i]
    elif before is not None and after is None:
        if taken.size * before.shape[1] > FEW + GROWTH * (before.size + grid.size):
            return None
        values, used = before[i], grid.T[j]
    elif before is not None and after is not None and taken.size * grid.size <= 2 * operator.cost:
        return [
            Piece(SampledProduct(before[i], after.T[j]), rows, piece.columns, left, piece.right)
        ]
    else:
        return None
    values = values * np.reshape(left, (-1, 1))
    used = used.ravel()
    scaled = values.ravel() * pick(piece.right, used)
    return scaled, rows.repeat(values.shape[1]), piece.columns[used]


def product(left: Array | int, right: Array | int) -> Dense | Kronecker:
    """X ↦ left · X · right in its plainest kind. A factor given as a size is that identity."""
    if isinstance(left, np.ndarray) and isinstance(right, int) and right == 1:
        return Dense(left)
    if isinstance(right, np.ndarray) and isinstance(left, int) and left == 1:
        return Dense(right.T)
    return Kronecker(left, right)


def add(forms: Sequence[AffineMap]) -> AffineMap:
    """The sum of forms of one size."""
    offsets, varying = [], []
    for form in forms:
        if np.count_nonzero(form.offset):
            offsets.append(form.offset)
        if form.columns.size or form.pieces:
            varying.append(form)
    offset = constants_summed(offsets) if len(offsets) > 1 else (offsets or [forms[0].offset])[0]
    if len(varying) < 2:
        return (varying or forms)[0].with_offset(offset)
    multiples: dict[object, list[Piece]] = {}
    for piece in [piece for form in varying for piece in form.pieces]:
        # Multiples of one expression share these objects, and stay one piece.
        key = id(piece.operator), id(piece.rows), id(piece.columns), id(piece.right)
        multiples.setdefault(key, []).append(piece)
    return AffineMap(
        np.concatenate([form.values for form in varying]),
        np.concatenate([form.rows for form in varying]),
        np.concatenate([form.columns for form in varying]),
        offset,
        [piece for group in multiples.values() for piece in _joined(group)],
    )


def subtract(first: AffineMap, second: AffineMap) -> AffineMap:
    return add([first, second.scaled(-1.0)])


def _joined(multiples: list[Piece]) -> list[Piece]:
    """The sum of pieces that differ only in `left`; nothing if they cancel."""
    if len(multiples) == 1:
        return multiples
    lefts = np.array(np.broadcast_arrays(*(piece.left for piece in multiples)))
    left = without_residue(lefts.sum(axis=0), np.abs(lefts).sum(axis=0), len(multiples))
    return [replace(multiples[0], left=left if left.ndim else float(left))] if left.any() else []


def pulled_back(piece: Piece, weights: Array) -> Array:
    """Mᵀ · weights for the piece's M, without its `right`, and zero where that cancels."""
    operator, weights = piece.operator, piece.left * weights
    sizes = np.sqrt(operator.squared_rmatvec(weights * weights))
    return without_residue(operator.rmatvec(weights), sizes, weights.size)


def stack(forms: Sequence[AffineMap]) -> AffineMap:
    """The forms' rows, one form after another."""
    if len(forms) < 2:
        return forms[0] if forms else AffineMap.constant(NO_VALUES)
    values = np.concatenate([form.values for form in forms])
    columns = np.concatenate([form.columns for form in forms])
    offset = np.concatenate([form.offset for form in forms])
    if all(form.selection for form in forms):
        return AffineMap(values, None, columns, offset)
    sizes = np.array([form.size for form in forms])
    starts = sizes.cumsum() - sizes
    rows = np.concatenate([form.rows for form in forms])
    rows += starts.repeat([form.rows.size for form in forms])
    pieces = [
        replace(piece, rows=piece.rows + starts[k])
        for k, form in enumerate(forms)
        for piece in form.pieces
    ]
    return AffineMap(values, rows, columns, offset, pieces)
