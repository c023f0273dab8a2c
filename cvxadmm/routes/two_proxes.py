"""The route of sgs-admm for rows that share no entry, as when two terms act on one variable.

    z = prox at w of the terms that are not elementwise
    v = prox at 2z − w of the rows, the quadratics and the elementwise terms
    w ← w + (v − z)

This is Douglas-Rachford splitting. The merged route would give each term a copy and average them,
which takes about twice the steps.
"""

import numpy as np

from cvxadmm.context.plan import Event, Happening, Plan
from cvxadmm.context.setup import Setup
from cvxadmm.linsolve.costs import SMALL
from cvxadmm.methods.base import Algorithm, Progress
from cvxadmm.model import Point
from cvxadmm.prox.base import terms_on
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.routes.merged import PROVED, RELAXATION, DouglasRachford
from cvxadmm.routes.paced import Successor
from cvxadmm.scaling.penalties import Penalties
from cvxadmm.support.arrays import Array
from cvxadmm.updates.separate_rows import SeparateRows, has_separate_rows

# After this many steps the merged route takes over, since it has more cures for a hard problem.
PATIENCE = 200


def as_two_proxes(setup: Setup) -> SeparateRows | None:
    """None unless the rows take in most of the elementwise terms, and leave some other term."""
    model = setup.model
    sizes = [term.index.size for term in model.terms if isinstance(term.function, Piecewise)]
    if model.size <= SMALL or setup.options.step or not 0 < len(sizes) < len(model.terms):
        return None
    rows = SeparateRows(model) if has_separate_rows(model) else None
    return rows if rows and 2 * rows.coefficients.size > sum(sizes) else None


class TwoProxes(DouglasRachford):
    stride = 5
    max_iter = 100_000

    def __init__(
        self, setup: Setup, rows: SeparateRows, start: Point | None, successor: Successor
    ) -> None:
        super().__init__(setup)
        self.rows, self.successor, self.count = rows, successor, 0
        model, copied = setup.model, rows.copied
        self.terms = terms_on(model.terms, rows.is_copied, np.cumsum(rows.is_copied) - 1)
        unit = setup.scaling.entry_penalty[copied]
        none = np.zeros(unit.size, bool)
        self.penalties = Penalties(unit, self.terms, none, unit.size, setup.options.rho, np.inf)
        self.work = sum(t.function.cost(t.index.size) for t in model.terms) + 5 * model.size
        if setup.options.may_accelerate:
            self.acceleration = "anderson"
        self.relaxation = RELAXATION if self.acceleration else 1.0
        z, u = np.zeros((2, unit.size))
        if start is not None:
            z, u = start.x[copied], u if start.u is None else start.u[copied]
        self._place(z, u)
        self.penalties.mark(z, u)
        self.plan = self._describe()

    def step(self) -> None:
        self.before, self.z = self.w, self.w.copy()
        for term, steps in zip(self.terms, self.steps, strict=True):
            self.z[term.entries] = term.function.prox(self.w[term.entries], steps)
        v = self.rows.minimise(2 * self.z - self.w)
        self.w = self.w + self.relaxation * (v - self.z)
        self.count += 1

    def _place(self, z: Array, u: Array) -> None:
        """Go on from this point and subgradient, with the penalties as they now are."""
        self.penalty, self.rho = self.penalties.vector, self.penalties.overall
        self.steps = [1 / self.penalty[term.entries] for term in self.terms]
        self.rows.weigh(self.penalty)
        self.w = z + u / self.penalty

    def _subgradient(self) -> Array:
        return self.penalty * (self.before - self.z)

    def point(self) -> Point:
        return self.rows.point(self.z, self._subgradient())

    def adapt(self, iteration: int, progress: Progress) -> Algorithm | None:
        if self.count >= PATIENCE:
            successor = self.successor(progress.point)
            left = Event(Happening.HANDOVER, iteration, self.plan.route, "it was converging slowly")
            successor.plan.events.append(left)
            return successor
        if self.penalties.is_due(self.count):
            if self.penalties.update(self.z, u := self._subgradient(), self.count, price=1.0):
                self._place(self.z, u)
                return self
        return None

    def _describe(self) -> Plan:
        inner = " + ".join(t._description for t in self.rows.terms)
        blocks = [(f"quadratics, rows and {inner}", "closed form, row by row")]
        blocks += [(t._description, "prox, on a copy") for t in self.terms]
        remarks = ["adaptive penalties"]
        return Plan("sgs-admm", "two proxes", blocks, True, PROVED, remarks, equilibrated=True)
