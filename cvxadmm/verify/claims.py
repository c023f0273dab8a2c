"""What passes between the driver and whoever wrote the model, before a point is called optimal."""

from collections.abc import Callable
from dataclasses import dataclass

from cvxadmm.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Claim:
    """A point that has passed the tests on the model."""

    x: Array
    #: The size against which a change of each entry is measured.
    units: Array
    #: The relative accuracy that was asked for.
    tolerance: float
    #: The model's objective, and how far off it may be. None if only feasibility is claimed.
    objective: tuple[float, float] | None


@dataclass(frozen=True)
class Doubt:
    """Why a claim does not hold of the problem as it was written."""

    #: The miss, as a multiple of its tolerance.
    error: float
    reason: str


Audit = Callable[[Claim], Doubt | None]
