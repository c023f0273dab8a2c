"""Compiled loops over matrices in compressed rows: (data, indices, indptr)."""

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


@compiled
def compress(
    values: Array, rows: Indices, columns: Indices, m: int, n: int
) -> tuple[Array, Indices, Indices]:
    """Triplets to compressed rows, with repeats summed and zeros dropped. Rows are not sorted.

    A sum whose terms cancel to rounding is a zero.
    """
    ends = np.zeros(m + 1, np.intp)
    for k in range(rows.size):
        ends[at(rows[k] + 1)] += 1
    for i in range(m):
        ends[i + 1] += ends[i]
    data, indices = np.empty(rows.size), np.empty(rows.size, np.intp)
    for k in range(rows.size):
        slot = at(ends[at(rows[k])])
        data[slot], indices[slot] = values[k], columns[k]
        ends[at(rows[k])] += 1
    indptr, seen_at = np.zeros(m + 1, np.intp), np.zeros(n, np.intp)  # one past the slot
    count, start, longest = 0, 0, 0
    for i in range(m):
        longest = max(longest, ends[i] - (ends[i - 1] if i else 0))
    noise = np.empty(longest)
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
    return data[:count], indices[:count], indptr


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


@compiled
def select(
    data: Array, indices: Indices, indptr: Indices, rows: Indices, column_at: Indices
) -> tuple[Array, Indices, Indices]:
    """The given rows, with column j moved to column_at[j], or dropped if that is negative."""
    starts = np.zeros(rows.size + 1, np.intp)
    for i in range(rows.size):
        count = starts[i]
        for k in range(indptr[rows[i]], indptr[rows[i] + 1]):
            count += column_at[at(indices[at(k)])] >= 0
        starts[i + 1] = count
    values, columns = np.empty(starts[rows.size] + 1), np.empty(starts[rows.size] + 1, np.intp)
    count = 0
    for i in range(rows.size):
        for k in range(indptr[rows[i]], indptr[rows[i] + 1]):
            j = column_at[at(indices[at(k)])]
            values[at(count)], columns[at(count)] = data[at(k)], j
            count += j >= 0  # else the next entry overwrites it, which is faster than a branch
    return values[:count], columns[:count], starts


@compiled
def components(size: int, first: Indices, second: Indices) -> Indices:
    """Labels of the connected components of a graph, from 0, by union-find."""
    parent = np.empty(size, np.intp)
    for i in range(size):
        parent[i] = i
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
        parent[at(first[k])] = parent[at(second[k])] = min(a, b)
        parent[max(a, b)] = min(a, b)
    count = 0
    for i in range(size):
        if parent[i] == i:
            parent[i] = count
            count += 1
        else:
            parent[i] = parent[parent[i]]
    return parent
