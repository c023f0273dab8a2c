"""Rows of the form left · X · right, solved through the eigenvectors of the two small factors."""

import numpy as np

from cvxadmm.linsolve.iterative import ConjugateGradients
from cvxadmm.operators.interruptible import eigh, product, svd
from cvxadmm.operators.kinds import Kronecker
from cvxadmm.operators.stacked import Piece, Stacked
from cvxadmm.support.arrays import Array
from cvxadmm.support.clock import Tick


def _outer_product(weights: Array, rows: int) -> tuple[Array, Array, bool]:
    """Fit a flattened matrix by a·bᵀ, with a[0] = 1. Also say whether the fit is exact."""
    logs = np.log(weights + 1e-12 * weights.max() * (weights == 0) + 1e-300).reshape(-1, rows)
    a, b = logs.mean(axis=0), logs.mean(axis=1) - logs.mean()
    exact = np.abs(logs - a - b[:, None]).max() < 1e-10
    return np.exp(a - a[0]), np.exp(b + a[0]), bool(exact)


def _eigenpairs(M: Array, tick: Tick) -> tuple[Array, Array]:
    """Those of MᵀM that can be nonzero, from the short side."""
    wide = M.shape[0] < M.shape[1]
    values, vectors = eigh(product(M, M.T, tick) if wide else product(M.T, M, tick), tick)
    if values[0] > 1e-6 * values[-1]:
        return values, product(M.T, vectors / np.sqrt(values), tick) if wide else vectors
    _, singular, rows = svd(M, tick)  # squaring has lost the small ones
    return singular**2, rows.T


class _Spectrum:
    """MᵀM = V diag(values) Vᵀ for M = √outer · factor / √inner, kept while M only rescales."""

    def __init__(self, factor: Array | None) -> None:
        self.factor = factor
        self.known: Array | None = None
        self.vectors: Array | None = None

    def values(self, outer: Array, inner: Array, tick: Tick) -> Array:
        if self.factor is None:
            return outer / inner
        shape = np.concatenate([outer / outer[0], inner / inner[0]])
        if self.known is None or not np.allclose(shape, self.known, rtol=1e-11, atol=0):
            root = np.sqrt(shape)
            M = root[: outer.size, None] * self.factor / root[outer.size :]
            self.spectrum, self.vectors = _eigenpairs(M, tick)
            self.known = shape
        return self.spectrum * (outer[0] / inner[0])


class KroneckerSystem(ConjugateGradients):
    """(I + VΛVᵀ)⁻¹ = I − V Λ/(1 + Λ) Vᵀ, with V a Kronecker product.

    That is the whole solve if the other rows have one entry each and the weights are outer
    products. Otherwise it preconditions conjugate gradients.
    """

    def __init__(self, P: Stacked, K: Stacked, tick: Tick, piece: Piece) -> None:
        super().__init__(P, K, tick)
        assert isinstance(piece.operator, Kronecker)
        self.piece, self.kronecker = piece, piece.operator
        right = self.kronecker.right
        self.spectra = _Spectrum(self.kronecker.left), _Spectrum(None if right is None else right.T)
        self.others = Stacked(K.shape, K.compressed, [p for p in K.pieces if p is not piece])
        counts = self.others.row_counts()
        self.alone = P.is_zero and counts.max() <= 1 and not counts[piece.row_slice].any()
        self.scale = np.where(piece.right == 0, 1.0, piece.right)
        self.alone &= bool(np.all(piece.right != 0) and np.all(piece.left != 0))

    def factor(self, dx: Array, ds: Array) -> None:
        piece, (rows, columns) = self.piece, self.kronecker.argument
        self.dx, self.ds = dx, ds
        self.diagonal = dx + self.P.diagonal() + self.others.squared_rmatvec(ds)
        inner = _outer_product(self.diagonal[piece.column_slice] / self.scale**2, rows)
        outer = _outer_product(ds[piece.row_slice] * piece.left**2, self.kronecker.image[0])
        self.direct = self.alone and inner[2] and outer[2]
        left, right = self.spectra
        values = np.outer(
            right.values(outer[1], inner[1], self.tick), left.values(outer[0], inner[0], self.tick)
        ).ravel()
        self.damping = values / (1 + values)
        self.root = np.sqrt(np.outer(inner[1], inner[0]).ravel()) * self.scale
        self.V = Kronecker(
            rows if left.vectors is None else left.vectors,
            columns if right.vectors is None else right.vectors.T,
        )

    def precondition(self, residual: Array) -> Array:
        out, at = residual / self.diagonal, self.piece.column_slice
        scaled = residual[at] / self.root
        out[at] = (scaled - self.V.matvec(self.damping * self.V.rmatvec(scaled))) / self.root
        return out

    def solve(self, g: Array, t: Array) -> tuple[Array, Array, Array]:
        if not self.direct:
            return super().solve(g, t)
        x = self.precondition(g + self.K.rmatvec(self.ds * t))
        return self.with_rows(x, t)
