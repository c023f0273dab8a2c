"""The blocks that one thread holds, with their updates and their iterates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from cvxadmm.blocks import Block, BlockProblem, loaded_block
from cvxadmm.forms.partition import NONE, BlockData, cut_blocks
from cvxadmm.model import Model, Part
from cvxadmm.operators import Dense, Stacked
from cvxadmm.prox.base import Term
from cvxadmm.prox.wrappers import stack_terms
from cvxadmm.scaling.equilibration import Scaling
from cvxadmm.support.arrays import Array, Indices, as_slice, dot
from cvxadmm.support.clock import Tick, no_tick
from cvxadmm.updates.batch import Batch, is_worth_batching, small_blocks
from cvxadmm.updates.block import BlockUpdate
from cvxadmm.updates.minimisers import ProxStep

T = TypeVar("T")
#: A point as Σ weight·(start + length·(end − start)), over (a move's key, length, weight).
Blend = Sequence[tuple[int, float, float]]
#: The key of the move that stands still at the first point.
ORIGIN = 0
# A dense matrix of at least this many entries is read by columns if this share or less is needed.
LARGE_MATRIX, FEW_COLUMNS = 100_000, 0.03


@dataclass(frozen=True)
class Profile:
    """A block without its data."""

    number: int
    name: str
    size: int
    #: The rows that it touches.
    rows: Indices | slice
    constant: float
    cost: float


@dataclass(eq=False)
class LoadedBlock:
    """One block, ready for work."""

    number: int
    data: BlockData
    start: Array
    constant: float = 0.0
    #: The weight of its proximal term, kept from one choice of the penalty to the next.
    weight: float | None = None
    #: Would its exact update need an inner iteration? That too is worked out only once.
    is_hard: bool | None = None

    def build(self, rows: int) -> "LoadedBlock":
        return self

    @cached_property
    def mixes_entries(self) -> bool:
        """Does some row of A hold two of its entries?"""
        return bool((self.data.A.row_counts() > 1).any())

    @property
    def cost(self) -> float:
        return self.data.A.cost + self.data.C.cost + self.data.P.cost + 10 * self.data.size

    @property
    def profile(self) -> Profile:
        data = self.data
        return Profile(self.number, data.name, data.size, data.row_slice, self.constant, self.cost)


@dataclass(frozen=True)
class BlockLoader:
    """A block that is made where it will be held."""

    number: int
    block: Block
    cost: float = 1.0

    def build(self, rows: int) -> LoadedBlock:
        model = BlockProblem([loaded_block(self.block, self.number, rows)], np.zeros(rows)).model
        return LoadedBlock(self.number, cut_blocks(model)[0], np.zeros(model.size), model.constant)


Job = LoadedBlock | BlockLoader


def flat_model(blocks: Sequence[BlockData], b: Array) -> Model:
    """The blocks side by side. Their dense matrices are not copied."""
    sizes, heights = [block.size for block in blocks], [block.d.size for block in blocks]
    n, k = sum(sizes), sum(heights)
    columns = np.split(np.arange(n), np.cumsum(sizes)[:-1])
    misfits = np.split(np.arange(k), np.cumsum(heights)[:-1])
    placed = list(zip(blocks, columns, misfits, strict=False))
    terms = [Term(t.function, at[t.index]) for block, at, _ in placed for t in block.terms]
    return Model(
        Stacked.combine((b.size, n), [(block.A, block.rows, at) for block, at, _ in placed]),
        b,
        Stacked.combine((n, n), [(block.P, at, at) for block, at, _ in placed]),
        Stacked.combine((k, n), [(block.C, rows, at) for block, at, rows in placed]),
        np.concatenate([NONE, *(block.d for block in blocks)], dtype=float),
        np.concatenate([NONE, *(block.q for block in blocks)], dtype=float),
        0.0,
        stack_terms(terms),
        [Part(block.name, at) for block, at, _ in placed],
    )


def image(A: Stacked, x: Array) -> Array:
    """Ax. Where x is mostly zero, as under an ℓ₁ term, only the columns that count are read."""
    out, whole = np.zeros(A.shape[0]), []
    for piece in A.pieces:
        if isinstance(piece.operator, Dense) and piece.operator.cost >= LARGE_MATRIX:
            own = piece.right * x[piece.column_slice]
            if (used := np.flatnonzero(own)).size <= FEW_COLUMNS * own.size:
                out[piece.row_slice] += piece.left * (piece.operator.matrix[:, used] @ own[used])
                continue
        whole.append(piece)
    return out + Stacked(A.shape, (A.data, A.indices, A.indptr), whole).matvec(x)


class Group:
    """The blocks of a shard that are updated at the same moment."""

    def __init__(self, shard: "Shard", members: list[int]) -> None:
        self.blocks = [shard.blocks[k] for k in members]
        data, whole = [loaded.data for loaded in self.blocks], len(members) == len(shard.blocks)
        self.model = shard.model if whole else flat_model(data, shard.b)
        self.at = as_slice(np.concatenate([NONE, *(shard.model.parts[k].index for k in members)]))
        self.updates: list[BlockUpdate] = []
        #: Solvers for each block, while `ShardedProblem.coupling` needs them.
        self.solves: list[Callable[[Array], Array]] = []
        small = small_blocks(self.model)
        small &= is_worth_batching(small)
        self.batch: Batch | None = None
        if batched := np.flatnonzero(small).tolist():
            self.batch = Batch(self.model, batched, [data[k] for k in batched], shard.tick)
        self.unbatched = np.flatnonzero(~small).tolist()

    def adopt(self, updates: list[BlockUpdate]) -> None:
        """Batch the small updates and fuse the closed-form ones: neither costs a call a block."""
        self.updates, self.curvature = updates, np.full(self.model.size, np.inf)
        self.others: list[tuple[Indices | slice, BlockUpdate]] = []
        if self.batch:
            self.batch.tune([updates[k] for k in self.batch.numbers])
        terms = []
        for k in self.unbatched:
            update, part = updates[k], self.model.parts[k]
            if isinstance(update.minimiser, ProxStep):
                self.curvature[part.index] = update.minimiser.curvature
                terms += [Term(t.function, part.index[t.index]) for t in update.block.terms]
            else:
                self.others.append((as_slice(part.index), update))
        self.terms = stack_terms(terms) if self.others or self.batch else self.model.terms

    def minimise(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """Every block's update, and a subgradient of the terms there."""
        new, u = x - gradient / self.curvature, np.zeros(x.size)
        for term in self.terms:
            aim, curvature = new[term.entries].copy(), self.curvature[term.entries]
            new[term.entries] = near = term.function.prox(aim, 1 / curvature)
            u[term.entries] = (aim - near) * curvature
        if self.batch:
            self.batch.move(gradient, new, u)
        for at, update in self.others:
            new[at] = update.move(x[at], gradient[at])
            u[at] = update.u
        return new, u


class Move:
    """One update of every block. `start` and `end` each hold x above its quadratic's gradient."""

    def __init__(self, start: Array) -> None:
        self.start, self.end = start, start.copy()
        #: The terms' subgradient at the end, and Aᵀw for the multiplier w that the update saw.
        self.u, self.pull = np.zeros((2, start.shape[1]))

    @property
    def change(self) -> Array:
        return self.end[0] - self.start[0]

    def at(self, length: float) -> Array:
        return self.end if length == 1 else self.start + length * (self.end - self.start)


class Shard:
    """Moves are kept under keys until they are forgotten, so any call may safely be repeated."""

    #: The units of its entries and of the rows, once the problem is equilibrated.
    scaling: Scaling

    def __init__(self, blocks: list[LoadedBlock], b: Array, tick: Tick = no_tick) -> None:
        self.blocks, self.b, self.tick = sorted(blocks, key=lambda loaded: loaded.number), b, tick
        self.model = flat_model([loaded.data for loaded in self.blocks], b)
        self.groups: list[Group] = []
        x = np.concatenate([NONE, *(loaded.start for loaded in self.blocks)], dtype=float)
        self.moves = {ORIGIN: Move(np.stack([x, self.model.quadratic(x)[1]]))}
        #: What a series of calls keeps between them: one object of each class.
        self.storage: dict[type, object] = {}

    def store(self, value: object) -> None:
        self.storage[type(value)] = value

    def stored(self, kind: type[T]) -> T:
        return cast(T, self.storage[kind])

    def move(self, key: int) -> Move:
        """A shard that replaces a lost one has no earlier moves, and starts from the origin."""
        return self.moves.get(key) or self.moves[ORIGIN]

    def blend(self, blend: Blend) -> Array:
        return np.sum([weight * self.move(k).at(length) for k, length, weight in blend], axis=0)

    def profiles(self) -> list[Profile]:
        return [loaded.profile for loaded in self.blocks]

    def arrange(self, count: int, later: frozenset[int]) -> None:
        """Form one group, or two with the blocks numbered in `later` second."""
        ranks = [int(loaded.number in later) for loaded in self.blocks]
        self.groups = [
            Group(self, [k for k, rank in enumerate(ranks) if rank == g]) for g in range(count)
        ]

    def tune(
        self,
        make: Callable[[LoadedBlock, Array, Array], BlockUpdate],
        penalties: list[Array],
        unit: float | None,
    ) -> None:
        """Build the updates as make(block, its rows' penalties, its entries' units of curvature).

        `unit` multiplies the equilibrated units. None stands for units of 1.
        """
        units = np.ones(self.model.size) if unit is None else unit * self.scaling.entry_penalty
        for group, penalty in zip(self.groups, penalties, strict=True):
            updates, own = [], units[group.at]
            for loaded, part in zip(group.blocks, group.model.parts, strict=True):
                updates.append(make(loaded, penalty[loaded.data.row_slice], own[part.index]))
                updates[-1].tick = self.tick
                self.tick()
            group.adopt(updates)

    def map_updates(self, ask: Callable[[BlockUpdate], T]) -> list[tuple[int, T]]:
        """(number, ask(update)) for every block."""
        pairs = (zip(group.blocks, group.updates, strict=True) for group in self.groups)
        return [(loaded.number, ask(update)) for pair in pairs for loaded, update in pair]

    def rest(self, key: int, blend: Blend) -> Array:
        """Stand still at a point. Returns Σ A_i x_i for each group."""
        self.moves[key] = move = Move(self.blend(blend))
        return np.array([image(g.model.A, move.end[0, g.at]) for g in self.groups])

    def place(self, key: int, x: Array) -> None:
        """Keep this shard's entries of a whole x, as a move that stands still."""
        own = np.concatenate([NONE, *(x[loaded.data.index] for loaded in self.blocks)], dtype=float)
        self.moves[key] = Move(np.stack([own, self.model.quadratic(own)[1]]))

    def update(
        self, key: int, blend: Blend | None, rank: int, w: Array, partners: list[int]
    ) -> tuple[Array, Array]:
        """x_i⁺ = argmin f_i(x) + ⟨w, A_i x⟩ + ½‖x − x_i‖²_G, for the blocks of one group.

        G holds the penalty and the proximal term. With no blend, the move `key` goes on. Returns
        Σ A_i x_i⁺, and ⟨Δx, G·Δx′⟩ for the change Δx′ of each partner and then of this move.
        """
        if blend is not None or key not in self.moves:
            self.moves[key] = Move(self.blend(blend or [(ORIGIN, 1.0, 1.0)]))
        move, group = self.moves[key], self.groups[rank]
        at, model = group.at, group.model
        pull = model.A.rmatvec(w)
        x, u = group.minimise(move.start[0, at], move.start[1, at] + pull)
        gradient = model.quadratic(x)[1]
        move.end[0, at], move.end[1, at], move.u[at], move.pull[at] = x, gradient, u, pull
        slope = gradient + u + pull  # this is −G·Δx, since x is the minimiser
        products = [-dot(self.move(k).change[at], slope) for k in (*partners, key)]
        return image(model.A, x), np.array(products)

    def distance(self, first: Blend, second: Blend) -> float:
        """‖first − second‖²_G."""
        change, total = self.blend(first)[0] - self.blend(second)[0], 0.0
        for group in self.groups:
            own = change[group.at]
            total += group.batch.distance(own) if group.batch else 0.0
            for k in group.unbatched:
                if (d := own[group.model.parts[k].index]).any():
                    update = group.updates[k]
                    total += dot(d, update.penalty_product(d) + update.proximal_product(d))
        return total

    def entries(self, blend: Blend) -> list[tuple[tuple[int, ...], Array]]:
        """The blocks' numbers, and x above the u of the blend's last move. NaN if it was lost."""
        values = np.stack([self.blend(blend)[0], self.move(blend[-1][0]).u])
        if any(key not in self.moves for key, _, _ in blend):
            values[:] = np.nan
        return [(tuple(loaded.number for loaded in self.blocks), values)]
