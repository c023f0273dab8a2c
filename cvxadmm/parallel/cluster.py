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
from typing import Any

import cloudpickle
from distributed import Actor, LocalCluster

from cvxadmm.linsolve.hessians import Tick
from cvxadmm.parallel.executor import Call, Executor, Threads, deal, total
from cvxadmm.parallel.shard import Held, Job
from cvxadmm.support.arrays import Array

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


class Host:
    """What lives on a worker."""

    def __init__(self, threads: int) -> None:
        self.executor = Threads(threads)
        self.waiting: list[Held] = []

    def __del__(self) -> None:
        self.executor.close(wait=False)  # the shards refer to their executor, so would linger

    def handle(self, message: bytes) -> bytes:
        """Errors travel as values, so that none is mistaken for a broken connection."""
        try:
            function, args = pickle.loads(message)
            if function is Host.call and not self.executor.shards:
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

    def seal(self, b: Array, journal: list[Call]) -> None:
        blocks, self.waiting = self.waiting, []
        self.executor.add(blocks, b, journal)

    def call(self, forgotten: list[int], function: Callable[..., Any], args: tuple) -> Any:
        self.executor.forgotten += forgotten
        return self.executor.call(function, *args)


class DirectActor(Actor):
    """A handle that skips the scheduler, as all do for `Client(direct_to_workers=True)`."""

    @property
    def _worker_rpc(self) -> Any:
        return self._client.rpc(self._address)


@dataclass(eq=False)
class Post:
    """A worker, as the user's process knows it."""

    address: str
    threads: int
    future: Any
    actor: Any = None
    jobs: list[Job] = field(default_factory=list)


class Cluster(Executor):
    def __init__(self, client: Any, threads: int | None, tick: Tick) -> None:
        super().__init__()
        if getattr(client, "asynchronous", False) or not hasattr(client, "nthreads"):
            raise ValueError("client must be a distributed.Client that is not asynchronous.")
        self.client, self.threads, self.tick = client, threads, tick
        self.posts: list[Post] = []
        self.orphans: list[Job] = []
        #: When each lost worker was dropped. A restarted one may come back at the same address.
        self.gone: dict[str, float] = {}
        #: Bytes sent to the workers and received from them.
        self.traffic = 0

    def start(self, jobs: Sequence[Job], b: Array) -> None:
        self.b, self.orphans = b, list(jobs)
        self._settle(wanted=1)
        count = len(self.posts)
        self.place = f"{count} Dask worker{'s' * (count != 1)}"

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        for _ in range(MOST_ATTEMPTS):
            before = len(self.posts)
            message = self._pack(Host.call, self.take_forgotten(), function, args)
            replies = self._exchange(dict.fromkeys(self.posts, message))
            if not self.orphans:
                return total(replies)
            self._settle(wanted=before)
        raise self._repeated_losses()

    def close(self) -> None:
        posts, self.posts = self.posts, []
        self._release(posts)

    def _release(self, posts: list[Post]) -> None:
        if posts and self.client.status == "running":
            with suppress(OSError):
                self.client.cancel([post.future for post in posts], force=True)

    def _repeated_losses(self) -> RuntimeError:
        return RuntimeError(
            f"Dask workers were lost {MOST_ATTEMPTS} times over the same work. It may be what ends "
            "them: check their logs, and that their memory limit leaves room for the blocks."
        )

    def _pack(self, function: Callable[..., Any], *args: Any) -> bytes:
        try:
            return cloudpickle.dumps((function, args), pickle.HIGHEST_PROTOCOL)
        except (TypeError, pickle.PicklingError) as error:
            raise TypeError(f"A block must be picklable to go to a worker: {error}") from error

    def _heed_limit(self) -> None:
        """Give up a wait when the time is up, unless there is an iterate to fetch in any case."""
        if not self.has_iterates:
            self.tick()

    def _is_running(self) -> dict[str, bool]:
        """For each worker, whether it starts tasks. One that is short of memory pauses."""
        workers = self.client.scheduler_info(n_workers=-1)["workers"]
        return {address: worker["status"] == "running" for address, worker in workers.items()}

    def _is_free(self, address: str, threads: int) -> bool:
        """Has the worker a thread that others' tasks do not take?"""
        tasks = self.client.processing([address]).get(address, ())
        return sum(not str(key).startswith(PREFIX) for key in tasks) < threads

    def _workers(self, wanted: int) -> dict[str, int]:
        """The usable workers' thread counts, after a short wait if there are fewer than wanted.

        A paused worker cannot start an actor, but one that it has goes on answering.
        """
        began = time.monotonic()
        while True:
            if self.client.status not in ("running", "connecting"):
                raise RuntimeError("The Dask client is closed, so the solve cannot go on.")
            doubtful = {a for a, when in self.gone.items() if time.monotonic() < when + GRACE / 2}
            running = self._is_running()
            usable = {a for a in running if running[a]} | {post.address for post in self.posts}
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
            self._heed_limit()
            time.sleep(POLL)

    def _settle(self, wanted: int) -> None:
        """Give every block that has no worker to the least loaded ones."""
        for _ in range(MOST_ATTEMPTS):
            live, known = self._workers(wanted), {post.address for post in self.posts}
            self._drop([post for post in self.posts if post.address not in live])
            fresh = [address for address in live if address not in known]
            if len(fresh) > len(self.orphans):
                fresh.sort(key=lambda address: not self._is_free(address, live[address]))
            for address in fresh[: max(len(self.orphans), 1)]:
                threads = min(self.threads or live[address], live[address])
                key = f"{PREFIX}{uuid.uuid4().hex}"
                future = self.client.submit(Host, threads, actor=True, workers=[address], key=key)
                self.posts.append(Post(address, threads, future))
            wanted, began = len(self.posts), time.monotonic()
            self._drop([post for post in self.posts if not self._is_open(post, began)])
            if self.posts:
                self._hand_out()
                if not self.orphans and self.posts:
                    return
        raise self._repeated_losses()

    def _is_worth_waiting(self, post: Post, began: float) -> bool:
        """Not for a worker that has gone or paused, nor long for a busy one if another is ready."""
        threads = self.client.nthreads().get(post.address)
        if threads is None or not self._is_running().get(post.address):
            return False
        another = any(other.future.status == "finished" for other in self.posts)
        is_late = another and time.monotonic() > began + GRACE
        return not is_late or self._is_free(post.address, threads)

    def _is_open(self, post: Post, began: float) -> bool:
        """Wait for the actor, whose task itself might wait for ever."""
        while post.actor is None:
            try:
                error = post.future.exception(POLL)
            except TimeoutError:
                self._heed_limit()
                if self._is_worth_waiting(post, began) or post.future.done():
                    continue
                return False
            if error is not None:
                if post.address not in self.client.nthreads():
                    return False
                raise RuntimeError(
                    f"cvxadmm could not start on the worker {post.address}. Is it installed there?"
                ) from error
            reachable = isinstance(self.client.cluster, LocalCluster)
            handle = DirectActor if reachable and self.client.direct_to_workers is None else Actor
            with self.client.as_current():  # else the handle binds to the default client
                post.actor = handle(Host, post.address, post.future.key)
        return True

    def _hand_out(self) -> None:
        loads = [sum(job.cost for job in post.jobs) for post in self.posts]
        dealt = deal(self.orphans, [post.threads for post in self.posts], loads)
        hands = {post: hand for post, hand in zip(self.posts, dealt, strict=True) if hand}
        hands, self.orphans = hands or {self.posts[0]: []}, []
        for post, hand in hands.items():
            post.jobs += hand
        self._release([post for post in self.posts if not post.jobs and post not in hands])
        self.posts = [post for post in self.posts if post.jobs or post in hands]
        for batch in range(BATCHES):
            messages = {}
            for post in set(hands) & set(self.posts):
                size = max(post.threads, -(-len(hands[post]) // BATCHES))
                if jobs := hands[post][batch * size : (batch + 1) * size]:
                    messages[post] = self._pack(Host.load, jobs, self.b.size)
            self._exchange(messages)
            self._heed_limit()
        seal = self._pack(Host.seal, self.b, list(self.journal.values()))
        self._exchange({post: seal for post in self.posts if post in hands})

    def _drop(self, lost: list[Post]) -> None:
        for post in lost:
            self.posts.remove(post)
            self.gone[post.address] = time.monotonic()
            self.orphans += post.jobs
            self.losses += bool(post.jobs)
        self._release(lost)

    def _exchange(self, messages: dict[Post, bytes]) -> list[Any]:
        """Send all, then wait for all. A worker that cannot answer is dropped."""
        pending, replies, lost = {}, [], []
        for post, message in messages.items():
            self.traffic += len(message)
            with suppress(RuntimeError):  # how the handle says that its worker is known to be lost
                if post.future.status == "finished":
                    pending[post] = post.actor.handle(message)
        for post in messages:
            if post not in pending or (answer := self._wait(post, pending[post])) is None:
                lost.append(post)
                continue
            self.traffic += len(answer)
            reply, error = pickle.loads(answer)
            if error is not None:
                raise error
            replies.append(reply)
        self._drop(lost)
        return replies

    def _wait(self, post: Post, answer: Any) -> bytes | None:
        while True:
            try:
                return answer.result(POLL) or None
            except TimeoutError:
                if post.future.status != "finished" or self.client.status != "running":
                    return None
                self._heed_limit()
            except OSError:
                return None
