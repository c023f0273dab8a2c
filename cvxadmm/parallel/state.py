"""An iterate whose x stays on the shards, and Anderson's extrapolation of such iterates."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxadmm.acceleration.anderson import Safeguard, least_squares_weights
from cvxadmm.parallel.shard import Blend
from cvxadmm.scaling.reductions import Maximum
from cvxadmm.support.arrays import Array

#: The stopping test's sums over x, what settling the slacks adds to r, and x's largest entry.
TestSums = tuple[Array, Array | float, Maximum]

# This much ridge costs no speed, and keeps rounding, which differs by shards, out of the weights.
RIDGE = 1e-6
# The shards keep this many earlier moves: more extrapolate better, and each is six vectors like x.
MEMORY = 10


class MoveHandle:
    """Refers to one of the shards' moves. They keep the move for as long as it lives."""

    def __init__(self, key: int, forgotten: list[int]) -> None:
        self.key, self.forgotten = key, forgotten

    def __del__(self) -> None:
        self.forgotten.append(self.key)


@dataclass(frozen=True, eq=False)
class State:
    """(x, y), with x given as a blend of moves."""

    moves: Sequence[tuple[MoveHandle, float, float]]
    y: Array
    #: Σ A_i x_i for each group of blocks, with b taken from the last.
    images: Array
    #: ⟨Δx, G·Δx′⟩ for the move that led here, with each move that Anderson holds and then itself.
    products: Array
    #: The stopping test's sums at the move's end, if they came back with it.
    sums: TestSums | None = None

    @cached_property
    def r(self) -> Array:
        """Σ A_i x_i − b."""
        return self.images.sum(axis=0)

    @property
    def blend(self) -> Blend:
        return [(handle.key, length, weight) for handle, length, weight in self.moves]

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

    The shards supply only inner products.
    """

    def __init__(self) -> None:
        self.safeguard = Safeguard()
        self.clear()

    def clear(self) -> None:
        self.images: list[State] = []
        self.changes: list[Array] = []
        self.gram = np.zeros((0, 0))

    @property
    def partners(self) -> list[int]:
        return [image.moves[0][0].key for image in self.images]

    def propose(self) -> State | None:
        if len(self.images) < 2:
            return None
        gram, last = self.gram, self.images[-1]
        slopes = gram[:-1, -1] - gram[-1, -1]
        system = gram[:-1, :-1] - gram[-1, :-1] - slopes[:, None]
        ridge = RIDGE * (abs(system.trace()) + gram[-1, -1])
        if (weights := least_squares_weights(system, -slopes, ridge)) is None:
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
        if not self.safeguard.accepts(column[-1], extrapolated):
            self.images, self.changes = self.images[-2:-1], self.changes[-2:-1]
            self.gram = self.gram[-1:, -1:]
            return False
        gram = np.empty((column.size, column.size))
        gram[:-1, :-1], gram[-1], gram[:, -1] = self.gram, column, column
        kept = slice(-MEMORY - 1, None)
        self.gram, self.images = gram[kept, kept], self.images[kept]
        self.changes = self.changes[kept]
        return True
