"""What one solve of a problem leaves for the next. It may be for other data, so each use checks."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cvxadmm.context.units import Equilibrated
from cvxadmm.linsolve.system import System
from cvxadmm.model import Point
from cvxadmm.operators import Dense, Piece, Stacked
from cvxadmm.scaling.penalties import Penalties
from cvxadmm.support.arrays import Array
from cvxadmm.support.clock import Clock

# Up to this many entries, set-up is much of a solve, so units and graph form are worth keeping.
WORTH_KEEPING = 100_000


class Factors(NamedTuple):
    """A factorised system, with the matrices and penalties that it is for."""

    P: Stacked
    K: Stacked
    penalties: Penalties
    system: System
    weights: Array


@dataclass(eq=False)
class Memory:
    """It does not refer to a run, so that is freed at once."""

    #: Kept factorisations go on ticking this clock, so each solve resets it.
    clock: Clock = field(default_factory=Clock)
    #: The last point, if it is worth starting from, and the units of its entries.
    point: Point | None = None
    units: Array | None = None
    #: Tall dense pieces of C, each with its Gram matrix.
    grams: list[tuple[Piece, Dense]] = field(default_factory=list)
    #: By the class of the route that made them.
    factors: dict[type, Factors] = field(default_factory=dict)
    #: The units that were last found, for as long as they suit the data.
    equilibrated: Equilibrated | None = None
    #: The last graph form, if it is small enough for its set-up to matter.
    graph: Any = None
