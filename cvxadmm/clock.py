"""The time limit. It only ever stops a run, so that the clock never changes an answer."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

T = TypeVar("T")


class TimeUp(Exception):
    """Raised out of long work when the time limit has passed."""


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
        if self.seconds > self.limit:
            raise TimeUp


def interruptibly(work: Callable[[], T], tick: Callable[[], None]) -> T:
    """Run one long library call in a thread, so that the limit and Ctrl-C can abandon it."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not wait([outcome], timeout=0.1).done:
        tick()
    return outcome.result()
