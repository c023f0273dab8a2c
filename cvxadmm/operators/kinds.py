"""Linear maps that keep their kind. Matrices are vectorised in Fortran order, as in CVXPY."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, DTypeLike
from scipy.sparse.linalg import LinearOperator

from cvxadmm.support.arrays import Array, Indices, as_slice, compiled

# A dense matrix with this many entries skips the zeros of a vector, if all but this share are zero.
# Across its rows that reads a whole cache line for each entry, so the share is far smaller.
LARGE, FEW_ALONG, FEW_ACROSS = 100_000, 0.5, 0.06


class Operator(ABC):
    """A linear map: `A @ x`, `A.T`, `A.shape`, `A.toarray()`."""

    shape: tuple[int, int]
    __array_ufunc__ = None

    @abstractmethod
    def matvec(self, x: Array) -> Array:
        """Ax, as a new array."""

    @abstractmethod
    def rmatvec(self, y: Array) -> Array:
        """Aᵀy, as a new array."""

    @abstractmethod
    def squared_matvec(self, x: Array) -> Array:
        """(A∘A)x: weighted squared norms of the rows."""

    @property
    @abstractmethod
    def T(self) -> "Operator":
        """The transpose."""

    @property
    @abstractmethod
    def cost(self) -> int:
        """Multiplications in one product."""

    @abstractmethod
    def tosparse(self) -> sp.csr_array:
        """The map as a sparse matrix, which the caller must not change."""

    @property
    def nonzeros(self) -> float:
        """How many entries it has when written out; infinite if it is matrix-free."""
        return self.cost

    @property
    def contents(self) -> tuple[object, ...]:
        """What defines the map. Two of one kind and shape with the same contents are equal."""
        return (self,)

    def squared_rmatvec(self, y: Array) -> Array:
        """(A∘A)ᵀy: weighted squared norms of the columns."""
        return self.T.squared_matvec(y)

    def toarray(self) -> Array:
        """The map as a dense matrix, which the caller must not change."""
        return self.tosparse().toarray()

    def __matmul__(self, x: Array) -> Array:
        x = np.asarray(x, dtype=float)
        if x.ndim == 2:
            return np.stack([self.matvec(column) for column in x.T], axis=1)
        return self.matvec(x)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.toarray(), dtype=dtype)

    def __repr__(self) -> str:
        return f"{type(self).__name__.lower()} {self.shape[0]}×{self.shape[1]}"


class Diagonal(Operator):
    """diag(entries)."""

    def __init__(self, entries: Array) -> None:
        self.entries = entries
        self.shape = (entries.size, entries.size)

    def matvec(self, x: Array) -> Array:
        return self.entries * x

    def rmatvec(self, y: Array) -> Array:
        return self.entries * y

    def squared_matvec(self, x: Array) -> Array:
        return self.entries**2 * x

    @property
    def T(self) -> Operator:
        return self

    @property
    def cost(self) -> int:
        return self.entries.size

    def tosparse(self) -> sp.csr_array:
        steps = np.arange(self.entries.size + 1)
        return sp.csr_array((self.entries, steps[:-1], steps), shape=self.shape)


class Scalar(Diagonal):
    """factor · I."""

    def __init__(self, factor: float, size: int) -> None:
        super().__init__(np.full(size, float(factor)))
        self.factor = float(factor)

    def __repr__(self) -> str:
        return {1.0: "I", -1.0: "-I"}.get(self.factor, f"{self.factor:g}·I")


@compiled
def _squares_along_rows(matrix: Array, x: Array, out: Array) -> Array:
    for i in range(matrix.shape[0]):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * matrix[i, j] * x[j]
        out[i] = total
    return out


@compiled
def _squares_along_columns(matrix: Array, y: Array, out: Array) -> Array:
    for i in range(matrix.shape[0]):
        weight = y[i]
        if weight != 0.0:
            for j in range(matrix.shape[1]):
                out[j] += matrix[i, j] * matrix[i, j] * weight
    return out


@compiled
def _some_columns_times(matrix: Array, used: Indices, values: Array, out: Array) -> Array:
    for i in range(matrix.shape[0]):
        total = 0.0
        for k in range(used.size):
            total += matrix[i, np.uint64(used[k])] * values[k]
        out[i] = total
    return out


@compiled
def _times_some_rows(matrix: Array, used: Indices, values: Array) -> Array:
    out = np.zeros(matrix.shape[1])
    for k in range(used.size):
        row, weight = matrix[used[k]], values[k]
        for j in range(out.size):
            out[j] += row[j] * weight
    return out


def _product(matrix: Array, x: Array) -> Array:
    """matrix · x, reading only the columns that count if those are few."""
    if matrix.size >= LARGE and x.shape == matrix.shape[1:]:
        across = matrix.flags.c_contiguous
        if np.count_nonzero(nonzero := x != 0) < (FEW_ACROSS if across else FEW_ALONG) * x.size:
            used = np.flatnonzero(nonzero)
            if across:
                return _some_columns_times(matrix, used, x[used], np.empty(len(matrix)))
            return _times_some_rows(matrix.T, used, x[used])
    return matrix @ x


class Dense(Operator):
    """A NumPy matrix, held without a copy."""

    def __init__(self, matrix: Array) -> None:
        contiguous = matrix.flags.c_contiguous or matrix.flags.f_contiguous
        self.matrix = matrix if contiguous else np.ascontiguousarray(matrix)
        self.shape = (matrix.shape[0], matrix.shape[1])

    def matvec(self, x: Array) -> Array:
        return _product(self.matrix, x)

    def rmatvec(self, y: Array) -> Array:
        return _product(self.matrix.T, y)

    def take(self, rows: Indices, columns: Indices) -> "Dense":
        """The submatrix of these rows and columns."""
        if not self.matrix.flags.c_contiguous:
            return Dense(Dense(self.matrix.T).take(columns, rows).matrix.T)
        part, span = self.matrix[as_slice(rows)], as_slice(columns)
        return Dense(part[:, span] if isinstance(span, slice) else part.take(columns, axis=1))

    def squared_matvec(self, x: Array) -> Array:
        x = np.ascontiguousarray(x)
        out = np.zeros(self.shape[0])
        if not x.any():
            return out
        if self.matrix.flags.c_contiguous:
            return _squares_along_rows(self.matrix, x, out)
        return _squares_along_columns(self.matrix.T, x, out)

    @property
    def T(self) -> Operator:
        return Dense(self.matrix.T)

    @property
    def cost(self) -> int:
        return self.matrix.size

    @property
    def contents(self) -> tuple[object, ...]:
        return (self.matrix,)

    def tosparse(self) -> sp.csr_array:
        return sp.csr_array(self.matrix)

    def toarray(self) -> Array:
        return self.matrix


class Sparse(Operator):
    """A SciPy sparse matrix."""

    def __init__(self, matrix: sp.sparray | sp.spmatrix | Array) -> None:
        self.matrix = sp.csr_array(matrix)
        self.shape = self.matrix.shape
        self._transpose = self.matrix.T

    def matvec(self, x: Array) -> Array:
        return self.matrix @ x

    def rmatvec(self, y: Array) -> Array:
        return self._transpose @ y

    def squared_matvec(self, x: Array) -> Array:
        return self.matrix.power(2) @ x

    @property
    def T(self) -> Operator:
        return Sparse(self._transpose)

    @property
    def cost(self) -> int:
        return int(self.matrix.nnz)

    def tosparse(self) -> sp.csr_array:
        return self.matrix


class Kronecker(Operator):
    """X ↦ left · X · right, which is rightᵀ ⊗ left. A factor given as a size is that identity."""

    def __init__(self, left: Array | int, right: Array | int) -> None:
        self.left = left if isinstance(left, np.ndarray) else None
        self.right = right if isinstance(right, np.ndarray) else None
        a, b = left.shape if isinstance(left, np.ndarray) else (int(left), int(left))
        c, d = right.shape if isinstance(right, np.ndarray) else (int(right), int(right))
        self.argument, self.image = (b, c), (a, d)
        self.shape = (a * d, b * c)

    def _apply(self, left: Array | None, x: Array, right: Array | None, rows: int) -> Array:
        transposed = x.reshape(-1, rows)
        if left is not None:
            transposed = transposed @ left.T
        if right is not None:
            transposed = right.T @ transposed
        return transposed.ravel()

    def matvec(self, x: Array) -> Array:
        return self._apply(self.left, x, self.right, self.argument[0])

    def rmatvec(self, y: Array) -> Array:
        left, right = (None if f is None else f.T for f in (self.left, self.right))
        return self._apply(left, y, right, self.image[0])

    def squared_matvec(self, x: Array) -> Array:
        left, right = (None if f is None else f * f for f in (self.left, self.right))
        return self._apply(left, x, right, self.argument[0])

    def take(self, rows: Indices, columns: Indices) -> "Kronecker | None":
        """The submatrix, if it keeps all the rows, and whole rows and columns of X."""
        across, down = (np.unique(place) for place in np.divmod(columns, self.argument[0]))
        if rows.size < self.shape[0] or across.size * down.size != columns.size:
            return None
        if (self.left is None and down.size < self.argument[0]) or (
            self.right is None and across.size < self.argument[1]
        ):
            return None
        left = down.size if self.left is None else self.left.take(down, axis=1)
        return Kronecker(left, across.size if self.right is None else self.right[across])

    @property
    def T(self) -> Operator:
        left = self.argument[0] if self.left is None else self.left.T
        return Kronecker(left, self.argument[1] if self.right is None else self.right.T)

    @property
    def cost(self) -> int:
        on_left = 0 if self.left is None else self.left.size * self.argument[1]
        return on_left + (0 if self.right is None else self.right.size * self.image[0])

    @property
    def nonzeros(self) -> float:
        one_sided = self.left is None or self.right is None
        return self.cost if one_sided else self.shape[0] * self.shape[1]

    @property
    def contents(self) -> tuple[object, ...]:
        return self.left, self.right

    def tosparse(self) -> sp.csr_array:
        left = sp.eye_array(self.argument[0]) if self.left is None else self.left
        right = sp.eye_array(self.argument[1]) if self.right is None else self.right
        return sp.csr_array(sp.kron(sp.coo_array(right.T), sp.coo_array(left), format="csr"))


class MatrixFree(Operator):
    """A SciPy `LinearOperator`, known only by its products."""

    PROBES = 8  # more would estimate norms better, at one product each
    nonzeros = np.inf

    def __init__(self, operator: LinearOperator) -> None:
        self.operator = operator
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))

    def matvec(self, x: Array) -> Array:
        return np.array(self.operator.matvec(x), dtype=float)

    def rmatvec(self, y: Array) -> Array:
        return np.array(self.operator.rmatvec(y), dtype=float)

    def squared_matvec(self, x: Array) -> Array:
        """An estimate for x ≥ 0: the mean of (A(±√x))² over random signs."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self.PROBES, x.size))
        return np.mean([self.matvec(sign * np.sqrt(x)) ** 2 for sign in signs], axis=0)

    @property
    def T(self) -> Operator:
        return MatrixFree(self.operator.T)

    @property
    def cost(self) -> int:
        return 20 * sum(self.shape)  # unknown; about that of a fast transform

    @property
    def contents(self) -> tuple[object, ...]:
        return (self.operator,)

    def toarray(self) -> Array:
        return self @ np.eye(self.shape[1])

    def tosparse(self) -> sp.csr_array:
        return sp.csr_array(self.toarray())


def as_operator(matrix: Operator | LinearOperator | sp.sparray | ArrayLike) -> Operator:
    """Wrap an array, a sparse matrix or a `LinearOperator`. A vector is one column."""
    if isinstance(matrix, Operator):
        return matrix
    if isinstance(matrix, LinearOperator):
        return MatrixFree(matrix)
    if np.iscomplexobj(matrix):
        raise ValueError("A block's matrix must be real; split it into real and imaginary parts.")
    if sp.issparse(matrix):
        return Sparse(sp.csr_array(matrix, dtype=float))
    array = np.asarray(matrix, dtype=float)
    if array.ndim > 2:
        raise ValueError(f"Expected a matrix, but got an array of shape {array.shape}.")
    return Dense(array if array.ndim == 2 else array.reshape(-1, 1))
