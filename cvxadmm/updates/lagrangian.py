"""The augmented Lagrangian of a form at the current iterate, minimised a block at a time."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxadmm.forms.form import Form
from cvxadmm.forms.partition import NONE, cut_blocks, owners
from cvxadmm.forms.terms import table_of
from cvxadmm.linsolve.hessians import Hessian, invert
from cvxadmm.linsolve.system import fits
from cvxadmm.model import Model, Point
from cvxadmm.operators import Stacked, stack_rows
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.support.arrays import Array, Indices, Mask, as_slice
from cvxadmm.support.clock import Tick, no_tick
from cvxadmm.updates.batch import Batch, is_worth_batching, small_blocks
from cvxadmm.updates.block import BlockUpdate
from cvxadmm.updates.minimisers import EXACT, FLAT
from cvxadmm.updates.scalar_sweep import ScalarSweep

# Over more entries than this, a dense matrix costs more to form than it saves in products.
LARGEST_WRITTEN = 600
# Entrywise blocks join a batch, so as not to cut its runs short, unless they outnumber its own
# blocks this many times: joining costs each a set-up of its own.
OUTNUMBERED = 10


@dataclass(frozen=True, eq=False)
class _Batched:
    """A run of blocks, by their places in the batch."""

    places: Indices


#: A sweep, as its stages: a block's number, a run of single entries, or a run of batched blocks.
Order = list[int | Indices | _Batched]


@dataclass(frozen=True, eq=False)
class _Place:
    """Where a block meets the rest: its entries, its columns K of [A; C] and its rows of P."""

    entries: Indices | slice
    rows: Indices | slice
    K: Stacked
    P: Stacked


def _entrywise(form: Form, K: Stacked, owner: Indices) -> Mask:
    """The blocks whose update is the same as updating their entries one by one."""
    model, count = form.model, len(form.model.parts)
    coupled = np.zeros(count, bool)
    keys = np.sort(K.entry_rows * count + owner[K.indices])
    coupled[keys[1:][keys[1:] == keys[:-1]] % count] = True
    i, j = model.P.entry_rows, model.P.indices
    coupled[owner[i[(i != j) & (owner[i] == owner[j])]]] = True
    dense = np.zeros(count, bool)
    for piece in (*K.pieces, *model.P.pieces):
        dense[owner[piece.columns]] = True
    scalar = np.bincount(owner, minlength=count) == 1
    coupled |= dense & ~(scalar & fits(8 * (K.nonzeros + model.P.nonzeros)))
    for term in model.terms:
        if not isinstance(term.function, Piecewise):
            coupled[owner[term.index]] = True
    return ~coupled


def _batched(model: Model, entrywise: Mask) -> Mask:
    """The blocks that one `Batch` updates."""
    if not is_worth_batching(~entrywise):
        return np.zeros_like(entrywise)
    small = small_blocks(model)
    own = small & ~entrywise
    return (own if small.sum() > OUTNUMBERED * own.sum() else small) & is_worth_batching(own)


def _rows_only(matrix: Stacked, index: Indices) -> Stacked:
    """A sparse matrix that agrees with this one at least on the rows `index`."""
    if not matrix.pieces:
        return matrix
    rows = matrix.take(index).flattened()
    return Stacked.assemble(matrix.shape, [(rows.data, index[rows.entry_rows], rows.indices)])


class Lagrangian:
    """L(x, y) = objective(x) + ⟨y, r⟩ + ½‖r‖²_R, with r = Ax − b and R = ρ·diag(row_penalty).

    `proximal` maps a block's number to arguments for its `BlockUpdate`.
    """

    def __init__(
        self,
        form: Form,
        rho: float,
        proximal: Mapping[int, Mapping[str, Any]] | None = None,
        *,
        accuracy: float = EXACT,
        relaxation: float = 1.0,
        tick: Tick = no_tick,
    ) -> None:
        self.form, self.model, self.tick = form, form.model, tick
        model, proximal = form.model, proximal or {}
        self.count, self.relaxation, self.accuracy = len(model.parts), relaxation, accuracy
        self.K, self.owner = stack_rows(model.A, model.C), owners(model.parts, model.size)
        self.entrywise = _entrywise(form, self.K, self.owner)
        self.entrywise[list(proximal)] = False
        self.batched, self._with_proximal = _batched(model, self.entrywise), list(proximal)
        self.entrywise &= ~self.batched
        self.updates: dict[int, BlockUpdate] = {}
        self._places: dict[int, _Place] = {}
        numbers = np.flatnonzero(~self.entrywise).tolist()
        blocks = cut_blocks(model, [model.parts[number] for number in numbers])
        for number, block in zip(numbers, blocks, strict=True):
            self.updates[number] = BlockUpdate(
                block,
                0.0,
                **proximal.get(number, {}),
                unit=form.entry_penalty[block.index],
                accuracy=accuracy,
                relaxation=relaxation,
                tick=tick,
            )
            if self.batched[number]:
                continue
            rows = np.concatenate([block.rows, model.b.size + block.misfit_rows])
            K, P = stack_rows(block.A, block.C), model.P.take(block.index)
            self._places[number] = _Place(as_slice(block.index), as_slice(rows), K, P)
        self._batch: Batch | None = None
        if members := np.flatnonzero(self.batched).tolist():
            self._batch = Batch(
                model, members, [self.updates[k].block for k in members], tick, self.K
            )
        self._batch_places = np.cumsum(self.batched) - 1
        self._kinds = self.entrywise + 2 * self.batched  # a stage holds blocks of one kind
        self._scalars = np.flatnonzero(self.entrywise[self.owner])
        if self._scalars.size:
            K, P = _rows_only(self.K.T, self._scalars).T, _rows_only(model.P, self._scalars)
            self._sweep = ScalarSweep(P, K, FLAT * form.entry_penalty)
            self._table = table_of(model.terms, model.size)
        self._entries = np.concatenate([NONE, *(part.index for part in model.parts)])
        self._sizes = np.bincount(self.owner, minlength=self.count)
        self._starts = np.cumsum(self._sizes) - self._sizes
        self.x, self.y, self.u = form.start.x.copy(), form.start.y.copy(), np.zeros(model.size)
        self._begins_block = np.zeros(model.size, bool)
        self._begins_block[self._entries[self._starts[self._sizes > 0]]] = True
        self.block_updates = self.inner_iterations = 0
        self.set_rho(rho)

    def set_rho(self, rho: float) -> None:
        model = self.model
        self.rho, self.penalty = rho, rho * self.form.row_penalty
        self.weight = np.concatenate([self.penalty, np.ones(model.d.size)])
        for update in self.updates.values():
            update.retune(self.penalty[update.block.rows])
        if self._batch:
            self._batch.tune([self.updates[number] for number in self._batch.numbers])
        self.main = np.zeros(model.size)
        if self._scalars.size:
            sweep = self._sweep
            sweep.weigh(np.zeros(model.size), self.weight, symmetric=False)
            self.main = sweep.main
            sweep.steps = 1 / np.where(self.main > 0, self.main / self.relaxation, sweep.least)
        self.refresh()

    def refresh(self, step: float = 0.0) -> None:
        """Work out r afresh from x, and move y by step·Rr. Call it after changing x or y."""
        model = self.model
        self.residual = model.A.matvec(self.x) - model.b
        pressure = self.penalty * self.residual
        if step:
            self.y += step * pressure
        #: The gradient of L with respect to Ax and Cx.
        self.pull = self.y + pressure
        if model.d.size:
            self.pull = np.concatenate([self.pull, model.C.matvec(self.x) - model.d])

    def ascend(self, step: float) -> None:
        """y += τRr."""
        self.refresh(step)

    def order(self, numbers: Iterable[int] | Indices) -> Order:
        """The sweep over these blocks in turn."""
        chosen = numbers if isinstance(numbers, np.ndarray) else np.fromiter(numbers, np.intp)
        stages: Order = []
        kinds = self._kinds[chosen]
        changes = (kinds[1:] != kinds[:-1]).nonzero()[0] + 1
        for start, stop in itertools.pairwise(
            [0, *changes.tolist(), chosen.size] if chosen.size else []
        ):
            run = chosen[start:stop]
            if self.entrywise[run[0]]:
                sizes = self._sizes[run]
                shifts = (self._starts[run] - sizes.cumsum() + sizes).repeat(sizes)
                stages.append(self._entries[shifts + np.arange(shifts.size)])
            elif self.batched[run[0]]:
                stages.append(_Batched(self._batch_places[run]))
            else:
                stages += run.tolist()
        return stages

    def numbers(self, order: Order) -> list[int]:
        """The blocks of a sweep, in turn."""
        numbers: list[int] = []
        for stage in order:
            if isinstance(stage, np.ndarray):
                numbers += self.owner[stage[self._begins_block[stage]]].tolist()
            elif isinstance(stage, _Batched):
                numbers += np.flatnonzero(self.batched)[stage.places].tolist()
            else:
                numbers.append(stage)
        return numbers

    def update(self, order: Order) -> None:
        """Minimise L over each block of the order in turn."""
        x, pull, q = self.x, self.pull, self.model.q
        for stage in order:
            if isinstance(stage, np.ndarray):
                self._sweep.forward(stage, self._table, q, x, self.u, pull)
                self.u[stage] /= self._sweep.steps[stage]
                self.block_updates += int(np.count_nonzero(self._begins_block[stage]))
                continue
            if isinstance(stage, _Batched):
                assert self._batch
                rounds = self._batch.sweep(stage.places, q, self.weight, pull, x, self.u)
                self.inner_iterations += rounds
                self.block_updates += stage.places.size
                continue
            at, update = self._places[stage], self.updates[stage]
            gradient = q[at.entries] + at.K.rmatvec(pull[at.rows])
            if not at.P.is_zero:
                gradient += at.P.matvec(x)
            new = update.move(x[at.entries], gradient)
            pull[at.rows] += self.weight[at.rows] * at.K.matvec(new - x[at.entries])
            x[at.entries], self.u[at.entries] = new, update.u
            self.block_updates += 1
            self.inner_iterations += update.minimiser.iterations
            self.tick()

    def gradient(self) -> Array:
        """The gradient in x of L without its terms."""
        return self.model.q + self.model.P.matvec(self.x) + self.K.rmatvec(self.pull)

    def product(self, change: Array) -> Array:
        """The Hessian of L without its terms, times a change of x."""
        return self.model.P.matvec(change) + self.K.rmatvec(self.weight * self.K.matvec(change))

    def own_product(self, change: Array) -> Array:
        """The same with the Hessian's diagonal blocks alone."""
        out = self.main * change
        if self._batch:
            out[self._batch.entries] = self._batch.product(change)
        for number, at in self._places.items():
            out[at.entries] = self.updates[number].hessian.matvec(change[at.entries])
        return out

    def proximal_product(self, change: Array) -> Array:
        """Each block's proximal term P_i, times its share of a change of x."""
        out = np.zeros(change.size)
        for number in self._with_proximal:
            update = self.updates[number]
            out[update.block.index] = update.proximal_product(change[update.block.index])
        return out

    def can_write_out(self, entries: Indices) -> bool:
        """Is a dense matrix over these entries cheap?"""
        return entries.size <= LARGEST_WRITTEN and entries.size * self.weight.size < 1e7

    def sweep_term(self, entries: Indices) -> Array:
        """UᵀD⁻¹U, where the Hessian over the entries is D + U + Uᵀ, with D its diagonal blocks."""
        K = self.K.take(None, entries).scaled(np.sqrt(self.weight))
        P = self.model.P.take(entries, entries)
        whole = Hessian(np.zeros(entries.size), P, K).dense().array
        rows, columns = self.owner[entries, None], self.owner[entries]
        U = whole * (rows < columns)
        return U.T @ invert(whole * (rows == columns))[0] @ U if U.any() else U

    def point(self) -> Point:
        """The iterate, in the user's terms."""
        return self.form.restore(Point(self.x.copy(), self.y.copy(), self.u.copy()))

    def descriptions(self) -> list[tuple[str, str]]:
        """Each block's name, and how it is updated."""
        return [
            (part.name, self.updates[k].description if k in self.updates else "closed form")
            for k, part in enumerate(self.model.parts)
        ]
