"""A quadratic plus one other function, which is what a block may hold."""

import warnings
from numbers import Real

import numpy as np

from cvxadmm.prox.base import Function, add
from cvxadmm.prox.custom import as_function
from cvxadmm.prox.data import constant_in_groups
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.prox.quadratic import Quadratic
from cvxadmm.prox.wrappers import plainest
from cvxadmm.support.arrays import Array, Indices, dot, largest

# A solver takes a sum apart. Its own prox serves direct calls, so it favours digits over time.
MAX_INNER_ITERATIONS, INNER_TOLERANCE = 50_000, 1e-14


class Sum(Function, built_in=True):
    """quadratic(x) + other(x)."""

    def __init__(self, quadratic: Quadratic, other: Function) -> None:
        self.quadratic, self.other = quadratic, as_function(other)
        self.finite = self.other.finite
        self.polyhedral = quadratic.polyhedral and self.other.polyhedral

    def prox(self, v: Array, step: Array | float) -> Array:
        if self.quadratic.is_diagonal:
            centre, steps = self.quadratic.absorb(v, step)
            if constant_in_groups(steps, self.other.groups(len(v))):
                return self.other.prox(centre, steps)
        return self._iterate(np.asarray(v, dtype=float), step)

    def _iterate(self, v: Array, step: Array | float) -> Array:
        """Accelerated proximal gradients, restarted whenever the momentum points uphill."""
        inner = 1 / (self.quadratic.curvature + 1 / step)
        x = ahead = v
        age = 0
        for _ in range(MAX_INNER_ITERATIONS):
            target = ahead - inner * (self.quadratic.gradient(ahead) + (ahead - v) / step)
            last, x = x, self.other.prox(target, inner)
            scale = max(largest(x), largest(target), largest(v))
            if not largest(x - ahead) > INNER_TOLERANCE * scale:
                return x
            age = 0 if dot(ahead - x, x - last) > 0 else age + 1
            ahead = x + age / (age + 3) * (x - last)
        message = f"The prox of {self!r} is inexact: its quadratic is too ill-conditioned."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
        return x

    def value(self, x: Array) -> float:
        return self.quadratic.value(x) + self.other.value(x)

    def project(self, v: Array) -> Array | None:
        return self.other.project(v)

    def groups(self, size: int) -> Indices:
        return (self.other if self.quadratic.is_diagonal else self.quadratic).groups(size)

    def restrict(self, entries: Indices, size: int) -> Function:
        return self.quadratic.restrict(entries, size) + self.other.restrict(entries, size)

    def support(self, u: Array) -> tuple[Array, float]:
        return self.other.support(u)

    def recession(self, d: Array) -> tuple[Array, float]:
        e, slope = self.other.recession(self.quadratic.recession(d)[0])
        flat, linear = self.quadratic.recession(e)
        return (e, slope + linear) if np.array_equal(flat, e) else super().recession(d)

    def magnitudes(self, size: int) -> tuple[Array, Array]:
        place, slope = self.other.magnitudes(size)
        return place, np.maximum(slope, self.quadratic.magnitudes(size)[1])

    def cost(self, size: int) -> float:
        once = self.quadratic.cost(size) + self.other.cost(size)
        return once if self.quadratic.is_diagonal else 100 * once

    def check_size(self, size: int) -> None:
        self.quadratic.check_size(size)
        self.other.check_size(size)

    def _scaled(self, factor: float) -> Function:
        return Sum(self.quadratic._scaled(factor), self.other.scaled(factor))

    def __repr__(self) -> str:
        return f"{self.quadratic!r} + {self.other!r}"


def is_zero(f: Function) -> bool:
    """Is this plainly the zero function?"""
    return isinstance(f, Piecewise) and f._built_in and f.finite and f.is_set


def take_apart(f: Function) -> tuple[Quadratic | None, Function | None]:
    """The quadratic in f, and the rest."""
    if isinstance(f, Sum):
        return f.quadratic, None if is_zero(f.other) else f.other
    if isinstance(f, Quadratic) and f._built_in:
        return f, None
    f = plainest(f)
    return None, None if is_zero(f) else f


def _join(f: Function, g: Function) -> Function:
    if isinstance(f, Piecewise) and isinstance(g, Piecewise) and f._built_in and g._built_in:
        if len({len(f.table), len(g.table)} - {1}) > 1:
            raise ValueError(f"{f!r} has {len(f.table)} entries, but {g!r} has {len(g.table)}.")
        if (total := f.plus(g)) is not None:
            return total
        if f._scaled(0.0).plus(g._scaled(0.0)) is None:
            raise ValueError(f"The bounds of {f!r} and {g!r} have no point in common.")
    raise ValueError(
        f"The sum of {f!r} and {g!r} has no cheap prox. Give one of them to a copy z of the "
        "variable, as a block of its own, and add the rows x − z = 0."
    )


@add.register
def _add(f: Function, g: object) -> Function:
    """f + g, where g is a function or a number."""
    if isinstance(g, Real):
        if g == 0:  # as the built-in sum starts
            return f
        g = Quadratic(constant=float(g))
    (first, rest), (second, more) = take_apart(f), take_apart(as_function(g))
    quadratic = first.plus(second) if first and second else first or second
    other = more if rest is None else rest if more is None else _join(rest, more)
    if quadratic is None:
        return f if other is None else other
    return quadratic if other is None else Sum(quadratic, other)
