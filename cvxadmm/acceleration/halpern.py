"""Halpern's iteration with reflection and restarts, which suits piecewise linear problems."""

import math
from typing import Protocol

from cvxadmm.acceleration.fixed_point import FixedPointMap, Plain
from cvxadmm.support.arrays import Array, dot
from cvxadmm.support.clock import Tick

# An epoch ends once its residual has fallen to the first share, or to the second and then risen, or
# once it is the third share of the run. Short epochs bring a linear rate; long ones cross plateaus.
SUFFICIENT_DECAY, NECESSARY_DECAY, LONGEST_EPOCH = 0.2, 0.6, 0.2


class RestartedMap(FixedPointMap, Protocol):
    """A map that may retune at a restart, every `stride` steps, and may have a compiled loop."""

    stride: int

    def restart(self) -> None: ...

    def halpern_steps(self, anchor: Array, done: int, count: int) -> bool: ...


class Halpern(Plain):
    """w⁺ = w⁰/(t+2) + (t+1)/(t+2)·(2w̄ − w), restarted at w̄ as the residual ‖w̄ − w‖ falls."""

    method: RestartedMap

    def __init__(self, method: RestartedMap, tick: Tick) -> None:
        super().__init__(method, tick)
        self.total = 0
        self._begin_epoch()

    def _begin_epoch(self) -> None:
        self.anchor = self.before = self.method.state
        self.done = 0
        self.first = self.last = math.inf

    def _pull(self) -> None:
        weight = 1 / (self.done + 1)
        reflected = 2 * self.method.state - self.before
        self.method.state = reflected + weight * (self.anchor - reflected)

    def _step(self) -> None:
        self.before = self.method.state
        self.method.step()
        self.tick()
        self.done += 1

    def _residual(self) -> float:
        change = self.method.state - self.before
        return math.sqrt(max(dot(change, self.method.metric(change)), 0.0))

    def _should_restart(self) -> bool:
        previous, self.last = self.last, self._residual()
        rising = previous < self.last <= NECESSARY_DECAY * self.first
        fallen = self.last <= SUFFICIENT_DECAY * self.first
        return fallen or rising or self.done >= LONGEST_EPOCH * self.total

    def advance(self, count: int) -> None:
        while count:
            if self.done and self.total % self.method.stride == 0 and self._should_restart():
                self.method.restart()
                self._begin_epoch()
            run = min(count, self.method.stride - self.total % self.method.stride)
            if self.done:
                self._pull()
                if run > 1 and self.method.halpern_steps(self.anchor, self.done, run - 1):
                    self.done += run - 1
                else:
                    run = 1
                self._step()
            else:
                run = 1
                self._step()
                self.first = self._residual()
            self.total += run
            count -= run
