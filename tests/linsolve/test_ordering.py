"""Orderings and column counts, against elimination on a dense table and against qdldl."""

import numpy as np
import pytest
import qdldl
import scipy.sparse as sp

from cvxadmm.linsolve.ldl import ordering
from cvxadmm.linsolve.ldl.elimination import elimination_tree, envelope_counts

ORDERS = [ordering.banded_order, ordering.breadth_first_order, ordering.minimum_degree_order]


def edges_of(matrix):
    upper = sp.triu(sp.csr_array(matrix + matrix.T), 1).tocoo()
    return matrix.shape[0], upper.row.astype(np.intp), upper.col.astype(np.intp)


def random_graph(size, count, seed):
    ends = np.random.default_rng(seed).integers(size, size=(2, count))
    return edges_of(sp.coo_array((np.ones(count), tuple(ends)), shape=(size, size)))


def grid(side, dimensions):
    path = matrix = sp.eye_array(side, k=1)
    for _ in range(dimensions - 1):
        matrix = sp.kronsum(matrix, path, format="csr")
    return edges_of(matrix)


def eliminate(size, rows, columns, order):
    """The pattern of L below its diagonal, by joining each pivot's neighbours."""
    joined = np.zeros((size, size), bool)
    joined[rows, columns] = joined[columns, rows] = True
    joined = joined[np.ix_(order, order)]
    for j in range(size):
        later = j + 1 + np.flatnonzero(joined[j + 1 :, j])
        joined[np.ix_(later, later)] = True
    return np.tril(joined, -1)


def fill(find_order, size, rows, columns):
    order = find_order(ordering.adjacency(size, rows, columns))
    assert np.array_equal(np.sort(order), np.arange(size))
    return elimination_tree(rows, columns, order).counts.sum()


@pytest.mark.parametrize("find_order", ORDERS)
def test_tree_and_counts_are_those_of_elimination(find_order):
    rng = np.random.default_rng(0)
    for seed in range(60):
        size = int(rng.integers(1, 90))
        _, rows, columns = random_graph(size, int(size * rng.choice([0, 0.5, 1, 2, 5, 40])), seed)
        order = find_order(ordering.adjacency(size, rows, columns))
        assert np.array_equal(np.sort(order), np.arange(size))
        tree = elimination_tree(rows, columns, order)
        assert (envelope_counts(rows, columns, order) >= tree.counts).all()
        for each in (tree, tree.rearranged(tree.postorder())):
            lower = eliminate(size, rows, columns, each.order)
            assert np.array_equal(each.counts, lower.sum(axis=0))
            assert np.array_equal(each.parent, np.where(lower.any(0), lower.argmax(0), size))


@pytest.mark.parametrize(
    "graph", [grid(60, 2), grid(13, 3), random_graph(3000, 4500, 1), random_graph(800, 8000, 2)]
)
def test_fill_is_close_to_that_of_qdldl(graph):
    size, rows, columns = graph
    upper = sp.csc_matrix((np.ones(rows.size), (rows, columns)), shape=(size, size))
    reference = qdldl.Solver(upper + 100 * sp.identity(size, format="csc"), upper=True)
    assert fill(ordering.minimum_degree_order, *graph) <= 1.1 * reference.factors()[0].nnz


@pytest.mark.parametrize("find_order", ORDERS)
def test_a_tree_with_a_dense_row_has_no_fill(find_order):
    size = 3000
    children = np.arange(2, size)
    parents = np.random.default_rng(0).integers(1, children)
    rows = np.concatenate([parents, np.zeros(size - 1, int)])
    columns = np.concatenate([children, np.arange(1, size)])
    assert find_order(ordering.adjacency(size, rows, columns))[-1] == 0
    assert fill(find_order, size, rows, columns) == rows.size


def test_pausing_and_compacting_do_not_change_the_order(monkeypatch):
    graph = ordering.adjacency(*random_graph(1500, 3000, 3))
    expected = ordering.minimum_degree_order(graph)
    eliminate_some, ticks = ordering._eliminate, []

    def pause_and_compact(node, pool, by_score, by_hash, used, left, visits):
        used = ordering._compact(node, pool)
        return eliminate_some(node, pool, by_score, by_hash, used, left, 300)

    monkeypatch.setattr(ordering, "_eliminate", pause_and_compact)
    assert np.array_equal(ordering.minimum_degree_order(graph, lambda: ticks.append(1)), expected)
    assert len(ticks) > 50
