"""What a method is given to start from."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cvxadmm.clock import Clock
from cvxadmm.model import Model, Point
from cvxadmm.options import Options
from cvxadmm.plan.scaling import Scaling, equilibrate
from cvxadmm.plan.slacks import Slacks, find_slacks


@dataclass(eq=False)
class Setup:
    model: Model
    options: Options = field(default_factory=Options)
    #: A first guess or an earlier solution; None for a cold start.
    start: Point | None = None
    clock: Clock = field(default_factory=Clock)
    #: Kept from one solve of a problem to the next. Its contents may be for other data.
    memory: dict[str, Any] = field(default_factory=dict)
    #: Blocks that only a client's workers will load. `model` then holds b and no data.
    deferred: list[Any] | None = None

    @cached_property
    def slacks(self) -> Slacks:
        return find_slacks(self.model)

    @cached_property
    def scaling(self) -> Scaling:
        return equilibrate(self.model, self.slacks)

    def first_point(self) -> Point:
        """A copy of the start, or zeros."""
        if self.start is None:
            return Point(np.zeros(self.model.size), np.zeros(self.model.b.size))
        return Point(self.start.x.copy(), self.start.y.copy(), self.start.u)
