"""The penalty on each entry of the graph form, and how it adapts."""

import numpy as np

from cvxadmm.prox.base import Term
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.support.arrays import Array, Mask

# Entries with no term are all but left alone.
LOOSE = 1e-5
# The convergence theorems need the penalty to settle.
MOST_CHANGES = 100
# The share of the way, in logarithms, that a level moves at a time.
DAMPING = 0.65
# A class counts this share of all movement as its own, so one that has hardly moved follows them.
FOLLOWING = 0.05
# Wider weights settle an active set sooner, and wider levels suit more problems; both cost digits.
LARGEST_WEIGHT, LEVEL_LIMITS = 100.0, (1e-8, 1e8)
# Each softening brings the extremes this much closer, until the loose penalty reaches the second.
SOFTENING, SOFTEST = 30, 1e3
# New weights defeat the reuse of Gram matrices, so iterations must first cost this share of them.
PAID_SHARE = 0.7
# Weights that move by less, in logarithms, are not worth a factorisation.
LEAST_REWEIGHTING = 0.3
# A curved term's groups get weights of their own once a run has taken this long: an easy one would
# only lose its factors. Curvature such as 1/x² needs the wider range.
CURVED_FROM, CURVED_WEIGHT = 50, 1e4


class Penalties:
    """ρ_j = the entry's unit penalty × the level of its class × its own weight.

    A class is one term, on variables or on rows. Its level moves toward ‖Δu‖/‖Δz‖, the curvature
    that the term has shown since the last look. Each elementwise row or bound has its own weight,
    which rises while it rests on a bound or a kink, and falls while it stays on a straight piece.
    So has each group of a curved term, which follows its own curvature.
    """

    def __init__(
        self,
        unit: Array,
        terms: list[Term],
        is_equality: Mask,
        first_row: int,
        rho: float | None,
        stiffness: float,
    ) -> None:
        self.unit, self.terms, self.is_equality = unit, terms, is_equality
        self.classes = np.zeros(self.unit.size, np.intp)  # 0 is for the entries with no term
        self.elementwise = np.zeros(self.unit.size, bool)
        for k, term in enumerate(terms):
            self.classes[term.entries] = 2 * k + 1 + (term.index >= first_row)
            self.elementwise[term.entries] = isinstance(term.function, Piecewise)
        self.curved = [t for t in terms if not t.function._has_flat_faces]
        if stiffness == 1:  # a sweep, which uneven penalties would slow
            self.keep_even()
            self.classes[is_equality] = 2 * len(terms) + 1
        self.levels = np.full(2 * len(terms) + 2, float(rho or 1.0))
        self.weight = np.ones(self.unit.size)
        self.stiff, self.loose = stiffness, LOOSE
        self.changes, self.next_look = 0, 0
        #: The factor by which a weight moves at a time.
        self.pace = 2.0
        self._combine()

    def keep_even(self) -> None:
        """Give no entry a weight of its own."""
        self.elementwise[:], self.curved = False, []

    def _combine(self) -> None:
        self.overall = float(self.levels[0])
        shape = np.where(self.classes, self.weight, self.loose)
        shape[self.is_equality] = self.stiff
        self.vector = self.unit * shape * self.levels[self.classes]

    def soften(self) -> bool:
        """Bring the extremes closer, for a better conditioned system. False if they cannot be."""
        if self.loose >= SOFTEST:
            return False
        self.stiff, self.loose = max(self.stiff / SOFTENING, 1.0), self.loose * SOFTENING
        self._combine()
        return True

    def inherit(self, other: "Penalties") -> bool:
        """Take over an earlier solve's penalties, if they are for the same kinds of entries."""
        if not (
            self.levels.size == other.levels.size
            and np.array_equal(self.classes, other.classes)
            and np.array_equal(self.is_equality, other.is_equality)
            and all(
                term.has_one_value_per_group(other.vector)
                for term in self.terms
                if not isinstance(term.function, Piecewise)
            )
        ):
            return False
        self.unit, self.levels, self.weight = other.unit, other.levels, other.weight
        self.stiff, self.loose = other.stiff, other.loose
        self._combine()
        return True

    def even_out(self) -> None:
        """Forget the weights, to find them again quickly, and half of each level's logarithm.

        On a linear program nothing else holds the levels, which would wander from solve to solve.
        """
        self.weight, self.levels, self.pace = np.ones(self.unit.size), np.sqrt(self.levels), 10.0
        self._combine()

    def mark(self, z: Array, u: Array) -> None:
        self.z, self.u = z, u

    def is_due(self, iteration: int) -> bool:
        if iteration < self.next_look:
            return False
        self.next_look = iteration + min(iteration // 2, max(100, iteration // 10))
        return True

    def _level_factors(self, dz: Array, du: Array) -> Array | None:
        count, penalty = self.levels.size, np.where(self.classes, self.vector, np.inf)
        primal = np.bincount(self.classes, (self.classes > 0) * self.vector * dz**2, count)
        dual = np.bincount(self.classes, du**2 / penalty, count)
        primal[0], dual[0] = primal.sum(), dual.sum()
        if not 0 < (total := primal[0] + dual[0]) < np.inf:
            return None
        primal, dual = (moved + FOLLOWING * moved[0] + 1e-6 * total for moved in (primal, dual))
        return (dual / primal) ** (DAMPING / 2)

    def _reweighted(self, dz: Array, du: Array, u: Array) -> Array:
        active = (dz == 0) & (u != 0)
        slack = ~active & (np.abs(du) <= 1e-9 * np.abs(u))
        weight = np.where(
            active,
            self.pace * self.weight,
            np.where(slack, self.weight / self.pace, np.sqrt(self.weight)),
        )
        weight = np.minimum(np.maximum(weight, 1 / LARGEST_WEIGHT), LARGEST_WEIGHT)
        return np.where(self.elementwise, weight, self.weight)

    def _follow_curvature(self, weight: Array, dz: Array, du: Array, factors: Array) -> None:
        """Move each group's penalty half way to ‖Δu‖/‖Δz‖, in logarithms, by at most 3 times."""
        for term in self.curved:
            at, groups = term.entries, term.function.groups(term.index.size)
            rho, old = self.vector[at] * factors[self.classes[at]], weight[at]
            primal = np.bincount(groups, rho * dz[at] ** 2) + 1e-300
            ratio = ((np.bincount(groups, du[at] ** 2 / rho) + 1e-300) / primal)[groups]
            # Inside a cone or at its apex nothing curves, and the group is like a bound.
            most = np.where((ratio < 1e-20) | (ratio > 1e20), LARGEST_WEIGHT, CURVED_WEIGHT)
            new = old * np.clip(ratio**0.25, 1 / 3, 3)
            weight[at] = np.clip(new, np.fmin(1 / most, old), np.fmax(most, old))

    def update(self, z: Array, u: Array, iteration: int, price: float) -> bool:
        """Move the penalties if that is worth a factorisation, which costs `price` iterations."""
        dz, du = z - self.z, u - self.u
        self.mark(z, u)
        factors = self._level_factors(dz, du) if self.changes < MOST_CHANGES else None
        if factors is None:
            return False
        is_paid = iteration >= PAID_SHARE * price * (self.changes + 1)
        weight = self._reweighted(dz, du, u) if is_paid else self.weight
        if is_paid and iteration >= CURVED_FROM:
            self._follow_curvature(weight, dz, du, factors)
        reweighted = np.abs(np.log(weight / self.weight)).max() > LEAST_REWEIGHTING
        # The dearer the factorisation, the further a level must move: from 1.5 times to about 5.
        if not reweighted and np.abs(np.log(factors)).max() < np.log(1.5 + min(price, 100) / 30):
            return False
        self.weight, self.levels = weight, np.clip(self.levels * factors, *LEVEL_LIMITS)
        self.changes += 1
        self._combine()
        return True
