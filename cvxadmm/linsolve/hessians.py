"""A block's Hessian, and the way of solving with it that suits its structure.

A solver may meet a singular Hessian. It then solves on the range, and takes a gradient step in the
null space: that is zero if a minimiser exists, and otherwise a ray for the driver to verify.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from cvxadmm.linsolve.ldl.factorisation import LDL, Pattern
from cvxadmm.linsolve.system import memory_limit
from cvxadmm.operators import Kronecker, MatrixFree, Stacked, interruptible
from cvxadmm.operators.gram import weighted_gram
from cvxadmm.support.arrays import Array, Indices, dot
from cvxadmm.support.clock import interruptibly

Tick = Callable[[], None]
Product = Callable[[Array], Array]

# Up to this size a dense matrix is the fastest, however sparse the data.
SMALL = 150
# With a unit diagonal, eigenvalues below this share of the largest count as zero.
RANK = 1e-13
# Added to a unit diagonal where a factorisation needs it. Refinement takes the error out again.
SHIFT = 1e-9
# A multiply-add between sparse matrices takes as long as this many between dense ones.
SPARSE_PRODUCT = 50


def no_tick() -> None:
    """Stands in for a clock."""


def fits(entries: float) -> bool:
    """Is there room for this many numbers?"""
    return 8 * entries <= memory_limit()


def entries_of(matrix: Stacked) -> float:
    """How many entries the matrix has when written out; infinite if it is matrix-free."""
    total = float(matrix.data.size)
    for piece in matrix.pieces:
        operator = piece.operator
        if isinstance(operator, MatrixFree):
            return np.inf
        if isinstance(operator, Kronecker):
            left = operator.argument[0] if operator.left is None else operator.left.size
            total += left * (
                operator.argument[1] if operator.right is None else operator.right.size
            )
        else:
            total += operator.cost
    return total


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


def conjugate_gradients(
    product: Product,
    rhs: Array,
    tolerance: float,
    steps: int,
    main: Array | float = 1.0,
    tick: Tick = no_tick,
) -> Array:
    """Solve Mx = rhs from zero with the preconditioner diag(main), to a residual in its norm."""
    x, residual = np.zeros(rhs.size), rhs.copy()
    direction = residual / main
    size, steepest = dot(residual, direction), 0.0
    for _ in range(steps):
        image = product(direction)
        curvature, length = dot(direction, image), dot(direction, main * direction)
        if not length > 0:
            break
        steepest = max(steepest, curvature / length)
        if not curvature > RANK * steepest * length:
            return x + direction * (size / length)
        x += size / curvature * direction
        residual -= size / curvature * image
        previous, size = size, dot(residual, residual / main)
        if size <= tolerance**2:
            break
        direction = residual / main + size / previous * direction
        tick()
    return x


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
        self.entries = entries_of(P) + entries_of(K)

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
        free = entries_of(self.P) == np.inf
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

    def _refined(self, solve: Product) -> Product:
        def refined(g: Array) -> Array:
            x = solve(g)
            for _ in range(2):
                x += solve(g - self.matvec(x))
            return x

        return refined

    def _short_side(self, tick: Tick) -> Solver:
        """Woodbury's identity; or, with no diagonal, the singular values of K."""
        K, roots = self.K, _roots(self.main)
        if not self.diagonal.any():
            _, values, basis = interruptible.svd(K.toarray() / roots, tick)
            kept = values**2 > RANK * values[0] ** 2
            basis, gains = basis[kept], 1 / values[kept] ** 2 - 1

            def on_range(g: Array) -> Array:
                return (g / roots + (gains * (basis @ (g / roots))) @ basis) / roots

            return Solver(on_range, "singular values on the short side", True)
        softness = 1 / np.maximum(self.diagonal, 1e3 * SHIFT * roots**2)
        gram = weighted_gram(K.toarray().T, softness, tick)
        inverse = invert(gram + np.eye(K.shape[0]), tick)[0]

        def solve(g: Array) -> Array:
            return softness * (g - K.rmatvec(inverse @ K.matvec(softness * g)))

        delicate = (softness * roots**2).max() > 1e4
        singular = False if self.diagonal.all() else None
        return Solver(
            self._refined(solve) if delicate else solve, "Cholesky on the short side", singular
        )

    def _sparse(self, tick: Tick) -> Solver | None:
        """LDLᵀ of [[diagonal + P, Kᵀ], [K, −I]], if the factor fits."""
        n, k, roots = self.size, self.K.shape[0], _roots(self.main)
        P, K = self.P.flattened().scaled(1 / roots, 1 / roots), self.K.flattened()
        K, above = K.scaled(right=1 / roots), P.entry_rows < P.indices
        pattern = Pattern(
            n + k,
            np.concatenate([P.data[above], K.data]),
            np.concatenate([P.entry_rows[above], K.indices]),
            np.concatenate([P.indices[above], n + K.entry_rows]),
        )
        fill = pattern.fill(tick)
        if not fits(3 * fill.entries) or fill.operations > 1e11:
            return None
        own = self.diagonal / roots**2
        delicate = own.min() < 1e-5
        factors, padding = LDL(pattern, tick), np.zeros(k)
        try:
            factors.factor(np.concatenate([own + P.diagonal() + delicate * SHIFT, -np.ones(k)]))
        except np.linalg.LinAlgError:
            return None

        def solve(g: Array) -> Array:
            return factors.solve(np.concatenate([g / roots, padding]))[:n] / roots

        if delicate:
            return Solver(self._refined(solve), "sparse LDL")
        return Solver(solve, "sparse LDL", False)

    def _iterative(self, tick: Tick) -> Solver:
        main = _roots(self.main) ** 2

        def solve(g: Array) -> Array:
            tolerance = 1e-12 * dot(g, g / main) ** 0.5
            return conjugate_gradients(self.matvec, g, tolerance, 10 * g.size + 50, main, tick)

        return Solver(solve, "conjugate gradients")

    def solver(self, tick: Tick = no_tick) -> Solver:
        n, k = self.size, self.K.shape[0]
        if self.is_diagonal:
            main = _roots(self.main) ** 2
            return Solver(lambda g: g / main, "closed form", not (self.main > 0).all())
        if not fits(6 * self.entries):
            return self._iterative(tick)
        if n <= SMALL or self.entries > 0.1 * n * (k if self.P.is_zero else n + k):
            if n > SMALL and self.P.is_zero and 2 * k < n and fits(4 * n * k):
                if n > 10 * SMALL or self.diagonal.all() or not self.diagonal.any():
                    return self._short_side(tick)
            if fits(n * (5 * n + k)):
                return self.dense(tick).solver(tick)
            return self._iterative(tick)
        return self._sparse(tick) or self._iterative(tick)
