"""Functions that users write themselves."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cvxadmm.prox.base import Function, Weighted, plain_prox
from cvxadmm.prox.ramps import Zero
from cvxadmm.support.arrays import Array


class Custom(Function, built_in=True):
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
        return plain_prox(self, self.user_prox, v, step)

    def value(self, x: Array) -> float:
        return float(np.asarray(self.user_value(np.array(x, dtype=float))).item())

    def __repr__(self) -> str:
        return self.name


def as_function(obj: object) -> Function:
    """A Function from anything with prox(v, step), and value(x) or a call. None is zero."""
    if obj is None:
        return Zero()
    if isinstance(obj, Function):
        return Weighted(obj) if obj._takes_plain_step else obj
    if isinstance(obj, type):
        raise TypeError(f"Expected a function, but got the class; write {obj.__name__}(...).")
    prox, value = getattr(obj, "prox", None), getattr(obj, "value", None)
    value = value if callable(value) else obj
    if not callable(prox) or not callable(value):
        raise TypeError(
            "Expected a function from cvxadmm.prox, or an object with prox(v, step) and value(x), "
            f"but got {type(obj).__name__}."
        )
    function = Custom(prox, value)
    function.name = type(obj).__name__
    return function
