"""Run the equilibration on every shard in lockstep."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxadmm.forms.partition import NONE
from cvxadmm.operators.loops import components
from cvxadmm.parallel.executor import Executor
from cvxadmm.parallel.shard import Shard
from cvxadmm.scaling.equilibration import equilibration, part_labels, tied_entries
from cvxadmm.scaling.reductions import IndependentParts, Maximum, Reduction
from cvxadmm.scaling.slacks import Slacks, find_slacks
from cvxadmm.support.arrays import Array, Indices


@dataclass(frozen=True)
class RowComponents:
    """For each row, the first row that it is linked to. A sum links whatever either share does."""

    first: Indices

    @staticmethod
    def of(labels: Indices) -> "RowComponents":
        _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
        return RowComponents(first[inverse])

    def __add__(self, other: "RowComponents") -> "RowComponents":
        m, ends = self.first.size, np.concatenate([self.first, other.first])
        return self.of(components(m, np.tile(np.arange(m), 2), ends))


def _slacks(shard: Shard) -> Reduction[Slacks]:
    """Each row's slack is the one that the last block offers."""
    offers, last = [(NONE, NONE, np.zeros(0), NONE)], np.full(shard.b.size, -1.0)
    for block, part in zip(shard.blocks, shard.model.parts, strict=True):
        found = find_slacks(block.data)  # type: ignore[arg-type]
        rows = block.data.rows[found.rows]
        last[rows] = block.number
        numbers = np.full(rows.size, block.number)
        offers.append((rows, part.index[found.columns], found.coefficients, numbers))
    rows, columns, coefficients, numbers = map(np.concatenate, zip(*offers, strict=True))
    return Slacks(rows, columns, coefficients).only((yield Maximum(last)).values[rows] == numbers)


def _parts(shard: Shard, ties: Indices) -> Reduction[IndependentParts]:
    """The parts that have rows may span shards, so all number them alike, and first."""
    n, own = shard.model.size, part_labels(shard.model, ties)
    of_rows = own[n : n + shard.b.size]
    shared, rows = np.unique((yield RowComponents.of(of_rows)).first, return_inverse=True)
    label = shared.size + np.arange(own.max(initial=-1) + 1)
    label[of_rows] = rows
    counts_rows = any(block.number == 0 for block in shard.blocks)
    return IndependentParts(label[own], True, shared.size, None if counts_rows else n)


def _equilibrate(shard: Shard) -> Reduction[None]:
    ties = tied_entries(shard.model)
    slacks, parts = (yield from _slacks(shard)), (yield from _parts(shard, ties))
    shard.scaling = yield from equilibration(shard.model, slacks, ties, parts)


@dataclass
class _Lockstep:
    """A shard's generator, with its last reply in case that call is repeated."""

    steps: Reduction[None]
    count: int = -1
    reply: tuple[bool, Any] = False, None


def _advance(shard: Shard, count: int, whole: object) -> tuple[bool, Any]:
    """Send the shard its sum number `count`. Returns whether it is done, and its next share."""
    if count == 0:
        shard.store(_Lockstep(_equilibrate(shard)))
    if (run := shard.stored(_Lockstep)).count < count:
        run.count = count
        try:
            run.reply = False, run.steps.send(whole)
        except StopIteration:
            run.reply = True, Maximum(np.stack([shard.scaling.row, shard.scaling.row_worth]))
    return run.reply


def equilibrate(executor: Executor) -> tuple[Array, Array]:
    """Give every shard its `scaling`. Returns each row's unit and worth."""
    whole, count = None, 0
    while True:
        finished, whole = executor.remember(("units", count), _advance, count, whole)
        if finished:
            return whole.values[0], whole.values[1]
        count += 1
