"""Functions that users write themselves."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxadmm.prox.base import Function, is_built_in, times
from cvxadmm.prox.ramps import Zero
from cvxadmm.support.arrays import Array, Indices


class Custom(Function):
    """The function with prox(v, step) = argmin f(x) + ‖x − v‖²/(2·step) and value(x) = f(x).

    The step is a plain float, and each callable gets its own copy of the vector.
    """

    def __init__(
        self, prox: Callable[[Array, float], ArrayLike], value: Callable[[Array], float]
    ) -> None:
        if not callable(prox) or not callable(value):
            raise TypeError("Custom takes two callables: prox(v, step) and value(x).")
        self.user_prox, self.user_value, self.name = prox, value, "custom"

    def prox(self, v: Array, step: Array | float) -> Array:
        given = np.array(v, dtype=float)
        x = np.array(self.user_prox(given, float(np.ravel(step)[0])), dtype=float, ndmin=1)
        if x.shape != given.shape:
            raise ValueError(f"The prox of {self!r} returned shape {x.shape}, not {given.shape}.")
        return x

    def value(self, x: Array) -> float:
        return float(np.asarray(self.user_value(np.array(x, dtype=float))).item())

    def __repr__(self) -> str:
        return self.name


class Weighted(Function):
    """weight · f, for a user's Function. If f is one group, its prox gets a plain float step."""

    def __init__(self, f: Function, weight: float = 1.0) -> None:
        self.f, self.weight = f, weight
        self.finite, self.is_set, self.polyhedral = f.finite, f.is_set, f.polyhedral
        self._prox = Custom(f.prox, f.value).prox if _is_one_group(f) else f.prox

    def prox(self, v: Array, step: Array | float) -> Array:
        if self.weight:
            return self._prox(v, self.weight * step)
        nearest = self.project(v)  # which is the limit of the prox as the step shrinks
        return self._prox(v, 1e-100) if nearest is None else nearest.copy()

    def value(self, x: Array) -> float:
        return self.weight * float(self.f.value(x)) if self.weight else 0.0

    def project(self, v: Array) -> Array | None:
        return self.f.project(v)

    def groups(self, size: int) -> Indices:
        return self.f.groups(size)

    def restrict(self, entries: Indices, size: int) -> Function:
        return Weighted(self.f.restrict(entries, size), self.weight)

    def support(self, u: Array) -> tuple[Array, float]:
        return self.f.support(u)

    def recession(self, d: Array) -> tuple[Array, float]:
        e, slope = self.f.recession(d)
        return e, self.weight * slope

    def magnitudes(self, size: int) -> tuple[Array, Array]:
        place, slope = self.f.magnitudes(size)
        return place, self.weight * slope

    def cost(self, size: int) -> float:
        return self.f.cost(size)

    def check_size(self, size: int) -> None:
        self.f.check_size(size)

    def __repr__(self) -> str:
        return times(np.array([self.weight]), repr(self.f))


def _is_one_group(f: Function) -> bool:
    return type(f).groups is Function.groups and not is_built_in(f)


def as_function(obj: Any) -> Function:
    """A Function from anything with prox(v, step), and value(x) or a call. None is zero."""
    if obj is None:
        return Zero()
    if isinstance(obj, Function):
        return Weighted(obj) if _is_one_group(obj) else obj
    if isinstance(obj, type):
        raise TypeError(f"Expected a function, but got the class; write {obj.__name__}(...).")
    value = obj.value if callable(getattr(obj, "value", None)) else obj
    if not callable(getattr(obj, "prox", None)) or not callable(value):
        raise TypeError(
            "Expected a function from cvxadmm.prox, or an object with prox(v, step) and value(x), "
            f"but got {type(obj).__name__}."
        )
    function = Custom(obj.prox, value)
    function.name = type(obj).__name__
    return function
