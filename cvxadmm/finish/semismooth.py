"""Semismooth Newton steps with an exact line search, inside the proximal method of multipliers.

About a centre (x̄, ū), each ramp's multiplier is u = clip(w), with

    w = (offset + δū)/(softness + δ),

and the subproblem is to make gradient(x, u) + δ(x − x̄) zero. That is the gradient of a convex
piecewise quadratic, whose Hessian counts the ramps with w between their limits (Rockafellar,
"Augmented Lagrangians and applications of the proximal point algorithm in convex programming").
"""

import numpy as np

from cvxadmm.finish.equations import Equations
from cvxadmm.support.arrays import Array, Mask, compiled, dot, largest

# δ falls by this factor with each subproblem, down to its least. A faster fall makes fewer but
# harder subproblems, and a lower δ magnifies rounding.
FALL, LEAST_PROXIMAL = 0.03, 1e-10
# The line search ends at this share of the first slope, which is reached on the right piece.
FLAT = 1e-9


@compiled
def exact_step(
    slope: float, curvature: float, w: Array, dw: Array, dt: Array, low: Array, high: Array
) -> float:
    """The root α of slope + curvature·α + Σ dt·(clip(w + α dw) − clip(w)), which increases.

    Newton's method inside a bracket lands on it exactly once it has found the right piece.
    """
    below, above, alpha = 0.0, np.inf, 1.0
    for _ in range(60):
        value, rate = slope + curvature * alpha, curvature
        for k in range(w.size):
            moved = w[k] + alpha * dw[k]
            if low[k] < moved < high[k]:
                rate += dt[k] * dw[k]
                if low[k] <= w[k] <= high[k]:
                    value += alpha * dt[k] * dw[k]
                    continue
            value += dt[k] * (min(max(moved, low[k]), high[k]) - min(max(w[k], low[k]), high[k]))
        if abs(value) <= -FLAT * slope:
            break
        if value > 0.0:
            above = alpha
        else:
            below = alpha
        alpha -= value / rate
        if not below < alpha < above:
            alpha = 0.5 * (below + above) if below > 0.0 else 0.1 * above
        if above - below <= 1e-13 * below:
            break
    return alpha


class SemismoothNewton:
    """The iterate v = (x, Kx) and u, with the centre of its subproblem."""

    def __init__(self, equations: Equations, x: Array, u: Array, proximal: float) -> None:
        self.equations, self.problem = equations, equations.problem
        self.ramps = self.problem.ramps
        self.v, self.u, self.proximal = self.problem.lift(x), u, proximal
        #: The relative residual of the last subproblem's solution in the problem itself.
        self.error = np.inf
        #: Of the last step, as a share of Newton's. NaN means that rounding has ended the method.
        self.length = 1.0
        self._factored: Array | None = None
        self._recentre()

    def _recentre(self) -> None:
        ramps = self.ramps
        self.centre, self.centre_u = self.v[: self.problem.n], self.u
        self.stiffness = 1 / (ramps.softness + self.proximal)
        # From here w is only ever moved, so the rounding of the offsets is magnified just once.
        self.w = (ramps.offsets(self.v) + self.proximal * self.u) * self.stiffness
        self.v_size, self.u_size = max(1.0, largest(self.v)), max(1.0, largest(self.u))

    def _active(self) -> Mask:
        return (self.ramps.low < self.w) & (self.w < self.ramps.high)

    def _newton(self, weights: Array, gradient: Array, push: Array) -> Array:
        p = self.problem
        if self._factored is None or not np.array_equal(weights, self._factored):
            diagonal = p.curvature + self.ramps.total(weights)
            diagonal[: p.n] += self.proximal
            self.equations.factor(diagonal)
            self._factored = weights
        share = max(min(1e-4 * self.error, 0.1 * self.proximal, 1e-8), 1e-15)
        tolerances = share * self.u_size, share * self.v_size
        return self.equations.solve(gradient, self.ramps.total(push), *tolerances)

    def _move(self, dv: Array, dw: Array, alpha: float) -> None:
        self.v = self.v + alpha * dv
        self.w = self.w + alpha * dw

    def jump(self) -> None:
        """One full step as if the ramps whose multipliers are off their limits were active."""
        active = (self.ramps.low < self.u) & (self.u < self.ramps.high)
        gradient = self.problem.gradient(self.v, self.u)
        dv = self._newton(self.stiffness * active, gradient, (self.w - self.u) * active)
        self._move(dv, self.stiffness * dv[self.ramps.entry], 1.0)

    def step(self) -> bool:
        """One Newton step. Return whether it solved the subproblem, and so moved the centre."""
        p, ramps, n = self.problem, self.ramps, self.problem.n
        active, u = self._active(), ramps.clip(self.w)
        # Stiff ramps push hard. Kept apart from the gradient, that is cancelled without rounding.
        known = np.where(active, self.centre_u, u)
        gradient = p.gradient(self.v, known) + self.proximal * (self.v[:n] - self.centre)
        weights = self.stiffness * active
        dv = self._newton(weights, gradient, u - known)
        dx, dt = dv[:n], dv[ramps.entry]
        dw = self.stiffness * dt
        curvature = dot(dv, p.curvature * dv) + self.proximal * dot(dx, dx)
        if not p.P.is_zero:
            curvature += max(dot(dx, p.P.matvec(dx)), 0.0)
        slope = -curvature - dot(dt, weights * dt)
        self.length = 1.0
        if slope < 0:
            self.length = exact_step(slope, curvature, self.w, dw, dt, ramps.low, ramps.high)
        self._move(dv, dw, self.length)
        return self._end_subproblem(same_piece=np.array_equal(self._active(), active))

    def _end_subproblem(self, same_piece: bool) -> bool:
        """Move the centre once the subproblem's error is no larger than the move."""
        p = self.problem
        self.u = self.ramps.clip(self.w)
        drift = self.proximal * (self.v[: p.n] - self.centre)
        inner = largest(p.gradient(self.v, self.u) + drift) / self.u_size
        violation = self.proximal * largest(self.u - self.centre_u) / self.v_size
        outer = max(violation, largest(drift) / self.u_size)
        if not same_piece and inner > outer:
            return False
        self.error = max(inner, outer)
        self.v = p.lift(self.v[: p.n])
        self.proximal = max(LEAST_PROXIMAL, FALL * self.proximal)
        self._recentre()
        return True
