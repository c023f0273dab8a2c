"""A model's terms, seen entry by entry."""

from collections.abc import Sequence

import numpy as np

from cvxadmm.prox.base import Term
from cvxadmm.prox.piecewise import FREE, LOWER, UPPER, Piecewise
from cvxadmm.support.arrays import Array


def evened(values: Array, terms: Sequence[Term]) -> Array:
    """The values, with the largest of each of a term's groups on all of that group."""
    values = values.copy()
    for term in terms:
        if not isinstance(term.function, Piecewise):
            labels = term.function.groups(term.index.size)
            most = np.zeros(labels.size)
            np.maximum.at(most, labels, values[term.entries])
            values[term.entries] = most[labels]
    return values


def table_of(terms: Sequence[Term], size: int) -> Array:
    """One `Piecewise` table for all entries. Those under other terms are left free."""
    table = np.zeros((size, len(FREE)))
    table[:, LOWER], table[:, UPPER] = -np.inf, np.inf
    for term in terms:
        if isinstance(term.function, Piecewise):
            table[term.entries] = term.function.table
    return table
