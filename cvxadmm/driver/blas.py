"""Keep the BLAS thread pools from fighting.

NumPy and SciPy each bring a pool whose idle threads spin. During a solve only NumPy's may use more
than one thread, and only if the dense work is large enough to gain from that.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's pool, so that it is found below)
from threadpoolctl import LibController, ThreadpoolController

from cvxadmm.support.clock import Clock, interruptibly
from cvxadmm.support.machine import cores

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

    @contextmanager
    def at_most(self, count: int) -> Iterator[None]:
        with _lock:
            key = None if self.is_shared else threading.get_ident()
            if (hold := self.holds.get(key)) is None:
                hold = _Hold(self.get(), count)
                if count < hold.before:
                    self._lower(count)
                    self.holds[key := None if self.is_shared else key] = hold
            hold.solves += 1
        try:
            yield
        finally:
            with _lock:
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


@contextmanager
def limited(threads: int | None) -> Iterator[None]:
    """Give NumPy at most `threads` (None: the cores at hand) and the rest one."""
    with _lock:
        pools = _pools()
    with ExitStack() as stack:
        for pool in pools:
            is_main = len(pools) == 1 or "numpy" in pool.path
            stack.enter_context(pool.at_most((threads or cores()) if is_main else 1))
        yield
