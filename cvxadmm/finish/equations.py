"""Newton's equations, solved by a regularised factorisation and refined by GMRES.

    (P + diag d_x) Δx + Kᵀν = g,    KΔx − ν/d_s = t

A factorisation needs d_x and 1/d_s well above rounding, so each has a floor, which refinement takes
away again. The floors move to wherever their bias and the rounding error are about equal.
"""

import math

import numpy as np

from cvxadmm.finish.problem import GraphUnits, RampProblem
from cvxadmm.linsolve.system import System
from cvxadmm.support.arrays import Array, dot, largest

# A higher floor makes the factorisation safer, and leaves refinement more to undo.
FIRST_FLOOR, LOWEST_FLOOR, HIGHEST_FLOOR = 1e-9, 1e-18, 1e-5
# Each refinement costs a solve. If more are needed, moving the floors is the better cure.
MOST_REFINEMENTS = 10
# A solution that misses its tolerance by this factor is worth another factorisation.
BAD_MISS = 100.0


class Equations:
    """`system` works in the user's units, and everything else here in the problem's."""

    def __init__(self, problem: RampProblem, units: GraphUnits, system: System) -> None:
        self.problem, self.system, n = problem, system, problem.n
        self.penalty = units.penalty
        self.inward = np.concatenate([units.slope[:n], units.size[n:]])
        self.outward = 1 / np.concatenate([units.size[:n], units.slope[n:]])
        self.floors = np.full(2, FIRST_FLOOR)
        self.solves = 0
        #: The last solution's largest residual, as a multiple of its tolerance.
        self.miss = 0.0

    def factor(self, d: Array) -> None:
        """Take the diagonal over all of v. Raises LinAlgError if no floor is high enough."""
        n = self.problem.n
        self.d = np.maximum(d, 1e-30)
        self.diagonal = np.concatenate([self.d[:n], -1 / self.d[n:]])
        while True:
            self.floored = self.d.copy()
            np.maximum(self.d[:n], self.floors[0], out=self.floored[:n])
            np.minimum(self.d[n:], 1 / self.floors[1], out=self.floored[n:])
            weights = self.floored * self.penalty
            try:
                return self.system.factor(weights[:n], weights[n:])
            except np.linalg.LinAlgError:
                if self.floors.min() >= HIGHEST_FLOOR:
                    raise
                self.floors = np.minimum(30 * self.floors, HIGHEST_FLOOR)

    def solve(self, gradient: Array, push: Array, dual: float, primal: float) -> Array:
        """The Δv = (Δx, KΔx) that minimises ⟨gradient, Δx⟩ + ⟨push, Δv⟩ + the quadratic.

        The two equations are met to within `dual` and `primal`, if refinement gets that far.
        """
        n = self.problem.n
        rhs = -push
        rhs[:n] -= gradient
        rhs[n:] /= self.d[n:]
        tolerances = 1e-15 * np.abs(rhs)
        tolerances[:n] += dual
        tolerances[n:] += primal
        for retries in (2, 1, 0):
            z = self._solve_within(rhs, tolerances)
            if not (retries and self.miss > BAD_MISS):
                break
            self.factor(self.d)
        # On a stiff row, ν knows the change far better than KΔx does.
        z[n:] = rhs[n:] + z[n:] / self.d[n:]
        return z

    def _approximate(self, rhs: Array) -> Array:
        n, rhs = self.problem.n, rhs * self.inward
        self.solves += 1
        return np.concatenate(self.system.solve(rhs[:n], rhs[n:])[:2]) * self.outward

    def _product(self, z: Array) -> Array:
        p, n = self.problem, self.problem.n
        out = self.diagonal * z
        out[:n] += p.K.rmatvec(z[n:])
        out[n:] += p.K.matvec(z[:n])
        if not p.P.is_zero:
            out[:n] += p.P.matvec(z[:n])
        return out

    def _solve_within(self, rhs: Array, tolerances: Array) -> Array:
        rough = self._approximate(rhs)
        residual = (rhs - self._product(rough)) / tolerances
        self.miss = largest(residual)
        if not self.miss > 1:
            return rough
        before = self.solves
        z = self._refine(rough, residual, tolerances)
        if self.miss > 1 or self.solves > before + 2:
            self._move_floors(rough / tolerances, residual)
        return z

    def _refine(self, z: Array, residual: Array, tolerances: Array) -> Array:
        """Generalised conjugate residuals, which is GMRES with each entry at its own tolerance."""
        found: list[tuple[Array, Array]] = []
        sizes = [dot(residual, residual)]
        for _ in range(MOST_REFINEMENTS):
            self.system.tick()
            direction = self._approximate(residual * tolerances)
            image = self._product(direction) / tolerances
            for old_direction, old_image in found:
                overlap = dot(image, old_image)
                direction -= overlap * old_direction
                image -= overlap * old_image
            length = math.sqrt(dot(image, image))
            if not 0 < length < math.inf:
                break
            direction /= length
            image /= length
            found.append((direction, image))
            step = dot(residual, image)
            z, residual = z + step * direction, residual - step * image
            self.miss = largest(residual)
            sizes.append(dot(residual, residual))
            if self.miss <= 1 or (len(sizes) > 3 and sizes[-1] > 0.5 * sizes[-4]):
                break
        return z

    def _move_floors(self, z: Array, residual: Array) -> None:
        """The floors' share of an unrefined residual is known exactly; the rest is rounding."""
        n = self.problem.n
        bias = z * (np.concatenate([self.floored[:n], -1 / self.floored[n:]]) - self.diagonal)
        biases = np.array([largest(bias[:n]), largest(bias[n:])])
        if largest(residual - bias) > biases.max():
            floors = 10 * self.floors
        else:
            floors = self.floors * np.where(biases > 0.03 * biases.max(), 0.1, 1.0)
        self.floors = np.clip(floors, LOWEST_FLOOR, HIGHEST_FLOOR)
