"""Call a function on every shard and add up the replies, on this process's threads."""

import heapq
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from typing import Any, TypeVar, TypeVarTuple

import numpy as np

from cvxadmm.parallel.shard import Job, LoadedBlock, Shard
from cvxadmm.support.arrays import Array
from cvxadmm.support.clock import Tick, no_tick
from cvxadmm.support.machine import cores

T = TypeVar("T")
Args = TypeVarTuple("Args")
J = TypeVar("J", bound=Job)
Call = tuple[Callable[..., object], tuple[object, ...]]

# Threads pay once each has this many operations an iteration, and a typical block enough to keep
# them from queueing for the interpreter.
THREAD_WORK, BLOCK_WORK = 5e5, 2e4


def add(a: Any, b: Any) -> Any:
    """Two replies as one: tuples field by field, lists end to end, anything else by its sum."""
    if isinstance(a, tuple):
        return tuple(map(add, a, b))
    return None if a is None else a + b


def assign(jobs: Sequence[J], speeds: Sequence[int], loads: Sequence[float] = ()) -> list[list[J]]:
    """Give each job, the costliest first, to whoever would be done soonest."""
    shares: list[list[J]] = [[] for _ in speeds]
    queue = sorted((loads[k] / speed if loads else 0.0, k) for k, speed in enumerate(speeds))
    for job in sorted(jobs, key=lambda job: -job.cost):
        time, k = queue[0]
        shares[k].append(job)
        heapq.heapreplace(queue, (time + job.cost / speeds[k], k))
    return shares


def useful_threads(blocks: Sequence[LoadedBlock]) -> int:
    """The available cores, as far as there is work for them."""
    costs = [loaded.cost for loaded in blocks]
    if not costs or sum(costs) < BLOCK_WORK * len(costs):
        return 1
    return min(cores(), 1 + int((sum(costs) - max(costs)) / THREAD_WORK))


class Executor(ABC):
    """All the shards of a run."""

    #: Where the updates run, for the plan.
    place: str
    tick: Tick
    #: How often shards have been lost and rebuilt. A rebuilt shard has none of the moves so far.
    losses = 0
    #: Has the set-up ended?
    has_iterates = False

    def __init__(self) -> None:
        #: Keys of moves that the next call frees.
        self.forgotten: list[int] = []
        #: The calls that bring a new shard to where the others are.
        self.journal: dict[Hashable, Call] = {}

    @abstractmethod
    def start(self, jobs: Sequence[Job], b: Array) -> None:
        """Build the blocks and divide them among shards."""

    @abstractmethod
    def call(self, function: Callable[[Shard, *Args], T], *args: *Args) -> T:
        """The sum of function(shard, *args) over the shards."""

    @abstractmethod
    def close(self) -> None:
        """Free the shards. It may be called twice."""

    def remember(self, label: Hashable, function: Callable[[Shard, *Args], T], *args: *Args) -> T:
        """A call that changes the shards for good, replacing any earlier one with this label."""
        reply = self.call(function, *args)
        self.journal[label] = function, args
        return reply

    def take_forgotten(self) -> list[int]:
        # Finalisers append from any thread, so the list is never replaced.
        return [self.forgotten.pop() for _ in range(len(self.forgotten))]


def _apply(shard: Shard, function: Callable[..., T], args: tuple) -> T:
    with np.errstate(all="ignore"):
        return function(shard, *args)


class Threads(Executor):
    """A shard for each thread. With one thread, everything runs in the caller's."""

    def __init__(self, threads: int | None, tick: Tick = no_tick) -> None:
        super().__init__()
        self.threads, self.tick, self.closed = threads, tick, False
        self.shards: list[Shard] = []
        self.pool = ThreadPoolExecutor(threads or cores(), "cvxadmm")

    def _tick(self) -> None:
        if self.closed:
            raise InterruptedError("The solve has ended.")
        self.tick()

    def start(self, jobs: Sequence[Job], b: Array) -> None:
        self.add([job.build(b.size) for job in jobs], b)
        count = len(self.shards)
        self.place = "one thread" if count == 1 else f"{count} threads"

    def add(self, blocks: list[LoadedBlock], b: Array, journal: Iterable[Call] = ()) -> None:
        count = max(min(self.threads or useful_threads(blocks), len(blocks)), 1)
        shards = [Shard(share, b, self._tick) for share in assign(blocks, [1] * count)]
        for function, args in journal:
            self._map(shards, function, args)
        self.shards += shards

    def _map(self, shards: list[Shard], function: Callable[..., T], args: tuple) -> list[T]:
        if self.threads == 1:
            return [_apply(shard, function, args) for shard in shards]
        others = [self.pool.submit(_apply, shard, function, args) for shard in shards[1:]]
        return [_apply(shards[0], function, args), *(future.result() for future in others)]

    def call(self, function: Callable[[Shard, *Args], T], *args: *Args) -> T:
        for key in self.take_forgotten():
            for shard in self.shards:
                shard.moves.pop(key, None)
        return reduce(add, self._map(self.shards, function, args))

    def close(self, wait: bool = True) -> None:
        self.closed = True
        self.pool.shutdown(wait, cancel_futures=True)
        while self.shards:
            self.shards.pop().storage.clear()
