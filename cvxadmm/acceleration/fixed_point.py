"""What acceleration asks of an iteration."""

from dataclasses import dataclass
from typing import Protocol

from cvxadmm.support.arrays import Array
from cvxadmm.support.clock import Tick


class FixedPointMap(Protocol):
    """`step` takes `state` from w to w̄, and is firmly nonexpansive in the norm ⟨v, metric(v)⟩."""

    state: Array

    def step(self) -> None: ...

    def metric(self, change: Array) -> Array: ...


@dataclass(eq=False)
class Plain:
    """No acceleration. `tick` is called after each step, and may raise to end the run."""

    method: FixedPointMap
    tick: Tick

    def advance(self, count: int) -> None:
        """Take `count` steps. Subclasses too end on a plain step, so on a true iterate."""
        for _ in range(count):
            self.method.step()
            self.tick()
