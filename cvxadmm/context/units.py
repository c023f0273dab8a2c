"""Keep a model's units for the next solve, for as long as its data keeps its sizes."""

import math
from collections.abc import Iterator

import numpy as np

from cvxadmm.model import Model
from cvxadmm.operators import Stacked
from cvxadmm.scaling.equilibration import Scaling, forced_sizes
from cvxadmm.scaling.slacks import Slacks, find_slacks
from cvxadmm.support.arrays import Array, Indices, compiled

# Units are typical sizes, and set the tolerances' floors. They are kept while no typical size has
# moved by the first factor, nor any one number by the second. A matrix is judged by the squared
# norms of its rows and columns, each of which may move by the square of the first.
TYPICAL_DRIFT, SINGLE_DRIFT = 3.0, 1e3


@compiled
def _drift(new: Array, old: Array, parts: Indices) -> tuple[float, float]:
    """The largest |log(new/old)| of any part's geometric mean, and of any one entry."""
    sums, counts, worst = np.zeros(parts.max() + 1), np.zeros(parts.max() + 1), 0.0
    for j in range(new.size):
        if new[j] != 0.0 or old[j] != 0.0:
            change = math.log(abs(new[j] / old[j]))
            if not abs(change) < np.inf:
                return np.inf, np.inf
            sums[parts[j]] += change
            counts[parts[j]] += 1.0
            worst = max(worst, abs(change))
    typical = 0.0
    for k in range(sums.size):
        typical = max(typical, abs(sums[k]) / max(counts[k], 1.0))
    return typical, worst


class Equilibrated:
    """A model with its slacks and units. Later ones are compared with it, so no drift adds up."""

    def __init__(self, model: Model, slacks: Slacks, scaling: Scaling) -> None:
        self.model, self.slacks, self.scaling = model, slacks, scaling
        self._sizes: dict[object, list[Array]] = {}

    def slacks_of(self, model: Model) -> Slacks:
        """The slacks of a model that is laid out like this one."""
        return self.slacks if model.A is self.model.A else find_slacks(model)

    def suits(self, model: Model, slacks: Slacks) -> bool:
        """Would a model that is laid out like this one get much the same units?"""
        for new, old, parts, single in self._changes(model, slacks):
            if new.size:
                typical, worst = _drift(new, old, np.ascontiguousarray(parts))
                if typical > math.log(TYPICAL_DRIFT) or worst > math.log(single):
                    return False
        return True

    def _norms(self, matrix: Stacked) -> list[Array]:
        """The squared norms of its rows, in the entries' units, and of its columns."""
        ones = np.ones(matrix.shape[0])
        return [matrix.squared_matvec(self.scaling.entry**2), matrix.squared_rmatvec(ones)]

    def _changes(
        self, model: Model, slacks: Slacks
    ) -> Iterator[tuple[Array, Array, Indices, float]]:
        """All that equilibration reads and may be new: now, then, its parts and its limit."""
        known, n, m, labels = self.model, model.size, model.b.size, self.scaling.part
        entries, rows, residuals = labels[:n], labels[n : n + m], labels[n + m :]
        yield model.b, known.b, rows, SINGLE_DRIFT
        yield model.q, known.q, entries, SINGLE_DRIFT
        if model.d.size and model.d is not known.d:
            yield model.d, known.d, residuals, SINGLE_DRIFT
        matrices = (
            (model.A, known.A, rows),
            (model.C, known.C, residuals),
            (model.P, known.P, entries),
        )
        for new, old, parts in matrices:
            if new is not old:
                if id(old) not in self._sizes:
                    self._sizes[id(old)] = self._norms(old)
                for now, then, lines in zip(
                    self._norms(new), self._sizes[id(old)], (parts, entries), strict=True
                ):
                    yield now, then, lines, TYPICAL_DRIFT**2
        for k, (term, before) in enumerate(zip(model.terms, known.terms, strict=True)):
            if term is not before:
                if k not in self._sizes:
                    self._sizes[k] = list(before.function.magnitudes(term.index.size))
                for now, then in zip(
                    term.function.magnitudes(term.index.size), self._sizes[k], strict=True
                ):
                    yield now, then, entries[term.index], SINGLE_DRIFT
        if model.terms is not known.terms or (model.b is not known.b and slacks.rows.size):
            # A limit that changes sides keeps its size, but starts or stops pushing x.
            if "forced" not in self._sizes:
                self._sizes["forced"] = list(forced_sizes(known, self.slacks))
            places = entries, rows[slacks.rows]
            for now, then, parts in zip(
                forced_sizes(model, slacks), self._sizes["forced"], places, strict=True
            ):
                yield now, then, parts, SINGLE_DRIFT
