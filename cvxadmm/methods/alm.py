"""The method of multipliers (augmented Lagrangian method), with exact or inexact solves."""

import math

import numpy as np

from cvxadmm.context.options import between, choice, count
from cvxadmm.context.plan import Plan
from cvxadmm.context.setup import Setup
from cvxadmm.forms.form import given_form
from cvxadmm.forms.partition import independent_runs, join
from cvxadmm.linsolve.iterative import conjugate_gradients
from cvxadmm.methods.base import Algorithm, Progress
from cvxadmm.methods.sequential import Sequential
from cvxadmm.support.arrays import Array, dot

# An inner solve that needs more sweeps, or more restarts of conjugate gradients, is given up.
MOST_SWEEPS, MOST_RESTARTS = 20_000, 5
# A smaller default forcing needs fewer multiplier steps, and more inner work for each.
FORCING = 0.7
# ρ grows by GROWTH whenever a step leaves more than SLOW of the violation.
GROWTH, SLOW = 3, 0.25
# A larger penalty needs fewer multiplier steps, but makes the inner problem harder.
HIGHEST_RHO = {"exact": 1e6, "cg": 1e4, "sor": 30.0, "shuffled-sor": 30.0}


def _inner_solver(setup: Setup) -> str:
    own, terms = setup.options.own, setup.model.terms
    if own["inner"] == "cg" and terms:
        raise ValueError(
            f"inner='cg' needs a quadratic objective and equalities alone, but this problem has "
            f"the term {terms[0].function!r}. method=\"alm\" takes it with inner='exact' or 'sor'."
        )
    if own["inner"] is not None:
        return str(own["inner"])
    if own["sweeps"] or own["relaxation"]:
        return "sor"
    return "exact" if own["forcing"] is None else "sor" if terms else "cg"


class MethodOfMultipliers(Sequential):
    """Minimise L over all blocks: to the tolerance forcingᵏ, or by a fixed count of sweeps."""

    name = "alm"
    summary = "Minimise the augmented Lagrangian over all blocks, then update the multiplier."
    guarantee = "Any convex problem, for step < 2, if solved exactly or to the tolerance forcingᵏ."
    source = "Cipolla and Gondzio; Gondzio"
    needs_blocks = False
    options = {
        "inner": choice(None, "exact", "cg", "sor", "shuffled-sor"),
        "forcing": between(0, 1),
        "sweeps": count(),
        "relaxation": between(0, 2),
    }

    def __init__(self, setup: Setup) -> None:
        own, form = setup.options.own, given_form(setup)
        self.inner = _inner_solver(setup)
        by_blocks, parts = self.inner.endswith("sor"), form.model.parts
        relaxation = float(own["relaxation"] or 1) if by_blocks else 1.0
        form = form if by_blocks or not parts else form.regrouped([join(parts)])
        super().__init__(setup, form, relaxation=relaxation)
        self.sweeps = 1 if self.inner == "exact" else own["sweeps"]
        self.forcing = own["forcing"] or FORCING
        self.random = np.random.default_rng(setup.options.seed)
        self.forward = self.L.order(range(self.L.count))
        #: forcingᵏ, in a scaled run as a share of the first gradient.
        self.tolerance = 1.0 if setup.options.textbook else self._size(self.L.gradient()) or 1.0

        exact = self.inner != "cg" and relaxation == 1 and len(independent_runs(form.model)) <= 1
        self.converges, self.violation = exact or not self.sweeps, math.inf
        if not self.converges:
            proved, why = False, "a fixed count of inner sweeps may diverge"
        else:
            how = "exact inner solves" if self.sweeps else "summable inner errors"
            proved, why = self.tau < 2, f"the method of multipliers with {how}, for step < 2"
            self.stride, self.max_iter, self.work = 1, 5000, 10 * (self.work or 0)
        if self.inner == "cg":
            blocks = [(part.name, "conjugate gradients") for part in form.model.parts]
            remarks, scaled = list(form.remarks), not setup.options.textbook
            self.plan = Plan(self.name, "inner solver: cg", blocks, proved, why, remarks, scaled)
        else:
            self.describe(f"inner solver: {self.inner}", proved, why)

    def step(self) -> None:
        """x ≈ argmin L(x, y);  y ← y + τρ(Ax − b)."""
        if self.sweeps:
            self._improve(self.sweeps)
        else:
            self.tolerance *= self.forcing
            self._minimise(self._goal())
        self.L.block_updates += self.inner == "cg"  # all of x is its one block
        self.L.ascend(self.tau)

    def _size(self, gradient: Array) -> float:
        return math.sqrt(dot(gradient, gradient / self.form.entry_penalty))

    def _goal(self) -> float:
        """The tolerance, or the rounding in the gradient if that is larger."""
        L = self.L
        terms = np.sqrt(L.K.squared_rmatvec(L.pull**2 + L.weight**2 * L.K.squared_matvec(L.x**2)))
        terms += np.sqrt(L.model.P.squared_matvec(L.x**2)) + np.abs(L.model.q)
        return max(self.tolerance, 1e-12 * self._size(terms))

    def _improve(self, steps: int | None, goal: float = 0.0) -> None:
        """Take so many inner steps. None is one sweep, or conjugate gradients up to the goal."""
        L, unit = self.L, self.form.entry_penalty
        if self.inner == "cg":
            L.x -= conjugate_gradients(
                self._product, L.gradient(), lambda r: r / unit, L.tick, steps=steps, tolerance=goal
            )
            return L.refresh()
        shuffled = self.inner == "shuffled-sor"
        for _ in range(steps or 1):
            L.update(L.order(self.random.permutation(L.count)) if shuffled else self.forward)
            L.inner_iterations += self.inner != "exact"
            L.tick()

    def _product(self, direction: Array) -> Array:
        """Each step of conjugate gradients takes one product."""
        self.L.inner_iterations += 1
        return self.L.product(direction)

    def _minimise(self, goal: float) -> None:
        for _ in range(MOST_RESTARTS if self.inner == "cg" else MOST_SWEEPS):
            self._improve(None, goal)
            if not self._size(self.L.gradient() + self.L.u) > goal:
                return
        self.plan.guaranteed, self.plan.guarantee = False, "an inner solve missed its tolerance"

    def adapt(self, iteration: int, progress: Progress) -> Algorithm | None:
        if not self.converges:
            return super().adapt(iteration, progress)
        before = self.violation
        self.violation = dot(self.L.residual, self.form.row_penalty * self.L.residual) ** 0.5
        slow = self.violation > SLOW * before and progress.error > progress.dual_error
        if slow and GROWTH * self.rho <= HIGHEST_RHO[self.inner]:
            self.set_rho(GROWTH * self.rho)
        return None
