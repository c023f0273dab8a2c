"""Constant matrices times forms. Each function returns None where the result would fill in."""

from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxadmm.decomposer.affine import maps
from cvxadmm.decomposer.affine.maps import AffineMap, Triplets, dense, distinct, plain, span
from cvxadmm.decomposer.affine.size_limit import require_memory
from cvxadmm.linsolve.ldl.factorisation import Pattern
from cvxadmm.linsolve.roots import sparse_root
from cvxadmm.operators import Dense, Piece
from cvxadmm.operators.stacked import MANY_ENTRIES, SMALL_PIECE
from cvxadmm.support import rounding
from cvxadmm.support.arrays import Array, Indices, as_slice
from cvxadmm.support.clock import Tick, interruptibly

#: A dense matrix with at most this share of nonzeros is quicker as triplets than in BLAS.
SPARSE_SHARE = 0.1
#: Sparse products are multiplied out up to this many entries, which spares intermediate entries.
AFFORDABLE = 200_000
#: Up to this order a dense root is quick, and surer of a singular matrix's rank than a sparse one.
QUICK_ROOT = 300
#: Beside a unit diagonal, a smaller pivot or eigenvalue may be rounding, so the rank is in doubt.
LEAST_PIVOT, LEAST_EIGENVALUE = 1e-6, 1e-14
#: Up to this many rows of a piece of any kind are written out, at one product with it for each.
FEW_ROWS = 16
#: A dense factor is kept whole over this many selections at most, each of which costs a product.
MOST_LAYERS = 4
#: So many rows show most dense matrices to be dense, and spare a count of all entries.
SAMPLED_ROWS = 16
#: A factor with a side this short does too little work for BLAS to beat its triplets.
THIN = 4


class Matrix:
    """A constant matrix, and whether it is worth keeping dense."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self._root: Matrix | None = None
        self.shape: tuple[int, int] = value.shape
        self.dense = isinstance(value, np.ndarray) and _worth_keeping(value)

    @cached_property
    def triplets(self) -> Triplets:
        value = self.value
        if isinstance(value, np.ndarray):
            if value.size < SMALL_PIECE and np.count_nonzero(value) == value.size:
                return value.ravel(), *_full_pattern(*value.shape)
            rows, columns = value.nonzero()
            return value[rows, columns], rows, columns
        if value.format not in ("csr", "csc"):
            value = value.tocsr()
        major = span(value.indptr.size - 1).repeat(value.indptr[1:] - value.indptr[:-1])
        data, minor = value.data[: major.size], value.indices[: major.size].astype(np.intp)
        return (data, major, minor) if value.format == "csr" else (data, minor, major)

    @property
    def is_mostly_full(self) -> bool:
        return isinstance(self.value, np.ndarray) and 2 * self.triplets[0].size >= self.value.size

    @cached_property
    def symmetric(self) -> "Matrix":
        """(M + Mᵀ)/2, which is M itself if that is dense and symmetric."""
        if isinstance(self.value, np.ndarray) and np.array_equal(self.value, self.value.T):
            return self
        return Matrix((self.value + self.value.T) / 2)

    def root(self, tick: Tick) -> "Matrix":
        """An R with RᵀR = ±M, for a semidefinite M. It is sparse if M is."""
        if self._root is None:
            square = self.symmetric.value
            square = square if square.diagonal().sum() >= 0 else -square
            if self.shape[0] <= QUICK_ROOT:
                root = _dense_root(square)
            elif self.dense or (root := _sparse_root(sp.csr_array(square), tick)) is None:
                require_memory(self.shape[0] ** 2, each=40)  # five dense arrays
                root = interruptibly(lambda: _dense_root(square), tick)
            self._root = Matrix(root)
        return self._root


def _sparse_root(square: sp.csr_array, tick: Tick) -> Any:
    above = sp.triu(square, 1, format="coo")
    require_memory(Pattern(square.shape[0], above.data, above.row, above.col).fill(tick).entries)
    return interruptibly(lambda: sparse_root(square), tick)


def _dense_root(square: Any) -> Array:
    square = dense(square)
    # Equal diagonal entries keep the small ones from being lost beside the large.
    scale = np.sqrt(np.where(np.diag(square) > 0, np.diag(square), 1.0))
    with suppress(np.linalg.LinAlgError):
        factor = np.linalg.cholesky(square)
        if (np.diag(factor) > LEAST_PIVOT * scale).all():
            return factor.T
    values, vectors = np.linalg.eigh(square / scale / scale[:, None])
    kept = values > LEAST_EIGENVALUE * values[-1]
    return (vectors[:, kept] * np.sqrt(values[kept])).T * scale


@lru_cache(maxsize=32)
def _full_pattern(m: int, n: int) -> tuple[Indices, Indices]:
    return np.divmod(np.arange(m * n), n or 1)


def _worth_keeping(value: Array) -> bool:
    if value.size < SMALL_PIECE or min(value.shape) == 1:
        return False
    sample = value[:: max(1, len(value) // SAMPLED_ROWS)]
    if np.count_nonzero(sample) > 2 * SPARSE_SHARE * sample.size:
        return True
    return bool(np.count_nonzero(value) > SPARSE_SHARE * value.size)


def _on_selection(form: AffineMap, entries: Triplets) -> Triplets:
    """The triplets of S · form. Many entries on a plain variable are not copied."""
    weights, targets, sources = entries
    if sources.size < max(MANY_ENTRIES, form.size):
        return weights * form.values[sources], targets, form.columns[sources]
    scale, at = plain(form.values), form.entries
    if isinstance(scale, np.ndarray) or scale != 1.0:
        weights = weights * maps.pick(scale, sources)
    if not isinstance(at, slice):
        return weights, targets, at[sources]
    return weights, targets, sources + at.start if at.start else sources


def mapped(form: AffineMap, entries: Triplets, size: int) -> AffineMap | None:
    """S · form, for the sparse S with these entries and `size` rows."""
    weights, targets, sources = entries
    if form.pieces and distinct(targets):  # S only picks and scales rows, so pieces stay whole
        picked = form.gather(sources)
        return picked and picked.scaled(weights).placed(targets, size)
    offset = maps.zeros(size)
    if np.count_nonzero(form.offset):
        offset = offset + np.bincount(targets, weights * form.offset[sources], size)
    if form.selection:
        return AffineMap(*_on_selection(form, entries), offset)
    gathered = form.gather_triplets(sources, AFFORDABLE)
    if gathered is None:
        return None
    values, which, columns = gathered
    triplets, pieces = [(values * weights[which], targets[which], columns)], []
    for piece, position in zip(form.pieces, form.positions, strict=True):
        used = np.flatnonzero(position[sources] >= 0)
        if not used.size:
            continue
        rows, at = np.unique(targets[used], return_inverse=True)
        shape = (rows.size, piece.rows.size)
        factor = sp.csr_array((weights[used], (at, position[sources[used]])), shape=shape)
        if rows.size <= FEW_ROWS:
            matrix = np.array([maps.pulled_back(piece, row) for row in factor.toarray()])
        elif isinstance(piece.operator, Dense) and rows.size <= 2 * piece.rows.size:
            factor.data *= np.broadcast_to(piece.left, piece.rows.shape)[factor.indices]
            matrix = rounding.product(factor, piece.operator.matrix)
        else:
            return None
        pieces.append(Piece(Dense(matrix), rows, piece.columns, 1.0, piece.right))
    result = AffineMap.build(triplets, pieces, offset)
    may_repeat = values.size > 2 * form.columns.size and not distinct(form.columns)
    return result.merged() if may_repeat else result


def _layers(form: AffineMap) -> list[Triplets] | None:
    """The form as a sum of a few selections of some of its rows, with no entry of x in two."""
    if form.pieces or not distinct(form.columns):
        return None
    if form.selection:
        return [form.triplets]
    order, starts = form.by_row
    depth = span(order.size) - starts[form.rows[order]]
    count = int(depth.max(initial=-1)) + 1
    if count > MOST_LAYERS:
        return None
    slots = [order[depth == k] for k in range(count)]
    return [(form.values[k], form.rows[k], form.columns[k]) for k in slots]


def sandwiched(form: AffineMap, left: Array | int, right: Array | int) -> AffineMap | None:
    """left · X · right, for dense factors. A factor given as a size is that identity."""
    operator = maps.product(left, right)
    rows = span(operator.shape[0])
    offset = operator.matvec(form.offset) if form.offset.any() else np.zeros(rows.size)
    layers = _layers(form)
    if layers is not None and all(layer[1].size == form.size for layer in layers):
        pieces = [Piece(operator, rows, columns, 1.0, plain(v)) for v, _, columns in layers]
        return AffineMap.build([], pieces, offset)
    if not isinstance(operator, Dense):
        return None
    matrix = operator.matrix
    if layers is not None:
        pieces = [
            Piece(Dense(matrix[:, as_slice(used)]), rows, columns, 1.0, plain(values))
            for values, used, columns in layers
        ]
        return AffineMap.build([], pieces, offset)
    columns, at = np.unique(form.columns, return_inverse=True)
    width = columns.size + sum(piece.columns.size for piece in form.pieces)
    held = matrix.size + form.columns.size + sum(piece.operator.cost for piece in form.pieces)
    if rows.size * width > 2 * held or not all(isinstance(p.operator, Dense) for p in form.pieces):
        return None
    pieces = [
        Piece(
            Dense(rounding.product(matrix[:, p.row_slice] * p.left, p.operator.toarray())),
            rows,
            p.columns,
            right=p.right,
        )
        for p in form.pieces
    ]
    if columns.size:
        inner = sp.csr_array((form.values, (at, form.rows)), shape=(columns.size, form.size))
        pieces.append(Piece(Dense(rounding.product(inner, matrix.T).T), rows, columns))
    return AffineMap.build([], pieces, offset)


def times(form: AffineMap, matrix: Matrix, on_left: bool) -> AffineMap | None:
    """MX or XM, where the form is the matrix X in Fortran order."""
    (m, n), value = matrix.shape, matrix.value
    inner, outer = (n, m) if on_left else (m, n)
    count = form.size // inner
    # A small matrix is kept dense too if its copies, one for each line of X, would be too many.
    repeated = count > 1 and not matrix.dense and min(m, n) > THIN and matrix.is_mostly_full
    if matrix.dense or (repeated and matrix.triplets[0].size * count > 5 * AFFORDABLE):
        return sandwiched(form, value, count) if on_left else sandwiched(form, count, value)
    values, rows, columns = matrix.triplets
    targets, sources = (rows, columns) if on_left else (columns, rows)
    if count > 1:
        require_memory(values.size * count)
        copies: Indices = span(count)[:, None]
        if on_left:
            targets, sources = targets + outer * copies, sources + inner * copies
        else:
            targets, sources = targets * count + copies, sources * count + copies
        values, targets, sources = np.tile(values, count), targets.ravel(), sources.ravel()
    return mapped(form, (values, targets, sources), outer * count)
