"""Functions of singular values and eigenvalues.

The vector holds one or more matrices in Fortran order, each a group. Read in C order they are the
transposes, which every function here treats alike.
"""

from abc import abstractmethod
from collections.abc import Callable, Hashable

import numpy as np
from numpy.typing import ArrayLike

from cvxadmm.prox.data import count
from cvxadmm.prox.euclidean import SQUARABLE, row_norms
from cvxadmm.prox.family import Family, Sublinear
from cvxadmm.prox.largest import cut_top
from cvxadmm.prox.smooth import barrier_prox
from cvxadmm.support.arrays import Array
from cvxadmm.support.rounding import EPSILON

# Shrinking by t through the Gram matrix has a relative error of about ε‖X‖/t.
LEAST_GRAM_STEP = 2e-5


class MatrixFunction(Family):
    """A function of each matrix of a given shape."""

    def __init__(self, shape: tuple[int, int], weight: ArrayLike = 1.0) -> None:
        super().__init__(weight)
        if np.shape(shape) != (2,):
            raise ValueError(f"shape must be (rows, columns), but got {shape}.")
        self.shape = (count(shape[0], "shape"), count(shape[1], "shape"))
        self.width = self.shape[0] * self.shape[1]
        self.effort = 20.0 + 12.0 * min(self.shape)

    @abstractmethod
    def prox_matrices(self, matrices: Array, t: Array) -> Array:
        """The prox of t_j · g at matrix j, where t is a column."""

    def value_matrices(self, matrices: Array) -> Array:
        """g at each matrix. A set need not define it."""
        raise NotImplementedError

    def matrices(self, v: Array) -> Array:
        return v.reshape(-1, self.shape[1], self.shape[0])

    def prox_rows(self, rows: Array, t: Array) -> Array:
        if not np.isfinite(rows).all():  # LAPACK would raise, where other functions pass NaN on
            return np.full(rows.shape, np.nan)
        return self.prox_matrices(self.matrices(rows), t[:, None])

    def value_rows(self, rows: Array) -> Array:
        if not np.isfinite(rows).all():
            return np.full(len(rows), np.nan)
        return self.value_matrices(self.matrices(rows))

    def settings(self) -> Hashable:
        return self.shape

    def __repr__(self) -> str:
        return f"{super().__repr__()} ({self.shape[0]}×{self.shape[1]})"


def _singular_values(matrices: Array) -> Array:
    return np.asarray(np.linalg.svd(matrices, compute_uv=False), dtype=float)


def _map_singular_values(matrices: Array, change: Callable[[Array], Array]) -> Array:
    left, values, right = np.linalg.svd(matrices, full_matrices=False)
    values = change(values)
    rank = np.count_nonzero(values.any(axis=0))
    return (left[:, :, :rank] * values[:, None, :rank]) @ right[:, :rank]


class NuclearNorm(Sublinear, MatrixFunction, built_in=True):
    """weight · (the sum of the singular values)."""

    symbol = "nuclear norm"

    def prox_matrices(self, matrices: Array, t: Array) -> Array:
        norms = row_norms(matrices.reshape(len(t), -1), 0)[:, None]
        if ((t < LEAST_GRAM_STEP * norms) | (norms > 1 / SQUARABLE) | (t < SQUARABLE)).any():
            return _map_singular_values(matrices, lambda values: np.maximum(values - t, 0.0))
        tall = matrices.shape[1] > matrices.shape[2]
        wide = matrices.mT if tall else matrices
        squares, vectors = np.linalg.eigh(wide @ wide.mT)
        factors = 1 - t / np.maximum(np.sqrt(np.maximum(squares, 0.0)), t)
        first = factors.shape[1] - np.count_nonzero(factors.any(axis=0))
        vectors = np.ascontiguousarray(vectors[:, :, first:])
        shrunk = vectors * factors[:, None, first:]
        return (matrices @ vectors) @ shrunk.mT if tall else shrunk @ (vectors.mT @ matrices)

    def value_matrices(self, matrices: Array) -> Array:
        return _singular_values(matrices).sum(axis=1)


class SpectralNorm(Sublinear, MatrixFunction, built_in=True):
    """weight · (the largest singular value)."""

    symbol = "spectral norm"

    def prox_matrices(self, matrices: Array, t: Array) -> Array:
        return _map_singular_values(matrices, lambda s: np.maximum(cut_top(s, t.ravel()), 0.0))

    def value_matrices(self, matrices: Array) -> Array:
        return _singular_values(matrices)[:, 0]


def _symmetric_part(matrices: Array) -> Array:
    return 0.5 * (matrices + matrices.mT)


def _skew_part(matrices: Array) -> Array:
    return 0.5 * (matrices - matrices.mT)


def _eigenvalues(matrices: Array) -> Array:
    return np.asarray(np.linalg.eigvalsh(_symmetric_part(matrices)), dtype=float)


def _map_eigenvalues(matrices: Array, change: Callable[[Array], Array]) -> Array:
    """The symmetric part with its eigenvalues changed, and exactly symmetric."""
    values, vectors = np.linalg.eigh(_symmetric_part(matrices))
    before, values = values, change(values)
    if np.array_equal(before, values):
        return _symmetric_part(matrices)
    first = int(values.any(axis=0).argmax())
    values, vectors = values[:, None, first:], vectors[:, :, first:]
    if len(values) == 1 and (values >= 0).all():  # BLAS forms just one triangle of this product
        root = vectors[0] * np.sqrt(values[0])
        return (root @ root.T)[None]
    return _symmetric_part((vectors * values) @ vectors.mT)


def _positive(values: Array) -> Array:
    return np.maximum(values, 0.0)


class EigenvalueFunction(MatrixFunction):
    """A function of the symmetric part. The skew part is zero if `symmetric`, and else free."""

    def __init__(self, order: int, weight: ArrayLike = 1.0, symmetric: bool = True) -> None:
        self.order, self.symmetric = count(order, "order"), bool(symmetric)
        super().__init__((order, order), weight)

    @abstractmethod
    def prox_eigenvalues(self, values: Array, t: Array) -> Array:
        """The prox of t_j · g on row j of the eigenvalues, which are in rising order."""

    def settings(self) -> Hashable:
        return self.order, self.symmetric

    def _with_skew(self, part: Array, matrices: Array) -> Array:
        return part if self.symmetric else part + _skew_part(matrices)

    def prox_matrices(self, matrices: Array, t: Array) -> Array:
        part = _map_eigenvalues(matrices, lambda values: self.prox_eigenvalues(values, t))
        return self._with_skew(part, matrices)


class OnSemidefinite(EigenvalueFunction):
    """A function whose domain's closure is the semidefinite cone, along which it does not grow."""

    def _positive_part(self, v: Array) -> Array:
        if not np.isfinite(v).all():
            return self.matrices(np.full(v.size, np.nan))
        return _map_eigenvalues(self.matrices(v), _positive)

    def _clean_positive_part(self, v: Array) -> Array:
        """The same, without the dust that eigenvectors leave where v has small or zero entries."""
        given = _symmetric_part(self.matrices(v))
        used = given.diagonal(axis1=1, axis2=2) != 0
        part = self._positive_part(v) * (used[:, :, None] & used[:, None, :])
        roots = np.sqrt(np.abs(part.diagonal(axis1=1, axis2=2)))
        same = np.abs(part - given) <= 64 * EPSILON * roots[:, :, None] * roots[:, None, :]
        return np.where(same, given, part)

    def project(self, v: Array) -> Array:
        return self._with_skew(self._positive_part(v), self.matrices(v)).ravel()

    def support(self, u: Array) -> tuple[Array, float]:
        w = -self._clean_positive_part(-u)
        return (w + _skew_part(self.matrices(u)) if self.symmetric else w).ravel(), 0.0

    def recession(self, d: Array) -> tuple[Array, float]:
        return self._with_skew(self._clean_positive_part(d), self.matrices(d)).ravel(), 0.0


class SemidefiniteCone(OnSemidefinite, built_in=True):
    """The set X ⪰ 0."""

    symbol = "semidefinite cone"
    is_set = True

    def __init__(self, order: int, symmetric: bool = True) -> None:
        super().__init__(order, 1.0, symmetric)

    def prox_eigenvalues(self, values: Array, t: Array) -> Array:
        return _positive(values)


class NegLogDet(OnSemidefinite, built_in=True):
    """−weight · log det X, on X ≻ 0."""

    symbol = "−log det"

    def prox_matrices(self, matrices: Array, t: Array) -> Array:
        out = super().prox_matrices(matrices, t)
        # Rounding in the entries must not make the matrix singular.
        diagonal = np.arange(self.order)
        out[:, diagonal, diagonal] += 4 * EPSILON * np.abs(out).sum(axis=2)
        return out

    def prox_eigenvalues(self, values: Array, t: Array) -> Array:
        return barrier_prox(values, t)

    def value_matrices(self, matrices: Array) -> Array:
        try:
            factors = np.linalg.cholesky(_symmetric_part(matrices))
        except np.linalg.LinAlgError:
            values = _positive(_eigenvalues(matrices))
            with np.errstate(divide="ignore"):
                return -np.log(values).sum(axis=1)
        return -2 * np.log(factors.diagonal(axis1=1, axis2=2)).sum(axis=1)


class LambdaMax(EigenvalueFunction, built_in=True):
    """weight · (the largest eigenvalue)."""

    symbol = "λmax"

    @property
    def finite(self) -> bool:  # type: ignore[override]
        return not self.symmetric

    def prox_eigenvalues(self, values: Array, t: Array) -> Array:
        return cut_top(values, t.ravel())

    def value_matrices(self, matrices: Array) -> Array:
        return _eigenvalues(matrices)[:, -1]

    def project(self, v: Array) -> Array:
        return _symmetric_part(self.matrices(v)).ravel() if self.symmetric else v

    def support(self, u: Array) -> tuple[Array, float]:
        return _skew_part(self.matrices(u)).ravel() * self.symmetric, 0.0

    def recession(self, d: Array) -> tuple[Array, float]:
        return self.project(d), self.value(d)
