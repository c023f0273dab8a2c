"""How L is stored: short columns one by one, and the rest in dense panels.

A panel (a relaxed supernode) is a run of columns with nearly the same rows. It lists once every row
below its first diagonal entry that any of them has, and holds a dense height × width block in
Fortran order. So its entry (r, c) belongs to L when r ≥ c, and a panel of one column is an ordinary
compressed column.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cvxadmm.linsolve.ldl.elimination import Integers, Tree, grouped, inverse_of
from cvxadmm.support.arrays import Array, Indices, Mask, compiled

PANEL = np.dtype([(name, np.intp) for name in ("first", "width", "height", "rows", "values")])
Records = NDArray[np.void]
#: L and D as `solve_in_place` takes them.
FactorArrays = tuple[Integers, Integers, Records, Integers, Array, Array]

THIN = 16  # columns this short are faster one by one
WIDEST = 128  # wide enough for BLAS to reach its speed
PADDING = 0.12  # the share of a panel that may be zeros

at = np.uint64  # unsigned indices spare the compiled code its test for negative ones


@dataclass(frozen=True, eq=False)
class PanelLayout:
    """The panels of L, and the matrix's own entries by column of L."""

    order: Integers
    thin: int  # this many panels, at the start, are single short columns
    panels: Records  # a panel's `rows` and `values` say where its own begin
    panel_of: Integers
    rows: Integers
    entry_starts: Indices
    entry_rows: Integers
    entry_values: Array
    entry_sources: Integers  # where each entry stood among the triplets

    @property
    def stored(self) -> int:
        """How many numbers the panels hold."""
        return int(self.panels["width"] @ self.panels["height"])


def lay_out(tree: Tree, values: Array, rows: Indices, columns: Indices) -> PanelLayout:
    """Choose the panels for a matrix with this elimination tree and these triplets."""
    tree, thin = _thin_columns_first(tree)
    size = tree.order.size
    position = inverse_of(tree.order).astype(np.uint32)
    ends = position[rows], position[columns]
    low, high = np.minimum(*ends), np.maximum(*ends)

    begins = np.ones(size + 1, np.bool_)
    _join_columns(tree.parent, tree.counts, thin, begins)
    edges = np.flatnonzero(begins)
    first, last = edges[:-1], edges[1:] - 1
    panel_of = np.cumsum(begins, dtype=np.uint32) - np.uint32(1)
    panels = np.zeros(first.size, PANEL)
    panels["first"], panels["width"] = first, np.diff(edges)

    # The first pass only counts each panel's rows, and the second lists them.
    walk = *grouped(high, panel_of[low], size), first, panel_of[tree.parent[last]], panel_of
    heights = np.zeros(first.size, np.intp)
    _list_rows(*walk, np.zeros_like(first), heights, np.empty(0, np.uint32))
    panel_rows, cursors = np.empty(heights.sum(), np.uint32), np.cumsum(heights) - heights
    panels["height"], panels["rows"] = heights, cursors
    panels["values"][1:] = np.cumsum(heights * panels["width"])[:-1]
    _list_rows(*walk, np.zeros_like(first), cursors, panel_rows)

    starts, entries = grouped(low, np.arange(low.size, dtype=np.uint32), size)
    order = tree.order.astype(np.uint32)
    return PanelLayout(
        order, thin, panels, panel_of, panel_rows, starts, high[entries], values[entries], entries
    )


def _thin_columns_first(tree: Tree) -> tuple[Tree, int]:
    """The tree with its subtrees of short columns ahead of the rest, and how many columns they are.

    These go by level and then by length, so that in a solve consecutive columns do not wait for
    each other and the processor can predict where each ends. The rest stay in postorder.
    """
    level, thick = np.zeros(tree.order.size + 1, np.intp), np.append(tree.counts > THIN, True)
    _climb(tree.parent, level, thick)
    columns = tree.postorder()
    thin, rest = columns[~thick[columns]], columns[thick[columns]]
    thin = thin[np.argsort(level[thin] * (THIN + 1) + tree.counts[thin], kind="stable")]
    return tree.rearranged(np.concatenate([thin, rest])), thin.size


@compiled
def _climb(parent: Indices, level: Indices, thick: Mask) -> None:
    """Find each column's height above the leaves, and whether any column under it is long."""
    for j in range(parent.size):
        if level[parent[j]] <= level[j]:
            level[parent[j]] = level[j] + 1
        thick[parent[j]] |= thick[j]


@compiled
def _join_columns(parent: Indices, counts: Indices, thin: int, begins: Mask) -> None:
    """Let a column join the panel of its child or sibling before it, if that adds few zeros."""
    width = entries = 0
    for j in range(thin, parent.size):
        width, entries = width + 1, entries + counts[j]
        if 1 < width <= WIDEST and parent[j - 1] == j:
            below = counts[j]
        elif 1 < width <= WIDEST and parent[j - 1] == parent[j] < parent.size:
            below = counts[parent[j]] + 1
        else:
            below = -1
        stored = width * (width - 1) // 2 + width * below
        if below >= 0 and stored - entries <= PADDING * stored:
            begins[j] = False
        else:
            width, entries = 1, counts[j]


@compiled
def _list_rows(
    starts: Indices,
    owners: Integers,
    first: Indices,
    parent: Integers,
    panel_of: Integers,
    latest: Indices,
    cursors: Indices,
    rows: Integers,
) -> None:
    """Append each row i to the panels on the paths from those that own its entries up to i."""
    for i in range(starts.size - 1):
        for k in range(starts[i], starts[i + 1] + 1):
            s = owners[at(k)] if k < starts[i + 1] else panel_of[i]
            while s <= panel_of[i] and latest[s] < i and first[s] < i:
                if rows.size:
                    rows[at(cursors[s])] = i
                cursors[s] += 1
                latest[s] = i
                s = parent[s]


@compiled
def _solve_panels(
    panels: Records, rows: Integers, values: Array, inverse: Array, x: Array, near: Array
) -> None:
    """Forward and back through the panels. `near` holds x in one panel's rows, side by side.

    Columns go four at a time where they can, so that `near` is read a quarter as often.
    """
    for s in range(panels.size):
        panel = panels[s]
        height, c = at(panel.height), 0
        for r in range(height):
            near[r] = x[rows[at(panel.rows) + r]]
        while c < panel.width:
            a0, x0 = at(panel.values + c * panel.height), near[at(c - 1)] if c else x[panel.first]
            if c + 4 > panel.width:
                for r in range(at(c), height):
                    near[r] -= values[a0 + r] * x0
                c += 1
                continue
            a1, a2, a3 = a0 + height, a0 + at(2) * height, a0 + at(3) * height
            r1, r2, r3 = at(c), at(c + 1), at(c + 2)
            x1 = near[r1] - values[a0 + r1] * x0
            x2 = near[r2] - values[a0 + r2] * x0 - values[a1 + r2] * x1
            x3 = near[r3] - values[a0 + r3] * x0 - values[a1 + r3] * x1 - values[a2 + r3] * x2
            near[r1], near[r2], near[r3] = x1, x2, x3
            for r in range(at(c + 3), height):
                pair = values[a0 + r] * x0 + values[a1 + r] * x1
                near[r] -= pair + values[a2 + r] * x2 + values[a3 + r] * x3
            c += 4
        for r in range(height):
            x[rows[at(panel.rows) + r]] = near[r]

    for s in range(panels.size - 1, -1, -1):
        panel = panels[s]
        height, c = at(panel.height), panel.width
        for r in range(at(c - 1), height):
            near[r] = x[rows[at(panel.rows) + r]]
        while c > 0:
            step = 4 if c >= 4 else 1
            c -= step
            a0, j = at(panel.values + c * panel.height), at(panel.first + c)
            x0 = x[j] * inverse[j]
            if step == 1:
                for r in range(at(c), height):
                    x0 -= values[a0 + r] * near[r]
            else:
                a1, a2, a3 = a0 + height, a0 + at(2) * height, a0 + at(3) * height
                r1, r2, r3 = at(c), at(c + 1), at(c + 2)
                j1, j2, j3 = j + at(1), j + at(2), j + at(3)
                x1, x2, x3 = x[j1] * inverse[j1], x[j2] * inverse[j2], x[j3] * inverse[j3]
                for r in range(at(c + 3), height):
                    x0 -= values[a0 + r] * near[r]
                    x1 -= values[a1 + r] * near[r]
                    x2 -= values[a2 + r] * near[r]
                    x3 -= values[a3 + r] * near[r]
                x2 -= values[a2 + r3] * x3
                x1 -= values[a1 + r3] * x3 + values[a1 + r2] * x2
                x0 -= values[a0 + r3] * x3 + values[a0 + r2] * x2 + values[a0 + r1] * x1
                x[j1], x[j2], x[j3] = near[r1], near[r2], near[r3] = x1, x2, x3
            x[j] = x0
            if c:
                near[at(c - 1)] = x0


@compiled
def solve_in_place(
    order: Integers,
    starts: Integers,
    panels: Records,
    rows: Integers,
    values: Array,
    inverse: Array,
    rhs: Array,
    work: Array,
) -> None:
    """Overwrite rhs with (LDLᵀ)⁻¹ rhs, given `*LDL.arrays()`. `work` is another such vector.

    The first columns of L are compressed ones that begin at `starts`, and `panels` hold the rest.
    """
    for j in range(order.size):
        work[j] = rhs[order[j]]
    for j in range(starts.size - 1):
        x, k, end = work[j], at(starts[j]), at(starts[j + 1])
        while k < end:
            work[rows[k]] -= values[k] * x
            k += at(1)
    if panels.size:
        _solve_panels(panels, rows, values, inverse, work, rhs)
    for j in range(starts.size - 2, -1, -1):
        x, k, end = work[at(j)] * inverse[at(j)], at(starts[at(j + 1)]), at(starts[at(j)])
        while k > end:
            k -= at(1)
            x -= values[k] * work[rows[k]]
        work[at(j)] = x
    for j in range(order.size):
        rhs[order[j]] = work[j]
