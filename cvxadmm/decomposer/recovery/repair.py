"""Move a solution, by as little as will do, onto the variables' attributes and the atoms' domains.

A solver meets its rows only to a tolerance, but CVXPY evaluates log(−1e-9) as NaN.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr, splu

from cvxadmm.decomposer.affine import maps
from cvxadmm.decomposer.affine.builder import ModelBuilder
from cvxadmm.decomposer.affine.journal import listed
from cvxadmm.decomposer.affine.maps import NO_INDICES, AffineMap, spread
from cvxadmm.decomposer.assembly.intervals import Intervals
from cvxadmm.decomposer.recovery.simple_bounds import simple_bounds
from cvxadmm.operators import Stacked
from cvxadmm.support.arrays import Array, as_slice, largest

#: The most steps; a large problem takes fewer, WORK over the cost of one product.
ROUNDS, WORK = 50, 5e6
#: Rows aim this far inside their domain, as a share of how far the worst one was outside.
MARGIN = 1e-3
#: CVXPY adds in another order, so a sum stays inside by this share of the size of its terms.
SUM_ROUNDING = 2e-15
#: M − Mᵀ may be this large, absolutely and beside its terms, and pass CVXPY's test of symmetry.
SKEW_ABS, SKEW_REL = 1e-9, 1e-7
#: The lengths that a step tries. Each costs a pass over the rows, but no product.
LENGTHS = 0.7 ** np.arange(20)


class Repair:
    """What a returned point must meet exactly."""

    def __init__(self, builder: ModelBuilder, intervals: Intervals | None) -> None:
        self.size, self.mirrors, self.symmetries = builder.size, builder.mirrors, builder.symmetries
        self.domains, self.curved, self.definite = builder.domains, builder.curved, builder.definite
        self.definitions = builder.definitions
        self.intermediate = np.concatenate([NO_INDICES, *builder.intermediates])
        self.copied = [request for request in builder.semidefinite if not request.direct]
        self.bounded, self.lower, self.upper = builder.all_bounds()
        # Where an entry is listed twice, the later bounds are the tighter, and are applied.
        further = [simple_bounds(builder, intervals)] if intervals else []
        for entries, lower, upper in further + [(at, value, value) for at, value in builder.fixed]:
            self.bounded = np.append(self.bounded, entries)
            self.lower, self.upper = np.append(self.lower, lower), np.append(self.upper, upper)

    @staticmethod
    def inputs(builder: ModelBuilder, intervals: Intervals | None) -> list[object]:
        """All that the constructor reads."""
        return listed(
            [intervals, *builder.allocations[:1], *(r.direct for r in builder.semidefinite)],
            *(
                builder.mirrors,
                builder.symmetries,
                builder.domains,
                builder.curved,
                builder.definite,
            ),
            *(builder.definitions, builder.intermediates, builder.semidefinite, builder.bounds),
            builder.fixed,
        )

    def __call__(
        self, x: Array, units: Array | None = None, tangents: Sequence[tuple[AffineMap, bool]] = ()
    ) -> Array:
        """The moved point. Distances are measured in each entry's unit."""
        x = x.copy()
        for request in self.copied:
            form = request.form
            matrices = form.matrix(self.size).matvec(x)
            nearest = request.on_symmetric.prox(matrices, 1.0)  # type: ignore[union-attr]
            x[form.columns] = nearest[form.rows] / form.values
        self._meet_attributes(x)
        if self.domains or self.symmetries or tangents:
            units = np.ones(self.size) if units is None else units
            self._enter_domains(x, units, [*self.domains, *tangents])
        return x

    def at(self, form: AffineMap, x: Array) -> Array:
        """A form's value at the user's variables, whatever the intermediate entries hold."""
        return self._on_own_entries(form.matrix(self.size)).matvec(x) + form.offset

    def _meet_attributes(self, x: Array) -> None:
        for upper, lower in self.mirrors:
            x[upper] = x[lower] = (x[upper] + x[lower]) / 2
        if self.bounded.size:
            at, before = as_slice(self.bounded), x.copy() if self.mirrors else x
            x[at] = np.minimum(np.maximum(x[at], self.lower), self.upper)
            for upper, lower in self.mirrors:  # bounds need not be symmetric
                x[upper] = x[lower] = np.where(x[upper] != before[upper], x[upper], x[lower])

    def _is_plainly_inside(self, x: Array, domains: list[tuple[AffineMap, bool]]) -> bool:
        """Are all the arguments single entries of the variables, and inside beyond rounding?"""
        form = maps.stack([form for form, _ in domains])
        if self.symmetries or self.intermediate.size or not form.selection:
            return False
        terms = form.values * x[form.entries]
        if form.offset.any():
            terms += form.offset - 2 * SUM_ROUNDING * (np.abs(terms) + np.abs(form.offset))
        return bool(terms.min(initial=np.inf) >= 1e-300 * any(strictly for _, strictly in domains))

    def _enter_domains(self, x: Array, units: Array, domains: list[tuple[AffineMap, bool]]) -> None:
        """Gauss-Newton on the squared amounts by which rows fall short of a small margin."""
        if self._is_plainly_inside(x, domains):
            return
        arguments = [form for form, _ in domains]
        strict = spread([float(strictly) for _, strictly in domains], arguments) > 0
        form, count = maps.stack(arguments + self.symmetries), strict.size
        matrix = form.matrix(self.size)
        rows = self._on_own_entries(matrix)
        rounding = SUM_ROUNDING * ((matrix.row_counts() > 1) | (form.offset != 0))

        def faults(point: Array) -> tuple[Array, Array, bool]:
            values = rows.matvec(point) + form.offset
            sizes = np.sqrt(matrix.squared_matvec(point * point)) + np.abs(form.offset)
            least = (rounding * sizes)[:count] + 1e-300 * strict
            skew = np.abs(values[count:]) > SKEW_ABS + SKEW_REL * sizes[count:]
            return values, least, bool((values[:count] < least).any() or skew.any())

        values, least, outside = faults(x)
        if not outside:
            return
        norms = np.sqrt(matrix.squared_matvec(units**2))
        scale = np.divide(1.0, norms, out=np.zeros(norms.size), where=norms > 0)
        depth = largest(np.minimum(values * scale, 0.0)[:count])
        depth = max(depth, 1e-16 * largest(x / units), 1e-100)
        # A logarithm is better served by the mirror image of its argument than by nearly zero.
        margins = 8 * least * scale[:count] + MARGIN * depth
        margins += strict * np.maximum(-values * scale, 0.0)[:count]

        ties = [maps.subtract(AffineMap.of(a), AffineMap.of(b)) for a, b in self.mirrors]
        attributes = maps.stack([AffineMap.of(self.bounded), *ties]).matrix(self.size)
        weights = 1 / np.sqrt(attributes.squared_matvec(units**2)).clip(1e-150)
        lower, upper = np.zeros((2, form.size + attributes.shape[0]))
        lower[: form.size] = -form.offset * scale
        upper[: form.size] = lower[: form.size]
        lower[:count], upper[:count] = lower[:count] + margins, np.inf
        bounds = slice(form.size, form.size + self.bounded.size)
        lower[bounds], upper[bounds] = self.lower, self.upper
        lower[form.size :] *= weights
        upper[form.size :] *= weights
        scale = np.append(scale, weights)

        def forward(d: Array) -> Array:
            return scale * np.append(rows.matvec(units * d), attributes.matvec(units * d))

        def backward(r: Array) -> Array:
            on_rows, on_attributes = np.split(scale * r, [form.size])
            return units * (rows.rmatvec(on_rows) + attributes.rmatvec(on_attributes))

        system = LinearOperator((lower.size, self.size), forward, backward, dtype=float)
        point = x.copy()
        for _ in range(min(ROUNDS, 3 + int(WORK / (matrix.cost + self.size)))):
            point += units * _step_toward(system, point / units, lower, upper)
            candidate = point.copy()
            self._meet_attributes(candidate)
            if not faults(candidate)[2]:
                x[:] = candidate
                return

    def _on_own_entries(self, matrix: Stacked) -> Stacked | LinearOperator:
        """The map with the intermediate entries worked out from those that define them."""
        if not matrix.column_counts()[self.intermediate].any():
            return matrix
        definitions, entries = maps.stack(self.definitions).matrix(self.size), self.intermediate
        factors = splu(definitions.take(columns=entries).tosparse().tocsc())

        def forward(x: Array) -> Array:
            x = x.copy()
            x[entries] = 0.0
            x[entries] = -factors.solve(definitions.matvec(x))
            return matrix.matvec(x)

        def backward(y: Array) -> Array:
            x = matrix.rmatvec(y)
            return x - definitions.rmatvec(factors.solve(x[entries], trans="T"))

        return LinearOperator(matrix.shape, forward, backward, dtype=float)


def _step_toward(system: LinearOperator, x: Array, lower: Array, upper: Array) -> Array:
    """A short step that brings system · x nearer to the intervals."""

    def shortfall(values: Array) -> Array:
        return np.clip(values, lower, upper) - values

    values = system.matvec(x)
    gaps = shortfall(values)
    active, size = (gaps != 0) | (lower == upper), largest(gaps) or 1.0
    missed = LinearOperator(
        system.shape,
        lambda d: active * system.matvec(d),
        lambda r: system.rmatvec(active * r),
        dtype=float,
    )
    step = size * lsmr(missed, gaps / size, atol=1e-10, btol=1e-10, maxiter=100)[0]
    change = system.matvec(step)
    return step * min(LENGTHS, key=lambda t: np.linalg.norm(shortfall(values + t * change) / size))
