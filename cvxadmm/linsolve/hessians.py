"""A block's Hessian, and the way of solving with it that suits its structure.

A solver may meet a singular Hessian. It then solves on the range, and takes a gradient step in the
null space: that is zero if a minimiser exists, and otherwise a ray for the driver to verify.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from cvxadmm.linsolve.costs import choose_system
from cvxadmm.linsolve.iterative import RANK, Product, conjugate_gradients
from cvxadmm.linsolve.normal import DENSE_SHARE, dense_rows, normal_cost
from cvxadmm.linsolve.system import fits
from cvxadmm.operators import Stacked, interruptible
from cvxadmm.operators.gram import weighted_gram
from cvxadmm.support.arrays import Array, Indices, largest
from cvxadmm.support.clock import Tick, interruptibly, no_tick

# Up to this size a dense matrix is the fastest, however sparse the data.
SMALL = 150
# Up to this size, dense data that may be singular is worth the eigenvalues that tell its rank.
LARGEST_RANKED = 1500
# A `System` needs a positive diagonal, so it gets at least this share of the main one. Less leaves
# refinement less to undo, but loses more to rounding, above all in Woodbury's identity.
SPARSE_SHIFT, DENSE_SHIFT = 1e-9, 1e-6
# With a smaller share than this a solve loses digits, and is repeated on its residual.
WEAK, REFINEMENTS = 1e-4, 2
# A factorisation of more operations takes minutes, and conjugate gradients are the better bet.
MOST_OPERATIONS = 1e11
# A multiply-add between sparse matrices takes as long as this many between dense ones.
SPARSE_PRODUCT = 50


def largest_eigenvalue(product: Product, size: int, tick: Tick = no_tick) -> float:
    """Of a symmetric map, by Lanczos's iteration unless the map is small."""
    if size <= 30:
        return float(np.linalg.eigvalsh([product(e) for e in np.eye(size)])[-1]) if size else 0.0
    start = np.random.default_rng(0).standard_normal(size)
    # The shift keeps the relative tolerance within reach when the answer is near zero.
    shift = float(np.linalg.norm(product(start)) / np.linalg.norm(start))
    if not shift:
        return 0.0

    def shifted_product(v: Array) -> Array:
        tick()
        return product(v) + shift * v

    shifted = LinearOperator((size, size), shifted_product, dtype=float)
    for tolerance in (1e-6, 1e-3):
        try:
            found = eigsh(shifted, 1, which="LA", v0=start, tol=tolerance, maxiter=100)[0]
            return float(found[0]) - shift
        except ArpackNoConvergence:
            continue
    raise np.linalg.LinAlgError("Lanczos's iteration found no largest eigenvalue.")


@dataclass(frozen=True)
class Solver:
    """g ↦ M⁻¹g."""

    solve: Product
    description: str
    #: Is M singular? None if the solver cannot tell.
    singular: bool | None = None


def _roots(main: Array) -> Array:
    return np.sqrt(np.where(main > 0, main, main.max(initial=0.0) or 1.0))


def invert(matrix: Array, tick: Tick = no_tick) -> tuple[Array, bool]:
    """The inverse of a positive semidefinite matrix, and whether it is singular."""
    roots = _roots(matrix.diagonal())
    scale = np.outer(roots, roots)
    unit = matrix / scale
    inverse = interruptible.definite_inverse(unit, tick)
    if inverse is not None and inverse.diagonal().max() < 1e-3 / RANK:
        return inverse / scale, False
    values, vectors = interruptible.eigh(unit, tick)
    null = values <= RANK * max(values[-1], 1.0)
    inverse = interruptible.product(vectors / np.where(null, 1.0, values), vectors.T, tick)
    return inverse / scale, bool(null.any())


class DenseHessian:
    """A Hessian that is written out."""

    is_diagonal = False

    def __init__(self, array: Array) -> None:
        self.array, self.size, self.main = array, len(array), array.diagonal()

    def matvec(self, x: Array) -> Array:
        return self.array @ x

    def take(self, index: Indices) -> "DenseHessian":
        return DenseHessian(self.array.take(index, 0).take(index, 1))

    def plus(self, diagonal: Array) -> "DenseHessian":
        array = self.array.copy()
        array.flat[:: self.size + 1] += diagonal
        return DenseHessian(array)

    def solver(self, tick: Tick = no_tick) -> Solver:
        inverse, singular = invert(self.array, tick)
        return Solver(inverse.dot, "eigenvalues" if singular else "dense Cholesky", singular)


class Hessian:
    """M = diag(diagonal) + P + KᵀK. What is diagonal in P or KᵀK moves to the first summand."""

    def __init__(self, diagonal: Array, P: Stacked, K: Stacked) -> None:
        self.size = diagonal.size
        if (single := K.row_counts() <= 1).any():
            diagonal = diagonal + K.squared_rmatvec(single.astype(float))
            K = K.take(np.flatnonzero(~single))
        if P.data.size and not P.pieces and (P.entry_rows == P.indices).all():
            diagonal, P = diagonal + P.diagonal(), Stacked(P.shape)
        self.diagonal, self.P, self.K = diagonal, P, K
        self.is_diagonal = self.size == 1 or (P.is_zero and K.is_zero)
        self.entries = P.nonzeros + K.nonzeros

    def matvec(self, x: Array) -> Array:
        out = self.diagonal * x
        if not self.P.is_zero:
            out += self.P.matvec(x)
        if not self.K.is_zero:
            out += self.K.rmatvec(self.K.matvec(x))
        return out

    @cached_property
    def main(self) -> Array:
        """The main diagonal; an estimate if M is matrix-free."""
        if self.size == 1:
            return self.matvec(np.ones(1))
        free = self.P.nonzeros == np.inf
        own = np.sqrt(self.P.squared_matvec(np.ones(self.size))) if free else self.P.diagonal()
        return self.diagonal + own + self.K.squared_rmatvec(np.ones(self.K.shape[0]))

    def take(self, index: Indices) -> "Hessian":
        return Hessian(self.diagonal[index], self.P.take(index, index), self.K.take(None, index))

    def plus(self, diagonal: Array) -> "Hessian":
        return Hessian(self.diagonal + diagonal, self.P, self.K)

    def dense(self, tick: Tick = no_tick) -> DenseHessian:
        K = self.K
        if K.pieces or K.data.size > 0.05 * K.shape[0] * self.size:
            array = weighted_gram(K.toarray(), np.ones(K.shape[0]), tick)
        else:
            rows, work = K.tosparse(), SPARSE_PRODUCT * float(np.square(K.row_counts()).sum())
            array = interruptibly(lambda: (rows.T @ rows).toarray(order="C"), tick, work)
        if not self.P.is_zero:
            array += self.P.toarray()
        array.flat[:: self.size + 1] += self.diagonal
        return DenseHessian(array)

    def _on_range(self, tick: Tick) -> Solver:
        """For M = KᵀK with a wide K, by the singular values of K."""
        roots = _roots(self.main)
        _, values, basis = interruptible.svd(self.K.toarray() / roots, tick)
        kept = values**2 > RANK * values[0] ** 2
        basis, gains = basis[kept], 1 / values[kept] ** 2 - 1

        def solve(g: Array) -> Array:
            return (g / roots + (gains * (basis @ (g / roots))) @ basis) / roots

        return Solver(solve, "singular values on the short side", True)

    def _factorised(self, limit: float, dense: bool, tick: Tick) -> Solver | None:
        """By the cheapest exact `System`, if factorising costs less than `limit`.

        None also if it fails, as it may when only KᵀK makes M semidefinite.
        """
        candidate = choose_system(self.P, self.K, tick, exact=True, may_order=not dense)
        roots, shift = _roots(self.main), DENSE_SHIFT if dense else SPARSE_SHIFT
        refinements = REFINEMENTS if (self.diagonal < WEAK * roots**2).any() else 0
        if not candidate.is_exact or candidate.factor_cost > limit:
            return None
        system, t = candidate.build(), np.zeros(self.K.shape[0])
        try:
            system.factor(np.maximum(self.diagonal, shift * roots**2), np.ones(t.size))
        except np.linalg.LinAlgError:
            return None

        def solve(g: Array) -> Array:
            x = system.solve(g, t)[0]
            for _ in range(refinements):
                x += system.solve(g - self.matvec(x), t)[0]
            return x

        if not self.P.is_zero or self.diagonal.min() < 0:
            g = self.matvec(np.random.default_rng(0).standard_normal(self.size) / roots)
            if not largest((self.matvec(solve(g)) - g) / roots) < 1e-6 * largest(g / roots):
                return None
        return Solver(solve, candidate.name, False if self.diagonal.min() > 0 else None)

    def solver(self, tick: Tick = no_tick) -> Solver:
        """By the cheapest exact `System`, unless writing M out costs less or must tell its rank."""
        (k, n), main = self.K.shape, _roots(self.main) ** 2
        if self.is_diagonal:
            return Solver(lambda g: g / main, "closed form", not (self.main > 0).all())
        if fits(6 * self.entries):
            dense = self.entries > DENSE_SHARE * n * (k if self.P.is_zero else n + k)
            bare = self.P.is_zero and not self.diagonal.any()
            if dense and bare and n > max(SMALL, 2 * k) and fits(4 * n * k):
                return self._on_range(tick)
            room = fits(n * (5 * n + k))
            if not room or n > (LARGEST_RANKED if dense and not self.diagonal.all() else SMALL):
                limit = normal_cost(int(dense_rows(self.K).sum()), n) if room else MOST_OPERATIONS
                if (solver := self._factorised(limit, dense, tick)) is not None:
                    return solver
            if room:
                return self.dense(tick).solver(tick)

        def iterate(g: Array) -> Array:
            return conjugate_gradients(self.matvec, g, lambda r: r / main, tick, reduction=1e-12)

        return Solver(iterate, "conjugate gradients")
