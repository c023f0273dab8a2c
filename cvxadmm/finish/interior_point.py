"""The primal-dual interior-point method: Mehrotra's predictor and corrector.

It follows a `CentralPath`, on which some equations hold, s and λ are inside the cones and their
duals, and λ = −μ∇barrier(s). A solution lies at μ = 0.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from cvxadmm.finish.cones.base import Cones, Lengths
from cvxadmm.support.arrays import Array

INTERIOR_POINT = "interior-point method"
# The boundary is looked for up to this step. Any further off allows a full step.
FARTHEST = 1.2
# A step aims at no less than this share of μ.
LEAST_CENTRING = 1e-4
# The corrector's second-order term is that of a full step, so below this length it is damped.
SHORT = 0.1
# A measure below ROUNDING can no longer improve, and below NEAR_ROUNDING it seldom does, so that an
# idle step counts five times. Both save steps only where the tolerance is out of reach.
ROUNDING, NEAR_ROUNDING = 1e-15, 1e-13


class Direction(NamedTuple):
    """A change of the whole iterate, the cones' pair within it, and the steps to the boundary."""

    state: Array
    pair: Array
    longest: Lengths

    @property
    def reach(self) -> float:
        return min(self.longest[0], 1.0) * min(self.longest[1], 1.0)


class CentralPath(ABC):
    """An iterate near the path, with a way to solve Newton's equations there."""

    #: The method gives up after so many steps, or once no measure has halved for `patience`.
    most_steps: ClassVar[int]
    patience: ClassVar[int]
    #: The share of the way to the boundary that a short step goes, and that a long one goes.
    shares: ClassVar[tuple[float, float]]
    #: How often it pays to correct the corrected direction, each time for one more solve.
    repeats: int
    cones: Cones
    mu: float
    #: A rough relative error, for deciding when a point is worth verifying.
    error: float

    @property
    @abstractmethod
    def measures(self) -> tuple[float, ...]:
        """What falls while the method makes progress. There is none if it cannot go on."""

    @abstractmethod
    def factor(self) -> None:
        """Prepare Newton's equations, or raise `LinAlgError`."""

    @abstractmethod
    def direction(
        self, target: Array, centring: float = 0.0, predictor: Direction | None = None
    ) -> Direction:
        """Newton's direction to the path at centring·μ, with W·ds + W⁻ᵀ·dλ = target."""

    @abstractmethod
    def share_left(self, predictor: Direction, lengths: Lengths) -> float:
        """The share of μ that these steps along the predictor would leave."""

    @abstractmethod
    def move(self, direction: Direction, lengths: Lengths) -> None:
        """Take these steps in s and in λ, scale the cones and measure the new iterate."""


def _corrected(path: CentralPath, predictor: Direction, centring: float) -> Direction:
    """Aim at the path at centring·μ, allowing for the term of second order along the predictor."""
    trust = min(predictor.longest) / SHORT
    change = predictor.pair if trust >= 1 else math.sqrt(trust) * predictor.pair
    return path.direction(path.cones.target(centring * path.mu, change), centring, predictor)


def step(path: CentralPath) -> None:
    """Predict, correct and move. Raise `LinAlgError` once rounding prevents that."""
    path.factor()
    predictor = path.direction(-path.cones.centre)
    first, second = (min(1.0, length) for length in predictor.longest)
    reach = min(first, second)
    centring = max(path.share_left(predictor, (first, second)) ** 3, LEAST_CENTRING)
    best = _corrected(path, predictor, centring)
    for _ in range(path.repeats):
        if best.reach == 1 or not (trial := _corrected(path, best, centring)).reach >= best.reach:
            break
        best = trial
    (first, second), (least, most) = best.longest, path.shares
    share = least + (most - least) * min(first, second, reach)
    path.move(best, (min(1.0, share * first), min(1.0, share * second)))


def steps(path: CentralPath) -> Iterator[None]:
    """Step until the method ends or stalls."""
    marks, idle = [math.inf] * len(path.measures), 0
    for _ in range(path.most_steps):
        try:
            step(path)
        except np.linalg.LinAlgError:
            return
        if not math.isfinite(path.error + path.mu):
            return
        yield
        idle += 1 if path.error > NEAR_ROUNDING else 5
        for k, measure in enumerate(measures := path.measures):
            if measure < 0.5 * marks[k] and marks[k] > ROUNDING:
                marks[k], idle = measure, 0
        if idle >= path.patience or not measures:
            return
