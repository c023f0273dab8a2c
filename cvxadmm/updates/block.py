"""The update of one block, built from that block's data alone."""

import math
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxadmm.context.options import Option, is_number
from cvxadmm.forms.form import Form
from cvxadmm.forms.partition import BlockData, cut_blocks
from cvxadmm.forms.terms import evened
from cvxadmm.linsolve.hessians import Hessian, largest_eigenvalue
from cvxadmm.linsolve.iterative import Product
from cvxadmm.operators import Operator, Stacked, as_operator, stack_rows
from cvxadmm.support.arrays import Array, dot
from cvxadmm.support.clock import Tick, no_tick
from cvxadmm.updates.minimisers import EXACT, Minimiser, has_closed_form, minimiser

Matrix: TypeAlias = np.ndarray | Operator | sp.sparray | sp.spmatrix
WORDS = ("linear", "gradient", "diagonal")
# A default weight is this much above the least that the theorem allows.
SAFETY = 1.01


def is_matrix(value: object) -> bool:
    return isinstance(value, Matrix) and len(value.shape) == 2


def is_proximal(value: Any) -> bool:
    """Is it one block's proximal term?"""
    if isinstance(value, str):
        return value in WORDS
    return value is None or is_matrix(value) or (is_number(value) and 0 <= value < math.inf)


PROXIMAL = Option(
    None,
    lambda v: all(map(is_proximal, v)) if isinstance(v, list | tuple) else is_proximal(v),
    "'linear', 'gradient', 'diagonal', a number ≥ 0, a matrix, or a list with one for each block",
)


def _symmetric(matrix: Matrix, block: BlockData) -> Stacked:
    operator = as_operator(matrix)
    if operator.shape != (block.size, block.size):
        raise ValueError(
            f"proximal has shape {operator.shape}, but {block.name} has {block.size} entries."
        )
    probe = np.random.default_rng(0).standard_normal(block.size)
    image = operator.matvec(probe)
    if not np.linalg.norm(image - operator.rmatvec(probe)) <= 1e-9 * np.linalg.norm(image):
        raise ValueError("A matrix given as proximal must be finite and symmetric.")
    return Stacked.of(operator)


class BlockUpdate:
    """argmin f(x) + ⟨linear, x⟩ + ½‖Ax − target‖²_R + ½‖x − xᵏ‖²_P, with R = diag(penalty).

    With G = AᵀRA, H the Hessian of f's quadratic, E = diag(unit) and t the weight, P is

        None          0                "linear"      tE − G
        a number t    tE               "gradient"    tE − G − H
        a matrix      itself           "diagonal"    t·diag(G) − G

    A word's weight defaults to just above `least_weight(margin)`. Vectors over rows are over
    `block.rows`. The factorisation is made at the first use, and is left out when pickling.
    """

    #: How a `Batch` minimises over this block, if one does so in place of `minimiser`.
    batched_as: str | None = None

    def __init__(
        self,
        block: BlockData,
        penalty: Array | float,
        proximal: Any = None,
        weight: float | None = None,
        *,
        margin: float = 0.0,
        unit: Array | float = 1.0,
        accuracy: float = EXACT,
        relaxation: float = 1.0,
        tick: Tick = no_tick,
    ) -> None:
        self.block, self.margin, self.accuracy, self.tick = block, margin, accuracy, tick
        #: SOR's ω: the whole Hessian is divided by it.
        self.relaxation = relaxation
        self.unit = evened(unit + np.zeros(block.size), block.terms)
        self.matrix = _symmetric(proximal, block) if is_matrix(proximal) else None
        #: "none", "number", "matrix", or one of the words.
        self.kind = "none" if proximal is None else "matrix" if self.matrix else proximal
        if is_number(proximal):
            self.kind, weight = "number", float(proximal) if weight is None else weight
        self._weight = weight
        #: A subgradient of the terms at the last answer.
        self.u = np.zeros(block.size)
        self.retune(penalty)

    def retune(self, penalty: Array | float | None = None, weight: float | None = None) -> None:
        """Change the penalty or fix the weight. A default weight follows the penalty."""
        if penalty is not None:
            self.penalty = penalty + np.zeros(self.block.rows.size)
        if weight is not None:
            self._weight = weight
        for name in ("weight", "shape", "hessian", "minimiser"):
            self.__dict__.pop(name, None)

    def __getstate__(self) -> dict[str, object]:
        return {**{k: v for k, v in vars(self).items() if k != "minimiser"}, "tick": no_tick}

    def minimise(self, x: Array, linear: Array | float = 0.0, target: Array | float = 0.0) -> Array:
        """The minimiser, as a new array, with x as xᵏ."""
        A = self.block.A
        pull = A.rmatvec(self.penalty * (A.matvec(x) - target))
        return self.move(x, self.block.gradient(x) + linear + pull)

    def move(self, x: Array, gradient: Array) -> Array:
        """The same, from the gradient at x of everything but the terms.

        For the augmented Lagrangian that is `block.gradient(x) + Aᵀ(y + Rr)`.
        """
        x, self.u = self.minimiser.move(x, gradient)
        return x

    def penalty_product(self, change: Array) -> Array:
        """G·change."""
        return self.block.A.rmatvec(self.penalty * self.block.A.matvec(change))

    def objective_product(self, change: Array) -> Array:
        """H·change."""
        return self.block.P.matvec(change) + self.block.C.rmatvec(self.block.C.matvec(change))

    def proximal_product(self, change: Array) -> Array:
        """P·change."""
        if self.matrix is not None:
            return self.matrix.matvec(change)
        out = self.weight * self.shape * change
        if self.kind in WORDS:
            out -= self.penalty_product(change)
        return out - self.objective_product(change) if self.kind == "gradient" else out

    @cached_property
    def shape(self) -> Array:
        """The diagonal that the weight multiplies."""
        if self.kind != "diagonal":
            return self.unit
        squares = evened(self.block.A.squared_rmatvec(self.penalty), self.block.terms)
        return np.where(squares > 0, squares, self.unit)

    def _largest(self, product: Product) -> float:
        roots = np.sqrt(self.shape)
        return largest_eigenvalue(lambda v: product(v / roots) / roots, roots.size, self.tick)

    def penalty_norm(self) -> float:
        """The least t for which t·diag(shape) ⪰ G."""
        return self._largest(self.penalty_product)

    def least_weight(self, margin: float) -> float:
        """The least t for which P ⪰ margin·G."""
        share = margin + (self.kind in WORDS)
        if self.kind == "gradient":
            return self._largest(
                lambda v: share * self.penalty_product(v) + self.objective_product(v)
            )
        return share * self.penalty_norm() if share > 0 else 0.0

    @cached_property
    def weight(self) -> float:
        if self.kind in ("none", "matrix"):
            return 0.0
        return SAFETY * self.least_weight(self.margin) if self._weight is None else self._weight

    def exceeds(self, margin: float, strictly: bool = True) -> bool:
        """Is P ≻ margin·G? If not `strictly`, ⪰ will do."""
        if self.matrix is None:
            if self.kind == "none" and margin < 0:
                return True
            t, least = self.weight, self.least_weight(margin)
            return t > least * (1 + 1e-9) if strictly else t >= least * (1 - 1e-9)
        matrix = self.matrix
        excess = self._largest(lambda v: margin * self.penalty_product(v) - matrix.matvec(v))
        noise = 1e-9 * abs(self._largest(matrix.matvec))
        return excess < -noise if strictly else excess <= noise

    @cached_property
    def hessian(self) -> Hessian:
        """H + G + P."""
        block, n, share = self.block, self.block.size, 1 / self.relaxation
        diagonal = share * self.weight * self.shape
        if self.kind == "gradient":
            return Hessian(diagonal, Stacked((n, n)), Stacked((0, n)))
        P, K = block.P, block.C
        if self.kind not in WORDS and self.penalty.any():
            K = stack_rows(block.A.scaled(np.sqrt(self.penalty)), K)
        if self.matrix is not None:
            P = P.plus(self.matrix)
        if share != 1:
            P, K = P.scaled(share), K.scaled(share**0.5)
        hessian = Hessian(diagonal, P, K)
        return hessian if self.matrix is None else self._checked(hessian)

    def _checked(self, hessian: Hessian) -> Hessian:
        """A given matrix may cancel the rest down to a diagonal, or take away too much."""
        n = hessian.size
        if self._largest(lambda v: -hessian.matvec(v)) > 1e-6 * abs(self._largest(hessian.matvec)):
            raise ValueError(f"With this proximal, the update of {self.block.name} is not convex.")
        probe = np.random.default_rng(0).standard_normal(n)
        rest = hessian.matvec(probe) - hessian.main * probe
        if dot(rest, rest) <= 1e-26 * dot(hessian.main, hessian.main):
            return Hessian(hessian.main, Stacked((n, n)), Stacked((0, n)))
        return hessian

    @property
    def is_closed_form(self) -> bool:
        """Is the update one prox? Asking factorises nothing."""
        return has_closed_form(self.hessian, self.block.terms)

    @cached_property
    def minimiser(self) -> Minimiser:
        return minimiser(self.hessian, self.block.terms, self.unit, self.accuracy, self.tick)

    @property
    def description(self) -> str:
        """How the block is updated, for the plan."""
        words = self.batched_as or self.minimiser.description
        if self.block.terms:
            words += f", with the prox of {' + '.join(repr(t.function) for t in self.block.terms)}"
        if self.kind == "none":
            return words
        term = f"{self.kind} proximal term" if self.kind in WORDS else "proximal term"
        return f"{words}; {term}" + ("" if self.matrix else f", t = {self.weight:.3g}")


def _updates(form: Form, proximal: str | None = None) -> list[BlockUpdate]:
    """Updates to look at, not to run: any weight gives their Hessians the same structure."""
    blocks = cut_blocks(form.model)
    return [BlockUpdate(block, form.row_penalty[block.rows], proximal, 1.0) for block in blocks]


def closed_forms(form: Form) -> list[bool]:
    """Is each block's update one prox?"""
    return [update.is_closed_form for update in _updates(form)]


def needs_inner_iteration(form: Form, proximal: str | None = None) -> bool:
    """Does some block have neither a closed form nor a linear system for its update?"""
    return any(u.block.terms and not u.is_closed_form for u in _updates(form, proximal))
