"""Convex quadratics. A solver takes them apart, so their prox serves only those who call it."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, cg, splu

from cvxadmm.operators import Dense, MatrixFree, Operator, Stacked
from cvxadmm.prox.base import Function
from cvxadmm.prox.data import (
    MatrixLike,
    check_count,
    checked_matrix,
    is_indefinite,
    nonnegative,
    numbers,
    pick,
    symmetrised,
    times,
)
from cvxadmm.support.arrays import Array, Indices, dot

#: weight · ½xᵀPx
WeightedForm = tuple[Operator, float]
#: weight · ½‖Cx − d‖²
Misfit = tuple[Operator, Array, float]

# Up to this many variables, a dense factorisation is quick whatever the data.
SMALL_ORDER = 200


class Quadratic(Function, built_in=True):
    """½xᵀPx + qᵀx + constant, where P is a number, a diagonal, or a dense or sparse matrix.

    A sum of quadratics keeps its pieces apart: a `diagonal`, `forms` and `misfits`.
    """

    finite = True
    # The last step that a prox used, with its factorisation.
    _factorised: tuple[Array, Callable[[Array], Array]] | None = None

    def __init__(
        self, P: MatrixLike | None = None, q: ArrayLike | None = None, constant: float = 0.0
    ) -> None:
        self.diagonal, self.q = np.zeros(1), numbers(0.0 if q is None else q, "q")
        self.constant = float(numbers(constant, "constant").item())
        self.forms: list[WeightedForm] = []
        self.misfits: list[Misfit] = []
        if isinstance(P, Operator | LinearOperator) or (P is not None and np.ndim(P) >= 2):
            matrix = symmetrised(P, "P")
            if is_indefinite(matrix):
                raise ValueError("P must be positive semidefinite, or the function is not convex.")
            self.forms = [(matrix, 1.0)]
        elif P is not None:
            self.diagonal = nonnegative(P, "A diagonal P")
        self._check_agreement()

    @staticmethod
    def from_pieces(
        diagonal: Array,
        q: Array,
        constant: float,
        forms: Sequence[WeightedForm] = (),
        misfits: Sequence[Misfit] = (),
    ) -> "Quadratic":
        function = Quadratic.__new__(Quadratic)
        function.diagonal, function.q, function.constant = diagonal, q, constant
        function.forms, function.misfits = list(forms), list(misfits)
        return function

    @property
    def operators(self) -> list[Operator]:
        return [P for P, _ in self.forms] + [C for C, _, _ in self.misfits]

    @property
    def is_diagonal(self) -> bool:
        return not self.forms and not self.misfits

    @property
    def polyhedral(self) -> bool:  # type: ignore[override]
        return self.is_diagonal and not self.diagonal.any()

    def _sizes(self) -> set[int]:
        return {self.diagonal.size, self.q.size} - {1} | {op.shape[1] for op in self.operators}

    def _check_agreement(self, *others: "Quadratic") -> None:
        sizes = self._sizes().union(*(other._sizes() for other in others))
        if len(sizes) > 1:
            raise ValueError(f"The quadratic's pieces have different sizes: {sorted(sizes)}.")

    def check_size(self, size: int) -> None:
        check_count(self, self.diagonal.size, size)
        check_count(self, self.q.size, size)
        for operator in self.operators:
            if operator.shape[1] != size:
                raise ValueError(f"{self!r} takes {operator.shape[1]} entries, not {size}.")

    def plus(self, other: "Quadratic") -> "Quadratic":
        self._check_agreement(other)
        return Quadratic.from_pieces(
            self.diagonal + other.diagonal,
            self.q + other.q,
            self.constant + other.constant,
            self.forms + other.forms,
            self.misfits + other.misfits,
        )

    def _scaled(self, factor: float) -> "Quadratic":
        return Quadratic.from_pieces(
            factor * self.diagonal,
            factor * self.q,
            factor * self.constant,
            [(P, factor * weight) for P, weight in self.forms],
            [(C, d, factor * weight) for C, d, weight in self.misfits],
        )

    def value(self, x: Array) -> float:
        total = self.constant + dot(0.5 * self.diagonal * x + self.q, x)
        total += sum(0.5 * weight * dot(x, P @ x) for P, weight in self.forms)
        return total + sum(0.5 * w * float(np.sum((C @ x - d) ** 2)) for C, d, w in self.misfits)

    def curve(self, x: Array) -> Array:
        """The Hessian times x."""
        total = self.diagonal * x + sum(weight * (P @ x) for P, weight in self.forms)
        return total + sum(weight * C.rmatvec(C @ x) for C, _, weight in self.misfits)

    def gradient(self, x: Array) -> Array:
        total = self.diagonal * x + self.q + sum(weight * (P @ x) for P, weight in self.forms)
        return total + sum(weight * C.rmatvec(C @ x - d) for C, d, weight in self.misfits)

    @cached_property
    def curvature(self) -> float:
        """About the Hessian's norm, by the power method, with a margin."""
        if self.is_diagonal:
            return float(self.diagonal.max())
        x = np.random.default_rng(0).standard_normal(self.operators[0].shape[1])
        for _ in range(60):
            x = self.curve(x / (np.linalg.norm(x) or 1.0))
        return 1.1 * float(np.linalg.norm(x))

    def absorb(self, v: Array, step: Array | float) -> tuple[Array, Array]:
        """The centre and the step of the proximal term that takes in the diagonal and q."""
        damping = 1 + step * self.diagonal
        return (v - step * self.q) / damping, step / damping * np.ones(len(v))

    def prox(self, v: Array, step: Array | float) -> Array:
        centre, steps = self.absorb(v, step)
        if self.is_diagonal:
            return centre
        cached = self._factorised
        if cached is None or not np.array_equal(cached[0], steps):
            cached = self._factorised = steps, self._factorise(steps)
        return cached[1](centre)

    def _factorise(self, steps: Array) -> Callable[[Array], Array]:
        """The prox of the forms and misfits, as a function of the centre."""
        kinds = [leaf for operator in self.operators for leaf in _leaves(operator)]
        if steps.size <= SMALL_ORDER or all(isinstance(kind, Dense) for kind in kinds):
            return _dense_prox(self, steps)
        if any(isinstance(kind, MatrixFree) for kind in kinds):
            return _iterative_prox(self, steps)
        return _sparse_prox(self, steps)

    def groups(self, size: int) -> Indices:
        return np.arange(size) if self.is_diagonal else np.zeros(size, np.intp)

    def restrict(self, entries: Indices, size: int) -> Function:
        if entries.size == size or not self.is_diagonal:
            return super().restrict(entries, size)
        share = self.constant * entries.size / size
        return Quadratic.from_pieces(pick(self.diagonal, entries), pick(self.q, entries), share)

    def recession(self, d: Array) -> tuple[Array, float]:
        e = d * (self.diagonal == 0) * self.is_diagonal
        return e, float((self.q * e).sum())

    def magnitudes(self, size: int) -> tuple[Array, Array]:
        return np.zeros(size), np.abs(self.q) * np.ones(size)

    def cost(self, size: int) -> float:
        return 4.0 * (size + sum(operator.cost for operator in self.operators))

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_factorised": None}

    def __repr__(self) -> str:
        names = [times(np.array([w / 2]), "‖Cx − d‖²") for _, _, w in self.misfits]
        names += [times(np.array([w / 2]), "xᵀPx") for _, w in self.forms]
        names += [times(self.diagonal / 2, "‖x‖²")] * bool(self.diagonal.any())
        names += ["qᵀx"] * bool(self.q.any()) + [f"{self.constant:g}"] * bool(self.constant)
        return " + ".join(names).replace("+ -", "− ") or "0"


def _leaves(operator: Operator) -> list[Operator]:
    """The plain operators that make up this one. A stacked one stands for its own sparse part."""
    if not isinstance(operator, Stacked):
        return [operator]
    inner = [leaf for piece in operator.pieces for leaf in _leaves(piece.operator)]
    return [operator, *inner] if operator.data.size else inner


def _dense_prox(f: Quadratic, steps: Array) -> Callable[[Array], Array]:
    """By a spectral decomposition, which stays accurate where a long step meets a singular P."""
    root = np.sqrt(steps)
    C = np.vstack([np.zeros((0, root.size)), *(w**0.5 * C.toarray() for C, _, w in f.misfits)])
    d = np.concatenate([np.zeros(0), *(w**0.5 * d for _, d, w in f.misfits)])
    if f.forms:
        P = sum(weight * P.toarray() for P, weight in f.forms)
        values, vectors = np.linalg.eigh(P)
        kept = values > 1e-15 * values[-1]
        C = np.vstack([C, (vectors[:, kept] * np.sqrt(values[kept])).T])
        d = np.concatenate([d, np.zeros(kept.sum())])
    left, singular, basis = np.linalg.svd(C * root, full_matrices=False)
    pull = singular * (d @ left)

    def prox(centre: Array) -> Array:
        along = basis @ (centre / root)
        x = root * (((along + pull) / (1 + singular**2)) @ basis)
        return x if len(basis) == root.size else x + (centre - root * (along @ basis))

    return prox


def _sparse_prox(f: Quadratic, steps: Array) -> Callable[[Array], Array]:
    """By the saddle-point system, since CᵀC may be dense."""
    system = sum((w * P.tosparse() for P, w in f.forms), sp.diags_array(1 / steps))
    d = [weight**0.5 * d for _, d, weight in f.misfits]
    if f.misfits:
        C = sp.vstack([weight**0.5 * C.tosparse() for C, _, weight in f.misfits])
        system = sp.block_array([[system, C.T], [C, -sp.eye_array(C.shape[0])]])
    factors = splu(sp.csc_array(system))
    return lambda centre: factors.solve(np.concatenate([centre / steps, *d]))[: steps.size]


def _iterative_prox(f: Quadratic, steps: Array) -> Callable[[Array], Array]:
    rest = Quadratic.from_pieces(np.zeros(1), np.zeros(1), 0.0, f.forms, f.misfits)
    system = LinearOperator((steps.size,) * 2, lambda x: rest.curve(x) + x / steps, dtype=float)

    def prox(centre: Array) -> Array:
        move, failed = cg(system, -rest.gradient(centre), rtol=1e-13, maxiter=50 * steps.size)
        if failed:
            raise RuntimeError(f"Conjugate gradients did not converge in the prox of {f!r}.")
        return centre + move

    return prox


class LeastSquares(Quadratic, built_in=True):
    """(weight/2) · ‖Cx − d‖². The weight is one number, or one for each row."""

    def __init__(self, C: MatrixLike, d: ArrayLike = 0.0, weight: ArrayLike = 1.0) -> None:
        super().__init__()
        matrix, w = checked_matrix(C, "C"), nonnegative(weight, "weight")
        target, rows = numbers(d, "d"), matrix.shape[0]
        for name, given in (("d", target), ("weight", w)):
            if given.size not in (1, rows):
                raise ValueError(f"C has {rows} rows, but {name} has {given.size} entries.")
        if w.size != 1:
            matrix = Stacked.of(matrix).scaled(left=np.sqrt(w))
            target, w = np.sqrt(w) * target, np.ones(1)
        self.misfits = [(matrix, target * np.ones(rows), float(w[0]))]


class Linear(Quadratic, built_in=True):
    """qᵀx."""

    def __init__(self, q: ArrayLike) -> None:
        super().__init__(q=q)


class SumSquares(Quadratic, built_in=True):
    """Σ weight · x²."""

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        super().__init__(2 * nonnegative(weight, "weight"))
