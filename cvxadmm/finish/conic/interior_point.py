"""A primal-dual interior-point method, on the central path of the homogeneous conditions

    Mξ + gτ = Fᵀλ,   s = Fξ + hτ,   κ + ξᵀMξ/τ + gᵀξ + hᵀλ = 0,   s∘λ = μe,   τκ = μ.

As μ falls, (ξ, s, λ)/τ nears a solution, or runs off along a proof that there is none. See Andersen
and Ye, "On a homogeneous algorithm for the monotone complementarity problem". The steps are
Mehrotra's predictor and corrector.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from cvxadmm.finish.conic.kkt import ReducedKKT
from cvxadmm.linsolve.system import Tick
from cvxadmm.support.arrays import Array, dot, largest

# The weight of the proximal term on ξ: beside each diagonal entry, and at least.
RELATIVE_WEIGHT, LEAST_WEIGHT = 1e-15, 1e-13
# More passes of refinement would rescue a worse factorisation, at one solve each.
MOST_PASSES = 8


def _factorise(matrix: Array, symmetric: bool) -> Callable[[Array], Array]:
    """The solver for the matrix plus a proximal term, which copes with dependent rows."""
    if not matrix.size:
        return np.copy
    diagonal = np.abs(matrix.diagonal())
    diagonal = diagonal * (1 + RELATIVE_WEIGHT) + LEAST_WEIGHT
    np.fill_diagonal(matrix, diagonal)
    if symmetric:
        for extra in (0.0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6):
            np.fill_diagonal(matrix, diagonal * (1 + extra))
            root, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
            if not failed:
                return lambda rhs: lapack.dpotrs(root, rhs, lower=True)[0]
        raise np.linalg.LinAlgError("The Schur complement is not definite.")
    units = 1 / np.sqrt(np.maximum(diagonal, 1.0))
    matrix *= units
    matrix *= units[:, None]
    np.fill_diagonal(matrix, matrix.diagonal() + 1e-15)
    factors, pivots, failed = lapack.dgetrf(matrix.T, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The Schur complement is singular.")
    return lambda rhs: units * lapack.dgetrs(factors, pivots, units * rhs, trans=1)[0]


@dataclass(eq=False)
class ConicDirection:
    """A change in ξ, s and λ, with the last two also as the scaling sees them."""

    unknowns: Array
    s: Array
    multiplier: Array
    scaled_s: Array
    scaled_multiplier: Array

    def plus(self, factor: float, other: "ConicDirection") -> "ConicDirection":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return ConicDirection(*(ours + factor * theirs for ours, theirs in pairs))


class ConicInteriorPoint:
    """The iterate, with its residuals. It starts at the cones' identity."""

    def __init__(self, kkt: ReducedKKT, tick: Tick) -> None:
        self.kkt, self.cones, self.tick = kkt, kkt.cones, tick
        self.F, self.transposed, self.h = kkt.F, kkt.F.T.tocsr(), kkt.h
        self.M, self.g = kkt.linear_part()
        self.symmetric = not self.M[: kkt.n, kkt.n :].any()
        self.unknowns = np.zeros(kkt.size)
        self.s, self.multiplier = self.cones.identity, self.cones.identity
        self.tau = self.kappa = 1.0
        self.cones.rescale(self.s, self.multiplier)
        self.degree = float(self.cones.identity.sum()) + 1
        self._measure()

    def _measure(self) -> None:
        unknowns, tau = self.unknowns, self.tau
        curved, pull = self.M @ unknowns, self.transposed @ self.multiplier
        self.imbalance = curved + tau * self.g - pull
        self.misfit = self.F @ unknowns + tau * self.h - self.s
        costs = dot(unknowns, curved) / tau, dot(self.g, unknowns), dot(self.h, self.multiplier)
        self.gap = self.kappa + sum(costs)
        self.gap_slope = self.g + (curved + unknowns @ self.M) / tau
        overlap = dot(self.cones.centre, self.cones.centre)
        self.mu = (overlap + tau * self.kappa) / self.degree
        #: A rough relative error, for deciding when a point is worth verifying.
        self.error = max(
            largest(self.imbalance) / max(tau, largest(pull)),
            largest(self.misfit) / max(tau, largest(self.s)),
            overlap / tau / max(tau, *map(abs, costs)),
        )

    def _direction(self, share: float, target: Array, accuracy: float) -> ConicDirection:
        """Remove this share of the residuals, with W·ds + W⁻ᵀ·dλ = target and τ fixed."""
        cones, unknowns, s = self.cones, np.zeros(self.g.size), share * self.misfit
        scaled = cones.scale(s)
        multiplier = cones.scale_transposed(target - scaled)
        d = ConicDirection(unknowns, s, multiplier, scaled, target - scaled)
        left = self.transposed @ multiplier - share * self.imbalance
        # Each pass is one step of the proximal method, which removes the proximal term's bias.
        # Combining the passes for the least residual also overcomes an inexact factorisation.
        passes: list[tuple[ConicDirection, Array]] = []
        while len(passes) < MOST_PASSES and left.any():
            change, image = self._pass(left)
            if not passes:
                d, left = d.plus(1.0, change), left - image
            for earlier, its_image in passes:
                overlap = dot(image, its_image) / dot(its_image, its_image)
                change, image = change.plus(-overlap, earlier), image - overlap * its_image
            if not dot(image, image) > 0:
                break
            passes.append((change, image))
            if largest(left) > accuracy:
                best = dot(left, image) / dot(image, image)
                d, left = d.plus(best, change), left - best * image
            if largest(left) <= accuracy:
                break
        return d

    def _pass(self, residual: Array) -> tuple[ConicDirection, Array]:
        """The factorisation's answer to a residual, and how much of it that answer removes."""
        unknowns = self._solve(residual)
        s = self.F @ unknowns
        scaled = self.cones.scale(s)
        multiplier = -self.cones.scale_transposed(scaled)
        image = self.M @ unknowns - self.transposed @ multiplier
        return ConicDirection(unknowns, s, multiplier, scaled, -scaled), image

    def _gap_change(self, d: ConicDirection) -> float:
        return dot(self.gap_slope, d.unknowns) + dot(self.h, d.multiplier)

    def _longest(self, d: ConicDirection, d_tau: float, d_kappa: float) -> float:
        """The step to the boundary, if that is less than 10."""
        inside = map(self.cones.approach, (d.scaled_s, d.scaled_multiplier))
        return 1 / max(*inside, -d_tau / self.tau, -d_kappa / self.kappa, 0.1)

    def step(self) -> None:
        """Predict, correct and move. Raise `LinAlgError` once rounding prevents that."""
        cones, tau, kappa = self.cones, self.tau, self.kappa
        schur, centre = self.M.copy(), cones.centre
        for part in self.kkt.shares:
            part.add_to(schur, self.tick)
        self._solve = _factorise(schur, self.symmetric)
        self.tick()
        accuracy = max(1e-2 * largest(self.imbalance), 1e-14 * tau)

        # The change for τ → 2τ is found as a change to the iterate itself, which is small.
        itself = ConicDirection(self.unknowns, self.s, self.multiplier, centre, centre)
        beyond = self._direction(1.0, -2 * centre, accuracy)
        growth, rate = itself.plus(1.0, beyond), self._gap_change(beyond) + self.gap - 2 * kappa

        def complete(
            share: float, target: Array, pair: float
        ) -> tuple[ConicDirection, float, float]:
            d = self._direction(share, target, accuracy)
            grown = -(share * self.gap + pair / tau + self._gap_change(d)) / rate
            return d.plus(grown, growth), grown * tau, pair / tau - grown * kappa

        d, d_tau, d_kappa = complete(1.0, -centre, -tau * kappa)
        reach = min(1.0, self._longest(d, d_tau, d_kappa))
        centring = max((1 - reach) ** (3 if reach > 0.6 else 2), 1e-4)
        aim = centring * self.mu
        wanted = aim * cones.identity - cones.product(d.scaled_s, d.scaled_multiplier)
        pair = aim - tau * kappa - d_tau * d_kappa
        d, d_tau, d_kappa = complete(1 - centring, cones.divide(wanted) - centre, pair)
        longest = self._longest(d, d_tau, d_kappa)
        length = min(1.0, (0.9 + 0.09 * min(longest, reach)) * longest)

        new = itself.plus(length, d)
        cones.follow(new.s, new.multiplier, new.scaled_s, new.scaled_multiplier)
        self.unknowns, self.s, self.multiplier = new.unknowns, new.s, new.multiplier
        self.tau, self.kappa = tau + length * d_tau, kappa + length * d_kappa
        self._measure()

    def solution(self) -> tuple[Array, Array, Array]:
        """The program's z, y and λ."""
        tau = self.tau
        return self.kkt.restore(self.unknowns / tau, self.s / tau, self.multiplier / tau)
