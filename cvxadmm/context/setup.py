"""What a method is given to start from."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cvxadmm.blocks import Block
from cvxadmm.context.memory import Memory
from cvxadmm.context.options import Options
from cvxadmm.context.units import Equilibrated
from cvxadmm.model import Model, Point
from cvxadmm.scaling.equilibration import Scaling, equilibrate, without_loose_limits
from cvxadmm.scaling.slacks import Slacks, find_slacks
from cvxadmm.support.arrays import Array
from cvxadmm.support.clock import Clock
from cvxadmm.support.rounding import EPSILON

# In units: short enough to leave a point almost where it is, long enough to keep u's digits.
SHORT_STEP = 0.01


@dataclass(eq=False)
class Setup:
    model: Model
    options: Options = field(default_factory=Options)
    #: A first guess or an earlier solution; None for a cold start.
    start: Point | None = None
    clock: Clock = field(default_factory=Clock)
    memory: Memory = field(default_factory=Memory)
    #: Blocks that only a client's workers will load. `model` then holds b and no data.
    deferred: list[Block] | None = None
    #: Where the model's zero lies in the user's variables, if it has been moved.
    origin: Array | None = None

    @cached_property
    def row_noise(self) -> Array | float:
        """How much rounding moving the origin may have put into b."""
        if self.origin is None:
            return 0.0
        return 64 * EPSILON * np.sqrt(self.model.A.squared_matvec(self.origin**2))

    @cached_property
    def slacks(self) -> Slacks:
        return find_slacks(self.model)

    @cached_property
    def scaling(self) -> Scaling:
        return equilibrate(self.model, self.slacks)

    @cached_property
    def relaxed(self) -> Model:
        return without_loose_limits(self.model, self.scaling.entry)

    def recall_units(self) -> None:
        """Take the last solve's slacks and units if they still suit, or else leave these."""
        last, model = self.memory.equilibrated, self.model
        if last is not None and model.is_laid_out_like(last.model):
            self.slacks = last.slacks_of(model)
            with np.errstate(all="ignore"):
                if last.suits(model, self.slacks):
                    self.scaling = last.scaling
                    return
        self.memory.equilibrated = Equilibrated(model, self.slacks, self.scaling)

    def prox_gradient_step(self, x: Array, slope: Array) -> tuple[Array, Array]:
        """Move the entries that have terms by one short step. Also the subgradient there."""
        x, u, steps = x.copy(), np.zeros(x.size), SHORT_STEP / self.scaling.entry_penalty
        for term in self.model.terms:
            at, step = term.entries, steps[term.entries]
            target = x[at] - step * slope[at]
            x[at] = term.function.prox(target, step)
            u[at] = (target - x[at]) / step
        return x, u

    def first_point(self) -> Point:
        """A copy of the start, or zeros."""
        if self.start is None:
            return Point(np.zeros(self.model.size), np.zeros(self.model.b.size))
        return Point(self.start.x.copy(), self.start.y.copy(), self.start.u)
