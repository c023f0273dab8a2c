"""Minimise a separable objective plus a linear term, entry by entry, with the derivative."""

from typing import NamedTuple

import numpy as np

from cvxadmm.model import Model
from cvxadmm.prox.base import Term
from cvxadmm.prox.piecewise import LEFT, LEFT_SLOPE, LEFT_SOFTNESS, LOWER, RIGHT, UPPER, Piecewise
from cvxadmm.prox.smooth import Elementwise, NegEntropy
from cvxadmm.prox.wrappers import unshifted
from cvxadmm.support.arrays import Array, Indices, Mask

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


class SeparableObjective:
    """Σ term(x) + ½ curvature·x² + slope·x.

    In its methods, `steps` are the reciprocals of the curvatures with any proximal weights added.
    """

    def __init__(self, model: Model) -> None:
        self.curvature = model.P.diagonal()
        self.entropies: list[Entropy] = []
        self.others: list[Term] = []
        #: The bounds of the terms that are only boxes, which have a quicker way.
        self.boxes: dict[Term, Array] = {}
        #: The entries that have a minimiser in closed form with no curvature added.
        self.is_entropic: Mask = np.zeros(model.size, bool)
        for term in model.terms:
            if (entropy := _as_entropy(term, self.curvature)) is None:
                self.others.append(term)
                if isinstance(f := term.function, Piecewise) and f.is_set:
                    self.boxes[term] = f.table[:, :LEFT].T.copy()
            else:
                self.entropies.append(entropy)
                self.is_entropic[term.entries] = True

    def minimise(self, slope: Array, steps: Array) -> Array:
        x = slope * steps
        np.negative(x, out=x)
        for at, scale, rate in self.entropies:
            power = slope[at] * (-1 / rate)
            np.exp(power.clip(-LARGEST_EXPONENT, LARGEST_EXPONENT, out=power), out=power)
            power *= 1 / (np.e * scale)
            x[at] = power
        for term in self.others:
            f, at = term.function, term.entries
            if (box := self.boxes.get(term)) is not None:
                x[at] = np.minimum(np.maximum(x[at], box[0]), box[1])
            else:
                x[at] = f.prox(x[at], steps[at])
        return x

    def derivative(self, slope: Array, steps: Array, x: Array) -> tuple[Array, Array]:
        """−∂x/∂slope, and how far each entry at rest is from moving, measured as x is."""
        give, gaps = steps.copy(), np.zeros(x.size)
        for at, _, rate in self.entropies:
            give[at] = x[at] / rate
        for term in self.others:
            f, at = term.function, term.entries
            free = -slope[at] * steps[at]
            if term in self.boxes:
                rates, gaps[at] = x[at] == free, np.abs(free - x[at])
            elif isinstance(f, Piecewise):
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
