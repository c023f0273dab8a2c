"""ADMM with Gaussian back substitution: a forward sweep predicts, and a backward one corrects."""

from dataclasses import replace

import numpy as np

from cvxadmm.context.options import share
from cvxadmm.context.setup import Setup
from cvxadmm.forms.form import Form, given_form, uncoupled
from cvxadmm.forms.partition import cut_blocks
from cvxadmm.linsolve.system import fits
from cvxadmm.methods.base import Algorithm
from cvxadmm.methods.sequential import Sequential
from cvxadmm.model import Model, Point
from cvxadmm.operators import Stacked
from cvxadmm.support.arrays import Array
from cvxadmm.updates.lagrangian import Lagrangian


def _least_squares(setup: Setup, form: Form) -> Lagrangian:
    """qᵀx + ½‖Ax‖²_R on the form's blocks, with a q to be filled in."""
    m, n = form.model.A.shape
    no_cost = Stacked((n, n)), Stacked((0, n)), np.zeros(0), np.zeros(n), 0.0
    model = Model(form.model.A, np.zeros(m), *no_cost, [], form.model.parts)
    bare = replace(form, model=model, start=Point(np.zeros(n), np.zeros(m)))
    return Lagrangian(bare, 1.0, tick=setup.clock.tick)


def _has_full_rank(squares: Lagrangian) -> bool:
    """Do the blocks after the first have independent columns, leaving aside columns of zeros?"""
    for number, update in squares.updates.items():
        if number:
            used = update.hessian.main > 0
            probe = np.random.default_rng(0).standard_normal(used.size) * used
            image = update.hessian.matvec(probe)
            if not np.allclose(update.move(probe, image), 0, atol=1e-5):
                return False
    return True


class BackSubstitution(Sequential):
    """With the forward sweep's x̃ and d = x̃ − x: y += αρ·r(x̃), x_1 = x̃_1, and for i = N, …, 2

    x_i⁺ = x_i + αd_i − (A_iᵀA_i)⁻¹ A_iᵀ Σ_{j>i} A_j (x_j⁺ − x_j).
    """

    name = "gbs-admm"
    summary = "Sweep forward, then correct the blocks by Gaussian back substitution."
    guarantee = "Any convex problem, for alpha < 1."
    source = "Xu, Xu and Ye, Algorithm 3; He, Tao and Yuan"
    options = {"alpha": share(0.9)}
    route = "forward sweep and back substitution"

    @classmethod
    def begin(cls, setup: Setup) -> Algorithm:
        form = uncoupled(given_form(setup), setup.clock.tick)
        squares = _least_squares(setup, form)
        # Without room for the products, a generalised inverse in the formula converges as well.
        if _has_full_rank(squares) or not fits(4 * squares.count * form.model.b.size):
            return OnVariables(setup, form, squares)
        return OnProducts(setup, form)

    def __init__(self, setup: Setup, form: Form) -> None:
        super().__init__(setup, form)
        self.alpha = float(setup.options.own["alpha"])
        why = "back substitution converges for alpha < 1 and step = 1"
        self.describe(self.route, self.alpha < 1 and self.tau == 1, why)
        # For α < 1 the step is averaged in the norm of `metric`, which is all that Anderson needs.
        self.acceleration = "anderson" if self.plan.guaranteed else None


class OnVariables(BackSubstitution):
    def __init__(self, setup: Setup, form: Form, squares: Lagrangian) -> None:
        super().__init__(setup, form)
        self.squares, self.prediction = squares, self.L.x.copy()
        self.forward = self.L.order(range(self.L.count))
        self.backward = squares.order(range(self.L.count - 1, 0, -1))
        self.corrected = (self.L.owner > 0) & (form.model.A.column_counts() > 0)
        if squares.can_write_out(later := np.flatnonzero(self.corrected)):
            self.T = squares.sweep_term(later)
        else:
            self.acceleration = None

    def step(self) -> None:
        """Predict by a forward sweep, move the multiplier, then correct from the last block."""
        x = self.L.x.copy()
        self.L.update(self.forward)
        self.L.ascend(self.alpha * self.tau)
        self._substitute_back(x)

    def _substitute_back(self, x: Array) -> None:
        """One backward sweep on ½‖AΔ‖² − α Σ ⟨A_i d_i, A_i Δ_i⟩ from Δ = 0 gives x⁺ − x."""
        L, squares, self.prediction = self.L, self.squares, self.L.x.copy()
        squares.model.q[:] = -self.alpha * squares.own_product(self.prediction - x)
        squares.x[:] = squares.pull[:] = 0.0
        squares.update(self.backward)
        np.copyto(L.x, x + squares.x, where=self.corrected)
        L.refresh()

    def metric(self, change: Array) -> Array:
        """ρ(AᵀA + UᵀD⁻¹U) over the blocks 2, …, N, for AᵀA = D + U + Uᵀ; and 1/ρ on y."""
        dx, dy = change[: self.L.x.size] * self.corrected, change[self.L.x.size :]
        on_x = self.squares.product(dx) * self.corrected
        on_x[self.corrected] += self.T @ dx[self.corrected]
        return np.concatenate([self.rho * on_x, dy / self.L.penalty])

    def point(self) -> Point:
        """The paper's iterate in a textbook run. Otherwise x̃, which lies in the domains."""
        L = self.L
        if self.setup.options.textbook:
            return self.form.restore(Point(L.x.copy(), L.y.copy()))
        return self.form.restore(Point(self.prediction, L.y.copy(), L.u.copy()))


class OnProducts(BackSubstitution):
    """For blocks without full column rank: (A_i x_i)⁺ = A_i x_i + α(A_i d_i − A_{i+1} d_{i+1})."""

    route = "forward sweep and back substitution on the products A_i x_i"

    def __init__(self, setup: Setup, form: Form) -> None:
        super().__init__(setup, form)
        self.later = cut_blocks(form.model, form.model.parts[1:])
        self.turns = [self.L.order([number]) for number in range(self.L.count)]
        self.products = self._images()

    def _images(self) -> Array:
        """A_i x_i for i = 2, …, N."""
        images = np.zeros((len(self.later), self.L.y.size))
        for image, block in zip(images, self.later, strict=True):
            image[block.row_slice] = block.A.matvec(self.L.x[block.index])
        return images

    def step(self) -> None:
        L, m = self.L, self.L.y.size
        # Until its turn comes, a block acts through its corrected product.
        offsets = L.penalty * (self.products - self._images())
        L.pull[:m] += offsets.sum(axis=0)
        L.update(self.turns[0])
        for offset, turn in zip(offsets, self.turns[1:], strict=True):
            L.pull[:m] -= offset
            L.update(turn)
        L.ascend(self.alpha * self.tau)
        moves = self.alpha * (self._images() - self.products)
        self.products += moves
        self.products[:-1] -= moves[1:]

    def metric(self, change: Array) -> Array:
        """ρ Σ_i ‖Σ_{j≥i} Δ(A_j x_j)‖² + ‖Δy‖²/ρ."""
        dx, dy, moves = np.split(change, np.cumsum([self.L.x.size, self.L.y.size]))
        tails = moves.reshape(self.products.shape)[::-1].cumsum(axis=0)[::-1]
        on_products = self.L.penalty * tails.cumsum(axis=0)
        return np.concatenate([0 * dx, dy / self.L.penalty, on_products.ravel()])

    @property
    def state(self) -> Array:
        return np.concatenate([self.L.x, self.L.y, self.products.ravel()])

    @state.setter
    def state(self, vector: Array) -> None:
        x, y, products = np.split(vector, np.cumsum([self.L.x.size, self.L.y.size]))
        self.L.x[:], self.L.y[:], self.products[:] = x, y, products.reshape(self.products.shape)
        self.L.refresh()
