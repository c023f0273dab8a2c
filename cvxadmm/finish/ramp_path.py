"""The central path of a piecewise linear-quadratic problem, whose matrices keep their structure.

Each finite limit on a ramp's multiplier u is a *side*, with a gap s = ±(u − limit) and a slack λ.
The cone is the orthant, and the path is

    gradient = 0,    offset − softness·u + Σ ±λ = 0,    sλ = μ.

The proximal terms are centred on the current point, so they change Newton's matrix and not its
right-hand side (Pougkakiotis and Gondzio, "An interior point-proximal method of multipliers for
convex quadratic programming").
"""

import numpy as np

from cvxadmm.finish.cones.base import MULTIPLIER, Lengths, S
from cvxadmm.finish.cones.nonnegative import Orthant
from cvxadmm.finish.equations import Equations
from cvxadmm.finish.interior_point import FARTHEST, CentralPath, Direction
from cvxadmm.support.arrays import Array, dot, largest

# The proximal weight follows μ down through this range, relative to the sizes of v and u.
LEAST_PROXIMAL, MOST_PROXIMAL = 1e-16, 1e-8
# Newton's equations are solved to this share of the residuals that they remove; the second is for
# the predictor, which is never followed.
INEXACTNESS, ROUGHLY = 1e-3, 1e-1
# A bound this many times further off than the rest stands for infinity, and sets no scale.
FAR = 1e6
# Iterates of this size have run off for good.
ENDLESS = 1e30


class RampPath(CentralPath):
    """It has a well-centred start of its own: a point near a face is a poor one."""

    # Less would lose the LPs that crawl and then converge.
    most_steps, patience = 200, 30
    shares = 0.95, 0.999
    cones: Orthant

    def __init__(self, equations: Equations, repeats: int = 0) -> None:
        self.equations, self.problem, self.repeats = equations, equations.problem, repeats
        ramps = self.ramps = self.problem.ramps
        lows, highs = np.flatnonzero(ramps.low > -np.inf), np.flatnonzero(ramps.high < np.inf)
        self.side = np.concatenate([lows, highs])
        self.sign = np.repeat([1.0, -1.0], [lows.size, highs.size])
        self.limit = np.concatenate([ramps.low[lows], ramps.high[highs]])
        self.cones = Orthant(self.side.size, 1)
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
        # A distant bound gets a small multiplier, so that no product sλ dwarfs the rest.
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
        self.cones.rescale(self.gap, self.slack)
        total = dot(self.gap, self.slack)
        self.mu = total / max(self.side.size, 1)
        self.v_size, self.u_size = max(1.0, largest(v)), max(1.0, largest(u))
        self.primal_residual = largest(self.residual / (1 + np.abs(offsets)))
        self.dual_residual = largest(self.gradient)
        self.value = self.problem.smooth_value(v) + dot(u, offsets - self.residual)
        errors = self.primal_residual / self.v_size, self.dual_residual / self.u_size
        self.error = max(total / max(1.0, abs(self.value)), *errors)

    @property
    def measures(self) -> tuple[float, ...]:
        is_lost = not max(self.v_size, self.u_size) < ENDLESS
        return () if is_lost else (self.primal_residual, self.dual_residual, self.mu)

    def factor(self) -> None:
        p, ramps = self.problem, self.ramps
        balance, relative_mu = self.u_size / self.v_size, self.mu / (self.u_size * self.v_size)
        proximal = min(max(1e-6 * relative_mu, LEAST_PROXIMAL), MOST_PROXIMAL)
        self.ratios = self.slack / self.gap
        self.weights = 1 / (ramps.softness + proximal / balance + self._by_ramp(self.ratios))
        diagonal = p.curvature + ramps.total(self.weights)
        diagonal[: p.n] += proximal * balance
        self.equations.factor(diagonal)

    def direction(
        self, target: Array, centring: float = 0.0, predictor: Direction | None = None
    ) -> Direction:
        """It removes both residuals in full. The state is x and u, and the pair only s and λ."""
        ramps, wanted = self.ramps, self.cones.scale(target)
        offset = self.residual + self._by_ramp(self.sign * wanted)
        share = ROUGHLY if predictor is None else INEXACTNESS
        dv = self.equations.solve(
            self.gradient,
            ramps.total(self.weights * offset),
            max(share * max(self.dual_residual, self.mu / self.v_size), 1e-15 * self.u_size),
            max(share * max(self.primal_residual, self.mu / self.u_size), 1e-15 * self.v_size),
        )
        du, pair = self.weights * (dv[ramps.entry] + offset), np.empty((2, self.side.size))
        np.multiply(self.sign, du[self.side], out=pair[S])
        np.subtract(wanted, self.ratios * pair[S], out=pair[MULTIPLIER])
        longest = self.cones.longest(pair, (FARTHEST, FARTHEST))
        return Direction(np.concatenate([dv[: self.problem.n], du]), pair, longest)

    def share_left(self, predictor: Direction, lengths: Lengths) -> float:
        gap = self.gap + lengths[0] * predictor.pair[S]
        total = dot(gap, self.slack + lengths[1] * predictor.pair[MULTIPLIER])
        return min(1.0, total / (self.mu * gap.size)) if self.mu > 0 else 0.0

    def move(self, direction: Direction, lengths: Lengths) -> None:
        """u goes with the gaps, and x with the slacks."""
        (state, pair, _), (dual, primal), n = direction, lengths, self.problem.n
        self.v = self.problem.lift(self.v[:n] + primal * state[:n])
        self.slack = self.slack + primal * pair[MULTIPLIER]
        self.u, self.gap = self.u + dual * state[n:], self.gap + dual * pair[S]
        self._measure()

    def face(self) -> Array:
        """The multipliers, each put on a limit that it is nearer to than its slack is to zero."""
        u, resting = self.u.copy(), self.gap < self.slack
        u[self.side[resting]] = self.limit[resting]
        return u
