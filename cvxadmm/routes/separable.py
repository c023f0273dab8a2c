"""Minimise a separable objective plus a linear term, entry by entry, with the derivative."""

from typing import NamedTuple

import numpy as np

from cvxadmm.model import Model
from cvxadmm.prox.base import Term
from cvxadmm.prox.piecewise import LEFT, LEFT_SLOPE, LEFT_SOFTNESS, LOWER, RIGHT, UPPER, Piecewise
from cvxadmm.prox.smooth import Elementwise, NegEntropy
from cvxadmm.prox.wrappers import unshifted
from cvxadmm.support.arrays import Array, Indices, Mask, compiled

# Exponents stay within this, so that squares neither overflow nor turn subnormal.
LARGEST_EXPONENT = 300.0
# A prox with no formula for its derivative is differenced over this share of its argument.
DIFFERENCE = 1e-6


class Entropy(NamedTuple):
    """weight · z log z for z = scale·x, whose minimiser is exp(−slope/rate − 1)/scale."""

    entries: Indices | slice
    scale: Array | float
    rate: Array


def _as_entropy(term: Term, curvature: Array) -> Entropy | None:
    f, scale, shift = unshifted(term.function)
    if not isinstance(f, NegEntropy) or np.any(shift) or curvature[term.entries].any():
        return None
    return Entropy(term.entries, scale, f.parameter * scale) if f.parameter.all() else None


def is_separable(model: Model) -> bool:
    """Is the objective, but for its residuals, a sum of built-in functions of one entry each?"""
    P, functions = model.P, [unshifted(term.function)[0] for term in model.terms]
    elementwise = all(isinstance(f, Piecewise | Elementwise) and f._built_in for f in functions)
    return elementwise and not P.pieces and bool((P.entry_rows == P.indices).all())


def _piecewise_rates(f: Piecewise, free: Array, x: Array, steps: Array) -> tuple[Array, Array]:
    """The prox's derivative at `free`, and how far that must move to free an entry at rest."""
    table, right = f.table, free > f.table[:, RIGHT]
    kink, slope, softness = (
        np.where(right, table[:, k + 1], table[:, k]) for k in (LEFT, LEFT_SLOPE, LEFT_SOFTNESS)
    )
    straight = (x == free) | (np.abs(x - kink) > softness * slope)
    inside = (table[:, LOWER] < x) & (x < table[:, UPPER])
    rates = np.where(straight, 1.0, softness / (softness + steps)) * inside
    gaps = np.abs(np.abs(free - x) - steps * np.where(softness > 0, 0.0, slope))
    return rates, gaps * (rates == 0)


@compiled
def _clipped(slope: Array, steps: Array, lower: Array, upper: Array) -> Array:
    x = np.empty(slope.size)
    for j in range(x.size):
        x[j] = min(max(-slope[j] * steps[j], lower[j]), upper[j])
    return x


@compiled
def _clipped_rates(slope: Array, steps: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """−∂x/∂slope of that minimiser, and how far outside its box each entry would lie."""
    give, gaps = np.empty(slope.size), np.empty(slope.size)
    for j in range(slope.size):
        free = -slope[j] * steps[j]
        gaps[j] = max(max(lower[j] - free, free - upper[j]), 0.0)
        give[j] = steps[j] * (gaps[j] == 0.0)
    return give, gaps


class SeparableObjective:
    """Σ term(x) + ½ curvature·x² + slope·x.

    In its methods, `steps` are the reciprocals of the curvatures with any proximal weights added.
    """

    def __init__(self, model: Model) -> None:
        self.curvature = model.P.diagonal()
        self.entropies: list[Entropy] = []
        self.others: list[Term] = []
        lower, upper = np.full(model.size, -np.inf), np.full(model.size, np.inf)
        #: The entries that have a minimiser in closed form with no curvature added.
        self.is_entropic: Mask = np.zeros(model.size, bool)
        for term in model.terms:
            if isinstance(f := term.function, Piecewise) and f.is_set:
                lower[term.entries], upper[term.entries] = f.table[:, :LEFT].T
            elif (entropy := _as_entropy(term, self.curvature)) is None:
                self.others.append(term)
            else:
                self.entropies.append(entropy)
                self.is_entropic[term.entries] = True
        #: The terms that are only boxes, which have a quicker way. None if all is entropy.
        self.bounds = None if self.is_entropic.all() else (lower, upper)

    def minimise(self, slope: Array, steps: Array) -> Array:
        x = np.empty(slope.size) if self.bounds is None else _clipped(slope, steps, *self.bounds)
        for at, scale, rate in self.entropies:
            power = slope[at] * (-1 / rate)
            np.exp(power.clip(-LARGEST_EXPONENT, LARGEST_EXPONENT, out=power), out=power)
            power *= 1 / (np.e * scale)
            x[at] = power
        for term in self.others:
            x[term.entries] = term.function.prox(x[term.entries], steps[term.entries])
        return x

    def derivative(self, slope: Array, steps: Array, x: Array) -> tuple[Array, Array]:
        """−∂x/∂slope, and how far each entry at rest is from moving, measured as x is."""
        if self.bounds is None:
            give, gaps = np.empty(x.size), np.zeros(x.size)
        else:
            give, gaps = _clipped_rates(slope, steps, *self.bounds)
        for at, _, rate in self.entropies:
            give[at] = x[at] / rate
        for term in self.others:
            f, at = term.function, term.entries
            free = -slope[at] * steps[at]
            if isinstance(f, Piecewise):
                rates, gaps[at] = _piecewise_rates(f, free, x[at], steps[at])
            else:
                nudge = DIFFERENCE * (np.abs(free) + np.abs(x[at]))
                rates = np.fmin((f.prox(free + nudge, steps[at]) - x[at]) / nudge, 1.0).clip(0.0)
            give[at] *= rates
        return give, gaps

    def subgradient(self, slope: Array, steps: Array, x: Array) -> Array:
        """The terms' subgradient at that minimiser."""
        u = (-slope * steps - x) / steps
        for at, _, rate in self.entropies:
            # Below the least exponent x stands for its own underflow, as it does in the prox.
            u[at] = rate * np.minimum(-slope[at] / rate, LARGEST_EXPONENT)
        return u
