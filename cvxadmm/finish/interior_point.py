"""A primal-dual interior-point method for piecewise linear-quadratic problems.

Each finite limit on a ramp's multiplier u is a *side*, with a gap g = ±(u − limit) > 0 and a
slack z > 0. The central path is

    gradient = 0,    offset − softness·u + Σ ±z = 0,    g z = μ.

The proximal terms are centred on the current point, so they change Newton's matrix and not its
right-hand side (Pougkakiotis and Gondzio, "An interior point-proximal method of multipliers for
convex quadratic programming"). The step is Mehrotra's, with Gondzio's centrality correctors.
"""

from typing import NamedTuple

import numpy as np

from cvxadmm.finish.equations import Equations
from cvxadmm.support.arrays import Array, dot, largest

INTERIOR_POINT = "interior-point method"
# The proximal weight follows μ down through this range, relative to the sizes of v and u.
LEAST_PROXIMAL, MOST_PROXIMAL = 1e-16, 1e-8
# Newton's equations are solved to this share of the residuals that they remove.
INEXACTNESS = 1e-3
# A bound this many times further off than the rest stands for infinity, and sets no scale.
FAR = 1e6


class NewtonDirection(NamedTuple):
    v: Array
    u: Array
    gap: Array
    slack: Array
    #: The longest steps that keep the slacks and the gaps positive.
    primal: float
    dual: float

    @property
    def reach(self) -> float:
        return min(self.primal, 1.0) * min(self.dual, 1.0)


def _longest(values: Array, change: Array) -> float:
    return 1 / max(-float((change / values).min(initial=0.0)), 1e-10)


class InteriorPoint:
    """The iterate, from a well-centred start of its own: a point near a face is a poor one."""

    def __init__(self, equations: Equations, correctors: int = 0) -> None:
        self.equations, self.problem, self.correctors = equations, equations.problem, correctors
        ramps = self.ramps = self.problem.ramps
        lows, highs = np.flatnonzero(ramps.low > -np.inf), np.flatnonzero(ramps.high < np.inf)
        self.side = np.concatenate([lows, highs])
        self.sign = np.repeat([1.0, -1.0], [lows.size, highs.size])
        self.limit = np.concatenate([ramps.low[lows], ramps.high[highs]])
        self.steps = 0
        self._start()
        self._measure()

    def _by_ramp(self, values: Array) -> Array:
        return np.bincount(self.side, values, self.ramps.entry.size).astype(float, copy=False)

    def _start(self) -> None:
        """Mehrotra's start: least-squares estimates of v and of u, moved well inside."""
        p, ramps, n = self.problem, self.ramps, self.problem.n
        v, none = p.lift(np.zeros(n)), np.zeros(ramps.entry.size)
        t = ramps.offsets(v)
        equal = np.isinf(ramps.low) & np.isinf(ramps.high)
        weights = np.where(equal, 1 / (ramps.softness + 1e-6), 1.0)
        pushed = np.where(t > 0, ramps.high, ramps.low) != 0
        self.equations.factor(p.curvature + ramps.total(weights) + 1e-6)
        move = self.equations.solve(np.zeros(n), ramps.total(weights * t * pushed), 1e-2, 1e-2)
        self.v = p.lift(move[:n])
        move = self.equations.solve(p.gradient(self.v, none), np.zeros(v.size), 1e-2, 1e-2)
        u = weights * move[ramps.entry]

        slack = -self.sign * ramps.offsets(self.v)[self.side]
        gap = self.sign * (u[self.side] - self.limit)
        walls = np.isinf(ramps.high - ramps.low)[self.side]
        primal = max(1.0, -1.5 * slack[walls].min(initial=0.0))
        dual = max(1.0, -1.5 * gap.min(initial=0.0))
        if walls.any():
            primal += 0.5 * float(np.clip(slack[walls], 0.0, FAR * primal).mean())
        self.slack = np.maximum(slack, 0.0) + primal
        # A distant bound gets a small multiplier, so that no product g z dwarfs the rest.
        gap = (np.maximum(gap, 0.0) + dual) * np.minimum(1.0, 100 * primal / self.slack)
        margin = np.minimum(dual, 0.5 * (ramps.high - ramps.low))
        u = np.clip(u, ramps.low + margin, ramps.high - margin)
        u[self.side[walls]] = (self.limit + self.sign * gap)[walls]
        self.u = u
        self.gap = np.where(walls, gap, self.sign * (u[self.side] - self.limit))

    def _measure(self) -> None:
        ramps, v, u = self.ramps, self.v, self.u
        self.gradient = self.problem.gradient(v, u)
        offsets = ramps.offsets(v)
        self.residual = offsets - ramps.softness * u + self._by_ramp(self.sign * self.slack)
        self.products = self.gap * self.slack
        total = float(self.products.sum())
        self.mu = total / max(self.side.size, 1)
        self.v_size, self.u_size = max(1.0, largest(v)), max(1.0, largest(u))
        self.primal_residual = largest(self.residual / (1 + np.abs(offsets)))
        self.dual_residual = largest(self.gradient)
        self.value = self.problem.smooth_value(v) + dot(u, offsets - self.residual)
        errors = self.primal_residual / self.v_size, self.dual_residual / self.u_size
        self.error = max(total / max(1.0, abs(self.value)), *errors)

    def _direction(self, change: Array, laxity: float = 1.0) -> NewtonDirection:
        """Newton's step that removes both residuals and changes the products g z by `change`."""
        ramps, wanted = self.ramps, change / self.gap
        offset = self.residual + self._by_ramp(self.sign * wanted)
        share = INEXACTNESS * laxity
        dv = self.equations.solve(
            self.gradient,
            ramps.total(self.weights * offset),
            max(share * max(self.dual_residual, self.mu / self.v_size), 1e-15 * self.u_size),
            max(share * max(self.primal_residual, self.mu / self.u_size), 1e-15 * self.v_size),
        )
        du = self.weights * (dv[ramps.entry] + offset)
        gap = self.sign * du[self.side]
        slack = wanted - self.ratios * gap
        return NewtonDirection(
            dv, du, gap, slack, _longest(self.slack, slack), _longest(self.gap, gap)
        )

    def _products_after(self, d: NewtonDirection, extra: float = 0.0) -> Array:
        primal, dual = min(1.0, d.primal + extra), min(1.0, d.dual + extra)
        return (self.gap + dual * d.gap) * (self.slack + primal * d.slack)

    def _factor(self) -> None:
        p, ramps = self.problem, self.ramps
        balance, relative_mu = self.u_size / self.v_size, self.mu / (self.u_size * self.v_size)
        proximal = min(max(1e-6 * relative_mu, LEAST_PROXIMAL), MOST_PROXIMAL)
        self.ratios = self.slack / self.gap
        self.weights = 1 / (ramps.softness + proximal / balance + self._by_ramp(self.ratios))
        diagonal = p.curvature + ramps.total(self.weights)
        diagonal[: p.n] += proximal * balance
        self.equations.factor(diagonal)

    def _corrected(self, predicted: NewtonDirection) -> NewtonDirection:
        """Aim at the central path, as far as the predictor got; then at the products that stray."""
        reached = float(self._products_after(predicted).sum()) / self.side.size
        centre = self.mu * min(1.0, reached / self.mu) ** 3
        trust = min(1.0, 10 * min(predicted.primal, predicted.dual))
        change = centre - self.products - trust * predicted.gap * predicted.slack
        best = self._direction(change)
        for _ in range(self.correctors):
            if min(best.primal, best.dual) > 0.8:
                break
            products = self._products_after(best, extra=0.25)
            pull = np.clip(products, 0.1 * centre, 10 * centre) - products
            change = change + np.maximum(pull, -10 * centre)
            trial = self._direction(change)
            if not trial.reach > 1.02 * best.reach:
                break
            best = trial
        return best

    def step(self) -> None:
        self._factor()
        if self.mu > 0:
            d = self._corrected(self._direction(-self.products, laxity=100.0))
        else:
            d = self._direction(-self.products)
        share = 0.995 if min(d.primal, d.dual) > 0.5 else 0.95
        primal, dual = min(1.0, share * d.primal), min(1.0, share * d.dual)
        n = self.problem.n
        self.v = self.problem.lift(self.v[:n] + primal * d.v[:n])
        self.slack = self.slack + primal * d.slack
        self.u, self.gap = self.u + dual * d.u, self.gap + dual * d.gap
        self.steps += 1
        self._measure()

    def face(self) -> Array:
        """The multipliers, each put on a limit that it is nearer to than its slack is to zero."""
        u, resting = self.u.copy(), self.gap < self.slack
        u[self.side[resting]] = self.limit[resting]
        return u
