"""Compiled loops over matrices in compressed rows: (data, indices, indptr).

Those that a first solve needs fill in arrays that they are given, which compiles far sooner.
"""

import numpy as np

from cvxadmm.support.arrays import Array, Indices, compiled
from cvxadmm.support.rounding import CANCELLED, EPSILON

# Unsigned indices spare the compiled code its test for negative ones.
at = np.uint64


@compiled
def multiply(data: Array, indices: Indices, indptr: Indices, x: Array, squared: bool) -> Array:
    """Ax, or (A∘A)x if `squared`."""
    out = np.empty(indptr.size - 1)
    for i in range(out.size):
        total = 0.0
        k, end = indptr[i], indptr[i + 1]
        while k < end:
            value = data[at(k)]
            total += (value * value if squared else value) * x[at(indices[at(k)])]
            k += 1
        out[i] = total
    return out


@compiled
def multiply_transposed(
    data: Array, indices: Indices, indptr: Indices, y: Array, n: int, squared: bool
) -> Array:
    """Aᵀy, or (A∘A)ᵀy if `squared`, for A with n columns."""
    out = np.zeros(n)
    for i in range(indptr.size - 1):
        weight = y[i]
        for k in range(indptr[i], indptr[i + 1]):
            value = data[at(k)]
            out[at(indices[at(k)])] += (value * value if squared else value) * weight
    return out


def compress(
    values: Array, rows: Indices, columns: Indices, m: int, n: int
) -> tuple[Array, Indices, Indices]:
    """Triplets to compressed rows, with repeats summed and zeros dropped. Rows are not sorted.

    A sum whose terms cancel to rounding is a zero.
    """
    data, indices = np.empty(rows.size), np.empty(rows.size, np.intp)
    indptr, ends, seen_at = np.zeros(m + 1, np.intp), np.zeros(m + 1, np.intp), np.zeros(n, np.intp)
    noise = np.empty(min(n, rows.size))
    _compress(values, rows, columns, data, indices, indptr, ends, seen_at, noise)
    return data[: indptr[m]], indices[: indptr[m]], indptr


@compiled
def _compress(
    values: Array, rows: Indices, columns: Indices, data: Array, indices: Indices, indptr: Indices,
    ends: Indices, seen_at: Indices, noise: Array,
) -> None:  # fmt: skip
    """`seen_at` is one past the slot that a column has in the present row."""
    m = indptr.size - 1
    for k in range(rows.size):
        ends[at(rows[k] + 1)] += 1
    for i in range(m):
        ends[i + 1] += ends[i]
    for k in range(rows.size):
        slot = at(ends[at(rows[k])])
        data[slot], indices[slot] = values[k], columns[k]
        ends[at(rows[k])] += 1
    count = start = 0
    for i in range(m):
        first, clean = count, count == start
        before = -1
        for k in range(start, ends[i]):
            clean &= (data[at(k)] != 0.0) & (indices[at(k)] > before)
            before = indices[at(k)]
        if clean:  # nothing to merge or move, and no cache misses in `seen_at`
            count = start = indptr[i + 1] = ends[i]
            continue
        for k in range(start, ends[i]):
            j = indices[k]
            if seen_at[j] > first:
                slot = seen_at[j] - 1
                data[slot] += data[k]
                noise[slot - first] += CANCELLED * abs(data[k]) + EPSILON * abs(data[slot])
            else:
                noise[count - first] = CANCELLED * abs(data[k])
                data[count], indices[count] = data[k], j
                count += 1
                seen_at[j] = count
        merged, count, start = count, first, ends[i]
        for k in range(first, merged):
            seen_at[indices[k]] = 0
            if data[k] != 0.0 and not abs(data[k]) < noise[k - first]:
                data[count], indices[count] = data[k], indices[k]
                count += 1
        indptr[i + 1] = count


@compiled
def starts_if_sorted(values: Array, lines: Indices, places: Indices, count: int) -> Indices:
    """Where each line starts, if the triplets are in order with no repeat or zero. Else empty."""
    starts, line, place = np.empty(count + 1, np.intp), -1, -1
    for k in range(lines.size):
        if lines[k] < line or (lines[k] == line and places[k] <= place) or values[k] == 0.0:
            return starts[:0]
        while line < lines[k]:
            line += 1
            starts[line] = k
        place = places[k]
    for empty in range(line + 1, count + 1):
        starts[empty] = lines.size
    return starts


def select(
    data: Array, indices: Indices, indptr: Indices, rows: Indices, column_at: Indices
) -> tuple[Array, Indices, Indices]:
    """The given rows, with column j moved to column_at[j], or dropped if that is negative."""
    starts = np.zeros(rows.size + 1, np.intp)
    _select(data, indices, indptr, rows, column_at, starts, np.empty(1), np.empty(1, np.intp), 0)
    values, columns = np.empty(starts[-1] + 1), np.empty(starts[-1] + 1, np.intp)
    _select(data, indices, indptr, rows, column_at, starts, values, columns, 1)
    return values[:-1], columns[:-1], starts


@compiled
def _select(
    data: Array, indices: Indices, indptr: Indices, rows: Indices, column_at: Indices,
    starts: Indices, values: Array, columns: Indices, stride: int,
) -> None:  # fmt: skip
    """With a stride of 0 it only counts."""
    count = 0
    for i in range(rows.size):
        for k in range(indptr[rows[i]], indptr[rows[i] + 1]):
            j = column_at[at(indices[at(k)])]
            values[at(stride * count)], columns[at(stride * count)] = data[at(k)], j
            count += j >= 0  # else the next entry overwrites it, which is faster than a branch
        starts[i + 1] = count


def components(size: int, first: Indices, second: Indices) -> Indices:
    """Labels of the connected components of a graph, from 0, by union-find."""
    labels = np.arange(size)
    _label_components(labels, first, second)
    return labels


@compiled
def _label_components(parent: Indices, first: Indices, second: Indices) -> None:
    for k in range(first.size):
        a, b = parent[at(first[k])], parent[at(second[k])]
        if a == b:
            continue
        while parent[a] != a:
            parent[a] = parent[parent[a]]
            a = parent[a]
        while parent[b] != b:
            parent[b] = parent[parent[b]]
            b = parent[b]
        root = a if a < b else b
        parent[a] = parent[b] = parent[at(first[k])] = parent[at(second[k])] = root
    count = 0
    for i in range(parent.size):
        if parent[i] == i:
            parent[i] = count
            count += 1
        else:
            parent[i] = parent[parent[i]]
