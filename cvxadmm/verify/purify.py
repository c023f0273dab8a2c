"""Turn a rough certificate into an exact one.

A certificate is a point of a cone that a matrix M maps to zero. ADMM's candidates can creep toward
one, when some of their entries have to vanish. With those entries left out, Douglas-Rachford
splitting between the cone and M's null space gets there in a few dozen steps.
"""

from collections.abc import Callable, Iterator

import numpy as np

from cvxadmm.acceleration.anderson import Anderson
from cvxadmm.context.setup import Setup
from cvxadmm.linsolve.costs import choose_system
from cvxadmm.operators import Stacked
from cvxadmm.support.arrays import Array, Mask, largest

# Entries below these shares of the largest are guessed to vanish, one guess after another.
VANISHING = (1e-2, 1e-4, 1e-1, 1e-3, 1e-7)
# A guess gets at most this many rounds of ten steps, and each must gain this factor.
ROUNDS, GAIN = 20, 0.7
# A gap this small is rounding, so further rounds would gain nothing.
EXACT = 1e-15
# The penalty on Mv. Two solves with it project to within rounding.
STIFFNESS = 1e8


class _DouglasRachford:
    """z ← z + Q(2Π(z) − z) − Π(z), where Π projects on the cone and Q on the null space."""

    def __init__(
        self, setup: Setup, M: Stacked, kept: Mask, project: Callable[[Array], Array], start: Array
    ) -> None:
        self.kept, self.project, self.state = np.flatnonzero(kept), project, start * kept
        self.M = M = M.take(None, self.kept)
        squares = M.squared_matvec(np.ones(self.kept.size))
        self.system = choose_system(Stacked((M.shape[1],) * 2), M, setup.clock.tick).build()
        self.system.factor(np.ones(M.shape[1]), STIFFNESS / np.where(squares > 0, squares, 1.0))

    def _in_null_space(self, v: Array) -> Array:
        out, v = np.zeros(v.size), v[self.kept]
        for _ in range(2):
            v = v + self.system.solve(np.zeros(v.size), -self.M.matvec(v))[0]
        out[self.kept] = v
        return out

    def step(self) -> None:
        inside = self.project(self.state)
        self.flat = self._in_null_space(2 * inside - self.state)
        self.state, self.gap = self.state + self.flat - inside, largest(self.flat - inside)

    def metric(self, change: Array) -> Array:
        return change


def purified(
    setup: Setup, M: Stacked, v: Array, units: Array, project: Callable[[Array], Array], own: int
) -> Iterator[Array]:
    """Points near v that are nearly in the cone and have Mv = 0. Only the first entries vanish."""
    M, v = M.scaled(right=units), v / units / largest((v / units)[:own])
    tried = set()
    for share in VANISHING:
        kept = (np.abs(v) > share) | (np.arange(v.size) >= own)
        if (count := np.count_nonzero(kept)) in tried:
            continue
        tried.add(count)
        try:
            splitting = _DouglasRachford(setup, M, kept, lambda z: project(z * units) / units, v)
            steps, best, idle = Anderson(splitting, setup.clock.tick), np.inf, 0
            for _ in range(ROUNDS):
                steps.advance(10)
                idle = 0 if splitting.gap < GAIN * best else idle + 1
                best = min(best, splitting.gap)
                if best < EXACT or idle > 1:
                    break
        except np.linalg.LinAlgError:
            continue
        yield splitting.flat * units
