"""Long vectors that say little, held in next to no memory.

In a huge model most index sets are ranges and many vectors are constant, and written out they
would take more room than the data.
"""

import mmap
import weakref
from typing import TypeVar, cast

import numpy as np

Vector = TypeVar("Vector", bound=np.ndarray)

#: A shorter vector is not worth the pass that looks at it.
LONG = 500_000
#: The range that all others are views of is made this much longer than asked, to serve the next.
HEADROOM = 1.25

_range: "weakref.WeakValueDictionary[None, np.ndarray]" = weakref.WeakValueDictionary()


def blank(size: int, dtype: type | np.dtype = float) -> np.ndarray:
    """Zeros. If they are many, only the pages that are written take memory."""
    if size < LONG:
        return np.zeros(size, dtype)
    pages = mmap.mmap(-1, size * np.dtype(dtype).itemsize, access=mmap.ACCESS_COPY)
    return np.frombuffer(pages, dtype)


def consecutive(start: int, stop: int) -> np.ndarray:
    """`np.arange`, which the caller must not change."""
    if stop - start < LONG:
        return np.arange(start, stop)
    whole = _range.get(None)
    if whole is None or whole.size < stop:
        whole = _range[None] = np.arange(int(HEADROOM * stop))
    return whole[start:stop]


def sparing(vector: Vector) -> Vector:
    """The same values, with no memory under the pages of zeros if those are most."""
    if vector.size < LONG or 2 * np.count_nonzero(used := vector != 0) > vector.size:
        return vector
    np.copyto(copy := blank(vector.size, vector.dtype), vector, where=used)
    return cast(Vector, copy)


def shared(vector: Vector) -> Vector:
    """`sparing`, and also for a range or one number. The caller must not change the result.

    One number comes back with no stride, for which a loop would be compiled again.
    """
    if vector.size < LONG:
        return vector
    first, last = vector[0], vector[-1]
    if first and first == last and (vector == first).all():
        return cast(Vector, np.broadcast_to(first, vector.size))
    if vector.dtype == np.intp and first >= 0 and last - first == vector.size - 1:
        if (vector[1:] > vector[:-1]).all():
            return cast(Vector, consecutive(first, last + 1))
    return sparing(vector)
