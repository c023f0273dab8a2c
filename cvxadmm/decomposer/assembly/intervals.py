"""Inequality rows as intervals: on an entry if the row has only one, and otherwise on a slack.

Rows that are equal up to sign share a slack. An interval's end gives its multiplier to the first
row that reaches it.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxadmm.decomposer.affine.builder import Rows
from cvxadmm.decomposer.affine.maps import NO_INDICES, NO_VALUES, AffineMap, pick, span, stack
from cvxadmm.operators import Dense, Piece
from cvxadmm.prox import Piecewise, Term
from cvxadmm.support.arrays import Array, Indices, as_slice, compiled

#: A piece is compared with so many others of its shape. A missed match costs only a slack.
MOST_TRIED = 4
#: Two ends that cross by this share of their size, a rounding or two, are taken to meet.
CROSSED_BY_ROUNDING = 4e-16


@dataclass(frozen=True, eq=False)
class Intervals:
    """Place j < n is the entry x[j], and place n + i is the linear part of row i."""

    form: AffineMap
    lower: Array
    upper: Array
    #: Row owners[k] is coefficients[k] · (place places[k]) + a constant ≤ 0, and sets that end.
    owners: Indices
    places: Indices
    coefficients: Array


@dataclass(frozen=True, eq=False)
class BoundDuals:
    """Shares out the normal of the box that a term holds among the rows that set its ends."""

    size: int
    term: Term | None = None
    #: The rows, their entries among the term's, and their coefficients.
    ends: tuple[Indices, Indices, Array] = (NO_INDICES, NO_INDICES, NO_VALUES)

    def __call__(self, x: Array | None, u: Array) -> Array:
        """Each row's multiplier. With no x, u is a normal of the domains alone."""
        multipliers = np.zeros(self.size)
        if self.term is not None:
            function, normal = self.term.function, u[self.term.entries]
            if x is not None and isinstance(function, Piecewise) and not function.is_set:
                normal = function.normal(x[self.term.entries], normal)
            rows, entries, coefficients = self.ends
            multipliers[rows] = np.maximum(normal[entries] / coefficients, 0.0)
        return multipliers


def _without_bound_rows(form: AffineMap) -> AffineMap:
    """The form with its dense pieces' rows of at most one entry moved to the triplets."""
    triplets, pieces = [form.triplets], []
    for piece in form.pieces:
        if isinstance(piece.operator, Dense):
            matrix = piece.operator.matrix
            sample = matrix[:, :: max(1, matrix.shape[1] // 8)]
            thin = np.flatnonzero(np.count_nonzero(sample, axis=1) < 2)
            thin = thin[[np.count_nonzero(matrix[row]) < 2 for row in thin]]
            if thin.size:
                at = np.array([np.abs(matrix[row]).argmax() for row in thin])
                values = matrix[thin, at] * pick(piece.left, thin) * pick(piece.right, at)
                triplets.append((values, piece.rows[thin], piece.columns[at]))
                rest = np.delete(span(len(matrix)), thin)
                operator, left = Dense(matrix[as_slice(rest)]), pick(piece.left, rest)
                piece = replace(piece, operator=operator, rows=piece.rows[rest], left=left)
        pieces.append(piece)
    return AffineMap.build(triplets, pieces, form.offset) if len(triplets) > 1 else form


def _alike(a: Piece, b: Piece) -> bool:
    if not (np.array_equal(a.columns, b.columns) and np.array_equal(a.right, b.right)):
        return False
    both_dense = isinstance(a.operator, Dense) and isinstance(b.operator, Dense)
    return a.operator is b.operator or (
        both_dense and np.array_equal(a.operator.toarray(), b.operator.toarray())
    )


def _symbolic(form: AffineMap, width: int) -> AffineMap:
    """The form with each row of a piece as one made-up entry, the same for equal pieces."""
    triplets = [form.triplets]
    seen: dict[object, list[tuple[Piece, int]]] = {}
    for piece in form.pieces:
        corner = piece.operator.matrix[-1, -1] if isinstance(piece.operator, Dense) else 0.0
        others = seen.setdefault((piece.operator.shape, piece.columns[0], corner), [])
        start = next((start for other, start in others[:MOST_TRIED] if _alike(piece, other)), None)
        if start is None:
            start, width = width, width + piece.rows.size
            others.append((piece, start))
        size = piece.rows.size
        triplets.append((piece.left * np.ones(size), piece.rows, start + span(size)))
    return AffineMap.build(triplets, [], form.offset)


def _first_duplicates(form: AffineMap, rows: Indices, width: int) -> tuple[Indices, Array]:
    """For each of the rows, the first with the same linear part up to sign, and that sign."""
    form = _symbolic(form, width) if form.pieces else form
    noise = 1.0 + (form.columns * 2654435761 % 1000003) * (form.columns % 1009 + 1.0) * 1e-9
    marks = np.bincount(form.rows, form.values * noise, form.size)[rows]
    sizes = np.abs(marks)
    order = np.argsort(sizes, kind="stable")
    repeated = np.append(False, sizes[order[1:]] == sizes[order[:-1]])
    firsts, signs = rows.copy(), np.ones(rows.size)
    if not repeated.any():
        return firsts, signs
    later = order[repeated]
    first = order[np.maximum.accumulate(np.where(repeated, 0, span(rows.size)))][repeated]
    counts = np.diff(form.by_row[1])
    kept = counts[rows[later]] == counts[rows[first]]
    later, first = later[kept], first[kept]
    sign = np.where(marks[later] == marks[first], 1.0, -1.0)
    # Equal marks only suggest equal rows, so compare their entries.
    ours, theirs = (form.gather_triplets(rows[k], form.columns.size) for k in (later, first))
    assert ours is not None and theirs is not None
    differs = (ours[2] != theirs[2]) | (ours[0] != sign[ours[1]] * theirs[0])
    same = np.bincount(ours[1], differs, later.size) == 0
    firsts[later[same]], signs[later[same]] = rows[first[same]], sign[same]
    return firsts, signs


@compiled
def _tighten(
    places: Indices, coefficients: Array, ends: Array, bounds: Array, setters: Indices
) -> None:
    """Move each place's lower and upper bound in to the rows' ends, and note which row set it."""
    for k in range(places.size):
        j = places[k]
        if coefficients[k] > 0.0:
            if ends[k] < bounds[1, j]:
                bounds[1, j], setters[1, j] = ends[k], k
        elif ends[k] > bounds[0, j]:
            bounds[0, j], setters[0, j] = ends[k], k


def _bounds(size: int, places: Indices, coefficients: Array, ends: Array) -> tuple[Array, Indices]:
    """The lower and the upper bounds, and the rows that set any."""
    bounds, setters = np.empty((2, size)), np.full((2, size), -1)
    bounds[0], bounds[1] = -np.inf, np.inf
    _tighten(places, coefficients, ends, bounds, setters)
    return bounds, setters[setters >= 0]


def find_intervals(inequalities: Rows, width: int) -> Intervals:
    """The intervals that make up rows ≤ 0, for an x of `width` entries."""
    form = stack(inequalities.forms)
    if not (form.offset < np.inf).all():
        if np.isnan(form.offset).any():
            raise ValueError("An inequality's constant term is NaN, as from ∞ − ∞ or 0 · ∞.")
        possible = form.offset < np.inf  # the other rows become 1 ≤ 0
        form = form.scaled(possible.astype(float)).with_offset(np.where(possible, form.offset, 1.0))
    form, counts = _without_bound_rows(form).compressed(width)
    needed = form.offset > np.where(counts == 0, 0.0, -np.inf)
    if (bare := np.flatnonzero(needed & (counts == 0))).size:
        needed[bare] = form.offset[bare] > inequalities.allowed(bare)
    rows = np.flatnonzero(needed)
    live, size = as_slice(rows), width + form.size
    if form.selection:
        places, coefficients = form.columns[live].copy(), form.values[live].copy()
    else:
        single = counts[live] == 1
        places, coefficients = width + rows, np.ones(rows.size)
        slots = np.searchsorted(form.rows, rows[single])
        places[single], coefficients[single] = form.columns[slots], form.values[slots]
        general = np.flatnonzero(~single)
        if general.size > 1:
            firsts, coefficients[general] = _first_duplicates(form, rows[general], width)
            places[general] = width + firsts

    ends = 0.0 - form.offset[live] / coefficients
    (lower, upper), binding = _bounds(width if form.selection else size, places, coefficients, ends)
    if (lower > upper).any():
        # Rows keep ends that truly cross apart, for the solver to prove infeasible.
        gap = np.where(coefficients < 0, ends - upper[places], 0.0)
        close = (gap > 0) & (gap <= CROSSED_BY_ROUNDING * np.abs(ends))
        ends[close] = upper[places[close]]
        apart = (gap > 0) & ~close
        places[apart], coefficients[apart] = width + rows[apart], 1.0
        ends[apart] = -form.offset[rows[apart]]
        (lower, upper), binding = _bounds(size, places, coefficients, ends)
    return Intervals(form, lower, upper, rows[binding], places[binding], coefficients[binding])
