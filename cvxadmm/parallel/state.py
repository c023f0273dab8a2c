"""An iterate whose x stays on the shards, and Anderson's extrapolation of such iterates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvxadmm.parallel.shard import Blend
from cvxadmm.support.arrays import Array

# This much regularisation costs no speed, and keeps rounding from steering the weights.
REGULARISATION = 1e-6


class Ticket:
    """A claim on one of the shards' moves. They keep the move for as long as it lives."""

    def __init__(self, key: int, forgotten: list[int]) -> None:
        self.key, self.forgotten = key, forgotten

    def __del__(self) -> None:
        self.forgotten.append(self.key)


@dataclass(frozen=True, eq=False)
class State:
    """(x, y), with x given as a blend of moves."""

    moves: Sequence[tuple[Ticket, float, float]]
    y: Array
    #: Σ A_i x_i for each group of blocks, with b taken from the last.
    images: Array
    #: ⟨Δx, G·Δx′⟩ for the move that led here, with each move that Anderson holds and then itself.
    products: Array
    #: The stopping test's sums at the move's end, if they came back with it.
    sums: Any = None

    @cached_property
    def r(self) -> Array:
        """Σ A_i x_i − b."""
        return self.images.sum(axis=0)

    @property
    def blend(self) -> Blend:
        return [(ticket.key, length, weight) for ticket, length, weight in self.moves]

    @property
    def energy(self) -> float:
        """‖Δx‖²_G."""
        return max(float(self.products[-1]), 0.0)

    def ascended(self, change: Array) -> "State":
        """The state with y + change."""
        return State(self.moves, self.y + change, self.images, self.products)

    def toward(self, end: "State", length: float) -> "State":
        """This state moved by a share of the one step from here to `end`."""
        y, images = (a + length * (b - a) for a, b in ((self.y, end.y), (self.images, end.images)))
        return State([(end.moves[0][0], length, 1.0)], y, images, end.products)


class ShardedAnderson:
    """w⁺ = Σ c_k w̄_k over recent steps w_k ↦ w̄_k, where Σ c_k = 1 minimises ‖Σ c_k(w̄_k − w_k)‖.

    The shards supply only inner products. As in the driver's own, an extrapolation is kept only if
    its residual is no larger than the last one and below a summable bound, which keeps convergence
    (Zhang, O'Donoghue and Boyd).
    """

    note = "accelerated by safeguarded ShardedAnderson extrapolation"
    MEMORY = 10

    def __init__(self) -> None:
        self.accepted, self.first = 0, math.inf
        self.clear()

    def clear(self) -> None:
        self.images: list[State] = []
        self.changes: list[Array] = []
        self.gram, self.size = np.zeros((0, 0)), math.inf

    @property
    def partners(self) -> list[int]:
        return [image.moves[0][0].key for image in self.images]

    def propose(self) -> State | None:
        if len(self.images) < 2:
            return None
        gram, last = self.gram, self.images[-1]
        slopes = gram[:-1, -1] - gram[-1, -1]
        system = gram[:-1, :-1] - gram[-1, :-1] - slopes[:, None]
        scale = abs(system.trace()) + gram[-1, -1]
        system.flat[:: len(system) + 1] += REGULARISATION * scale + 1e-300
        try:
            weights = np.linalg.solve(system, -slopes)
        except np.linalg.LinAlgError:
            weights = np.full(slopes.size, np.inf)
        if not np.abs(weights).max() < 1e4:
            self.clear()
            return None
        pairs = list(zip([*weights.tolist(), 1 - weights.sum()], self.images, strict=True))
        return State(
            [(*image.moves[0][:2], weight) for weight, image in pairs],
            sum((c * (image.y - last.y) for c, image in pairs[:-1]), last.y),
            sum((c * (image.images - last.images) for c, image in pairs[:-1]), last.images),
            last.products,
        )

    def accepts(self, image: State, change: Array, weights: Array, extrapolated: bool) -> bool:
        """Learn from a step. `change` is its part over the rows, whose norm has these weights."""
        self.images.append(image)
        self.changes.append(change)
        lengths = np.array([state.moves[0][1] for state in self.images])
        on_x = lengths[-1] * lengths * image.products[-lengths.size :]
        weighted = weights * change
        column = on_x + np.array([earlier @ weighted for earlier in self.changes])
        size = math.sqrt(max(column[-1], 0.0))
        if extrapolated:
            if not size <= min(self.size, 1e6 * self.first / (self.accepted + 1) ** 1.01):
                self.images, self.changes = self.images[-2:-1], self.changes[-2:-1]
                self.gram = self.gram[-1:, -1:]
                return False
            self.accepted += 1
        self.size, self.first = size, size if self.first in (0, math.inf) else self.first
        gram = np.empty((column.size, column.size))
        gram[:-1, :-1], gram[-1], gram[:, -1] = self.gram, column, column
        kept = slice(-self.MEMORY - 1, None)
        self.gram, self.images, self.changes = (
            gram[kept, kept],
            self.images[kept],
            self.changes[kept],
        )
        return True
