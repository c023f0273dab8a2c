"""The sweep-in-place route of sgs-admm: scalar blocks, each with its nonsmooth term inside.

    x_j = argmin of the augmented Lagrangian, for j = 1, …, n, …, 1
    z = prox of the rows' terms at Kx + c + y/ρ            y ← y + τρ(Kx + c − z)

Nothing is factorised. The theorem covers it only if the variables have no terms or the rows none.
"""

from typing import Protocol

import numpy as np

from cvxadmm.context.plan import Plan
from cvxadmm.context.setup import Setup
from cvxadmm.forms.graph import Graph
from cvxadmm.forms.terms import table_of
from cvxadmm.methods.base import GOLDEN_RATIO, Algorithm, Effort, Progress
from cvxadmm.model import Point
from cvxadmm.prox.base import Term, terms_on
from cvxadmm.prox.piecewise import RIGHT, Piecewise
from cvxadmm.scaling.penalties import LOOSE, MOST_CHANGES
from cvxadmm.support.arrays import Array, Indices, Mask, as_slice, compiled
from cvxadmm.support.sharing import blank, shared
from cvxadmm.updates.scalar_sweep import ScalarSweep, compact


class Handover(Protocol):
    """Gives the route that is to take over from a sweep, if any."""

    @property
    def has_doubts(self) -> bool: ...

    def __call__(
        self, sweep: Algorithm, iteration: int, progress: Progress
    ) -> Algorithm | None: ...


# With this many entries and rows, a sweep saves memory at some cost in time.
HUGE = 1_000_000
# Its checks cost as much as five steps, so from this iteration on they are this far apart.
SETTLED, HUGE_STRIDE = 40, 20
# The default τ. A longer step is faster, until it makes the sweep overshoot.
STEP = 1.3
# The first ρ. A higher one favours the rows' residuals over the entries'.
FIRST_PENALTY = 3.0
# A row that only fixes one entry couples nothing, so this much more penalty on it slows nothing.
FIXING = 1e4
# A lagging row's penalty is raised by at most this power of ten.
MOST_BOOST = 6
# Full sweeps cost more, but only they can free an entry that rests on a bound or a kink.
FULL_SWEEP_EVERY = 5
# Residuals further apart than this factor are rebalanced; a smaller one would retune on noise.
IMBALANCE = 5.0
# Coordinate descent has slowed when a check leaves this share of the error.
SLOW = 0.4
# Least-squares rows get a multiplier only if they are more than this share of all rows.
LEAST_FITTED = 0.1
SOFTENED = "the residuals have a multiplier and join each update; it hands over if it stalls"
UNPROVED = "nonsmooth blocks in the sweep; it hands over if it stalls"


def can_sweep_in_place(graph: Graph) -> bool:
    """Only an elementwise term fits inside a scalar update."""
    return all(isinstance(t.function, Piecewise) or t.index.min() >= graph.n for t in graph.terms)


@compiled
def _target(z: Array, y: Array, penalty: Array, curvature: Array, linear: Array, c: Array) -> Array:
    """The t for which the rows' part of L is ½‖Kx − t‖², weighted by curvature + penalty."""
    target = np.empty(z.size)
    for i in range(z.size):
        target[i] = (penalty[i] * z[i] - y[i] - linear[i]) / (curvature[i] + penalty[i]) - c[i]
    return target


@compiled
def _shift(image: Array, c: Array, y: Array, penalty: Array, w: Array) -> None:
    """w = Kx + c + y/ρ."""
    for i in range(w.size):
        w[i] = image[i] + c[i] + (y[i] / penalty[i] if penalty[i] > 0.0 else 0.0)


@compiled
def _ascend(
    image: Array, c: Array, z: Array, penalty: Array, tau: float, fixing: Mask, y: Array
) -> None:
    """y ← y + τρ(Kx + c − z), with τ = 1 on the rows that fix an entry."""
    for i in range(y.size):
        y[i] += (1.0 if fixing[i] else tau) * penalty[i] * (image[i] + c[i] - z[i])


class SweepInPlace(Algorithm):
    graph: Graph
    block_updates = 0
    stride = 10
    max_iter = 100_000

    def __init__(self, setup: Setup, graph: Graph, start: Point | None, handover: Handover) -> None:
        super().__init__(setup)
        self.graph, self.handover, n = graph, handover, graph.n
        self.sweep = ScalarSweep(graph.P, graph.K, 1e-6 * graph.unit_penalty[:n])
        self.work = self.sweep.cost
        place = np.arange(n + graph.m)
        self.table = compact(table_of(terms_on(graph.terms, place < n, place), n))
        terms = terms_on(graph.terms, place >= n, place - n)
        self.row_terms = [Term(term.function, shared(term.index)) for term in terms]
        self.equalities = as_slice(np.flatnonzero(graph.is_equality[n:]))
        self.fixing = graph.is_equality[n:] & (graph.K.row_counts() <= 1)
        if graph.n + graph.m >= HUGE:
            graph.shed()
        self.split = (graph.has_term | graph.is_equality)[n:]
        self.tau = setup.options.step or STEP
        v, u = graph.enter(start) if start else np.zeros((2, n + graph.m))
        self.x, self.scaled_u = v[:n].copy(), np.zeros(n)
        self.z, self.y, self.w = v[n:].copy(), u[n:].copy(), np.empty(graph.m)
        self.image = self.sweep.image(self.x)
        self.rho = setup.options.rho or FIRST_PENALTY
        #: The power of ten by which each row's penalty is raised.
        self.boost = np.zeros(graph.m, np.int8)
        self.fitted = ~self.split & (graph.curvature[n:] > 0)
        self.softness, self.fit_slope, self.error = 0.0, blank(graph.m), np.inf
        self.penalty = np.empty(graph.m)
        self._use_penalty()
        self.moving = self.sweep.everything
        self.count = self.changes = 0
        self.residual_before: Array | float = np.inf
        self.plan = self._describe()

    def step(self) -> None:
        """x = a symmetric sweep on L;  z = prox(Kx + c + y/ρ);  y ← y + τρ(Kx + c − z)."""
        self._sweep_entries()
        _shift(self.image, self.graph.c, self.y, self.penalty, self.w)
        self._prox_rows()
        _ascend(self.image, self.graph.c, self.z, self.penalty, self.tau, self.fixing, self.y)

    def _sweep_entries(self) -> None:
        """Update x, and its image Kx."""
        graph, n = self.graph, self.graph.n
        y = self.y + self.softness * self.fit_slope if self.softness else self.y
        target = _target(self.z, y, self.penalty, graph.curvature[n:], graph.linear[n:], graph.c)
        order, linear = self._choose_blocks(), graph.linear[:n]
        self.block_updates += max(2 * order.size - 1, 0)
        self.x_before = self.x.copy() if self.softness and self.count % self.stride == 0 else self.x
        self.image = self.sweep.run(
            order, self.table, linear, target, self.x, self.scaled_u, self.image
        )
        if self.softness:
            slope = self.fitted * self.weights * (self.image - target) / (1 + self.softness)
            self.slope_change, self.fit_slope = slope - self.fit_slope, slope

    def _prox_rows(self) -> None:
        w, z = self.w, self.z
        z[:] = w
        z[self.equalities] = 0.0
        for term in self.row_terms:
            z[term.entries] = term.function.prox(w[term.entries], 1 / self.penalty[term.entries])

    @property
    def weights(self) -> Array:
        return self.graph.curvature[self.graph.n :] + self.penalty

    @property
    def is_frugal(self) -> bool:
        return self.graph.n + self.graph.m >= HUGE and not self.handover.has_doubts

    def _describe(self) -> Plan:
        graph = self.graph
        blocks = [(f"{graph.n} scalar blocks", "closed form, forward then back")]
        if graph.has_term[graph.n :].any():
            blocks.append(("terms on rows", "prox"))
        if not self.split.any():
            proved, why = True, "with no constraint this is cyclic coordinate descent"
        elif not graph.has_term[: graph.n].any():
            proved, why = self.tau < GOLDEN_RATIO, "a sweep of quadratic blocks, for step < 1.618"
        else:
            proved, why = False, UNPROVED
        remarks = ["adaptive penalty for each row"]
        plan = Plan("sgs-admm", "sweep in place", blocks, proved, why, remarks, equilibrated=True)
        plan.block_count += graph.n - 1
        return plan

    def effort(self, steps: int) -> Effort:
        done, self.block_updates = self.block_updates, 0
        return Effort(0, done + steps * (self.plan.block_count - self.graph.n))

    def _use_penalty(self) -> None:
        graph, n = self.graph, self.graph.n
        np.multiply(self.rho, graph.unit_penalty[n:], out=self.penalty)
        self.penalty[self.boost > 0] *= 10.0 ** self.boost[self.boost > 0]
        self.penalty[~self.split] *= LOOSE
        self.penalty[self.fixing] *= FIXING
        weights = self.weights
        weights[self.fitted] /= 1 + self.softness
        self.sweep.weigh(graph.curvature[:n], weights)

    def _choose_blocks(self) -> Indices:
        """Every block now and then; in between, skip those that rest on a bound or a kink."""
        self.count += 1
        phase = self.count % FULL_SWEEP_EVERY
        if phase == 0 or self.count <= 2:
            return self.sweep.everything
        if phase == 1 or self.count == 3:
            resting = np.zeros(self.x.size, bool)
            for corner in self.table.T[: RIGHT + 1]:
                resting |= self.x == corner
            self.moving = shared(np.flatnonzero(~(resting & (self.scaled_u != 0))))
        return self.moving

    def close(self) -> None:
        if self.is_frugal:
            for name, value in list(vars(self).items()):
                if isinstance(value, np.ndarray | ScalarSweep):
                    delattr(self, name)

    def point(self) -> Point:
        u = np.concatenate([self.scaled_u / self.sweep.steps, self.penalty * (self.w - self.z)])
        return self.graph.restore(np.concatenate([self.x, self.z]), u)

    def adapt(self, iteration: int, progress: Progress) -> Algorithm | None:
        if successor := self.handover(self, iteration, progress):
            return successor
        if self.is_frugal and iteration >= SETTLED:
            self.stride = HUGE_STRIDE
        self.image = self.sweep.image(self.x)  # rounding drifts in the running product
        if self.changes < MOST_CHANGES and self._retune(progress) | self._soften(progress):
            self.changes += 1
            self.scaled_u /= self.sweep.steps
            self._use_penalty()
            self.scaled_u *= self.sweep.steps
        return None

    def _soften(self, progress: Progress) -> bool:
        """Give least-squares rows a multiplier, once coordinate descent on them has slowed.

        A row of curvature p then has the penalty p/softness, with its slack minimised exactly.
        """
        if self.fitted.sum() <= LEAST_FITTED * self.fitted.size:
            return False
        before, self.error = self.error, progress.error
        if not self.softness:
            if self.error < SLOW * before:
                return False
            graph, n = self.graph, self.graph.n
            self.fit_slope = self.fitted * (graph.curvature[n:] * self.z + graph.linear[n:])
            self.softness, self.plan.guaranteed, self.plan.guarantee = 3.0, False, SOFTENED
            return True
        primal = self.softness * np.sum(self.slope_change**2 / self.weights)
        dual = np.sum((self.x - self.x_before) ** 2 / self.sweep.steps)
        ratio = 0.5 * (dual + 1e-300) / (primal + 1e-300)
        if 1 / IMBALANCE < ratio < IMBALANCE:
            return False
        self.softness *= np.clip(ratio**0.25, 1 / 3, 3)
        return True

    def _retune(self, progress: Progress) -> bool:
        """Balance the rows' residuals against the entries', and raise lagging rows' penalties."""
        if not self.split.any():
            return False
        residual, before = (self.image + self.graph.c - self.z) * self.split, self.residual_before
        self.residual_before = residual
        primal, dual = max(progress.primal_error, 3 * progress.settling_error), progress.dual_error
        ratio = 3 * (primal + 1e-3) / (dual + 1e-3)
        factor = np.clip(ratio**0.25, 1 / 2, 2) if abs(np.log(ratio)) > np.log(IMBALANCE) else 1.0
        # A residual that stands still means that its multiplier has far to go, in small steps.
        stuck = np.abs(residual - before) < 0.1 * np.abs(residual)
        stuck &= np.abs(residual) > 0.1 * np.abs(residual).max()
        stuck &= progress.primal_error > 1
        boost = np.where(stuck, self.boost + 1, self.boost - 1).clip(0, MOST_BOOST)
        changed = factor != 1 or bool((boost != self.boost).any())
        self.rho, self.boost = self.rho * factor, boost
        return changed
