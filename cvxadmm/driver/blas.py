"""Keep the BLAS thread pools from fighting.

NumPy and SciPy each bring a pool whose idle threads spin. During a solve only NumPy's may use more
than one thread, and only if the dense work is large enough to gain from that.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's pool, so that it is found below)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_solves = 0
_saved: list[int] = []


@cache
def _pools() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def limited(threads: int | None) -> Iterator[None]:
    """Give NumPy at most `threads` (None: what it has) and the rest one.

    The setting is the whole process's, so the first of several concurrent solves makes it and the
    last undoes it.
    """
    global _solves
    # Freeing one large untouched block makes glibc recycle smaller ones instead of mapping each
    # temporary array afresh, which would cost more than the arithmetic on it.
    np.empty(30 << 20, np.uint8)
    with _lock:
        if not _solves:
            _saved[:] = [pool.get_num_threads() for pool in _pools()]
            for pool, had in zip(_pools(), _saved, strict=True):
                main = len(_saved) == 1 or "numpy" in pool.filepath
                if (wanted := min(had, threads or had) if main else 1) != had:
                    pool.set_num_threads(wanted)
        _solves += 1
    try:
        yield
    finally:
        with _lock:
            _solves -= 1
            if not _solves:
                for pool, had in zip(_pools(), _saved, strict=True):
                    if pool.get_num_threads() != had:
                        pool.set_num_threads(had)
