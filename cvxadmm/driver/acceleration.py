"""Ways to speed up a firmly nonexpansive step w ↦ w̄ that keep its convergence.

Each `advance` ends just after a plain step, so that the method's point is a true iterate.
"""

import math

import numpy as np

from cvxadmm.methods.base import Algorithm
from cvxadmm.support.arrays import Array, dot


class Plain:
    """No acceleration."""

    def __init__(self, method: Algorithm) -> None:
        self.method = method

    def advance(self, count: int) -> None:
        for _ in range(count):
            self.method.step()
            self.method.setup.clock.tick()


class Halpern(Plain):
    """w⁺ = w⁰/(t+2) + (t+1)/(t+2)·(2w̄ − w), restarted at w̄ as the residual ‖w̄ − w‖ falls."""

    def __init__(self, method: Algorithm) -> None:
        super().__init__(method)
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
        self.method.setup.clock.tick()
        self.done += 1

    def _residual(self) -> float:
        change = self.method.state - self.before
        return math.sqrt(max(dot(change, self.method.metric(change)), 0.0))

    def _should_restart(self) -> bool:
        previous, self.last = self.last, self._residual()
        rising = previous < self.last <= 0.6 * self.first
        return self.last <= 0.2 * self.first or rising or self.done >= 0.2 * self.total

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


class Anderson(Plain):
    """w⁺ = w̄ − Σ γ_k Δw̄_k, with γ minimising the same combination of the residuals w̄ − w.

    An extrapolated point is kept only if its residual is no larger than the last one, and below a
    summable bound; otherwise the plain step is taken (Zhang, O'Donoghue and Boyd, "Globally
    convergent type-I Anderson acceleration for nonsmooth fixed-point iterations").
    """

    def __init__(self, method: Algorithm) -> None:
        super().__init__(method)
        size = method.state.size
        # The history is read twice a step, which must stay cheap beside the step itself.
        self.memory = int(np.clip(((method.work or 0) + 2e5) / (5 * size + 1), 5, 20))
        self.images, self.residuals = np.empty((2, self.memory, size))
        self.gram, self.products = np.zeros((self.memory, self.memory)), np.zeros(self.memory)
        self.stored = self.accepted = 0
        self.last: tuple[Array, Array, Array] | None = None
        self.size = self.first = math.inf
        self.rejected = False

    def _extrapolate(self) -> bool:
        used = min(self.stored, self.memory)
        if not used or self.last is None:
            return False
        gram = self.gram[:used, :used].copy()
        gram.flat[:: used + 1] += 1e-10 * gram.trace() + 1e-9 * self.size**2 + 1e-300
        weights = np.linalg.solve(gram, self.products[:used])
        if not np.abs(weights).max() < 1e4:
            self.stored = 0
            return False
        self.method.state = self.last[0] - weights @ self.images[:used]
        return True

    def _remember(self, image: Array, residual: Array, weighted: Array) -> None:
        if self.last is not None:
            slot, used = self.stored % self.memory, min(self.stored + 1, self.memory)
            np.subtract(image, self.last[0], out=self.images[slot])
            np.subtract(residual, self.last[1], out=self.residuals[slot])
            products = self.residuals[:used] @ weighted
            column = products - self.products[:used]
            column[slot] = dot(self.residuals[slot], weighted - self.last[2])
            self.gram[slot, :used] = self.gram[:used, slot] = column
            self.products[:used] = products
            self.stored += 1
        self.last = image, residual, weighted

    def _step(self) -> None:
        method = self.method
        if self.rejected and self.last is not None:
            method.state, self.stored, self.rejected = self.last[0], 0, False
        extrapolated = self._extrapolate()
        before = method.state
        method.step()
        image = method.state
        residual = image - before
        weighted = method.metric(residual)
        size = math.sqrt(max(dot(residual, weighted), 0.0))
        if extrapolated:
            if not size <= min(self.size, 1e6 * self.first / (self.accepted + 1) ** 1.01):
                self.rejected = True
                return
            self.accepted += 1
        self.size, self.first = size, size if self.last is None else self.first
        self._remember(image, residual, weighted)

    def advance(self, count: int) -> None:
        for _ in range(count):
            self._step()
            self.method.setup.clock.tick()
        if self.rejected:
            self._step()


def accelerate(method: Algorithm) -> Plain:
    if method.setup.options.textbook or method.acceleration is None:
        return Plain(method)
    return Halpern(method) if method.acceleration == "halpern" else Anderson(method)
