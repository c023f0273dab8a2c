"""What is shared by functions that apply one formula to each of many equal groups."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from copy import copy
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cvxadmm.prox.base import Function
from cvxadmm.prox.data import check_count, count, joined, nonnegative, pick, times
from cvxadmm.support.arrays import Array, Indices


class Family(Function):
    """Σ_j weight_j · g(group j). A subclass sees the groups as the rows of a matrix.

    A set has no weight, and keeps its own number for each group (a radius, say) in `parameter`.
    """

    #: How the function prints.
    symbol = ""
    #: Entries in each group, or None if the whole vector is one.
    width: int | None = None
    #: Of k groups, is group j the entries j, j + k, …, and not a consecutive run?
    strided = False
    #: The only size allowed, if a shape was given.
    fixed_size: int | None = None
    #: Rough count of operations for each entry of a prox.
    effort = 10.0

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self.parameter = nonnegative(weight, "weight")

    @abstractmethod
    def prox_rows(self, rows: Array, t: Array) -> Array:
        """The prox of t_j · g at each row j. For a set, t is its parameter."""

    def value_rows(self, rows: Array) -> Array:
        """g at each row. A set need not define it."""
        raise NotImplementedError

    def settings(self) -> Hashable:
        """The parameters that all groups must share."""
        return ()

    def as_rows(self, v: np.ndarray) -> np.ndarray:
        if self.strided:
            columns = v.reshape(self.width or 1, -1)
            # NumPy is slow to transpose into very short rows.
            return np.stack(list(columns), axis=1) if len(columns) <= 4 else columns.T.copy()
        return np.ascontiguousarray(v).reshape(-1, self.width or v.size or 1)

    def as_vector(self, rows: np.ndarray) -> np.ndarray:
        return (rows.T if self.strided else rows).ravel()

    def group_count(self, size: int) -> int:
        return size // self.width if self.width else 1

    def spread(self, values: np.ndarray, size: int) -> np.ndarray:
        """One value for each group, or one for all, as one for each entry."""
        if values.size == 1:
            return np.full(size, values[0])
        width = size // max(values.size, 1)
        return np.tile(values, width) if self.strided else values.repeat(width)

    def prox(self, v: Array, step: Array | float) -> Array:
        rows = self.as_rows(np.asarray(v, dtype=float))
        if not rows.size:
            return np.zeros(0)
        t = np.empty(len(rows))
        if self.is_set:
            t[:] = self.parameter
        else:
            steps = np.ravel(step)
            steps = steps[: t.size] if self.strided else steps[:: rows.shape[1]]
            np.multiply(steps, self.parameter, out=t)
        return self.as_vector(self.prox_rows(rows, t))

    def value(self, x: Array) -> float:
        if self.is_set or not len(x):
            return 0.0
        return self.weigh(self.value_rows(self.as_rows(np.asarray(x, dtype=float))))

    def weigh(self, values: Array) -> float:
        """Σ parameter_j · values_j, where a zero weight silences even an infinite value."""
        if self.parameter.size == 1:
            return float(self.parameter[0] * values.sum()) if self.parameter[0] else 0.0
        return float(self.parameter @ np.where(self.parameter > 0, values, 0.0))

    def groups(self, size: int) -> Indices:
        return self.spread(np.arange(self.group_count(size)), size)

    def _with(self, parameter: Array) -> "Family":
        other = copy(self)
        other.parameter, other.fixed_size = parameter, None
        return other

    def restrict(self, entries: Indices, size: int) -> Function:
        if entries.size == size or self.width is None:
            return super().restrict(entries, size)
        if self.strided:
            return self._with(pick(self.parameter, entries[: entries.size // self.width]))
        return self._with(pick(self.parameter, entries[:: self.width] // self.width))

    def magnitudes(self, size: int) -> tuple[Array, Array]:
        return np.zeros(size), np.zeros(size) if self.is_set else self.spread(self.parameter, size)

    def _clearance(self, x: Array) -> Array:
        return np.abs(x)

    def cost(self, size: int) -> float:
        return self.effort * size

    def check_size(self, size: int) -> None:
        if self.fixed_size not in (None, size):
            raise ValueError(f"{self!r} takes {self.fixed_size} entries, not {size}.")
        if self.width and size % self.width:
            raise ValueError(f"{self!r} takes a multiple of {self.width} entries, not {size}.")
        kind = "entries" if self.width == 1 else "groups"
        check_count(self, self.parameter.size, self.group_count(size), kind)

    def _scaled(self, factor: float) -> Function:
        other = copy(self)
        other.parameter = factor * self.parameter
        return other

    def stack_key(self, size: int) -> Hashable:
        return type(self), self.width or size, self.strided, self.settings()

    def stack(self, functions: Sequence[Self], sizes: Sequence[int]) -> tuple[Function, Indices]:
        width = self.width or sizes[0]
        counts = [size // width for size in sizes]
        whole = self._with(joined([function.parameter for function in functions], counts))
        whole.width = width
        if not self.strided:
            return whole, np.arange(sum(sizes))
        # Each function's first entries, then each one's second entries, and so on.
        place = np.tile(np.arange(width), len(counts)).repeat(np.repeat(counts, width))
        return whole, np.argsort(place, kind="stable")

    def __repr__(self) -> str:
        return self.symbol if self.is_set else times(self.parameter, self.symbol)


class Groupwise(Family):
    """A family whose groups the user lays out.

    By default the whole vector is one group. With `width`, each run of that many entries is one.
    With `shape` and `axis`, the vector is a matrix in Fortran order, and the groups are its columns
    (axis 0) or its rows (axis 1).
    """

    def __init__(
        self,
        weight: ArrayLike = 1.0,
        *,
        width: int | None = None,
        shape: tuple[int, int] | None = None,
        axis: int | None = None,
    ) -> None:
        super().__init__(weight)
        self.width = None if width is None else count(width, "width")
        if shape is None:
            if axis is not None:
                raise ValueError("axis needs the matrix's shape too.")
            return
        if width is not None:
            raise ValueError("Give either width, or shape and axis, but not both.")
        if np.shape(shape) != (2,) or axis not in (None, 0, 1, -1, -2):
            raise ValueError(f"Need a matrix's shape and axis 0 or 1, but got {shape} and {axis}.")
        self.fixed_size = count(shape[0], "shape") * count(shape[1], "shape")
        if axis is not None:
            self.width, self.strided = int(shape[axis]), axis in (1, -1)

    def __repr__(self) -> str:
        return super().__repr__() + (f" in groups of {self.width}" if self.width else "")


class Sublinear(Family):
    """A finite function with f(tx) = t·f(x) for t ≥ 0, which is its own recession function."""

    finite = True

    def recession(self, d: Array) -> tuple[Array, float]:
        return d, self.value(d)
