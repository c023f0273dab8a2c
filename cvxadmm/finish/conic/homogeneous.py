"""The central path of a cone program's homogeneous conditions

    Mξ + gτ = Fᵀλ,   s = Fξ + hτ,   κ + ξᵀMξ/τ + gᵀξ + hᵀλ = 0,   λ = −μ∇barrier(s),   τκ = μ.

As μ falls, (ξ, s, λ)/τ nears a solution, or runs off along a proof that there is none. See Andersen
and Ye, "On a homogeneous algorithm for the monotone complementarity problem".
"""

import numpy as np

from cvxadmm.finish.cones.base import MULTIPLIER, Lengths, S
from cvxadmm.finish.conic.kkt import KKT, add
from cvxadmm.finish.conic.program import ConePoint
from cvxadmm.finish.interior_point import FARTHEST, CentralPath, Direction
from cvxadmm.support.arrays import Array, compiled, dot

# Newton's equations are solved to this share of the residuals that they remove, or to rounding.
# The second is for the predictor, which is never followed, and for τ's share, which is small.
INEXACTNESS, ROUGHLY, ROUNDING = 1e-2, 0.3, 1e-14
# A fall of μ counts as progress down to the first, and the steps end at the second.
TELLING_MU, LEAST_MU = 1e-10, 1e-25


@compiled
def _dual_side(
    unknowns: Array, tau: float, g: Array, curved: Array, pull: Array, bent: Array,
    residual: Array, slope: Array,
) -> tuple[float, float, float, float]:  # fmt: skip
    """Fill in Fᵀλ − Mξ − gτ and the gap's slope. Returns the largest entries of that residual and
    of Fᵀλ, and then ξᵀMξ/τ and gᵀξ.
    """
    worst = size = quadratic = linear = 0.0
    for j in range(g.size):
        residual[j], slope[j] = pull[j] - curved[j] - tau * g[j], g[j] + bent[j] / tau
        worst, size = max(worst, abs(residual[j])), max(size, abs(pull[j]))
        quadratic += unknowns[j] * bent[j]
        linear += unknowns[j] * g[j]
    return worst, size, 0.5 * quadratic / tau, linear


@compiled
def _primal_side(
    pair: Array, tau: float, h: Array, rows: Array, centre: Array, residual: Array
) -> tuple[float, float, float, float]:
    """Fill in Fξ + hτ − s and the scaled pair. Returns the largest entries of that residual and of
    s, and then hᵀλ and sᵀλ.
    """
    worst = size = linear = overlap = 0.0
    for i in range(h.size):
        residual[i], pair[2, i], pair[3, i] = (
            rows[i] + tau * h[i] - pair[S, i],
            centre[i],
            centre[i],
        )
        worst, size = max(worst, abs(residual[i])), max(size, abs(pair[S, i]))
        linear += h[i] * pair[MULTIPLIER, i]
        overlap += centre[i] * centre[i]
    return worst, size, linear, overlap


@compiled
def _gap_change(slope: Array, h: Array, d: Array) -> float:
    total, multiplier = 0.0, d[slope.size + MULTIPLIER * h.size :]
    for j in range(slope.size):
        total += slope[j] * d[j]
    for i in range(h.size):
        total += h[i] * multiplier[i]
    return total


class HomogeneousPath(CentralPath):
    """It starts at μ = 1: by default at the cones' identity. A state ends with τ and κ."""

    # Each step costs a factorisation, and after a stall ADMM may still gain digits.
    most_steps, patience = 100, 8
    # Any nearer to a curved boundary, the next steps are short.
    shares = 0.9, 0.99

    def __init__(self, kkt: KKT, start: ConePoint | None = None) -> None:
        self.kkt, self.cones, identity = kkt, kkt.cones, kkt.cones.identity
        self.repeats = kkt.repeats
        cold = np.zeros(kkt.size), identity, identity
        unknowns, s, multiplier = cold if start is None else kkt.enter(start)
        self.state = np.concatenate([unknowns, s, multiplier, s, multiplier, (1.0, 1.0)])
        self.residual, self.gap_slope = np.empty(kkt.size + s.size), np.empty(kkt.size)
        self.cones.rescale(s, multiplier)
        self.degree = dot(identity, identity) + 1
        self._measure()

    def _measure(self) -> None:
        kkt, unknowns, pair = self.kkt, self.state[: self.kkt.size], self.kkt.pair(self.state)
        tau, kappa = self.tau, self.kappa = self.state[-2:].tolist()
        curved, pull, rows, bent = kkt.products(unknowns, pair[MULTIPLIER])
        self.dual_residual, dual_size, quadratic, linear = _dual_side(
            unknowns, tau, kkt.g, curved, pull, bent, self.residual, self.gap_slope
        )
        self.primal_residual, primal_size, bound, overlap = _primal_side(
            pair, tau, kkt.h, rows, self.cones.centre, self.residual[kkt.size :]
        )
        self.gap = kappa + quadratic + linear + bound
        self.mu = (overlap + tau * kappa) / self.degree
        self.error = max(
            self.dual_residual / max(tau, dual_size),
            self.primal_residual / max(tau, primal_size),
            overlap / tau / max(tau, abs(quadratic), abs(linear), abs(bound)),
        )
        #: The same for the iterate as a proof that there is no solution.
        self.ray_error = max(tau, self.dual_residual, self.primal_residual) / kappa

    @property
    def measures(self) -> tuple[float, ...]:
        can_go_on = self.mu > LEAST_MU and np.isfinite(self.gap)
        return (self.error, self.ray_error, max(self.mu, TELLING_MU)) if can_go_on else ()

    def _solve(self, share: float, target: Array, laxity: float) -> tuple[Array, float]:
        """The change at a fixed τ that removes this share of the residuals, and the gap's."""
        dual = max(laxity * self.dual_residual, ROUNDING * self.tau)
        primal = max(laxity * self.primal_residual, ROUNDING * self.tau)
        d = self.kkt.solve(
            self.residual if share == 1 else share * self.residual, target, dual, primal
        )
        return d, _gap_change(self.gap_slope, self.kkt.h, d)

    def factor(self) -> None:
        self.kkt.factor(self.state, self.tau)
        # The change for τ → 2τ is found as a change to the iterate itself, which is small.
        self.growth, change = self._solve(1.0, -2 * self.cones.centre, ROUGHLY)
        self.growth += self.state
        self.growth_rate = change + self.gap - 2 * self.kappa

    def direction(
        self, target: Array, centring: float = 0.0, predictor: Direction | None = None
    ) -> Direction:
        """The residuals fall as μ does, so s and λ take one step."""
        tau, kappa, product = self.tau, self.kappa, centring * self.mu - self.tau * self.kappa
        if predictor is not None:
            product -= float(predictor.state[-2] * predictor.state[-1])
        d, change = self._solve(1 - centring, target, INEXACTNESS if predictor else ROUGHLY)
        if not abs(self.growth_rate) > 0:
            raise np.linalg.LinAlgError("The change of τ is not determined.")
        grown = -((1 - centring) * self.gap + product / tau + change) / self.growth_rate
        add(d, grown, self.growth)
        d[-1] = d_kappa = product / tau - grown * kappa
        pair, limit = self.kkt.pair(d), 1 / max(-grown, -d_kappa / kappa, 1 / FARTHEST)
        longest = min(self.cones.longest(pair, (limit, limit)))
        return Direction(d, pair, (longest, longest))

    def share_left(self, predictor: Direction, lengths: Lengths) -> float:
        return 1 - lengths[0]

    def move(self, direction: Direction, lengths: Lengths) -> None:
        self.state = self.state.copy()  # the finish keeps earlier ones
        add(self.state, lengths[0], direction.state)
        self.cones.follow(self.kkt.pair(self.state))
        self._measure()

    def point(self, state: Array) -> ConePoint:
        """The program's point that a state stands for."""
        kkt, tau, pair = self.kkt, state[-2], self.kkt.pair(state)
        return kkt.restore(state[: kkt.size] / tau, pair[S] / tau, pair[MULTIPLIER] / tau)
