"""The dual of a separable objective with a proximal term, and Newton's step on it.

    x(y) = argmin objective(x) + ⟨y, Mx⟩ + ½‖x − centre‖²_w
    ∇dual(y) = Mx(y) − target − softness∘y

M is A above C. A least-squares residual is a soft row, which its multiplier equals.
"""

import math

import numpy as np

from cvxadmm.context.setup import Setup
from cvxadmm.linsolve.active_columns import ActiveColumns
from cvxadmm.operators import stack_rows
from cvxadmm.routes.separable import SeparableObjective
from cvxadmm.support.arrays import Array, dot, largest

# An entry that curves less than this share of its unit penalty gets the rest as a proximal weight.
FIRST_WEIGHT = 3e-3
# Among curved entries, a flat one gives the reciprocal of this times as much as they all do.
FLAT_WEIGHT = 0.1
# Until its pattern is fixed, the Hessian leaves out entries this many typical misses from moving.
NEARLY_FREE = 10.0
# The damping, in typical columns for each unit of residual: at first, and its limits.
FIRST_DAMPING, DAMPING_LIMITS = 1.0, (1e-6, 1e3)
# A step's length will do when the dual's slope along it has fallen to this share.
FLAT_ENOUGH, MOST_TRIALS = 0.4, 30
# Newton's equations may be left with this share of their residual.
INEXACTNESS = 0.1


class Dual:
    """Call `place` before anything else."""

    def __init__(self, setup: Setup, row_units: Array | None = None) -> None:
        self.setup, model, units = setup, setup.model, setup.scaling
        self.objective, self.M = SeparableObjective(model), stack_rows(model.A, model.C)
        self.system = ActiveColumns(self.M, setup.clock.tick)
        self.target = np.concatenate([model.b, model.d])
        self.softness = np.concatenate([np.zeros(model.b.size), np.ones(model.d.size)])
        lacking = FIRST_WEIGHT * units.entry_penalty - self.objective.curvature
        self.first_weights = lacking.clip(0.0) * ~self.objective.is_entropic
        self.is_proximal = bool(self.first_weights.any())
        if row_units is None:
            row_units = np.concatenate([units.row, np.sqrt(model.C.squared_matvec(units.entry**2))])
        self.row_units = np.where(row_units > 0, row_units, 1.0)
        is_flat = np.zeros(model.size, bool)
        for term in model.terms:
            is_flat[term.entries] = term.function.polyhedral
        is_flat &= self.objective.curvature == 0
        self.is_mostly_flat = 2 * int(np.count_nonzero(is_flat)) > model.size
        #: The change in a flat entry's rows, in units, as it moves by 1. The others have 0.
        self.leverage: Array | None = None
        if is_flat.any():
            self.leverage = np.sqrt(self.M.squared_rmatvec(self.row_units**-2)) * is_flat
        if is_flat.any() and not self.is_mostly_flat:
            self.first_weights[is_flat] /= FIRST_WEIGHT * FLAT_WEIGHT
        self.damping = FIRST_DAMPING

    def place(self, y: Array, centre: Array, ease: float) -> None:
        """Go to y, with `ease` times the first proximal weights about this centre."""
        self.y, self.centre, self.weights = y, centre, ease * self.first_weights
        curvature = self.objective.curvature + self.weights
        self.steps = 1 / np.where(curvature > 0, curvature, self.setup.scaling.entry_penalty)
        self._column: Array | None = None
        self.slope = self.setup.model.q - self.weights * centre + self.M.rmatvec(y)
        self._arrive(self.objective.minimise(self.slope, self.steps))

    def fit_weights(self) -> None:
        """Weigh the flat entries by what the curved ones now give, which units only guessed.

        A slack that gives far more than the rest of its row stops each line search at its bound.
        """
        if self.leverage is not None and not self.is_mostly_flat:
            flat = self.leverage > 0
            give = self.objective.derivative(self.slope, self.steps, self.x)[0] * ~flat
            diagonal = self.M.squared_matvec(give) + self.softness
            shares = self.M.squared_rmatvec(1 / np.where(diagonal > 0, diagonal, np.inf))
            np.copyto(self.first_weights, FLAT_WEIGHT * shares, where=flat & (shares > 0))

    def _arrive(self, x: Array) -> None:
        self.x, self.ascent = x, self.M.matvec(x) - self.target - self.softness * self.y
        #: The worst row's residual, in units.
        self.miss = largest(self.ascent / self.row_units)

    @property
    def drift(self) -> float:
        """The worst entry's residual, in units, which is the proximal term's slope."""
        if not self.is_proximal:
            return 0.0
        units = self.setup.scaling
        return largest((self.x - self.centre) * self.weights * units.entry / units.entry_worth)

    def ascend(self) -> None:
        """y ← y + t(M diag(−∂x/∂slope) Mᵀ + damping)⁻¹∇dual, as far as the dual rises."""
        if self._column is None:  # what one typical column adds to each row's diagonal
            self._column = self.M.squared_matvec(self.steps) / self.M.row_counts().clip(1) + 1e-100
        diagonal = self.softness + self.damping * min(max(self.miss, 1e-6), 1.0) * self._column
        d = self.system.solve(self._give(), diagonal, self.ascent, INEXACTNESS)
        t, self.slope, x = self._search(d)
        self.y = self.y + t * d
        self.damping = min(
            max(self.damping / min(t, 2.0) / 4, DAMPING_LIMITS[0]), DAMPING_LIMITS[1]
        )
        self._arrive(x)

    def _give(self) -> Array:
        """−∂x/∂slope, smoothed over the distance that the rows' misses will move x.

        Without that, each step would free only the few entries that stopped the last line search.
        """
        give, gaps = self.objective.derivative(self.slope, self.steps, self.x)
        if self.leverage is not None:
            gaps *= self.leverage
            typical = math.sqrt(np.mean((self.ascent / self.row_units) ** 2))
            furthest = NEARLY_FREE * typical if self.system.factors is None else math.inf
            near = np.flatnonzero((gaps > 0) & (gaps < furthest))
            give[near] = self.steps[near] * (typical / (typical + gaps[near])) ** 2
        return give

    def _search(self, d: Array) -> tuple[float, Array, Array]:
        """A t at which the dual's slope along d is near zero, with the entries' slopes and x."""
        change, first = self.M.rmatvec(d), dot(d, self.ascent)
        fixed, bend = dot(d, self.target + self.softness * self.y), dot(d, self.softness * d)
        t, (low, above), (high, below) = 1.0, (0.0, first), (math.inf, 0.0)
        for trial in range(MOST_TRIALS):
            slope = t * change
            slope += self.slope
            x = self.objective.minimise(slope, self.steps)
            rise = dot(change, x) - fixed - t * bend
            if abs(rise) <= FLAT_ENOUGH * first or not first > 0 or trial == MOST_TRIALS - 1:
                break
            if rise > 0:
                low, above = t, rise
            else:
                high, below = t, rise
            share = above / (above - below) if math.isfinite(below) else 0.0
            t = 2.5 * t if high == math.inf else low + (high - low) * min(max(share, 0.25), 0.75)
            self.setup.clock.tick()
        return t, slope, x
