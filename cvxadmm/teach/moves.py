"""A textbook run, taken apart into its single block updates and multiplier steps."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cvxadmm.blocks import BlockProblem
from cvxadmm.context.memory import Memory
from cvxadmm.context.options import Options
from cvxadmm.context.plan import Plan
from cvxadmm.driver import Iterate
from cvxadmm.driver.solving import new_run
from cvxadmm.methods.barrier_admm import BarrierADMM
from cvxadmm.methods.base import Algorithm
from cvxadmm.methods.sequential import Sequential
from cvxadmm.model import Model
from cvxadmm.support.arrays import Array
from cvxadmm.support.clock import TimeUp
from cvxadmm.updates.lagrangian import Lagrangian, Order

#: Each move is kept, and becomes a picture: a longer run against memory and the time to draw it.
MOST_MOVES = 1000


class RecordedMove(NamedTuple):
    """The iterate just after something changed it."""

    iteration: int
    action: str
    x: Array
    y: Array


@dataclass
class Recording:
    #: The problem that the moves are in: the user's entries and rows, then any copies.
    model: Model
    plan: Plan
    rho: float
    moves: list[RecordedMove] = field(default_factory=list)
    #: For each iteration, its measures and the number of its last move.
    iterates: list[Iterate] = field(default_factory=list)
    ends: list[int] = field(default_factory=list)

    def add(self, action: str, x: Array, y: Array) -> None:
        if len(self.moves) > MOST_MOVES:
            raise ValueError(
                f"The run has over {MOST_MOVES:,} updates to draw, by iteration "
                f"{len(self.iterates) + 1}. Give a smaller max_iter, or fewer blocks."
            )
        iteration = len(self.iterates) + 1 if self.moves else 0
        self.moves.append(RecordedMove(iteration, action, x.copy(), y.copy()))

    def catch_up(self, action: str, L: Lagrangian) -> None:
        """Note what a method did to x or y by itself, if it did anything."""
        last = self.moves[-1]
        if not (np.array_equal(last.x, L.x) and np.array_equal(last.y, L.y)):
            self.add(action, L.x, L.y)


def _watch(L: Lagrangian, recording: Recording) -> None:
    """Make this Lagrangian note each update and each ascent. Its arithmetic stays the same."""
    update, ascend = L.update, L.ascend

    def update_singly(order: Order) -> None:
        recording.catch_up("correct the iterate", L)
        for number in L.numbers(order):
            update(L.order([number]))
            recording.add(f"update {L.model.parts[number].name}", L.x, L.y)

    def ascend_alone(step: float) -> None:
        recording.catch_up("update all blocks", L)
        ascend(step)
        recording.add("move the multiplier", L.x, L.y)

    vars(L).update(update=update_singly, ascend=ascend_alone)


def _lagrangian(method: Algorithm) -> Lagrangian | None:
    """The method's own, unless it has none or that is of a rewritten linear program."""
    own = method.setup.options.own
    rewritten = isinstance(method, BarrierADMM) or own.get("form") or own.get("precondition")
    return method.L if isinstance(method, Sequential) and not rewritten else None


def record(problem: BlockProblem, method: str, options: Options, guess: Array | None) -> Recording:
    """Run a method as its paper states it. Without a Lagrangian, a move is a whole iteration."""
    memory = Memory()
    memory.clock.reset(options.time_limit, None)
    run = new_run(problem, method, replace(options, polish=False), guess, memory)
    try:
        run.begin()
        assert run.method is not None
        L, start = _lagrangian(run.method), run.setup.first_point()
        recording = Recording(L.model if L else run.setup.model, run.plan, run.method.rho)
        recording.add("start", (L or start).x, (L or start).y)
        if L is not None:
            _watch(L, recording)
        while run.status is None and (step := run.advance(every=True)) is not None:
            if L is not None:
                recording.catch_up("correct the iterate", L)
            else:
                x = np.zeros(start.x.size)
                for part, block in zip(recording.model.parts, step.x, strict=True):
                    x[part.index] = block
                recording.add("update all blocks and the multiplier", x, step.y)
            recording.iterates.append(step)
            recording.ends.append(len(recording.moves) - 1)
            if options.callback and options.callback(step):
                break
    except TimeUp:
        raise ValueError("The time ran out. Limit an animation by max_iter instead.") from None
    finally:
        run.close()
    del recording.moves[max(recording.ends, default=0) + 1 :]  # those of a step that overflowed
    return recording
