"""Batches of cones one after another, as one cone."""

from functools import cached_property

import numpy as np

from cvxadmm.finish.cones.base import BlockPattern, Cones, Lengths, Triplets, joined
from cvxadmm.finish.cones.nonsymmetric import multiply
from cvxadmm.finish.cones.second_order import SecondOrder, boost
from cvxadmm.support.arrays import Array, Indices, compiled


@compiled
def unscale(batches: Indices, numbers: Array, a: Array, transposed: bool, out: Array) -> None:
    """out ← W⁻¹a or W⁻ᵀa, given a product's `batches` and `inverse_scaling`."""
    first = 0
    for k in range(batches.shape[0]):
        count, width, is_boost = batches[k, 0], batches[k, 1], batches[k, 2]
        size = count * width
        part, image = a[first : first + size], out[first : first + size]
        used = size + count if is_boost else size * width
        if is_boost:
            boost(numbers[:size], numbers[size:used], part, -1.0, image)
        elif width == 1:
            for i in range(size):
                image[i] = numbers[i] * part[i]
        elif width == 3:
            multiply(numbers[:used].reshape(count, 3, 3), part, not transposed, image)
        else:
            for i in range(size):
                image[i] = 0.0
            for i in range(size):
                row, head = numbers[i * width : (i + 1) * width], np.uint64(i - i % width)
                if transposed:
                    total = 0.0
                    for j in range(np.uint64(width)):
                        total += row[j] * part[head + j]
                    image[i] = total
                else:
                    for j in range(np.uint64(width)):
                        image[head + j] += row[j] * part[i]
        first, numbers = first + size, numbers[used:]


class ConeProduct(Cones):
    def __init__(self, batches: list[Cones]) -> None:
        ends = np.cumsum([0, *(batch.size for batch in batches)]).tolist()
        super().__init__(1, ends[-1])
        self.parts = list(zip(batches, map(slice, ends, ends[1:]), strict=True))

    @cached_property
    def labels(self) -> Indices:
        """The cone that each entry belongs to."""
        widths = np.concatenate([np.full(batch.count, batch.width) for batch, _ in self.parts])
        return np.arange(widths.size).repeat(widths)

    @cached_property
    def identity(self) -> Array:
        return np.concatenate([batch.identity for batch, _ in self.parts])

    @property
    def cost(self) -> float:
        return sum(batch.cost for batch, _ in self.parts)

    def balance(self, sizes: Array) -> Array:
        return np.concatenate([batch.balance(sizes[at]) for batch, at in self.parts])

    def frame(self, s: Array, multiplier: Array) -> tuple[Triplets, Triplets]:
        factors: tuple[list[Triplets], list[Triplets]] = [], []
        for batch, at in self.parts:
            for known, (values, i, j) in zip(
                factors, batch.frame(s[at], multiplier[at]), strict=True
            ):
                known.append((values, i + at.start, j + at.start))
        return joined(factors[0]), joined(factors[1])

    def rescale(self, s: Array, multiplier: Array) -> None:
        for batch, at in self.parts:
            batch.rescale(s[at], multiplier[at])
        self.centre = np.concatenate([batch.centre for batch, _ in self.parts])

    def follow(self, pair: Array) -> None:
        for batch, at in self.parts:
            batch.follow(pair[:, at])
        self.centre = np.concatenate([batch.centre for batch, _ in self.parts])

    def scale(self, a: Array, transposed: bool = False) -> Array:
        return np.concatenate([batch.scale(a[at], transposed) for batch, at in self.parts])

    @cached_property
    def batches(self) -> Indices:
        """A row for each: its count, its width, and whether its W is a boost."""
        return np.array([(b.count, b.width, isinstance(b, SecondOrder)) for b, _ in self.parts])

    def inverse_scaling(self) -> Array:
        return np.concatenate([batch.inverse_scaling() for batch, _ in self.parts])

    def target(self, mu: float, predicted: Array) -> Array:
        return np.concatenate([batch.target(mu, predicted[:, at]) for batch, at in self.parts])

    def longest(self, change: Array, limits: Lengths) -> Lengths:
        for batch, at in self.parts:
            limits = batch.longest(change[:, at], limits)
        return limits

    def block_pattern(self) -> BlockPattern:
        """The batches' extra rows come last."""
        extra, rows, columns = 0, [], []
        for batch, at in self.parts:
            own = batch.block_pattern()
            shift = np.where(own.columns < batch.size, at.start, self.size + extra - batch.size)
            rows.append(own.rows + at.start)
            columns.append(own.columns + shift)
            extra += own.extra
        return BlockPattern(extra, np.concatenate(rows), np.concatenate(columns))

    def inverse_hessian(self) -> tuple[Array, Array]:
        found = [(batch.size, *batch.inverse_hessian()) for batch, _ in self.parts]
        diagonals = [d[:size] for size, d, _ in found] + [d[size:] for size, d, _ in found]
        return np.concatenate(diagonals), np.concatenate([upper for _, _, upper in found])
