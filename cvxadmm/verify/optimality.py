"""Decide whether a point is optimal, from the problem's own data alone.

A point (x, y, u), with u a subgradient of the terms at x, has the residuals r = Ax − b and
s = ∇quadratic(x) + u + Aᵀy. It is optimal when each entry of r and of s is small beside the terms
that sum to it, and the gap ⟨x, s⟩ − ⟨y, r⟩ is small beside the objective.
"""

import math
from functools import cached_property

import numpy as np

from cvxadmm.context.setup import Setup
from cvxadmm.model import Point
from cvxadmm.support.arrays import Array, dot, largest
from cvxadmm.support.rounding import EPSILON
from cvxadmm.support.sharing import shared

# Sums of many terms are known to about this share of their size.
ROUNDING = 1e-14
# Tolerances follow a small iterate down to this share of the units, and no further.
LEAST_SHRINKAGE = 1e-3
# An entry's curvature counts from this share of its unit penalty. It then may be this many
# tolerances from its minimiser, which costs the objective only their square.
REAL_CURVATURE, CURVED_SLACK = 1e-3, 10
# The share of a huge unit that stands in for vanishing terms, since 1 would be lost in rounding.
HUGE_UNIT_SHARE = 1e-6
# Where terms curve, a few entries at a tangent lag this far behind the objective.
TANGENT_LAG = 100
# The objective's unit is that of one entry, and a vanishing objective is held to this share of it.
OBJECTIVE_SHARE = 0.01


def norm(vector: Array) -> float:
    return math.sqrt(vector @ vector)


def shrinkage(normalised: Array) -> float:
    """Units come from the data. If the iterate is much smaller, tolerances follow it down."""
    return min(1.0, max(LEAST_SHRINKAGE, norm(normalised) / math.sqrt(max(normalised.size, 1))))


class Certifier:
    """Measures points of one problem."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.model, self.scaling = setup, setup.model, setup.scaling
        self.eps_abs, self.eps_rel = setup.options.tolerances
        auxiliary = np.zeros(self.model.size, bool)
        for part in self.model.parts:
            if part.auxiliary:
                auxiliary[part.index] = True
        self.slacks = setup.slacks.only(auxiliary[setup.slacks.columns])
        is_slack = np.zeros(self.model.size, bool)
        is_slack[self.slacks.columns] = True
        self.on_slacks = [bool(is_slack[term.entries].any()) for term in self.model.terms]
        P, diagonal = self.model.P, self.model.P.diagonal()
        self.slack_curvature = shared(diagonal[self.slacks.columns])
        # Where an entry has a curvature p of its own, a dual residual s costs at most s²/2p.
        own = (P.column_counts() == 1) & (diagonal > REAL_CURVATURE * self.scaling.entry_penalty)
        self.own_curvature = np.where(own, diagonal, 0.0) if own.any() else None
        self.is_fitted = setup.origin is not None
        #: What the objective changes by as x is rounded into the user's variables.
        self.resolution = 0.0
        if setup.origin is not None:
            self.resolution = EPSILON * dot(np.abs(self.model.q), np.abs(setup.origin))
        self.slope_unit = self.scaling.entry_worth / self.scaling.entry
        self.piecewise = all(term.function._has_flat_faces for term in self.model.terms)
        worths = self.scaling.entry_worth
        self.objective_unit = float(np.exp(np.log(worths).mean())) if worths.size else 1.0

    def floor(self, unit: Array | float) -> Array:
        """The size that stands in for terms which vanish: the unit, but at most the user's own 1.

        It exceeds 1 only for a huge unit, where 1 would be lost in rounding, or a fitted one.
        """
        return np.minimum(
            unit, np.inf if self.is_fitted else np.maximum(1.0, HUGE_UNIT_SHARE * unit)
        )

    def measure(self, point: Point) -> "Report":
        return Report(self, point)

    def with_subgradient(self, point: Point) -> Point:
        """Move the entries that have terms by one proximal gradient step, which yields a u."""
        model, x, u = self.model, point.x.copy(), np.zeros(self.model.size)
        if model.terms:
            slope = model.quadratic(x)[1] + model.A.rmatvec(point.y)
            x, u = self.setup.prox_gradient_step(x, slope)
        return Point(x, point.y, u)


class Report:
    """How good a point is. The costlier tests are made only when asked for.

    `known` may give Ax − b and Aᵀy. `verify.remote` runs the same tests on a point that is spread
    over workers, by replacing each private property that sums over x.
    """

    def __init__(
        self, certifier: Certifier, point: Point, known: tuple[Array, Array] | None = None
    ) -> None:
        self.certifier, model = certifier, certifier.model
        #: The method's own iterate, and the point that is judged and returned.
        self.raw = point
        self.point = point if point.u is not None else certifier.with_subgradient(point)
        x, y, u = self.point.x, self.point.y, self.point.u
        assert u is not None
        self.u = u
        self.residual, pull = known or (model.A.matvec(x) - model.b, model.A.rmatvec(y))
        self.smooth_value, self.gradient = model.quadratic(x)
        self.stationarity = self.gradient + u + pull
        moved = self.point is not point and model.terms
        self.primal_residual = norm(model.A.matvec(point.x) - model.b if moved else self.residual)
        self.dual_residual = norm(self.stationarity)
        self._settle_slacks()

    def _settle_slacks(self) -> None:
        """Find the objective and violation that the user will see.

        Only the user's variables are returned, so each slack takes the value that its row gives it,
        as far as its domain allows. `settling` is what that adds to the Lagrangian.
        """
        c, x = self.certifier, self.point.x
        rows, columns, coefficients = c.slacks.rows, c.slacks.columns, c.slacks.coefficients
        settled = x.copy()
        settled[columns] -= self.residual[rows] / coefficients
        self.objective, self.settling = self.smooth_value, 0.0
        for term, on_slacks in zip(c.model.terms, c.on_slacks, strict=True):
            function, at = term.function, term.entries
            value = function.value(x[at])
            if on_slacks:
                inside = function.project(settled[at])
                new = math.inf if inside is None else function.value(inside)
                settled[at] = inside if math.isfinite(new) else x[at]
                if inside is not None:
                    self.settling += new - value
                    value = new if math.isfinite(new) else value
            self.objective += value
        move = (settled - x)[columns]
        smooth_change = dot(move, self.gradient[columns] + 0.5 * c.slack_curvature * move)
        self.objective += smooth_change
        self.settling += smooth_change + dot(self.point.y[rows], coefficients * move)
        self.violation = self.residual.copy()
        self.violation[rows] += coefficients * move

    @cached_property
    def _primal_shrinkage(self) -> float:
        return shrinkage(self.point.x / self.certifier.scaling.entry)

    @property
    def sizes(self) -> Array:
        """For each entry, the size beside which a change of it is small."""
        units, x = self.certifier.scaling.entry, self.point.x
        return np.maximum(np.abs(x), units * self._primal_shrinkage)

    @property
    def _row_squares(self) -> Array:
        return self.certifier.model.A.squared_matvec(self.point.x**2)

    @cached_property
    def _entry_terms(self) -> Array:
        terms = np.maximum(np.abs(self.gradient), np.abs(self.u))
        return np.maximum(terms, np.sqrt(self.certifier.model.A.squared_rmatvec(self.point.y**2)))

    @cached_property
    def _dual_shrinkage(self) -> float:
        return shrinkage(self._entry_terms / self.certifier.slope_unit)

    @property
    def _entry_gap(self) -> tuple[float, float]:
        """The sum and the norm of the entries' shares of the gap."""
        c, lever = self.certifier, self.point.x
        if c.own_curvature is not None:
            curved, twice = c.own_curvature > 0, 2 * c.own_curvature
            lever = np.divide(self.stationarity, twice, out=lever.copy(), where=curved)
        products = lever * self.stationarity
        return float(products.sum()), norm(products)

    @property
    def _cost_size(self) -> float:
        return dot(np.abs(self.certifier.model.q), np.abs(self.point.x))

    @cached_property
    def row_errors(self) -> Array:
        """Each row's violation, as a multiple of its tolerance."""
        c = self.certifier
        terms = np.maximum(np.sqrt(self._row_squares), np.abs(c.model.b))
        least = c.eps_abs * c.floor(c.scaling.row * self._primal_shrinkage)
        return np.abs(self.violation) / np.maximum(c.eps_rel * terms, least).clip(1e-300)

    @cached_property
    def entry_errors(self) -> Array:
        """Each entry's dual residual, as a multiple of its tolerance."""
        c, terms = self.certifier, self._entry_terms
        least = c.eps_abs * c.slope_unit * self._dual_shrinkage
        least = np.maximum(least, 100 * ROUNDING * np.abs(c.model.q))
        if c.own_curvature is not None:
            sizes = c.scaling.entry * self._primal_shrinkage
            least = np.maximum(least, CURVED_SLACK * c.eps_rel * c.own_curvature * sizes)
        return np.abs(self.stationarity) / np.maximum(c.eps_rel * terms, least).clip(1e-300)

    @cached_property
    def primal_error(self) -> float:
        return largest(self.row_errors)

    @property
    def _entry_norms(self) -> tuple[float, float]:
        """The largest of `entry_errors`, and their norm."""
        return largest(self.entry_errors), norm(np.minimum(self.entry_errors, 1e100))

    @cached_property
    def dual_error(self) -> float:
        worst, length = self._entry_norms
        if self.certifier.piecewise:
            return worst
        return max(worst / TANGENT_LAG, length / math.sqrt(self.certifier.model.size))

    @property
    def _complementarity(self) -> float:
        """How far each term at x lies above its tangent at the anchor, which has the slope u."""
        x, anchor, total = self.point.x, self.point.anchor, 0.0
        if anchor is not None:
            for term in self.certifier.model.terms:
                value, at = term.function.value, term.entries
                total += abs(value(x[at]) - value(anchor[at]) - dot(self.u[at], (x - anchor)[at]))
        return total

    @cached_property
    def gap_error(self) -> float:
        """The duality gap, as a multiple of its tolerance. Its parts may not cancel each other."""
        gap, products = abs(self.settling) + self._complementarity, self.point.y * self.violation
        for total, length in (self._entry_gap, (float(products.sum()), norm(products))):
            gap += max(abs(total), length)
        return gap / self.gap_tolerance

    @property
    def settling_error(self) -> float:
        """The part of `gap_error` that is due to slacks being off their rows."""
        return abs(self.settling) / self.gap_tolerance

    @cached_property
    def gap_tolerance(self) -> float:
        c, y = self.certifier, self.point.y
        size = min(abs(self.objective), abs(self.objective - c.model.constant))
        least = c.eps_abs * float(
            c.floor(OBJECTIVE_SHARE * c.objective_unit * self._primal_shrinkage)
        )
        noise = ROUNDING * (self._cost_size + dot(np.abs(c.model.b), np.abs(y)))
        return max(c.eps_rel * size, least, noise, c.resolution, 1e-300)

    @property
    def finite(self) -> bool:
        return math.isfinite(self.primal_residual + self.dual_residual)

    @cached_property
    def error(self) -> float:
        errors = (self.primal_error, self.dual_error, self.gap_error)
        return max(errors) if math.isfinite(sum(errors) + self.objective) else math.inf

    @property
    def optimal(self) -> bool:
        return self.gap_error <= 1 and self.primal_error <= 1 and self.error <= 1
