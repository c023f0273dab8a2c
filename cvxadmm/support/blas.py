"""Keep the BLAS thread pools from fighting.

NumPy and SciPy each bring a pool whose idle threads spin. On a busy machine a threaded call also
waits for a thread that has no core. So all our work is done on one thread, but for the iterations
on a huge dense matrix, where NumPy's pool alone may use more.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's pool, so that it is found below)
from threadpoolctl import LibController, ThreadpoolController

from cvxadmm.support.clock import Clock, interruptibly

_lock = threading.Lock()


@dataclass
class _Hold:
    """A pool's count as it was and as it was made, and how many solves rely on that."""

    before: int
    during: int
    solves: int = 0


class _Pool:
    """One library's threads. Of overlapping solves, the first limits them and the last undoes that.

    Some libraries keep one count for the process. Others, such as MKL, keep one for each thread.
    """

    def __init__(self, library: LibController) -> None:
        self.path, self.get = library.filepath, library.get_num_threads
        # threadpoolctl's public setter may heed only the first thread that ever called it.
        self.set = getattr(library, "_real_set_num_threads", library.set_num_threads)
        self.is_shared: bool | None = None
        #: By thread, or under None for the whole process.
        self.holds: dict[int | None, _Hold] = {}

    def _lower(self, count: int) -> None:
        """Set the count. The first time, see whether another thread's follows."""
        if self.is_shared is not None:
            self.set(count)
            return
        in_another_thread = partial(interruptibly, self.get, Clock().tick)
        before = in_another_thread()
        self.set(count)
        self.is_shared = in_another_thread() != before

    def take(self, count: int) -> _Hold:
        """Allow at most `count` threads, until this thread gives the hold back."""
        key = None if self.is_shared else threading.get_ident()
        if (hold := self.holds.get(key)) is None:
            hold = _Hold(self.get(), count)
            if count < hold.before:
                self._lower(count)
                self.holds[None if self.is_shared else key] = hold
        hold.solves += 1
        return hold

    def give_back(self, hold: _Hold) -> None:
        key = None if self.is_shared else threading.get_ident()
        hold.solves -= 1
        if not hold.solves and self.holds.get(key) is hold:
            del self.holds[key]
            if self.get() == hold.during:  # else the user has chosen a count meanwhile
                self.set(hold.before)


@cache
def _pools() -> list[_Pool]:
    # Once one large untouched block has been freed, glibc recycles smaller ones instead of mapping
    # each temporary array afresh, which would cost more than the arithmetic on it.
    np.empty(30 << 20, np.uint8)
    return list(map(_Pool, ThreadpoolController().select(user_api="blas").lib_controllers))


class _Limit(threading.local):
    """The count that this thread has asked for, which is 0 for none, and its holds."""

    count = 0
    holds: Sequence[tuple[_Pool, _Hold]] = ()

    def change(self, count: int) -> None:
        if count != self.count:
            with _lock:
                pools, holds, self.holds, self.count = _pools(), self.holds, [], count
                for pool, hold in holds:
                    pool.give_back(hold)
                for pool in pools if count else ():
                    is_main = len(pools) == 1 or "numpy" in pool.path
                    self.holds.append((pool, pool.take(count if is_main else 1)))


_limit = _Limit()


@contextmanager
def limited(threads: int = 1) -> Iterator[None]:
    """Give NumPy at most `threads`, and the rest one.

    Within another such block it replaces that one's limit, so it may allow more.
    """
    outer = _limit.count
    try:
        _limit.change(threads)
        yield
    finally:
        _limit.change(outer)
