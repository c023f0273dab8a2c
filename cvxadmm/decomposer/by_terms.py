"""`blocks="terms"`: a block for each term of the objective and each set, tied by copies.

A variable keeps its linear costs and its first quadratic. Failing a quadratic, it keeps its first
other term on its own entries, if its update is then one prox. Every other term f(Fx + g) moves to
a new block z, with x − z = 0 if F only picks entries, and with Fx − z = −g otherwise. Linear
equalities are not terms: they stay among the rows Σ A_i x_i = b.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from cvxadmm.decomposer.affine import maps
from cvxadmm.decomposer.affine.builder import LOOSE_LIMIT, CompositeTerm, ModelBuilder
from cvxadmm.decomposer.affine.maps import NO_INDICES, AffineMap
from cvxadmm.decomposer.assembly.placement import require_finite
from cvxadmm.model import Model
from cvxadmm.operators import Piece
from cvxadmm.support.arrays import Array, Indices, largest


def _entries(form: AffineMap) -> Indices:
    return np.unique(np.concatenate([form.columns, *(piece.columns for piece in form.pieces)]))


def _picks(form: AffineMap) -> AffineMap | None:
    """The form as a selection with one factor, if it is one."""
    picks = form.as_selection()
    return picks if picks is not None and (picks.values == picks.values[0]).all() else None


class TermBlocks:
    """Rewrites what a builder holds, so that assembling it gives each term its own block."""

    def __init__(self, builder: ModelBuilder) -> None:
        self.builder = builder
        #: Each new block's entries, and the rows that tie it.
        self.ties: list[tuple[Indices, slice]] = []
        self._names: list[str] = []
        # The last owner stands for all auxiliary entries, which keep no term.
        count = len(builder.variables)
        self._owner = np.full(builder.size, count)
        for number, (_, columns) in enumerate(builder.variables):
            self._owner[columns] = number
        self._taken = np.arange(count + 1) == count
        #: The variables that have two entries in one row, so that no update of theirs is a prox.
        self._mixed = np.zeros(count + 1, bool)
        self._symmetric = np.zeros(count + 1, bool)

    @contextmanager
    def apart(self) -> Iterator[None]:
        """Assemble within this. The attributes then go back to the variables, for the repair."""
        builder = self.builder
        attributes = builder.bounds, builder.semidefinite
        self._note_mixing()
        self._move_quadratics()
        self._move_others()
        self._name_blocks()
        yield
        builder.bounds, builder.semidefinite = attributes

    def fill(self, model: Model, x: Array) -> None:
        """Start the new blocks of a guess where their rows put them. NaN is for unknown."""
        for columns, _ in self.ties:
            x[columns] = 0.0
        residual = model.A.matvec(x) - model.b
        for columns, rows in self.ties:
            x[columns] = residual[rows]

    def _note_mixing(self) -> None:
        builder, count = self.builder, self._mixed.size
        forms = [*builder.zero.forms, *builder.nonpositive.forms, *builder.definitions]
        forms += [form for form, _ in (*builder.squares, *builder.absolutes, *builder.ramps)]
        rows = maps.stack(forms + [request.form for request in builder.requests]).merged()
        keys, times = np.unique(rows.rows * count + self._owner[rows.columns], return_counts=True)
        self._mixed[keys[times > 1] % count] = True
        for piece in rows.pieces:
            self._mixed[self._owner[piece.columns]] = True
        for upper, _ in builder.mirrors:
            self._symmetric[self._owner[upper]] = True

    def _sole_owner(self, entries: Indices) -> int | None:
        """The user's variable that holds all the entries, if there is one."""
        if not entries.size or entries.max() >= self._owner.size:
            return None
        owners = np.unique(self._owner[entries])
        return int(owners[0]) if owners.size == 1 and owners[0] < self._taken.size - 1 else None

    def _claim(self, entries: Indices) -> bool:
        """Give these entries' variable its one term, if it has none yet."""
        owner = self._sole_owner(entries)
        if owner is None or self._taken[owner]:
            return False
        self._taken[owner] = True
        return True

    def _stays(self, form: AffineMap, keeps_symmetry: bool = False) -> bool:
        """Can a function of this form that is not quadratic sit on the variable itself?"""
        picks = _picks(form)
        if picks is None or (owner := self._sole_owner(picks.columns)) is None:
            return False
        is_prox = not self._mixed[owner] and (keeps_symmetry or not self._symmetric[owner])
        return is_prox and self._claim(picks.columns)

    def _new_block(self, form: AffineMap, source: str = "the objective") -> Indices:
        """New entries z, with the rows form − z = 0."""
        require_finite(form.offset, source)
        self._names.append(f"\0{len(self._names)}")  # no variable has such a name
        columns = self.builder.allocate(form.size, self._names[-1])
        tie = maps.subtract(form, AffineMap.of(columns))
        self.ties.append((columns, self.builder.zero.add(tie, f"a copy for {source}")))
        return columns

    def _copied(self, form: AffineMap) -> AffineMap:
        """The same form, on copies of its entries."""
        used = _entries(form)
        copies = self._new_block(AffineMap.of(used))
        pieces = [replace(p, columns=copies[used.searchsorted(p.columns)]) for p in form.pieces]
        rows = None if form.selection else form.rows
        columns = copies[used.searchsorted(form.columns)]
        return AffineMap(form.values, rows, columns, form.offset, pieces)

    def _moved(
        self, form: AffineMap, source: str = "the objective", keeps_offset: bool = False
    ) -> AffineMap:
        """The same form, as a selection from a new block."""
        if (picks := _picks(form)) is not None:
            copies = self._new_block(AffineMap.of(picks.columns), source)
            return AffineMap(picks.values, None, copies, picks.offset)
        if not keeps_offset:
            return AffineMap.of(self._new_block(form, source))
        linear = form.with_offset(np.zeros(form.size))
        return AffineMap.of(self._new_block(linear, source)).with_offset(form.offset)

    def _move_quadratics(self) -> None:
        builder = self.builder
        triplets, pieces = builder.hessian
        # Sparse quadratic forms are summed as they are read, so they count as one term.
        self._taken[self._owner[np.concatenate([NO_INDICES, *(t[1] for t in triplets)])]] = True
        pieces[:] = map(self._quadratic_form, list(pieces))
        squares = builder.squares
        # A sum of squares of single entries is the cheaper to copy, so the others choose first.
        for k in sorted(range(len(squares)), key=lambda k: squares[k][0].selection):
            form, weight = squares[k]
            if not form.is_constant and not self._claim(used := _entries(form)):
                is_local = self._sole_owner(used) is not None
                squares[k] = self._copied(form) if is_local else self._moved(form), weight

    def _quadratic_form(self, piece: Piece) -> Piece:
        if self._claim(piece.columns):
            return piece
        copies = self._new_block(AffineMap.of(piece.columns))
        return replace(piece, rows=copies, columns=copies)

    def _argument(self, form: AffineMap) -> AffineMap:
        return form if form.is_constant or self._stays(form) else self._moved(form)

    def _placed(self, request: CompositeTerm) -> AffineMap:
        form = request.form
        if form.is_constant or self._stays(form, request.on_symmetric is not None):
            return form
        is_loose = request.function.is_set and LOOSE_LIMIT < largest(form.offset) < np.inf
        return self._moved(form, request.name, is_loose)

    def _inequality(self, form: AffineMap, source: str) -> AffineMap:
        """Rows with no variable or no limit are left as they are, to be judged as constants."""
        form, counts = form.compressed(self.builder.size)
        live = (counts > 0) & np.isfinite(form.offset)
        if not live.any():
            return form
        some = self.builder.subset(form, live)
        if self._stays(some):
            return form
        moved = self._moved(some, source, keeps_offset=True)
        return moved.placed(np.flatnonzero(live), form.size).with_offset(form.offset)

    def _move_others(self) -> None:
        """The objective's terms choose before the sets."""
        builder, source = self.builder, "a variable's bounds"
        for request in builder.requests:
            if not request.function.is_set:
                request.form = self._placed(request)
        builder.absolutes = [(self._argument(form), w) for form, w in builder.absolutes]
        builder.ramps = [(self._argument(form), ramps) for form, ramps in builder.ramps]
        for request in builder.requests:
            if request.function.is_set:
                request.form = self._placed(request)
        rows = builder.nonpositive
        named = zip(rows.forms, rows.names, strict=True)
        rows.forms = [self._inequality(form, name) for form, (name, _, _) in named]
        cones = [(request, self._placed(request)) for request in builder.semidefinite]
        builder.semidefinite = [r if form is r.form else replace(r, form=form) for r, form in cones]
        bounded = [(AffineMap.of(at), low, high) for at, low, high in builder.bounds if at.size]
        builder.bounds = [
            (form.columns if self._stays(form) else self._new_block(form, source), low, high)
            for form, low, high in bounded
        ]

    def _name_blocks(self) -> None:
        """z, or z1, z2, …, with primes if the user has such names."""
        builder, count = self.builder, len(self._names)
        names = ["z"] if count == 1 else [f"z{k + 1}" for k in range(count)]
        while {name for name, _ in builder.variables} & set(names):
            names = [f"{name}'" for name in names]
        renamed = dict(zip(self._names, names, strict=True))
        builder.allocations = [(renamed.get(k, k), at, aux) for k, at, aux in builder.allocations]
