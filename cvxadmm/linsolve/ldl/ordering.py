"""Orders of elimination that keep a sparse factorisation sparse.

The main one is that of Amestoy, Davis and Duff, "An approximate minimum degree ordering
algorithm". Eliminating a variable p joins its neighbours in a clique L_p, called an element. The
quotient graph stores the element's members and not its edges, so it never outgrows the matrix.
Pivots are scored by the mean local fill of Rothberg and Eisenstat, "Node selection strategies for
bottom-up sparse matrix ordering", which the same approximate degrees give.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cvxadmm.linsolve.ldl.elimination import Integers
from cvxadmm.linsolve.ldl.panels import Records
from cvxadmm.support.arrays import Indices, Mask, compiled
from cvxadmm.support.clock import Tick, no_tick

# A node starts as a variable and may become an element. Its list is pool[start : start + length]:
# for a variable, its elements and then its other neighbours; for an element, its members.
NODE = np.dtype(
    [
        ("start", np.int64),
        ("length", np.int32),
        ("elements", np.int32),  # how many of a variable's list are elements
        ("weight", np.int32),  # how many variables it stands for; 0 if it is no longer one
        ("degree", np.int32),  # a variable's external degree, at most; an element's |L_e|
        ("outside", np.int32),  # |L_e \ L_p|, for the pivot p
        ("met_by", np.int32),  # the last pivot that reached it
        ("listed_by", np.int32),  # the last variable whose list was marked and held it
        ("bucket", np.int32),  # where it is queued: by score, or by hash while it is in L_p
        ("next", np.int32),
        ("previous", np.int32),
        ("leader", np.int32),  # the node it is eliminated with
        ("turn", np.int32),  # how many variables were eliminated before it
    ],
    align=True,
)
NONE = -1
# Buckets for each unit of degree. With fewer, too many scores tie and there is more fill.
RESOLUTION = 4
# Once an element holds this share of the variables left, their order hardly matters.
NEARLY_ALL = 0.8
# List entries to visit between two returns to Python.
VISITS_PER_TICK = 10_000_000

at: Any = np.uint32  # unsigned indices spare the compiled code its test for negative ones


def adjacency(size: int, rows: Indices, columns: Indices) -> sp.csr_array:
    """The graph with these edges, each given once."""
    ends = [np.concatenate(pair, dtype=np.int32) for pair in ((rows, columns), (columns, rows))]
    edges = sp.coo_array((np.ones(2 * rows.size, np.int8), ends), shape=(size, size))
    edges.has_canonical_format = True  # spares a sort that nothing here needs
    return edges.tocsr()


def banded_order(graph: sp.csr_array) -> Indices:
    """Reverse Cuthill-McKee, with dense rows last. It needs no compiling."""
    return _dense_rows_last(graph, lambda rest: reverse_cuthill_mckee(rest, symmetric_mode=True))


def breadth_first_order(graph: sp.csr_array) -> Indices:
    """`banded_order` without its sorting of neighbours, so in linear time on any graph."""
    return _dense_rows_last(graph, _reverse_breadth_first)


def minimum_degree_order(graph: sp.csr_array, tick: Tick = no_tick) -> Indices:
    """Approximate minimum degree, with dense rows last. `tick` is called now and then."""
    return _dense_rows_last(graph, lambda rest: _minimum_degree(rest, tick))


def _dense_rows_last(graph: sp.csr_array, order: Callable[[sp.csr_array], Integers]) -> Indices:
    """Set aside rows with over 10√n entries, which would make an ordering take quadratic time."""
    degrees = np.diff(graph.indptr)
    is_dense = degrees > 10 * np.sqrt(degrees.size)
    sparse, dense = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
    rest = graph[sparse][:, sparse] if dense.size else graph
    first = sparse[order(rest)] if rest.nnz else sparse
    return np.concatenate([first, dense[np.argsort(degrees[dense], kind="stable")]])


def _reverse_breadth_first(graph: sp.csr_array) -> Indices:
    seeds = np.argsort(np.diff(graph.indptr).clip(max=255).astype(np.uint8), kind="stable")
    queue = np.empty(seeds.size + 1, np.intp)
    _search(graph.indptr, graph.indices, seeds, np.ones(seeds.size, np.uint8), queue)
    return queue[-2::-1]


@compiled
def _search(
    starts: Integers, neighbours: Integers, seeds: Indices, unseen: Mask, queue: Indices
) -> None:
    head = tail = 0
    for k in range(seeds.size):
        queue[tail] = seeds[k]
        tail += unseen[seeds[k]]
        unseen[seeds[k]] = 0
        while head < tail:
            for slot in range(starts[queue[head]], starts[queue[head] + 1]):
                j = at(neighbours[np.uint64(slot)])
                queue[at(tail)] = j  # kept only if unseen: this is faster than a branch
                tail += unseen[j]
                unseen[j] = 0
            head += 1


def _minimum_degree(graph: sp.csr_array, tick: Tick) -> Indices:
    size = graph.shape[0]
    node = np.zeros(size, NODE)
    node["start"], node["weight"], node["leader"] = graph.indptr[:-1], 1, np.arange(size)
    node["length"] = node["degree"] = np.diff(graph.indptr)
    node["met_by"] = node["listed_by"] = NONE
    by_score, by_hash = np.full(RESOLUTION * size, NONE, np.int32), np.full(size, NONE, np.int32)
    pool = np.empty(2 * graph.nnz + 4 * size, np.uint32)
    pool[: graph.nnz] = graph.indices
    used, left = graph.nnz, size
    _enqueue_all(node, by_score)
    while left:
        tick()
        if used + left > pool.size:
            used = _compact(node, pool)
        used, left = _eliminate(node, pool, by_score, by_hash, used, left, VISITS_PER_TICK)

    leader = node["leader"].copy()
    while not np.array_equal(higher := leader[leader], leader):
        leader = higher
    turn = np.where(node["weight"] > 0, size + node["degree"], node["turn"])
    return np.argsort(turn[leader].astype(np.int64) * size + leader, kind="stable")


def _compact(node: Records, pool: Integers) -> int:
    """Move the lists still in use to the front of the pool, and return their total length."""
    lengths = node["length"].astype(np.int64)
    starts, used = np.cumsum(lengths) - lengths, int(lengths.sum())
    pool[:used] = pool[np.repeat(node["start"] - starts, lengths) + np.arange(used)]
    node["start"] = starts
    return used


@compiled
def _score(degree: int, joined: int, weight: int) -> int:
    """Rises with the fill per variable: the pairs of neighbours, less those already joined."""
    pairs = (degree - joined) * (degree + joined)
    return int(RESOLUTION * np.sqrt(pairs / weight))


@compiled
def _enqueue(node: Records, heads: Integers, i: int) -> None:
    """Put variable i at the head of its bucket."""
    v = node[at(i)]
    v.next, v.previous = heads[at(v.bucket)], NONE
    if v.next != NONE:
        node[at(v.next)].previous = i
    heads[at(v.bucket)] = i


@compiled
def _dequeue(node: Records, heads: Integers, i: int) -> None:
    v = node[at(i)]
    if v.next != NONE:
        node[at(v.next)].previous = v.previous
    if v.previous != NONE:
        node[at(v.previous)].next = v.next
    else:
        heads[at(v.bucket)] = v.next


@compiled
def _enqueue_all(node: Records, by_score: Integers) -> None:
    for i in range(node.size):
        node[i].bucket = _score(node[i].degree, at(0), node[i].weight)
        _enqueue(node, by_score, at(i))


@compiled
def _eliminate(
    node: Records,
    pool: Integers,
    by_score: Integers,
    by_hash: Integers,
    used: int,
    left: int,
    visits: int,
) -> tuple[int, int]:
    """Eliminate variables until the visits or the pool run out. Returns `used` and `left`."""
    lowest = 0
    while left > 0 and visits > 0 and used + left <= pool.size:
        while by_score[lowest] == NONE:
            lowest += 1
        p = at(by_score[lowest])
        pivot = node[p]
        _dequeue(node, by_score, p)
        pivot.turn = node.size - left
        left -= pivot.weight
        _form_element(node, pool, by_score, p, used)
        used += pivot.length
        visits -= 10 + _measure_elements(node, pool, p)
        left -= _update_members(node, pool, by_hash, p)
        _merge_twins(node, pool, by_hash, p)
        lowest = min(lowest, _requeue_members(node, pool, by_score, p, left))
        if pivot.degree >= NEARLY_ALL * left:
            left = 0
    return used, left


@compiled
def _form_element(node: Records, pool: Integers, by_score: Integers, p: int, used: int) -> None:
    """L_p: the neighbours of p and the members of its elements, which it absorbs."""
    pivot = node[p]
    pivot.weight = pivot.degree = 0
    end = used
    for k in range(pivot.elements + 1):
        if k < pivot.elements:
            element = node[pool[pivot.start + k]]
            start, length = element.start, np.int64(element.length)
            element.length = 0
        else:
            start, length = pivot.start + k, pivot.length - k
        for slot in range(start, start + length):
            i = pool[np.uint64(slot)]
            v = node[i]
            if v.weight > 0 and v.met_by != p:
                v.met_by = p
                pivot.degree += v.weight
                pool[end] = i
                end += 1
                _dequeue(node, by_score, i)
    pivot.start, pivot.length = used, end - used


@compiled
def _measure_elements(node: Records, pool: Integers, p: int) -> int:
    """Find |L_e \\ L_p| for each element e that meets L_p. Returns the members' list lengths."""
    visits = 0
    for member in range(node[p].start, node[p].start + node[p].length):
        v = node[pool[member]]
        weight = v.weight
        visits += v.length
        for slot in range(v.start, v.start + v.elements):
            element = node[pool[np.uint64(slot)]]
            before = element.outside if element.met_by == p else element.degree
            element.met_by, element.outside = p, before - weight
    return visits


@compiled
def _update_members(node: Records, pool: Integers, by_hash: Integers, p: int) -> int:
    """Drop from the members' lists what L_p covers, add p, and bound their degrees outside L_p.

    A member with no neighbour outside L_p is eliminated with p. Returns how many were.
    """
    pivot, eliminated = node[p], 0
    for member in range(pivot.start, pivot.start + pivot.length):
        i = pool[member]
        v = node[i]
        end, degree, checksum = v.start, 0, 0
        for slot in range(v.start, v.start + v.elements):
            e = pool[np.uint64(slot)]
            if node[e].outside == 0:
                node[e].length = 0  # it lies inside L_p, which absorbs it
            elif node[e].length > 0:
                pool[np.uint64(end)] = e
                end, degree, checksum = end + 1, degree + node[e].outside, checksum + e
        boundary = end
        for slot in range(v.start + v.elements, v.start + v.length):
            j = pool[np.uint64(slot)]
            if node[j].weight > 0 and node[j].met_by != p:
                pool[np.uint64(end)] = j
                end, degree, checksum = end + 1, degree + node[j].weight, checksum + j
        if degree == 0:
            eliminated += v.weight
            v.leader, v.weight, v.length = p, 0, 0
            continue
        # There is room for p, since the list has lost p itself or an element that p absorbed.
        pool[end] = pool[boundary]
        pool[boundary] = p
        v.elements, v.length = boundary + 1 - v.start, end + 1 - v.start
        v.degree = min(np.int64(v.degree), degree)
        v.bucket = at(checksum) % at(node.size)
        v.next = by_hash[v.bucket]
        by_hash[v.bucket] = i
    pivot.degree -= eliminated
    return eliminated


@compiled
def _merge_twins(node: Records, pool: Integers, by_hash: Integers, p: int) -> None:
    """Merge members of L_p that have the same list, and so will be eliminated together."""
    for member in range(node[p].start, node[p].start + node[p].length):
        if node[pool[member]].weight == 0:
            continue
        bucket = node[pool[member]].bucket
        i = by_hash[bucket]
        by_hash[bucket] = NONE
        while i != NONE and node[i].next != NONE:
            v = node[i]
            for slot in range(v.start, v.start + v.length):
                node[pool[slot]].listed_by = i
            j = v.next
            while j != NONE and v.weight > 0:
                twin = node[j]
                if twin.length == v.length and twin.elements == v.elements:
                    slot, end = twin.start, twin.start + twin.length
                    while slot < end and node[pool[slot]].listed_by == i:
                        slot += 1
                    if slot == end:
                        v.weight += twin.weight
                        twin.leader, twin.weight, twin.length = i, 0, 0
                j = twin.next
            for slot in range(v.start, v.start + v.length):
                node[pool[slot]].listed_by = NONE
            i = v.next


@compiled
def _requeue_members(node: Records, pool: Integers, by_score: Integers, p: int, left: int) -> int:
    """Queue the members of L_p by their new scores, and return the lowest."""
    pivot = node[p]
    end, lowest = pivot.start, by_score.size
    for member in range(pivot.start, pivot.start + pivot.length):
        i = pool[member]
        v = node[i]
        if v.weight > 0:
            v.degree = min(v.degree + pivot.degree, left) - v.weight
            v.bucket = _score(v.degree, at(pivot.degree - v.weight), v.weight)
            lowest = min(lowest, int(np.int64(v.bucket)))
            pool[end] = i
            end += 1
    pivot.length = end - pivot.start
    for member in range(end - 1, pivot.start - 1, -1):  # so that ties go to the first member
        _enqueue(node, by_score, pool[member])
    return lowest
