"""The numbers of a sparse LDLᵀ, a panel at a time, with BLAS for the large products.

This is the left-looking scheme of Ng and Peyton, "Block sparse Cholesky algorithms on advanced
uniprocessor computers". Panel J starts as the matrix's own columns, loses L_K D_K L_K[J]ᵀ for each
earlier panel K that has rows in J, and is then factorised as a dense block.
"""

from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address

from cvxadmm.linsolve.ldl.elimination import Integers, grouped
from cvxadmm.linsolve.ldl.panels import WIDEST, FactorArrays, PanelLayout, Records
from cvxadmm.support.arrays import Array, Indices, compiled
from cvxadmm.support.clock import Tick

# A pivot is lost when it is under this share of the terms that were summed to make it.
LOST = 1e-16
# It is then given the right sign, and this share of them is added. That is about the rounding error
# already in it: any more, and iterative refinement is slow to undo the change.
REPLACEMENT = 3e-16
# Multiply-adds between two returns to Python. A scattered entry counts as SCATTER of them.
WORK_PER_TICK = 1_000_000_000
SCATTER = 30
# Within a panel, this many columns at a time are eliminated without BLAS.
STRIP = 8
NONE = -1
# After this many factorisations, the places that the short columns update are listed once and for
# all. That costs about one more, and is done only if L and the list have at most so many entries.
LISTED_AFTER, MOST_LISTED = 2, 10_000_000
NOT_FINITE = "The factorisation met a pivot that is zero or not finite."

# A finished panel waits in the queue of the next panel that it has rows in.
QUEUE = np.dtype([("head", np.int32), ("next", np.int32), ("row", np.int32), ("begun", np.int32)])

at: Any = np.uint64  # unsigned indices spare the compiled code its test for negative ones
wide: Any = np.intp  # one type for every integer passed on, so that each loop compiles once

# NumPy's product cannot work on part of a block in place. Calling BLAS by a name, and not by its
# address, lets the compiled code be cached.
llvmlite.binding.add_symbol(
    "cvxadmm_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm")
)
_dgemm = types.ExternalFunction("cvxadmm_dgemm", types.void(*[types.intp] * 13))
# Fortran takes every argument by address, so they are kept in one record.
ARGUMENTS = np.dtype(
    [(name, np.intc) for name in ("plain", "transposed", "m", "n", "k", "lda", "ldc", "unused")]
    + [("alpha", np.float64), ("beta", np.float64)]
)


class Supernodal:
    """The storage for L and D, which every factorisation reuses."""

    def __init__(self, layout: PanelLayout) -> None:
        self.layout = layout
        self.values = np.empty(layout.stored)
        self.inverse = np.empty(layout.order.size)
        panels = layout.panels
        self._place, self._slots = np.empty((2, layout.order.size), np.uint32)
        self._scaled = np.empty(WIDEST * WIDEST)
        self._product = np.empty(panels["height"].max(initial=0) * panels["width"].max(initial=2))
        self._arguments = np.zeros(1, ARGUMENTS)
        self._arguments[["plain", "transposed", "alpha"]] = ord("N"), ord("T"), -1.0
        self._empty_queues = np.zeros(panels.size, QUEUE)
        self._empty_queues["head"] = NONE
        starts = np.append(panels["rows"], layout.rows.size)[: layout.thin + 1]
        self._indices = layout.order, starts.astype(np.uint32), panels[layout.thin :], layout.rows
        self._count = 0
        #: Where in L each entry of the matrix goes, and each update by a short column.
        self._lists: tuple[Integers, Integers] | None = None

    def _list_places(self) -> None:
        layout, starts = self.layout, self._indices[1].astype(np.intp)
        heights = np.diff(starts)
        if not 0 < heights @ (heights - 1) // 2 + self.values.size <= MOST_LISTED:
            return
        below = starts[1:].repeat(heights) - np.arange(1, starts[-1] + 1)
        ends = np.append(0, np.cumsum(below))
        sources = np.flatnonzero(below).astype(np.uint32)
        self._lists = np.empty(layout.entry_rows.size, np.uint32), np.empty(ends[-1], np.uint32)
        _find_places(
            layout.panels, layout.rows, layout.entry_starts, layout.entry_rows,
            *grouped(layout.panel_of[layout.rows[sources]], sources, layout.panels.size),
            ends, self._place, *self._lists,
        )  # fmt: skip
        self._empty_queues["begun"] = True

    def arrays(self) -> FactorArrays:
        """The factors, as `solve_in_place` takes them."""
        return *self._indices, self.values, self.inverse

    def assign(self, values: Array) -> None:
        """Take these entries above the diagonal, in the order of the layout's triplets."""
        _gather(values, self.layout.entry_sources, self.layout.entry_values)

    def factor(self, diagonal: Array, tick: Tick) -> int:
        """Factorise with this diagonal, and return how many pivots had to be replaced."""
        layout = self.layout
        if self._count == LISTED_AFTER:
            self._list_places()
        self._count += 1
        pivots = _gather(diagonal, layout.order, np.empty(diagonal.size))
        terms, queues = pivots.copy(), self._empty_queues.view(np.int32).copy().view(QUEUE)
        done = replaced = 0
        if self._lists is not None:
            done, replaced = layout.thin, _factor_short_columns(
                self._indices[1], layout.rows, layout.entry_values, *self._lists,
                self.values, pivots, terms, self.inverse,
            )  # fmt: skip
        while done < layout.panels.size:
            tick()
            done, lost = _factor_panels(
                done, WORK_PER_TICK, layout.panels, layout.panel_of, layout.rows,
                layout.entry_starts, layout.entry_rows, layout.entry_values,
                self.values, pivots, terms, self.inverse, queues,
                self._place, self._slots, self._scaled, self._product, self._arguments,
            )  # fmt: skip
            replaced += lost
        if not (np.isfinite(pivots).all() and np.isfinite(self.inverse).all()):
            raise np.linalg.LinAlgError(NOT_FINITE)
        return replaced


@compiled
def _gather(values: Array, index: Integers, out: Array) -> Array:
    """NumPy would first widen the index."""
    for k in range(index.size):
        out[k] = values[index[k]]
    return out


@compiled
def _find_places(
    panels: Records, rows: Integers, entry_starts: Indices, entry_rows: Integers,
    starts: Indices, sources: Integers, ends: Indices, place: Integers,
    entry_slots: Integers, update_slots: Integers,
) -> None:  # fmt: skip
    """`sources` are the short columns' entries, by the panel of their row. Entry k updates that
    row's column with each entry below it, and those updates begin at ends[k].
    """
    for s in range(panels.size):
        panel = panels[s]
        for r in range(panel.height):
            place[rows[at(panel.rows + r)]] = r
        for c in range(panel.width):
            for k in range(
                at(entry_starts[panel.first + c]), at(entry_starts[panel.first + c + 1])
            ):
                entry_slots[k] = panel.values + c * panel.height + place[entry_rows[k]]
        for source in range(at(starts[s]), at(starts[s + 1])):
            k = wide(sources[source])
            column = panel.values + (rows[k] - panel.first) * panel.height
            for r in range(ends[k + 1] - ends[k]):
                update_slots[at(ends[k] + r)] = column + place[rows[at(k + 1 + r)]]


@compiled
def _factor_short_columns(
    starts: Integers, rows: Integers, entries: Array, entry_slots: Integers, update_slots: Integers,
    values: Array, pivots: Array, terms: Array, inverse: Array,
) -> int:  # fmt: skip
    """Put the matrix in L, and let each short column update all the later ones at once."""
    for k in range(values.size):
        values[k] = 0.0
    for k in range(entries.size):
        values[entry_slots[k]] = entries[k]
    replaced, update = 0, at(0)
    for j in range(starts.size - 1):
        replaced += settle_pivot(j, pivots, terms, inverse)
        k, end, reciprocal = at(starts[j]), at(starts[j + 1]), inverse[j]
        while k < end:
            i, multiplier, below = rows[k], values[k] * reciprocal, k + at(1)
            pivots[i] -= multiplier * values[k]
            terms[i] += np.copysign(multiplier * values[k], terms[i])
            while below < end:
                values[update_slots[update]] -= multiplier * values[below]
                update, below = update + at(1), below + at(1)
            values[k] = multiplier
            k += at(1)
    return replaced


@compiled
def _factor_panels(
    done: int, budget: int, panels: Records, panel_of: Integers, rows: Integers,
    entry_starts: Indices, entry_rows: Integers, entry_values: Array,
    values: Array, pivots: Array, terms: Array, inverse: Array, queues: Records,
    place: Integers, slots: Integers, scaled: Array, product: Array, arguments: Records,
) -> tuple[int, int]:  # fmt: skip
    """Go on from panel `done` until the budget is spent. Returns `done` and the pivots replaced.

    Pivot j is m_jj − Σ l_jk² d_k, and terms[j] is |m_jj| + Σ l_jk² |d_k| with the sign of m_jj.
    """
    replaced = 0
    while done < panels.size and budget > 0:
        target, queue = panels[at(done)], queues[at(done)]
        first, height, beyond = target.first, target.height, target.first + target.width
        for r in range(height):
            place[rows[at(target.rows + r)]] = r
        if not queue.begun:
            queue.begun = True
            for slot in range(height * target.width):
                values[at(target.values + slot)] = 0.0
            for j in range(first, beyond):
                column = target.values + (j - first) * height
                for k in range(entry_starts[at(j)], entry_starts[at(j + 1)]):
                    values[at(column + place[entry_rows[at(k)]])] = entry_values[at(k)]

        while budget > 0:
            if queue.head == NONE:
                s, row = done, target.width - 1
                if target.width > 1:
                    replaced += _factor_block(
                        target, rows, values, pivots, terms, inverse, scaled, product, arguments
                    )
                else:
                    replaced += settle_pivot(first, pivots, terms, inverse)
                    pivot, reciprocal = pivots[at(first)], inverse[at(first)]
                    for r in range(height):
                        i, slot = rows[at(target.rows + r)], at(target.values + r)
                        values[slot] *= reciprocal
                        term = values[slot] * values[slot] * pivot
                        pivots[i] -= term
                        terms[i] += np.copysign(term, terms[i])
                budget -= (height + 1) * target.width * (target.width + SCATTER)
            else:
                s = wide(queue.head)
                source, top = panels[at(s)], wide(queues[at(s)].row)
                queue.head, row = queues[at(s)].next, top + 1
                while row < source.height and rows[at(source.rows + row)] < beyond:
                    row += 1
                if source.width > 1:
                    _subtract_panel(
                        target, source, top, row, rows, values, pivots,
                        place, slots, scaled, product, arguments,
                    )  # fmt: skip
                else:
                    for c in range(top, row):
                        column = target.values + (rows[at(source.rows + c)] - first) * height
                        weight = values[at(source.values + c)] * pivots[at(source.first)]
                        r = c + 1
                        while r < source.height:
                            slot = at(column + place[rows[at(source.rows + r)]])
                            values[slot] -= values[at(source.values + r)] * weight
                            r += 1
                budget -= (source.height - top) * (row - top) * (source.width + SCATTER)
            if row + 1 < panels[at(s)].height:  # its last row reaches only the diagonal
                following = queues[panel_of[rows[at(panels[at(s)].rows + row)]]]
                queues[at(s)].row, queues[at(s)].next = row, following.head
                following.head = s
            if s == done:
                done += 1
                break
    return done, replaced


@compiled
def settle_pivot(j: int, pivots: Array, terms: Array, inverse: Array) -> bool:
    """Invert pivot j, after replacing it if rounding has taken its sign or all its digits."""
    pivot, scale = pivots[at(j)], terms[at(j)]
    lost = pivot / scale < LOST
    if lost:
        pivot = scale * (REPLACEMENT - pivot / scale)
    pivots[at(j)], inverse[at(j)] = pivot, 1.0 / pivot
    return lost


@compiled
def _multiply(
    arguments: Records,
    m: int,
    n: int,
    k: int,
    a: int,
    lda: int,
    b: int,
    beta: float,
    c: int,
    ldc: int,
) -> None:
    """C ← βC − ABᵀ, for the m × k, n × k and m × n matrices at the addresses a, b and c."""
    record, base = arguments[0], wide(arguments.ctypes.data)
    record.m, record.n, record.k, record.lda, record.ldc, record.beta = m, n, k, lda, ldc, beta
    _dgemm(
        base, base + 4, base + 8, base + 12, base + 16,  # plain, transposed, m, n, k
        base + 32, a, base + 20, b, base + 12,  # alpha, A, lda, B, n
        base + 40, c, base + 24,  # beta, C, ldc
    )  # fmt: skip


@compiled
def _scale_rows(
    panel: np.record, top: int, n: int, k: int, values: Array, d: Array, out: Array
) -> None:
    """out ← L[top : top + n, :k] D, for the panel's part of L and D."""
    for c in range(k):
        column, pivot = panel.values + c * panel.height + top, d[at(panel.first + c)]
        for r in range(n):
            out[at(c * n + r)] = values[at(column + r)] * pivot


@compiled
def _subtract_panel(
    target: np.record, source: np.record, top: int, bottom: int,
    rows: Integers, values: Array, pivots: Array,
    place: Integers, slots: Integers, scaled: Array, product: Array, arguments: Records,
) -> None:  # fmt: skip
    """target −= L[top + 1 :] D L[top : bottom]ᵀ, for the source's part of L and D."""
    m, n, k = source.height - top - 1, bottom - top, source.width
    _scale_rows(source, top, n, k, values, pivots, scaled)
    base, b = wide(values.ctypes.data), wide(scaled.ctypes.data)
    a = base + 8 * (source.values + top + 1)
    below = source.rows + top + 1
    left, upper = rows[at(below - 1)] - target.first, wide(place[rows[at(below)]])
    if upper == left and place[rows[at(below + m - 1)]] == upper + m - 1:  # no gaps to step over
        c = base + 8 * (target.values + left * target.height + upper)
        _multiply(arguments, m, n, k, a, source.height, b, 1.0, c, target.height)
        return
    _multiply(arguments, m, n, k, a, source.height, b, 0.0, wide(product.ctypes.data), m)
    for r in range(m):
        slots[r] = place[rows[at(below + r)]]
    for c in range(n):
        column = target.values + (rows[at(below - 1 + c)] - target.first) * target.height
        r = c
        while r < m:
            values[at(column + slots[at(r)])] += product[at(c * m + r)]
            r += 1


@compiled
def _factor_block(
    panel: np.record, rows: Integers, values: Array, pivots: Array, terms: Array, inverse: Array,
    scaled: Array, sums: Array, arguments: Records,
) -> int:  # fmt: skip
    """Dense LDLᵀ of a panel that has had all its updates. Returns the pivots replaced."""
    height, replaced = panel.height, 0
    base, b = wide(values.ctypes.data) + 8 * panel.values, wide(scaled.ctypes.data)
    change, total = sums[:height], sums[height:]  # by row: Σ l² d and Σ l² |d| over the panel
    for r in range(height):
        change[r] = total[r] = 0.0
    for c in range(panel.width):
        strip, column, j = c - c % STRIP, panel.values + c * height, panel.first + c
        if c == strip and 0 < c < height:
            n = min(STRIP, panel.width - c)
            _scale_rows(panel, c - 1, n, c, values, pivots, scaled)
            corner = base + 8 * (c * height + c)
            _multiply(arguments, height - c, n, c, base + 8 * c, height, b, 1.0, corner, height)
        for k in range(strip, c):
            earlier = panel.values + k * height
            weight = values[at(earlier + c - 1)] * pivots[at(panel.first + k)]
            for r in range(at(c), at(height)):
                values[at(column) + r] -= values[at(earlier) + r] * weight
        if c:
            pivots[j] -= change[c - 1]
            terms[j] += np.copysign(total[c - 1], terms[j])
        replaced += settle_pivot(j, pivots, terms, inverse)
        reciprocal = inverse[j]
        for r in range(at(c), at(height)):
            entry = values[at(column) + r]
            values[at(column) + r] = entry * reciprocal
            term = entry * reciprocal * entry
            change[r] += term
            total[r] += abs(term)
    for r in range(panel.width - 1, height):
        i = rows[at(panel.rows + r)]
        pivots[i] -= change[r]
        terms[i] += np.copysign(total[r], terms[i])
    return replaced
