"""The executor on a Dask cluster: one actor on each worker, which holds that worker's shards.

A call to an actor needs no task, so an iteration costs one message each way for each worker. Dask
does not rebuild an actor when its worker is lost, so that is done here.
"""

import pickle
import time
import traceback
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import copy_context
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import cloudpickle
from distributed import Actor, BaseActorFuture, Client, Future

from cvxadmm.parallel.dask_internals import actor_handle
from cvxadmm.parallel.executor import Args, Call, Executor, T, Threads, add, assign
from cvxadmm.parallel.shard import Job, LoadedBlock, Shard
from cvxadmm.support.arrays import Array
from cvxadmm.support.clock import Tick

#: Seconds to wait with no worker at all, and for a lost worker's replacement if others remain.
PATIENCE, GRACE = 20.0, 3.0
#: Seconds between looks at whether a worker that has not answered is still there.
POLL = 0.2
# One call may outlive this many rounds of lost workers. More suggests that it is what kills them.
MOST_ATTEMPTS = 4
# Blocks are sent in this many batches, so that little is in flight and Ctrl-C need not wait.
BATCHES = 16
#: Begins the key of each of our tasks.
PREFIX = "cvxadmm-"


class ShardActor:
    """Holds one worker's shards, and runs calls on them."""

    def __init__(self, threads: int) -> None:
        self.executor = Threads(threads)
        self.waiting: list[LoadedBlock] = []

    def __del__(self) -> None:
        self.executor.close(wait=False)  # the shards refer to their executor, so would linger

    def handle(self, message: bytes) -> bytes:
        """Errors travel as values, so that none is mistaken for a broken connection."""
        try:
            function, args = pickle.loads(message)
            if function is ShardActor.call and not self.executor.shards:
                return b""  # Dask has made this actor anew, without its blocks
            return cloudpickle.dumps((function(self, *args), None))
        except Exception as error:
            error.add_note("On the worker:\n" + "".join(traceback.format_exception(error)))
            error.__cause__ = error.__context__ = error.__traceback__ = None
            try:
                pickle.loads(reply := cloudpickle.dumps((None, error)))
            except Exception:
                reply = cloudpickle.dumps((None, RuntimeError(f"{type(error).__name__}: {error}")))
            return reply

    def load(self, jobs: list[Job], rows: int) -> None:
        # With this thread's context, a user's `load` can call `get_worker`.
        loads = [self.executor.pool.submit(copy_context().run, job.build, rows) for job in jobs]
        self.waiting += [load.result() for load in loads]

    def build_shards(self, b: Array, journal: list[Call]) -> None:
        blocks, self.waiting = self.waiting, []
        self.executor.add(blocks, b, journal)

    def call(self, forgotten: list[int], function: Callable[..., T], args: tuple) -> T:
        self.executor.forgotten += forgotten
        return self.executor.call(function, *args)


@dataclass(eq=False)
class WorkerHandle:
    """A worker, as the user's process knows it."""

    address: str
    threads: int
    future: Future
    actor: Actor = None
    jobs: list[Job] = field(default_factory=list)


class Cluster(Executor):
    def __init__(self, client: Client, threads: int | None, tick: Tick) -> None:
        super().__init__()
        if not isinstance(client, Client) or client.asynchronous:
            raise ValueError("client must be a distributed.Client that is not asynchronous.")
        self.client, self.threads, self.tick = client, threads, tick
        self.workers: list[WorkerHandle] = []
        self.unassigned: list[Job] = []
        #: When each lost worker was dropped. A restarted one may come back at the same address.
        self.gone: dict[str, float] = {}
        #: Bytes sent to the workers and received from them.
        self.traffic = 0

    def start(self, jobs: Sequence[Job], b: Array) -> None:
        self.b, self.unassigned = b, list(jobs)
        self._place_blocks(wanted=1)
        count = len(self.workers)
        self.place = f"{count} Dask worker{'s' * (count != 1)}"

    def call(self, function: Callable[[Shard, *Args], T], *args: *Args) -> T:
        for _ in range(MOST_ATTEMPTS):
            before = len(self.workers)
            message = self._pack(ShardActor.call, self.take_forgotten(), function, args)
            replies = self._exchange(dict.fromkeys(self.workers, message))
            if not self.unassigned:
                return reduce(add, replies)
            self._place_blocks(wanted=before)
        raise self._repeated_losses()

    def close(self) -> None:
        workers, self.workers = self.workers, []
        self._release(workers)

    def _release(self, workers: list[WorkerHandle]) -> None:
        if workers and self.client.status == "running":
            with suppress(OSError):
                self.client.cancel([worker.future for worker in workers], force=True)

    def _repeated_losses(self) -> RuntimeError:
        return RuntimeError(
            f"Dask workers were lost {MOST_ATTEMPTS} times over the same work. It may be what ends "
            "them: check their logs, and that their memory limit leaves room for the blocks."
        )

    def _pack(self, function: Callable[..., object], *args: object) -> bytes:
        try:
            return cloudpickle.dumps((function, args), pickle.HIGHEST_PROTOCOL)
        except (TypeError, pickle.PicklingError) as error:
            raise TypeError(f"A block must be picklable to go to a worker: {error}") from error

    def _check_time(self) -> None:
        """Give up a wait when the time is up, unless there is an iterate to fetch in any case."""
        if not self.has_iterates:
            self.tick()

    def _addresses(self) -> set[str]:
        return {worker.address for worker in self.workers}

    def _is_running(self) -> dict[str, bool]:
        """For each worker, whether it starts tasks. One that is short of memory pauses."""
        workers = self.client.scheduler_info(n_workers=-1)["workers"]
        return {address: worker["status"] == "running" for address, worker in workers.items()}

    def _is_free(self, address: str, threads: int) -> bool:
        """Has the worker a thread that others' tasks do not take?"""
        tasks = self.client.processing([address]).get(address, ())
        return sum(not str(key).startswith(PREFIX) for key in tasks) < threads

    def _usable_workers(self, wanted: int) -> dict[str, int]:
        """The usable workers' thread counts, after a short wait if there are fewer than wanted.

        A paused worker cannot start an actor, but one that it has goes on answering.
        """
        began = time.monotonic()
        while True:
            if self.client.status not in ("running", "connecting"):
                raise RuntimeError("The Dask client is closed, so the solve cannot go on.")
            doubtful = {a for a, when in self.gone.items() if time.monotonic() < when + GRACE / 2}
            running = self._is_running()
            usable = {a for a in running if running[a]} | self._addresses()
            counts = sorted(self.client.nthreads().items())
            live = {a: n for a, n in counts if a in usable - doubtful}
            waited = time.monotonic() - began
            if len(live) >= wanted or (live and waited > GRACE):
                return live
            if waited > PATIENCE:
                paused = " but paused ones (check their memory)" if running else ""
                raise RuntimeError(
                    f"The Dask cluster has no workers{paused}, and none joined in {PATIENCE:g} "
                    "seconds."
                )
            self._check_time()
            time.sleep(POLL)

    def _place_blocks(self, wanted: int) -> None:
        """Give every block that has no worker to the least loaded ones."""
        for _ in range(MOST_ATTEMPTS):
            live, known = self._usable_workers(wanted), self._addresses()
            self._drop([worker for worker in self.workers if worker.address not in live])
            fresh = [address for address in live if address not in known]
            if len(fresh) > len(self.unassigned):
                fresh.sort(key=lambda address: not self._is_free(address, live[address]))
            for address in fresh[: max(len(self.unassigned), 1)]:
                threads = min(self.threads or live[address], live[address])
                key = f"{PREFIX}{uuid.uuid4().hex}"
                future = self.client.submit(
                    ShardActor, threads, actor=True, workers=[address], key=key
                )
                self.workers.append(WorkerHandle(address, threads, future))
            wanted, began = len(self.workers), time.monotonic()
            self._drop([worker for worker in self.workers if not self._has_started(worker, began)])
            if self.workers:
                self._send_blocks()
                if not self.unassigned and self.workers:
                    return
        raise self._repeated_losses()

    def _is_worth_waiting(self, worker: WorkerHandle, began: float) -> bool:
        """Not for a worker that has gone or paused, nor long for a busy one if another is ready."""
        threads = self.client.nthreads().get(worker.address)
        if threads is None or not self._is_running().get(worker.address):
            return False
        another = any(other.future.status == "finished" for other in self.workers)
        is_late = another and time.monotonic() > began + GRACE
        return not is_late or self._is_free(worker.address, threads)

    def _has_started(self, worker: WorkerHandle, began: float) -> bool:
        """Wait for the actor, whose task itself might wait for ever."""
        while worker.actor is None:
            try:
                error = worker.future.exception(POLL)
            except TimeoutError:
                self._check_time()
                if self._is_worth_waiting(worker, began) or worker.future.done():
                    continue
                return False
            if error is not None:
                if worker.address not in self.client.nthreads():
                    return False
                raise RuntimeError(
                    f"cvxadmm cannot start on the worker {worker.address}. Is it installed there?"
                ) from error
            worker.actor = actor_handle(self.client, ShardActor, worker.address, worker.future.key)
        return True

    def _send_blocks(self) -> None:
        loads = [sum(job.cost for job in worker.jobs) for worker in self.workers]
        assigned = assign(self.unassigned, [worker.threads for worker in self.workers], loads)
        shares = {w: share for w, share in zip(self.workers, assigned, strict=True) if share}
        shares, self.unassigned = shares or {self.workers[0]: []}, []
        for worker, share in shares.items():
            worker.jobs += share
        idle = [worker for worker in self.workers if not worker.jobs and worker not in shares]
        self.workers = [worker for worker in self.workers if worker not in idle]
        self._release(idle)
        for batch in range(BATCHES):
            messages = {}
            for worker in set(shares) & set(self.workers):
                size = max(worker.threads, -(-len(shares[worker]) // BATCHES))
                if jobs := shares[worker][batch * size : (batch + 1) * size]:
                    messages[worker] = self._pack(ShardActor.load, jobs, self.b.size)
            self._exchange(messages)
            self._check_time()
        message = self._pack(ShardActor.build_shards, self.b, list(self.journal.values()))
        self._exchange({worker: message for worker in self.workers if worker in shares})

    def _drop(self, lost: list[WorkerHandle]) -> None:
        for worker in lost:
            self.workers.remove(worker)
            self.gone[worker.address] = time.monotonic()
            self.unassigned += worker.jobs
            self.losses += bool(worker.jobs)
        self._release(lost)

    def _exchange(self, messages: dict[WorkerHandle, bytes]) -> list[Any]:
        """Send all, then wait for all. A worker that cannot answer is dropped."""
        pending, replies, lost = {}, [], []
        for worker, message in messages.items():
            self.traffic += len(message)
            with suppress(RuntimeError):  # how the handle says that its worker is known to be lost
                if worker.future.status == "finished":
                    pending[worker] = worker.actor.handle(message)
        for worker in messages:
            if worker not in pending or (answer := self._wait(worker, pending[worker])) is None:
                lost.append(worker)
                continue
            self.traffic += len(answer)
            reply, error = pickle.loads(answer)
            if error is not None:
                raise error
            replies.append(reply)
        self._drop(lost)
        return replies

    def _wait(self, worker: WorkerHandle, answer: BaseActorFuture) -> bytes | None:
        while True:
            try:
                return answer.result(POLL) or None
            except TimeoutError:
                if worker.future.status != "finished" or self.client.status != "running":
                    return None
                self._check_time()
            except OSError:
                return None
