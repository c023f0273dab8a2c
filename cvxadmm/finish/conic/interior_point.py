"""A primal-dual interior-point method, on the central path of the homogeneous conditions

    Mξ + gτ = Fᵀλ,   s = Fξ + hτ,   κ + ξᵀMξ/τ + gᵀξ + hᵀλ = 0,   λ = −μ∇barrier(s),   τκ = μ.

As μ falls, (ξ, s, λ)/τ nears a solution, or runs off along a proof that there is none. See Andersen
and Ye, "On a homogeneous algorithm for the monotone complementarity problem". The steps are
Mehrotra's predictor and corrector.
"""

from typing import NamedTuple

import numpy as np

from cvxadmm.finish.cones.base import MULTIPLIER, S
from cvxadmm.finish.conic.kkt import KKT
from cvxadmm.finish.conic.program import ConePoint
from cvxadmm.support.arrays import Array, dot, largest

# Newton's equations are solved to this share of the residuals that they remove, or to rounding.
INEXACTNESS, ROUNDING = 1e-2, 1e-14
# The boundary is looked for up to this step. Any further off allows a full step.
FARTHEST = 1.2


class Direction(NamedTuple):
    """A change of the state, τ and κ, and the step along it that reaches the boundary."""

    state: Array
    tau: float
    kappa: float
    longest: float


class ConicInteriorPoint:
    """The iterate, with its residuals. It starts at μ = 1: by default at the cones' identity."""

    def __init__(self, kkt: KKT, start: ConePoint | None = None) -> None:
        self.kkt, self.cones, identity = kkt, kkt.cones, kkt.cones.identity
        cold = np.zeros(kkt.size), identity, identity
        unknowns, s, multiplier = cold if start is None else kkt.enter(start)
        self.state = np.concatenate([unknowns, s, multiplier, s, multiplier])
        self.tau = self.kappa = 1.0
        self.cones.rescale(s, multiplier)
        self.degree = dot(identity, identity) + 1
        self._measure()

    def _measure(self) -> None:
        kkt, tau, centre = self.kkt, self.tau, self.cones.centre
        unknowns, pair = self.state[: kkt.size], kkt.pair(self.state)
        pair[2:] = centre
        curved, pull, rows = kkt.products(unknowns, pair[MULTIPLIER])
        imbalance, misfit = pull - curved - tau * kkt.g, rows + tau * kkt.h - pair[S]
        self.residual = np.concatenate([imbalance, misfit])
        self.dual_residual, self.primal_residual = largest(imbalance), largest(misfit)
        slope = kkt.curvature(unknowns) / tau
        costs = 0.5 * dot(unknowns, slope), dot(kkt.g, unknowns), dot(kkt.h, pair[MULTIPLIER])
        self.gap, self.gap_slope = self.kappa + sum(costs), kkt.g + slope
        overlap = dot(centre, centre)
        self.mu = (overlap + tau * self.kappa) / self.degree
        #: A rough relative error, for deciding when a point is worth verifying.
        self.error = max(
            self.dual_residual / max(tau, largest(pull)),
            self.primal_residual / max(tau, largest(pair[S])),
            overlap / tau / max(tau, *map(abs, costs)),
        )
        #: The same for the iterate as a proof that there is no solution.
        self.ray_error = max(tau, self.dual_residual, self.primal_residual) / self.kappa

    def _gap_change(self, d: Array) -> float:
        kkt = self.kkt
        return dot(self.gap_slope, d[: kkt.size]) + dot(kkt.h, kkt.pair(d)[MULTIPLIER])

    def step(self) -> None:
        """Predict, correct and move. Raise `LinAlgError` once rounding prevents that."""
        kkt, cones, tau, kappa = self.kkt, self.cones, self.tau, self.kappa
        kkt.factor(self.state, tau)
        weights = np.empty(self.residual.size)
        weights[: kkt.size] = 1 / max(INEXACTNESS * self.dual_residual, ROUNDING * tau)
        weights[kkt.size :] = 1 / max(INEXACTNESS * self.primal_residual, ROUNDING * tau)

        # The change for τ → 2τ is found as a change to the iterate itself, which is small.
        beyond = kkt.solve(self.residual, -2 * cones.centre, weights)
        growth, rate = self.state + beyond, self._gap_change(beyond) + self.gap - 2 * kappa

        def direction(share: float, target: Array, product: float) -> Direction:
            """Remove this share of the residuals, and change τκ by `product`."""
            d = kkt.solve(share * self.residual, target, weights)
            grown = -(share * self.gap + product / tau + self._gap_change(d)) / rate
            d += grown * growth
            d_kappa = product / tau - grown * kappa
            limit = 1 / max(-grown, -d_kappa / kappa, 1 / FARTHEST)
            return Direction(d, grown * tau, d_kappa, cones.longest(kkt.pair(d), limit))

        predictor = direction(1.0, -cones.centre, -tau * kappa)
        reach = min(1.0, predictor.longest)
        centring = max((1 - reach) ** (3 if reach > 0.6 else 2), 1e-4)
        aim, predicted = centring * self.mu, kkt.pair(predictor.state)
        product = aim - tau * kappa - predictor.tau * predictor.kappa
        d = direction(1 - centring, cones.target(aim, predicted), product)
        length = min(1.0, (0.9 + 0.09 * min(d.longest, reach)) * d.longest)

        state = self.state + length * d.state
        cones.follow(kkt.pair(state))
        self.state, self.tau, self.kappa = state, tau + length * d.tau, kappa + length * d.kappa
        self._measure()

    def solution(self) -> ConePoint:
        kkt, tau = self.kkt, self.tau
        pair = kkt.pair(self.state)
        return kkt.restore(self.state[: kkt.size] / tau, pair[S] / tau, pair[MULTIPLIER] / tau)
