"""Array types and the decorator for compiled loops."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from cvxadmm.support.clock import compiling
from cvxadmm.support.loop_cache import LoopCache

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

# On an array longer than this, a pass that writes costs more than a further call does.
LONG = 10_000

Loop = TypeVar("Loop", bound=Callable[..., object])


def compiled(loop: Loop) -> Loop:
    """Compile a loop on first use, and cache it on disk if any cache folder is writable.

    Sums may be reordered so that they vectorise; infinities and NaN keep their meaning.
    """
    settings = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    dispatcher = numba.njit(**settings)(loop)
    dispatcher._cache = LoopCache(dispatcher)
    dispatcher.compile = compiling()(dispatcher.compile)
    return cast(Loop, dispatcher)


def as_slice(index: Indices) -> Indices | slice:
    """The same entries as a slice if they are consecutive, so that indexing copies nothing."""
    if index.size and index[-1] - index[0] == index.size - 1 and (index[1:] > index[:-1]).all():
        return slice(int(index[0]), int(index[-1]) + 1)
    return index


def sums_by(labels: Indices, values: Array | Mask | None, count: int) -> Array:
    """The sum of each label's values, or their number. One label is a far quicker case."""
    if count > 1:
        return np.bincount(labels, values, count).astype(float, copy=False)
    if values is None or values.dtype == bool:
        return np.array([labels.size if values is None else np.count_nonzero(values)], float)
    return np.array([values.sum()])


def dot(a: Array, b: Array) -> float:
    """⟨a, b⟩ as a plain float."""
    return float(a.dot(b))


def largest(values: Array) -> float:
    """‖values‖∞, which is 0 for no values."""
    if values.size > LONG:
        return float(max(values.max(), -values.min()))
    return float(np.maximum.reduce(np.abs(values), None)) if values.size else 0.0
