"""Where L has entries, found from the graph and an order of elimination alone.

In the elimination tree, the parent of column j is the first row below the diagonal in which it has
an entry. Row i of L is the union of the tree's paths to i from the entries of row i of the matrix.
See Liu, "The role of elimination trees in sparse factorization".
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cvxadmm.support.arrays import Indices, compiled

#: Indices of any width. Narrow ones halve the memory that a loop reads.
Integers = NDArray[np.integer]

at = np.uint64  # unsigned indices spare the compiled code its test for negative ones


@dataclass(frozen=True, eq=False)
class Tree:
    """Column j of L is row order[j] of the matrix, and has counts[j] entries below the diagonal.

    Parents come after their children, and the parent of a root is the number of columns.
    """

    order: Indices
    parent: Indices
    counts: Indices

    def rearranged(self, columns: Indices) -> "Tree":
        """The tree with its columns in a new sequence. With children first, the fill is as was."""
        position = np.append(inverse_of(columns), columns.size)
        return Tree(self.order[columns], position[self.parent[columns]], self.counts[columns])

    def postorder(self) -> Indices:
        """A sequence that keeps each subtree together, with the longest child last."""
        return _postorder(self.parent, np.argsort(self.counts, kind="stable"))


def inverse_of(order: Indices) -> Indices:
    """Where each index stands in a permutation."""
    position = np.empty(order.size, np.intp)
    position[order] = np.arange(order.size)
    return position


def elimination_tree(rows: Indices, columns: Indices, order: Indices) -> Tree:
    """The tree and column counts for these edges, in time nearly linear in their number."""
    size, position = order.size, inverse_of(order).astype(np.uint32)
    ends = position[rows], position[columns]
    low, high = np.minimum(*ends), np.maximum(*ends)
    parent, counts = np.full(size, size), np.zeros(size + 1, np.intp)
    _find_parents(*grouped(high, low, size), parent, np.full(size, size, np.uint32))
    sequence = _postorder(parent, np.arange(size))
    last, link = np.full(size, size, np.uint32), np.arange(size + 1, dtype=np.uint32)
    _count_columns(*grouped(low, high, size), parent, sequence, counts, last, link)
    return Tree(order, parent, counts[:size])


def grouped(keys: Integers, items: Integers, size: int) -> tuple[Indices, Integers]:
    """(starts, sorted), such that sorted[starts[k] : starts[k + 1]] are the items with key k."""
    starts, result = np.zeros(size + 2, np.intp), np.empty_like(items)
    _group(keys, items, starts, result)
    return starts[:-1], result


@compiled
def _group(keys: Integers, items: Integers, starts: Indices, result: Integers) -> None:
    for k in range(keys.size):
        starts[at(keys[k] + 2)] += 1
    for j in range(1, starts.size):
        starts[j] += starts[j - 1]
    for k in range(keys.size):
        cursor = at(keys[k] + 1)
        result[at(starts[cursor])] = items[k]
        starts[cursor] += 1


@compiled
def _find_parents(starts: Indices, columns: Integers, parent: Indices, shortcut: Integers) -> None:
    """Row i adopts the root of each tree in which it has an entry."""
    for i in range(parent.size):
        for k in range(starts[i], starts[i + 1]):
            j = columns[at(k)]
            while j < i:
                above = shortcut[j]
                shortcut[j] = i
                if above == parent.size:
                    parent[j] = i
                j = above


def _postorder(parent: Indices, siblings: Indices) -> Indices:
    """The columns with each subtree kept together, and siblings in the sequence given."""
    sizes, filled, start = np.zeros((3, parent.size + 1), np.intp)
    _place_subtrees(parent, siblings, sizes, filled, start)
    return inverse_of((start + sizes - 1)[:-1])


@compiled
def _place_subtrees(
    parent: Indices, siblings: Indices, sizes: Indices, filled: Indices, start: Indices
) -> None:
    for j in range(parent.size):
        sizes[j] += 1
        sizes[parent[j]] += sizes[j]
    for k in range(parent.size):
        j = siblings[k]
        start[j] = filled[parent[j]]  # within its parent's subtree, for now
        filled[parent[j]] += sizes[j]
    for j in range(parent.size - 1, -1, -1):
        start[j] += start[parent[j]]


@compiled
def _count_columns(
    starts: Indices,
    rows: Integers,
    parent: Indices,
    postorder: Indices,
    counts: Indices,
    last: Integers,
    link: Integers,
) -> None:
    """Count the rows whose paths cross each column, as sums over subtrees.

    A row adds 1 at each of its entries, and takes 1 away at itself and wherever the paths from two
    consecutive entries meet (Gilbert, Ng and Peyton, "An efficient algorithm to compute row and
    column counts for sparse Cholesky factorization").
    """
    for step in range(parent.size):
        j = postorder[step]
        counts[j] += starts[j + 1] - starts[j]
        for k in range(starts[j], starts[j + 1]):
            i = rows[at(k)]
            meeting = i if last[i] == parent.size else last[i]
            while link[meeting] != meeting:  # climb to the first column not yet passed
                link[meeting] = link[link[meeting]]
                meeting = link[meeting]
            counts[meeting] -= 1
            last[i] = j
        link[j] = parent[j]
        counts[parent[j]] += counts[j]


def envelope_counts(rows: Indices, columns: Indices, order: Indices) -> Indices:
    """Column counts if each row filled up from its first entry: a bound with nothing to compile."""
    position, first = inverse_of(order), np.arange(order.size)
    ends = position[rows], position[columns]
    np.minimum.at(first, np.maximum(*ends), np.minimum(*ends))
    return np.cumsum(np.bincount(first, minlength=order.size) - 1)
