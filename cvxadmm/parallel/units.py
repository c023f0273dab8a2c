"""Equilibration by reductions, after `plan.scaling`, for blocks that never meet in one place.

Each shard runs the same generator. Where it yields its share of a sum, it is sent the whole sum.
No share is larger than a few vectors the size of b.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxadmm.model import Model
from cvxadmm.parallel.executor import Executor
from cvxadmm.parallel.shard import Shard
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.scaling.equilibration import (
    NO_LIMIT,
    ROUNDED_ZERO,
    Scaling,
    _forced_sizes,
    _independent_parts,
    or_else,
    tied_entries,
)
from cvxadmm.scaling.slacks import Slacks, find_slacks
from cvxadmm.support.arrays import Array, Indices, Mask
from cvxadmm.updates.minimisers import evened

Reduction = Generator[Any, Any, Any]
Groups = list[tuple[Indices, Indices]]

# Balancing ends once a pass has moved the logarithms of the rows' squares apart by less than this.
SETTLED = 0.3
# Some patterns cannot be balanced, and more passes would only drive their units apart.
MOST_PASSES = 3


@dataclass(frozen=True)
class Most:
    """A reply whose sum is the entrywise largest."""

    values: Any

    def __add__(self, other: "Most") -> "Most":
        return Most(np.maximum(self.values, other.values))


@dataclass(frozen=True)
class Links:
    """A label for each row, below the number of rows. A sum links whatever either part links."""

    labels: Indices

    def __add__(self, other: "Links") -> "Links":
        if np.array_equal(self.labels, other.labels):
            return self
        m = self.labels.size
        ends = np.concatenate([m + self.labels, 2 * m + other.labels])
        links = sp.coo_array((np.ones(2 * m), (np.tile(np.arange(m), 2), ends)), (3 * m, 3 * m))
        return Links(_in_order(connected_components(links, directed=False)[1][:m]))


def _in_order(labels: Indices) -> Indices:
    """The same classes, numbered from 0 in order of first appearance."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


class Parts:
    """The problem's independent parts. Those with rows may span shards, and are numbered first."""

    def __init__(self, own: Indices, size: int, rows: Indices) -> None:
        self.shared = int(rows.max(initial=-1)) + 1
        label = self.shared + np.arange(own.max(initial=-1) + 1)
        label[own[size:]] = rows
        self.entries, self.rows, self.count = label[own[:size]], rows, self.shared + label.size

    def _sums(self, on_entries: list[Any], on_rows: list[Any]) -> Reduction:
        sums = np.array([np.bincount(self.entries, v, self.count) for v in on_entries], float)
        sums[:, : self.shared] = yield sums[:, : self.shared].copy()
        return sums + [np.bincount(self.rows, v, self.count) for v in on_rows]

    def typical(self, entries: Array, rows: Array | None = None) -> Reduction:
        """Each part's geometric mean of its positive sizes, bar rounding; NaN if it has none."""
        rows = np.zeros(self.rows.size) if rows is None else rows
        sums, counts = yield from self._sums([entries, entries > 0], [rows, rows > 0])
        least = 1e-14 * sums / counts

        def logs(sizes: Array, labels: Indices) -> list[Array]:
            real = sizes > least[labels]
            return [np.log(np.where(real, sizes, 1.0)), real]

        sums, counts = yield from self._sums(logs(entries, self.entries), logs(rows, self.rows))
        return np.exp(sums / counts)

    def filled(self, sizes: Array) -> Reduction:
        """The parts' sizes, with the geometric mean of the others for a part that has none."""
        shared, own = (np.log(s[s > 0]) for s in np.split(sizes, [self.shared]))
        logs, count = yield own.sum(), own.size
        return or_else(sizes, np.exp((logs + shared.sum()) / max(count + shared.size, 1)))


def _slacks(shard: Shard) -> Reduction:
    """Each row's slack is the one that the last block offers."""
    offers, last = [], np.full(shard.b.size, -1, np.int32)
    for held, part in zip(shard.blocks, shard.model.parts, strict=True):
        found = find_slacks(held.data)  # type: ignore[arg-type]
        rows = held.data.rows[found.rows]
        last[rows] = held.number
        offers.append((held.number, Slacks(rows, part.index[found.columns], found.coefficients)))
    last = (yield Most(last)).values
    none = Slacks(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))
    kept = [none, *(offer.only(last[offer.rows] == number) for number, offer in offers)]
    fields = ("rows", "columns", "coefficients")
    return Slacks(*(np.concatenate([getattr(s, name) for s in kept]) for name in fields))


def _balance(
    model: Model, slacks: Slacks, curvature: Array, groups: Groups, parts: Parts
) -> Reduction:
    """Sinkhorn and Knopp's iteration on the squared entries. Slacks take their row's unit."""
    A, free, squares = model.A, np.ones(model.size, bool), np.ones(model.size)
    free[slacks.columns] = False

    def even_out(values: Array) -> None:
        for index, labels in groups:
            values[index] = (np.bincount(labels, values[index]) / np.bincount(labels))[labels]

    def row_squares() -> Reduction:
        sums = yield A.squared_matvec(squares * free)
        return or_else(sums, np.exp(np.log(sums[sums > 0]).mean()) if sums.any() else 1.0)

    def relative(weights: Array) -> Reduction:
        typical = yield from parts.typical(weights * squares)
        return or_else(weights / typical[parts.entries], 0.0)

    curved = yield int(curvature.any())
    rows = yield from row_squares()
    for _ in range(MOST_PASSES):
        energy = yield from relative(A.squared_rmatvec(1 / rows) * free)
        if curved:
            energy += yield from relative(curvature * free)
        even_out(energy)
        squares = or_else(1 / energy, squares)
        before, rows = rows, (yield from row_squares())
        if not rows.size or np.ptp(np.log(rows / before)) < SETTLED:
            break
    squares[slacks.columns] = rows[slacks.rows] / slacks.coefficients**2
    even_out(squares)
    evened_rows = np.zeros(rows.size)
    evened_rows[slacks.rows] = squares[slacks.columns] * slacks.coefficients**2
    return np.sqrt(squares), np.sqrt(or_else((yield evened_rows), rows))


def _reach(parts: Parts, units: list[Array], pushes: list[Array], sizes: list[Array]) -> Reduction:
    """How large each part is, in balanced units. Each list is for the entries, then the rows."""

    def typical(values: list[Array]) -> Reduction:
        return parts.typical(values[0] / units[0], values[1] / units[1])

    if (yield sum(int(((p > 0) & (p < ROUNDED_ZERO)).any()) for p in pushes)):
        # A zero that was computed can come out as 1e-16. Only the other sizes can tell.
        others = yield from typical([np.where(s < ROUNDED_ZERO, 0.0, s) for s in sizes])
        for k, labels in enumerate((parts.entries, parts.rows)):
            noise = ROUNDED_ZERO * np.minimum(1.0, others[labels] * units[k])
            pushes[k][pushes[k] < noise], sizes[k][sizes[k] < noise] = 0.0, 0.0
    reach = yield from typical(pushes)
    limits = yield from typical([np.where(s < NO_LIMIT, s, 0.0) for s in sizes])
    return (yield from parts.filled(or_else(reach, limits)))


def _equilibrate(shard: Shard) -> Reduction:
    model, n = shard.model, shard.model.size
    place, slope, groups = np.zeros(n), np.zeros(n), []
    for term in model.terms:
        size = term.index.size
        place[term.entries], slope[term.entries] = term.function.magnitudes(size)
        if not isinstance(term.function, Piecewise):
            if (labels := term.function.groups(size)).max(initial=-1) + 1 < size:
                groups.append((term.index, labels))
    curvature = np.maximum(model.P.diagonal(), 0.0) + model.C.squared_rmatvec(np.ones(model.d.size))
    pull = np.abs(model.q - model.C.rmatvec(model.d))

    slacks = yield from _slacks(shard)
    own = _independent_parts(model, tied_entries(model))[: n + model.b.size]
    parts = Parts(own, n, (yield Links(_in_order(own[n:]))).labels)
    entry, row = yield from _balance(model, slacks, curvature, groups, parts)

    forced, forced_rows = _forced_sizes(model, slacks)
    mine: Mask = np.zeros(row.size, bool)
    mine[slacks.rows] = True
    with_slack, on_slack = yield mine, mine * forced_rows
    # A quadratic pulls x to its minimiser, unless a bound stops it first.
    drawn = np.minimum(or_else(pull / curvature, 0.0), or_else(place, np.inf))
    pushes = [np.maximum(forced, drawn), np.where(with_slack, on_slack, np.abs(model.b))]
    reach = yield from _reach(parts, [entry, row], pushes, [place, np.abs(model.b)])
    entry, row = evened(entry, model.terms) * reach[parts.entries], row * reach[parts.rows]
    change = np.maximum(np.maximum(pull, slope), curvature * entry) * entry
    worth = yield from parts.filled((yield from parts.typical(change)))
    shard.scaling = Scaling(entry, row, worth[parts.entries], worth[parts.rows])


def _advance(shard: Shard, count: int, whole: Any) -> tuple[int, Any]:
    """Send the shard its sum number `count`. Returns whether it is done, and its next share."""
    if "units" not in shard.memo:
        shard.memo["units"] = _equilibrate(shard), -1, None
    steps, done, reply = shard.memo["units"]
    if done < count:
        try:
            reply = 0, steps.send(whole)
        except StopIteration:
            reply = 1, Most(np.stack([shard.scaling.row, shard.scaling.row_worth]))
        shard.memo["units"] = steps, count, reply
    return reply


def equilibrate(executor: Executor) -> tuple[Array, Array]:
    """Give every shard its `scaling`. Returns each row's unit and worth."""
    whole: Any = None
    finished = count = 0
    while not finished:
        finished, whole = executor.remember(("units", count), _advance, count, whole)
        count += 1
    return whole.values[0], whole.values[1]
