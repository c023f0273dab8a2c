"""The route of sgs-admm on the multipliers alone, for a separable objective under few rows.

    x(y) = argmin objective(x) + ⟨y, Ax⟩ + ½‖x − x̄‖²_w, entry by entry
    y ← y + t(A diag(−∂x/∂slope) Aᵀ + damping)⁻¹(Ax(y) − b)

This is Newton's method on the dual, whose Hessian has only the columns that are off their kinks and
bounds. A least-squares residual is a row with a multiplier of its own. Only entries that do not
curve have a weight w; then x̄ follows x as w falls, which is the proximal point method (Li, Sun and
Toh, "An asymptotically superlinearly convergent semismooth Newton augmented Lagrangian method for
linear programming"). If most entries are such, the steps soon use only the columns nearest to
moving, and the others are priced now and then.
"""

import math

import numpy as np

from cvxadmm.context.plan import Plan
from cvxadmm.context.setup import Setup
from cvxadmm.linsolve.system import CALL, fits, product_cost
from cvxadmm.model import Point
from cvxadmm.operators import Dense
from cvxadmm.routes.dual import Dual
from cvxadmm.routes.paced import Paced, Successor
from cvxadmm.routes.restriction import Restriction
from cvxadmm.routes.separable import is_separable
from cvxadmm.support.arrays import largest

# The columns for each row that make the rows few: if most entries curve, and if not.
FEW_CURVED, FEW_FLAT = 5, 20
# Each new centre divides the proximal weights by this, down to this share of the first.
EASING, LEAST_EASE = 5.0, 1e-6
# Among curved entries they fall only if a centre leaves this share of the last one's drift.
SLOW = 0.3
# The centre moves once the rows' residual is below this; among curved entries, below this share of
# what the last move caused.
CENTRING, CURVED_CENTRING = 0.3, 0.1
# A working set has this many columns for each row. It is used if that is at most this share.
COLUMNS, LARGEST_SHARE = 3, 0.3
# It has room for this many times the columns that are moving.
ROOM = 1.25
# Held columns are priced at intervals of this many steps, and at the end.
PRICE_EVERY = 12
# It hands over after this many steps without halving its residual, if most entries curve and if
# not, or after this many in all.
PATIENCE_CURVED, PATIENCE_FLAT, MOST_STEPS = 25, 60, 400
# A point this many units from zero is heading along a certificate, which ADMM is left to find.
RUNAWAY = 1e5
UNPROVED = "its steps are inexact; it hands over if it stalls"


def has_few_rows(setup: Setup) -> bool:
    """Is the objective separable, with so few rows that Newton's method on them is cheap?"""
    model = setup.model
    rows, pieces = model.b.size + model.d.size, [*model.A.pieces, *model.C.pieces]
    if not 0 < FEW_CURVED * rows <= model.size or not is_separable(model):
        return False
    if pieces and not (all(isinstance(p.operator, Dense) for p in pieces) and fits(3 * rows**2)):
        return False
    smooth = sum(t.index.size for t in model.terms if not t.function.polyhedral)
    if pieces:  # each step forms a Gram matrix, which is cheap only if most columns come to rest
        cornered = sum(t.index.size for t in model.terms) - smooth
        return 2 * min(model.P.data.size, cornered) > model.size
    return 2 * (model.P.data.size + smooth) > model.size or FEW_FLAT * rows <= model.size


class DualNewton(Paced):
    stride = MOST_STEPS

    def __init__(self, setup: Setup, successor: Successor) -> None:
        super().__init__(setup, successor)
        model, start = setup.model, setup.first_point()
        self.whole = self.dual = Dual(setup)
        self.restriction: Restriction | None = None
        self.work = 10 * product_cost(self.whole.M) + 30 * model.size + 100 * CALL
        y = np.zeros(self.whole.target.size)
        if start.u is not None:
            y = np.concatenate([start.y, model.C.matvec(start.x) - model.d])
        self.ease, self.count, self.priced_at, self.halved = 1.0, 0, 0, (0, math.inf)
        with np.errstate(all="ignore"):
            self.whole.place(y, start.x, self.ease)
        self.centring, self.last_drift = CENTRING, math.inf
        self.patience = PATIENCE_FLAT if self.whole.is_mostly_flat else PATIENCE_CURVED
        self.plan = self._describe()

    def step(self) -> None:
        """A Newton step on the dual. Once the rows nearly hold, x̄ ← x and w falls."""
        try:
            self.dual.ascend()
        except np.linalg.LinAlgError:
            self.failure = "its Hessian was singular"
        self.count, drift = self.count + 1, self.dual.drift
        is_centred = self.dual.miss <= self.centring and drift > self.goal
        is_done = max(self.dual.miss, drift) <= self.goal
        if is_done or (is_centred if self.ease == 1 else self.count % PRICE_EVERY == 0):
            self._price()
            drift = self.dual.drift
        self._watch(drift, is_centred)
        if is_centred:
            self._move_centre(drift)

    def _move_centre(self, drift: float) -> None:
        dual, is_flat = self.dual, self.whole.is_mostly_flat
        if is_flat or drift > SLOW * self.last_drift:
            self.ease = max(self.ease / EASING, LEAST_EASE)
        dual.fit_weights()
        dual.place(dual.y, dual.x, self.ease)
        self.last_drift = drift
        if not is_flat:
            self.centring = max(CURVED_CENTRING * min(dual.miss, 1.0), self.goal)

    def _update_whole(self) -> None:
        if self.restriction is not None:
            centre = self.restriction.restore(Point(self.dual.centre, self.dual.y)).x
            self.whole.place(self.dual.y, centre, self.ease)

    def _price(self) -> None:
        """Go on with the columns that are nearest to moving, unless the set has them already."""
        whole, old, self.priced_at = self.whole, self.restriction, self.count
        size = COLUMNS * whole.y.size
        if whole.leverage is None or not whole.is_mostly_flat:
            return
        self._update_whole()
        moved = whole.x != whole.centre
        if old is not None and not (moved & old.held).any():
            return
        gaps = whole.objective.derivative(whole.slope, whole.steps, whole.x)[1] * whole.leverage
        gaps[moved] = 0.0
        size = max(size, int(ROOM * np.count_nonzero(gaps == 0)))
        self.restriction, self.dual, damping = None, whole, self.dual.damping
        if size <= LARGEST_SHARE * gaps.size:
            held = gaps > np.partition(gaps, size)[size]
            self.restriction = Restriction(self.setup, held, whole.x)
            self.dual = Dual(self.restriction.in_whole_units(), whole.row_units)
            self.dual.system.factorise_if_cheap()
            self.dual.place(whole.y, whole.centre[~held], self.ease)
            self.plan.remarks[1:] = [f"{held.sum()} of {held.size} entries held at rest"]
        self.dual.damping = damping

    def _watch(self, drift: float, is_centred: bool) -> None:
        """Progress is a halving of the residual, or of the drift from one centre to another."""
        self.residual = max(self.dual.miss, drift)
        if (level := drift if is_centred else self.residual) < 0.5 * self.halved[1]:
            self.halved = self.count, level
        # A column that has just entered may lie far out, so x counts only once the rows hold.
        units, y = self.dual.setup.scaling, self.dual.y[: self.setup.model.b.size]
        size = largest(self.dual.x / units.entry) if is_centred else 0.0
        if not size + largest(y * units.row / units.row_worth) < RUNAWAY:
            self.failure = "its iterates were growing"
        elif self.count >= min(self.halved[0] + self.patience, MOST_STEPS):
            self.failure = "it had stalled"

    def point(self) -> Point:
        if self.failure:
            return self.setup.first_point()
        if self.priced_at < self.count:
            self._update_whole()
        whole = self.whole
        u = whole.objective.subgradient(whole.slope, whole.steps, whole.x)
        return Point(whole.x, whole.y[: self.setup.model.b.size], u)

    def _describe(self) -> Plan:
        terms = self.setup.model.terms
        blocks = [(f"{self.whole.y.size} multipliers", "damped Newton steps")]
        blocks += [(t._description, "minimised entry by entry") for t in terms]
        proximal = "on the entries that do not curve" if self.whole.is_proximal else "not needed"
        route, remarks = "Newton method on the multipliers", [f"proximal term {proximal}"]
        return Plan("sgs-admm", route, blocks, False, UNPROVED, remarks, equilibrated=True)
