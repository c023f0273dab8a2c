"""Move a solution, by as little as will do, onto the variables' attributes and the atoms' domains.

A solver meets its rows only to a tolerance, but CVXPY evaluates log(−1e-9) as NaN.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr

from cvxadmm.arrays import Array, largest
from cvxadmm.decomposer import forms
from cvxadmm.decomposer.forms import Form, spread
from cvxadmm.decomposer.sketch import Sketch
from cvxadmm.operators import Stacked

ROUNDS = 25


class Repair:
    """What a returned point must meet exactly."""

    def __init__(self, sketch: Sketch) -> None:
        self.size = sketch.size
        self.mirrors, self.domains, self.symmetries = (
            sketch.mirrors,
            sketch.domains,
            sketch.symmetries,
        )
        self.definitions = sketch.definitions
        self.copied = [request for request in sketch.semidefinite if not request.direct]
        entries = [Form.of(columns) for columns, _, _ in sketch.bounds]
        self.bounded = forms.stack(entries).columns
        self.lower, self.upper = (spread([b[k] for b in sketch.bounds], entries) for k in (1, 2))

    def __call__(self, x: Array) -> Array:
        x = x.copy()
        for request in self.copied:
            form = request.form
            matrices = form.matrix(self.size).matvec(x)
            nearest = request.on_symmetric.prox(matrices, 1.0)  # type: ignore[union-attr]
            x[form.columns] = nearest[form.rows] / form.values
        self._meet_attributes(x)
        if self.domains or self.symmetries:
            self._enter_domains(x)
        return x

    def _meet_attributes(self, x: Array) -> None:
        for upper, lower in self.mirrors:
            x[upper] = x[lower] = (x[upper] + x[lower]) / 2
        if self.bounded.size:
            before = x[self.bounded]
            x[self.bounded] = np.minimum(np.maximum(before, self.lower), self.upper)
            moved = np.zeros(x.size, bool)
            moved[self.bounded] = x[self.bounded] != before
            for upper, lower in self.mirrors:  # bounds need not be symmetric
                x[upper] = x[lower] = np.where(moved[upper], x[upper], x[lower])

    def _enter_domains(self, x: Array) -> None:
        """Take least-norm steps that hold every row found outside so far just inside."""
        arguments = [form for form, _ in self.domains]
        strict = spread([float(strictly) for _, strictly in self.domains], arguments) > 0
        equal = forms.stack(self.symmetries + self.definitions)
        form, count = forms.stack([*arguments, equal]), strict.size
        matrix = form.matrix(self.size)
        held, targets = np.arange(form.size) >= count, np.zeros(form.size)
        free = np.ones(self.size)
        for attempt in range(ROUNDS):
            values = matrix.matvec(x) + form.offset
            sizes = np.sqrt(matrix.squared_matvec(x * x)) + np.abs(form.offset)
            # One entry, unscaled and unshifted, is free of rounding. A sum needs a margin for it.
            exact = (matrix.row_counts() == 1) & (form.offset == 0)
            margin = np.where(exact, 0.0, 2e-15 * sizes)[:count]
            outside = (values[:count] < margin) | (strict & (values[:count] <= 0))
            loose = np.abs(values[count:]) > 1e-13 * largest(sizes[count:])
            if not outside.any() and not loose.any():
                return
            if not attempt:  # a symmetric variable has to move as a whole
                pairs = [forms.add([Form.of(a), Form.of(b).scaled(-1.0)]) for a, b in self.mirrors]
                ties = forms.stack(pairs).matrix(self.size)
            least = 4 * margin + 1e-15 * 4.0**attempt * np.abs(values[:count])
            wanted = np.where(strict, np.maximum(np.abs(values[:count]), 1e-16 * largest(x)), 0.0)
            wanted = np.maximum(wanted, least) + 1e-150 * strict
            targets[:count] = np.maximum(targets[:count], outside * wanted)
            held[:count] |= outside
            rows = np.flatnonzero(held)
            x += _least_step(matrix.take(rows), ties, free, (targets - values)[rows])
            before = x.copy()
            self._meet_attributes(x)
            free[self.bounded] *= x[self.bounded] == before[self.bounded]


def _least_step(matrix: Stacked, ties: Stacked, free: Array, change: Array) -> Array:
    """The shortest d in the free entries with matrix · d = change and ties · d = 0."""
    m, n = matrix.shape
    columns = np.arange(n)
    parts = (matrix, np.arange(m), columns), (ties, m + np.arange(ties.shape[0]), columns)
    system = Stacked.combine((m + ties.shape[0], n), parts).scaled(right=free)
    norms = np.sqrt(system.squared_matvec(np.ones(n)))
    scale = np.divide(1.0, norms, out=np.zeros(norms.size), where=norms > 0)
    system, target = system.scaled(left=scale), scale * np.append(change, np.zeros(ties.shape[0]))
    if not target.any():
        return np.zeros(n)
    operator = LinearOperator(system.shape, system.matvec, system.rmatvec, dtype=float)
    size = largest(target)
    return size * lsmr(operator, target / size, atol=1e-14, btol=1e-14, maxiter=1000)[0]
