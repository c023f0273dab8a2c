"""Confirm a solution on the problem as the user wrote it, at the point that they will get.

A point can be very near a cone and far from the constraint that the cone came from: (−18, 1, 0) is
within 2e-8 of the cone of log x ≥ −18.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np

from cvxadmm.decomposer.affine.evaluation import Evaluation, NoValue, TermSizes, apply
from cvxadmm.decomposer.affine.maps import dense
from cvxadmm.decomposer.decomposition import Decomposition
from cvxadmm.support.arrays import Array, largest
from cvxadmm.support.rounding import CANCELLED
from cvxadmm.verify.claims import Claim, Doubt

#: An expression adds up the misses of several rows, so it gets a few times their tolerance.
LEEWAY = 5.0
#: A term that vanishes still counts for this share of what one unit of x would make it.
VANISHING = 0.02
#: Of an atom's such size only this share counts beyond the user's 1, since near 0/0 it is any size.
STEEP = 1e-3
#: A rational exponent that is off by e moves a power by e·|log x|, where the logarithm is at most:
LARGEST_LOG = 50.0


@dataclass(frozen=True, eq=False)
class RecoveredPoint:
    """A point moved into the atoms' domains, with the expressions' values there."""

    x: Array
    at: Evaluation
    #: As minimised; None if there is no formula for it.
    objective: float | None


class _Sizes:
    """The size of an expression's terms at a point."""

    def __init__(self, at: Evaluation, units: dict[int, Array], vanishing: float) -> None:
        self.at, self.units, self.vanishing = at, units, vanishing
        self.of = TermSizes(at.curvature, at.constants, self._term, CANCELLED)
        self._reach = TermSizes(at.curvature, at.constants, self._one_unit, 0.0)

    def _term(self, node: cp.Expression) -> Array:
        size = np.abs(dense(self.at.value(node)))
        if isinstance(node, cp.Variable):  # a few units at most, so that an offset is no excuse
            size = np.minimum(size, np.abs(dense(self.units[node.id])) / VANISHING)
        if not self.vanishing:
            return size
        stand_in = self.vanishing * self._reach(node)
        if not isinstance(node, cp.Variable):
            stand_in = np.minimum(stand_in, np.maximum(1.0, STEEP * stand_in))
        return np.fmax(size, stand_in)

    def _one_unit(self, node: cp.Expression) -> Array:
        """How much a node changes as x moves by a unit, or grows in proportion."""
        if isinstance(node, cp.Variable):
            return np.abs(dense(self.units[node.id]))
        if not all(isinstance(argument, cp.Expression) for argument in node.args):
            return np.zeros(1)  # an indicator
        value, arguments = self.at.value(node), [dense(self.at.value(a)) for a in node.args]
        moves = [self._reach(argument) for argument in node.args]

        def change(moved: list[Array]) -> Array:
            size = np.abs(apply(node, moved) - value)
            return np.where(np.isfinite(size), size, np.nan)

        up, down = ([a + s * m for a, m in zip(arguments, moves, strict=True)] for s in (1, -1))
        grown = [a * (1.01 if m.any() else 1.0) for a, m in zip(arguments, moves, strict=True)]
        return np.nan_to_num(np.fmax(np.fmin(change(up), change(down)), 100 * change(grown)))


class Auditor:
    """An `Audit` for one decomposition. It keeps the answer that it looked at last."""

    def __init__(self, decomposition: Decomposition) -> None:
        self.decomposition = decomposition
        self._last: tuple[Array, RecoveredPoint] | None = None
        #: At the point of the present claim.
        self._sizes: list[_Sizes] = []

    def answer(self, x: Array, units: Array) -> RecoveredPoint:
        if self._last is None or not (self._last[0] is x or np.array_equal(self._last[0], x)):
            problem, moved = self.decomposition, self.decomposition.into_domains(x, units)
            at, objective = problem.evaluation(moved), None
            with suppress(NoValue):
                objective = problem.sign * float(np.real(dense(at.value(problem.objective))).item())
            self._last = x, RecoveredPoint(moved, at, objective)
        return self._last[1]

    def __call__(self, claim: Claim) -> Doubt | None:
        answer, self._sizes = self.answer(claim.x, claim.units), []
        doubts = [self._moved(claim, answer), self._objective(claim, answer)]
        doubts += [
            self._constraint(claim, answer.at, *each) for each in self.decomposition.rewritten
        ]
        worst = max((doubt for doubt in doubts if doubt), key=lambda d: d.error, default=None)
        return worst if worst and worst.error > 1 else None

    def _moved(self, claim: Claim, answer: RecoveredPoint) -> Doubt | None:
        own = slice(self.decomposition.own_size)
        if np.array_equal(answer.x, claim.x):
            return None
        move = largest(((answer.x - claim.x) / claim.units)[own])
        reason = "The point had to be moved too far to lie inside the atoms' domains."
        return Doubt(move / (2 * LEEWAY * claim.tolerance), reason) if move else None

    def _error(
        self, claim: Claim, expression: cp.Expression, miss: Array, share: float, least: float
    ) -> float:
        """The worst miss over its tolerance, which is at least `least`."""
        if not np.isfinite(miss).all():
            return np.inf
        at = self.answer(claim.x, claim.units).at
        tolerance = share * LEEWAY * claim.tolerance + LARGEST_LOG * at.approximation
        if not self._sizes:
            units = self.decomposition.values(claim.units)
            # The second is slower, and seldom needed.
            self._sizes = [_Sizes(at, units, 0.0), _Sizes(at, units, VANISHING)]
        for known in self._sizes:
            sizes = known.of(expression)
            error = largest(miss / (tolerance * sizes + least + 1e-300))
            if error <= 1:
                break
        return error

    def _constraint(
        self, claim: Claim, at: Evaluation, name: str, expression: cp.Expression, sign: float
    ) -> Doubt | None:
        with suppress(NoValue):
            excess = sign * dense(at.value(expression)).real
            if not (excess.max(initial=0.0) if excess.shape else excess) <= 0:
                miss = np.maximum(excess, 0.0)
                error = self._error(claim, expression, miss, 1.0, 0.0)
                return Doubt(error, f"As written, {name} is violated by {miss.max():.2g}.")
        return None

    def _objective(self, claim: Claim, answer: RecoveredPoint) -> Doubt | None:
        if claim.objective is None or answer.objective is None:
            return None
        (expected, allowed), problem = claim.objective, self.decomposition
        miss = abs(answer.objective - expected)
        allowed = LEEWAY * allowed + CANCELLED * abs(problem.model.constant)
        if miss <= allowed:
            return None
        doubt = partial(Doubt, reason=f"As written, the objective is off by {miss:.2g}.")
        with suppress(NoValue):
            return doubt(self._error(claim, problem.objective, np.array(miss), VANISHING, allowed))
        return None
