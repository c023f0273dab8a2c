"""Statistics over a problem whose columns may be split among shards.

Every shard runs the same generator. Where it yields its share of a sum, it is sent the whole sum.
No share is larger than a few vectors the size of b. A problem in one place is its only shard.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from cvxadmm.scaling.rough_units import or_else
from cvxadmm.support.arrays import Array, Indices, Mask, sums_by

T = TypeVar("T")
Reduction = Generator[Any, Any, T]

# A size below this share of its part's mean is rounding, and would drag a geometric mean down.
NEGLIGIBLE = 1e-14


def run_alone(steps: Reduction[T]) -> T:
    """The result when there is one shard, so that each share is the whole."""
    whole = None
    try:
        while True:
            whole = steps.send(whole)
    except StopIteration as end:
        return end.value


@dataclass(frozen=True)
class Maximum:
    """A share whose sum is the entrywise largest."""

    values: Array

    def __add__(self, other: "Maximum") -> "Maximum":
        return Maximum(np.maximum(self.values, other.values))


@dataclass(eq=False)
class IndependentParts:
    """The parts of a problem that share nothing, as one shard sees them."""

    #: The part of each of its entries, then of each row of A, then of each row of C.
    labels: Indices
    on_shards: bool = False
    #: The first parts, this many, may span shards.
    shared: int = 0
    #: One shard counts those parts and A's rows. The others count just this many entries.
    only_entries: int | None = None

    def __post_init__(self) -> None:
        self.count = int(self.labels.max(initial=0)) + 1

    def _mean(self, labels: Indices, values: Array, weights: Mask | None) -> Reduction[Array]:
        sums = sums_by(labels, values, self.count)
        counts = sums_by(labels, weights, self.count)
        if shared := self.shared:
            sums[:shared], counts[:shared] = yield sums[:shared].copy(), counts[:shared].copy()
        return sums / counts

    def typical(self, sizes: Array) -> Reduction[Array]:
        """Each part's geometric mean of its positive sizes, or NaN if it has none."""
        sizes = sizes[: self.only_entries]
        labels = self.labels[: sizes.size]
        if not (least := sizes.min(initial=np.inf)) > 0:
            given = np.flatnonzero(sizes > 0)
            sizes, labels = sizes[given], labels[given]
        elif self.count == 1 and not self.shared and least == sizes.max(initial=0.0) < np.inf:
            return np.array([least])
        means = yield from self._mean(labels, sizes, None)
        real = sizes > NEGLIGIBLE * (means if self.count == 1 else means[labels])
        return np.exp((yield from self._mean(labels, np.log(sizes) * real, real)))

    def least(self, sizes: Array) -> Reduction[Array]:
        """Each part's least positive size."""
        least = np.full(self.count, np.inf)
        np.minimum.at(least, self.labels[: sizes.size], np.where(sizes > 0, sizes, np.inf))
        least[: self.shared] = -(yield Maximum(-least[: self.shared])).values
        return least

    def filled(self, sizes: Array, most: float = np.inf) -> Reduction[Array]:
        """The parts' sizes. One with none gets the others' geometric mean or 1, up to `most`."""
        if not (yield (~np.isfinite(sizes)).any()):
            return sizes
        own = sizes if self.only_entries is None else sizes[self.shared :]
        logs = np.log(own[own > 0])
        total, count = yield logs.sum(), logs.size
        return or_else(sizes, min(np.exp(total / max(count, 1)), most))

    def overwrite(self, values: Array, rows: Indices, new: Array) -> Reduction[None]:
        """values[rows] = new ≥ 0, for a vector over A's rows, with every shard's `rows`."""
        values[rows] = new
        if self.shared:
            written = np.full(values.size, -1.0)
            written[rows] = new
            written = (yield Maximum(written)).values
            np.copyto(values, written, where=written >= 0)
