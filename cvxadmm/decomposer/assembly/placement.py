"""Put each function directly on entries of x where it can, and otherwise on a slack.

Those whose domain matters choose first, then the bounds and ramps, then all the others.
"""

from dataclasses import fields, replace
from functools import partial
from typing import cast

import numpy as np

from cvxadmm.decomposer.affine import maps
from cvxadmm.decomposer.affine.builder import (
    LOOSE_LIMIT,
    CompositeTerm,
    ModelBuilder,
    RampPair,
    Rows,
)
from cvxadmm.decomposer.affine.journal import Journal
from cvxadmm.decomposer.affine.maps import NO_INDICES, NO_VALUES, AffineMap, plain, span, spread
from cvxadmm.decomposer.assembly.boxes import RowBox, find_box
from cvxadmm.decomposer.assembly.chains import take_chains
from cvxadmm.decomposer.assembly.intervals import BoundDuals, Intervals, find_intervals
from cvxadmm.prox import LambdaMax, Piecewise, Term, compose, stack_terms
from cvxadmm.prox.family import Family
from cvxadmm.prox.matrices import EigenvalueFunction
from cvxadmm.prox.piecewise import FREE, LEFT, LEFT_SLOPE, LOWER, RIGHT_SLOPE, UPPER
from cvxadmm.prox.smooth import Elementwise
from cvxadmm.support.arrays import Array, Indices, Mask, as_slice, largest

#: So many further ramps are joined to an entry's first, in a pass each. The rest get slacks.
MOST_JOINS = 3
_RAMP_FIELDS = [field.name for field in fields(RampPair)]


def _table(ramps: list[RampPair], arguments: list[AffineMap]) -> Array:
    """The ramps' table, with one row for each row of the stacked arguments, or one for all."""
    columns = [[getattr(ramp, name) for ramp in ramps] for name in _RAMP_FIELDS]
    shared = not any(isinstance(w, np.ndarray) or w != c[0] for c in columns for w in c)
    table = np.empty((1 if shared else sum(form.size for form in arguments), len(FREE)))
    table[:, :LEFT] = FREE[:LEFT]
    for k, column in enumerate(columns):
        table[:, LEFT + k] = column[0] if shared else spread(column, arguments)
    return table


def _some(table: Array, rows: Indices | Mask) -> Array:
    return table if len(table) == 1 else table[rows]


def _sum(first: Array, second: Array) -> Array | None:
    both = Piecewise.from_table(first).plus(Piecewise.from_table(second))
    return None if both is None else both.table


def _merged_ramps(builder: ModelBuilder) -> list[tuple[AffineMap, RampPair]]:
    """The builder's ramps, with those of the very same argument joined where they can be."""
    merged: dict[object, tuple[AffineMap, RampPair]] = {}
    for number, (form, ramps) in enumerate(builder.ramps):
        if id(form) not in merged:
            merged[id(form)] = form, ramps
        elif (both := _sum(*(_table([r], [form]) for r in (merged[id(form)][1], ramps)))) is None:
            merged["apart", number] = form, ramps
        else:
            merged[id(form)] = form, RampPair(*map(plain, both.T[LEFT:]))
    return list(merged.values())


def require_finite(values: Array, name: str) -> None:
    if not np.isfinite(values).all():
        raise ValueError(f"The data of {name} holds an infinite value, or NaN made from one.")


class Placement:
    """The model's terms and the bounds' duals. Rows that tie slacks are added to the builder."""

    def __init__(self, builder: ModelBuilder, journal: Journal) -> None:
        self.builder, self.rows, self._journal = builder, builder.zero, journal
        self.terms: list[Term] = []
        self.bound_duals: BoundDuals | RowBox = BoundDuals(builder.nonpositive.size)
        self.intervals: Intervals | None = None
        self._read_absolutes()
        self.size = n = builder.size  # of the entries that functions can sit on
        self._taken = np.zeros(n, bool)
        self._floor = np.broadcast_to(-np.inf, n)  # bounds that the entry's function keeps anyway
        self._definite: dict[int, AffineMap] = {}
        self._symmetric = np.zeros(n, bool)
        requests = builder.requests + builder.semidefinite
        if requests:
            self._floor = self._floor.copy()
            self._mirror, self._part = np.arange(n), np.empty(n, np.intp)
            for upper, lower in builder.mirrors:
                self._mirror[upper], self._mirror[lower] = lower, upper
            for number, part in enumerate(builder.parts()):
                self._part[as_slice(part.index)] = number
        for request in requests:  # an earlier solve may have placed it elsewhere
            request.columns, request.scale, request.direct = None, 1.0, False

        first = [r for r in requests if not r.function.finite and not r.function.is_set]
        first += [r for r in requests if r.function.is_set and r.on_symmetric is not None]
        for request in first:
            self._place(request)
        self._place_piecewise()
        placed = set(first)
        for request in requests:
            if request not in placed:
                self._place(request)
        for upper, lower in builder.mirrors:
            loose = ~self._symmetric[upper]
            difference = maps.subtract(AffineMap.of(upper[loose]), AffineMap.of(lower[loose]))
            self.rows.add(difference, "a variable's symmetry")
        self.terms = stack_terms(self.terms) if len(self.terms) > 1 else self.terms

    def _slack(self, form: AffineMap, part: str, name: str) -> Indices:
        require_finite(form.offset, name)
        columns = self.builder.allocate(form.size, part)
        self.rows.add(maps.subtract(form, AffineMap.of(columns)), name)
        return columns

    def _place(self, request: CompositeTerm) -> None:
        function, form = request.function, request.form.as_selection()
        if form is not None and self._is_implied(request, form):
            return
        if form is None or not self._fits(request, form):
            part = f"slack of {function.symbol if isinstance(function, Family) else function}"
            form = request.form
            if function.is_set and LOOSE_LIMIT < largest(form.offset) < np.inf:
                function = compose(function, 1.0, form.offset)
                form = form.with_offset(np.zeros(form.size))
            request.columns = self._slack(form, part, request.name)
            return self.terms.append(Term(function, request.columns))
        require_finite(form.offset, request.name)
        offset = form.offset
        if request.on_symmetric is not None and self._keeps_symmetry(request.on_symmetric, form):
            matrices = offset.reshape(-1, request.on_symmetric.order, request.on_symmetric.order)
            function, offset = request.on_symmetric, ((matrices + matrices.mT) / 2).ravel()
        request.columns, request.scale, request.direct = form.columns, plain(form.values), True
        self._taken[form.entries] = True
        if request.barrier:
            self._floor[form.entries] = np.where(form.values > 0, -offset / form.values, -np.inf)
        self.terms.append(Term(compose(function, request.scale, plain(offset)), form.columns))

    def _fits(self, request: CompositeTerm, form: AffineMap) -> bool:
        """Are the entries free, with each group in one part and of one scale?"""
        if form.columns.max() >= self.size or self._taken[form.entries].any():
            return False
        if isinstance(request.function, Elementwise):
            return True
        scales = np.abs(form.values) if request.on_symmetric is None else form.values
        term = Term(request.function, span(form.size))
        mixed = (a for a in (self._part[form.entries], scales) if (a != a[0]).any())
        return all(term.has_one_value_per_group(a.astype(float)) for a in mixed)

    def _is_implied(self, request: CompositeTerm, form: AffineMap) -> bool:
        """Is this X ⪰ 0, for an X that another function keeps semidefinite?"""
        other = self._definite.get(int(form.columns[0]))
        if other is None or request.on_symmetric is None or not request.function.is_set:
            return False
        same = np.array_equal(other.columns, form.columns) and not form.offset.any()
        request.direct = bool(same and np.array_equal(np.sign(other.values), np.sign(form.values)))
        request.direct &= not isinstance(plain(form.values), np.ndarray)
        return request.direct

    def _keeps_symmetry(self, function: EigenvalueFunction, form: AffineMap) -> bool:
        """Leave a symmetric variable's symmetry to the function that sits on it, if it can be."""
        shape, any_sign = (-1, function.order, function.order), isinstance(function, LambdaMax)
        grid, offset = form.columns.reshape(shape), form.offset.reshape(shape)
        if (self._mirror[grid] != grid.mT).any() or (any_sign and (offset != offset.mT).any()):
            return False
        if not any_sign and not offset.any():
            self._definite[int(form.columns[0])] = form
        self._symmetric[form.columns] = True
        return True

    def _read_absolutes(self) -> None:
        """Make each sum of absolute values total variation, or else ramps."""
        builder, absolutes = self.builder, self.builder.absolutes
        two_wide = [
            (form, weight)
            for form, weight in absolutes
            if not form.selection and not form.pieces and form.columns.size <= 2 * form.size
        ]
        if two_wide:
            arguments, weights = zip(*two_wide, strict=True)
            form, weight = maps.stack(arguments), spread(weights, arguments)
            taken = take_chains(builder, form, weight)
            if taken.any():
                gone = {id(argument) for argument in arguments}
                absolutes = [pair for pair in absolutes if id(pair[0]) not in gone]
                if not taken.all():
                    absolutes.append((builder.subset(form, ~taken), weight[~taken]))
        builder.ramps += [(form, RampPair(0.0, 0.0, w, w)) for form, w in absolutes]

    def _place_ramps(self) -> tuple[Indices, Array]:
        """Give slacks to the ramps that need them. Return the others' entries and their table."""
        pairs = _merged_ramps(self.builder)
        arguments = [form for form, _ in pairs]
        table = _table([ramps for _, ramps in pairs], arguments)
        form, counts = maps.stack(arguments).compressed(self.builder.size)
        require_finite(form.offset, "the objective")
        counts *= (table[:, LEFT_SLOPE] > 0) | (table[:, RIGHT_SLOPE] > 0)
        if not counts.all():
            fixed = Piecewise.from_table(_some(table, counts == 0))
            self.builder.constant += fixed.value(form.offset[counts == 0])

        rows = np.flatnonzero(counts == 1)
        slots = rows if form.selection else np.searchsorted(form.rows, rows)
        columns, own = form.columns[slots], _some(table, rows)
        if rows.size:
            scale, shift = plain(form.values[slots]), plain(form.offset[rows])
            own = cast(Piecewise, compose(Piecewise.from_table(own), scale, shift)).table
        general = counts > 1
        if not maps.distinct(columns):
            own = np.array(np.broadcast_to(own, (rows.size, len(FREE))))
            _, first, slot = np.unique(columns, return_index=True, return_inverse=True)
            rest = np.delete(span(rows.size), first)
            for _ in range(MOST_JOINS):
                now = rest[np.unique(slot[rest], return_index=True)[1]]
                if not now.size or (both := _sum(own[first[slot[now]]], own[now])) is None:
                    break
                own[first[slot[now]]], rest = both, np.setdiff1d(rest, now)
            general[rows[rest]] = True
            columns, own = columns[first], own[first]
        if general.any():
            slack = self._slack(self.builder.subset(form, general), "residual", "the objective")
            self.terms.append(Term(Piecewise.from_table(_some(table, general)), slack))
        return columns, own

    def _add_bound_rows(self) -> None:
        rows = self.builder.nonpositive
        if self.builder.bounds:
            columns, lower, upper = self.builder.all_bounds()
            form = AffineMap.of(columns)
            for side, offset in ((form.scaled(-1.0), lower), (form, -upper)):
                if (offset != -np.inf).any():
                    rows.add(side.with_offset(offset), "a variable's bounds")

    def _place_piecewise(self) -> None:
        builder, n = self.builder, self.size
        ramped, ramps = NO_INDICES, NO_VALUES
        if builder.ramps:
            ramped, ramps = self._place_ramps()
        inequalities, used = builder.nonpositive, np.zeros(n, bool)
        self._journal.run("bounds", builder, builder.bounds[:], self._add_bound_rows)
        if not builder.ramps and (box := find_box(inequalities.forms, self._taken)) is not None:
            self.terms.append(box.term)
            self._taken[box.term.entries], self.bound_duals = True, box
            return
        used[ramped] = True
        found = None
        if inequalities.size:
            find, read = partial(find_intervals, inequalities, n), inequalities.forms[:]
            found = self._journal.run(("intervals", n), builder, read, find)
            if (
                implied := np.flatnonzero(
                    (found.lower[:n] <= self._floor) & (self._floor > -np.inf)
                )
            ).size:
                found = replace(found, lower=found.lower.copy())
                found.lower[implied] = -np.inf
            self.intervals = found
            used = np.append(used, np.zeros(found.lower.size - n, bool))
            used |= (found.lower > -np.inf) | (found.upper < np.inf)
        places = np.flatnonzero(used)
        if not places.size:
            return
        position = used.cumsum() - 1
        if found is None and len(ramps) == 1:
            table = ramps
        else:
            table = np.zeros((places.size, len(FREE)))
            if ramped.size:
                table[position[ramped]] = ramps

        columns, count = places.copy(), int(np.searchsorted(places, n))
        busy = np.flatnonzero(self._taken[places[:count]])
        self._taken[places[:count]] = True
        if busy.size:
            columns[busy] = self._slack(AffineMap.of(places[busy]), "copy", "a variable's copy")
        if found is not None:
            lower, upper = found.lower[places], found.upper[places]
            if count < places.size:
                # The slack is the row less its bound; of two bounds, the one nearer to zero.
                low, high = lower[count:], upper[count:]
                shift = np.where(np.abs(low) < np.abs(high), low, high)
                shift[(low < -LOOSE_LIMIT) & (high > LOOSE_LIMIT)] = 0.0
                low -= shift
                high -= shift
                form = builder.subset(found.form, used[n:]).with_offset(-shift)
                columns[count:] = self._slack(form, "slack", "an inequality")
                self._name_rows(inequalities, places[count:] - n)
            table[:, LOWER], table[:, UPPER] = lower, upper
        if len(table) > 1 and (table[-1] == table[0]).all() and (table == table[0]).all():
            table = table[:1].copy()
        self.terms.append(Term(Piecewise.from_table(table), columns))
        if found is not None:
            kept = used[found.places]
            ends = found.owners[kept], position[found.places[kept]], found.coefficients[kept]
            self.bound_duals = BoundDuals(inequalities.size, self.terms[-1], ends)

    def _name_rows(self, inequalities: Rows, kept: Indices) -> None:
        """Name the rows just added, which are the inequalities' rows `kept`, one by one."""
        first = self.rows.names.pop()[1]
        names, _, stops = zip(*inequalities.names, strict=True)
        edges = (first + np.searchsorted(kept, (0, *stops))).tolist()
        self.rows.names += zip(names, edges[:-1], edges[1:], strict=True)
