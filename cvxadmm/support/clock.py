"""The time limit. It only ever stops a run, so that the clock never changes an answer."""

import atexit
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import copy_context
from typing import TypeVar

T = TypeVar("T")
#: Called from long loops. It raises `TimeUp` once the limit has passed.
Tick = Callable[[], None]

# Dense work of fewer multiply-adds ends within moments, and is not worth a thread.
LONG_WORK = 1e9


def no_tick() -> None:
    """Stands in for a clock."""


class TimeUp(Exception):
    """Raised out of long work when the time limit has passed."""


#: When each compilation began and ended, in order of beginning. One under way ends at infinity.
_compilations: list[list[float]] = []


@contextmanager
def compiling() -> Iterator[None]:
    """Keep this time off every limit: other threads wait for the compiler too."""
    span = [time.perf_counter(), math.inf]
    _compilations.append(span)
    try:
        yield
    finally:
        span[1] = time.perf_counter()


def _seconds_compiling(began: float, now: float) -> float:
    """How much of this period lay in a compilation. They overlap where one loop calls another."""
    total, reached = 0.0, began
    for start, end in _compilations:
        if (end := min(end, now)) > (start := max(start, reached)):
            total, reached = total + end - start, end
    return total


class Clock:
    def __init__(self, limit: float | None = None, began: float | None = None) -> None:
        self.reset(limit, began)

    def reset(self, limit: float | None, began: float | None) -> None:
        self.began = time.perf_counter() if began is None else began
        self.limit = limit or math.inf

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def tick(self) -> None:
        """Call this a few times a second from any long loop."""
        if self.limit < math.inf and (seconds := self.seconds) > self.limit:
            if seconds - _seconds_compiling(self.began, self.began + seconds) > self.limit:
                raise TimeUp


_running: set[Future] = set()


@atexit.register
def _wait_for_abandoned_calls() -> None:
    """BLAS crashes or hangs if it is unloaded during a call. Dying of Ctrl-C unloads nothing."""
    interrupted = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    if not interrupted or hasattr(sys, "ps1"):  # a prompt outlives its errors
        wait(_running.copy())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_running.clear)  # threads do not follow into a child


def interruptibly(work: Callable[[], T], tick: Tick, operations: float = math.inf) -> T:
    """Run a long library call in a thread, so that the limit and Ctrl-C can abandon it.

    The call must release the interpreter's lock, as NumPy's linear algebra does. Once abandoned it
    runs on to its end, so it must change nothing that outlives the solve.
    """
    if operations < LONG_WORK:
        return work()
    tick()
    outcome: Future[T] = Future()

    def run() -> None:
        _running.add(outcome)
        outcome.add_done_callback(_running.discard)
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    try:
        threading.Thread(target=copy_context().run, args=[run], daemon=True).start()
    except RuntimeError:  # no more threads, as at a container's limit or during shutdown
        return work()
    while not wait([outcome], timeout=0.1).done:
        tick()
    return outcome.result()
