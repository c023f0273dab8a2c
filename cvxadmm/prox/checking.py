"""A test of a user's prox."""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from cvxadmm.prox.base import Function
from cvxadmm.prox.custom import Custom, as_function
from cvxadmm.support.arrays import Array, dot

STEPS = (1.0, 0.01, 0.3, 7.0, 100.0)
SCALES = (0.1, 1.0, 1.0, 3.0, 10.0, 100.0)
# Mistakes below this relative size pass, so that a prox found by iteration is not refused.
TOLERANCE = 1e-7


def _checked_call(prox: Callable[[Array, float], ArrayLike], v: Array, step: float) -> Array:
    given = v.copy()
    x = np.array(prox(given, step), dtype=float, ndmin=1)
    if x.shape != v.shape:
        raise ValueError(f"The prox returned shape {x.shape} for an input of shape {v.shape}.")
    if not np.array_equal(given, v):
        raise ValueError("The prox changed its input; it must return a new array.")
    if not np.isfinite(x).all():
        raise ValueError(f"The prox returned entries that are not finite, at step {step:g}.")
    return x


def _check_nonexpansive(inputs: list[Array], outputs: list[Array], step: float) -> None:
    for (v, x), (w, z) in combinations(zip(inputs, outputs, strict=True), 2):
        if dot(x - z, x - z) > dot(x - z, v - w) + TOLERANCE * dot(v - w, v - w):
            raise ValueError(
                f"The prox is not firmly nonexpansive at step {step:g}, "
                "so it is not the prox of any convex function."
            )


def check_prox(f: object, size: int, seed: int = 0) -> None:
    """Try f's prox on random vectors of `size` entries, and raise a ValueError at a mistake.

    f is anything that a Block takes. The checks are of the result's shape, that the input is left
    alone, that results are finite, firm nonexpansiveness, and that no other point of the domain
    has a lower f(x) + ‖x − v‖²/(2·step). Passing is evidence, not proof.
    """
    function, rng = as_function(f), np.random.default_rng(seed)
    function.check_size(size)
    # The user's own prox, since the wrappers would hide a changed input.
    own = f if isinstance(f, Function) else function
    prox = own.user_prox if isinstance(own, Custom) else own.prox
    inputs = [np.zeros(size), *(scale * rng.standard_normal(size) for scale in SCALES)]
    outputs = {step: [_checked_call(prox, v, step) for v in inputs] for step in STEPS}
    for step in STEPS:
        _check_nonexpansive(inputs, outputs[step], step)

    def valued(x: Array) -> tuple[Array, float]:
        value = function.value(x)
        if not np.isfinite(value):
            raise ValueError(
                f"The value is {value} at a point that the prox returned. The prox must stay in "
                "the domain, and the value must allow for rounding at its edge."
            )
        return x, value

    # Rivals are proximal points too, since only those are known to lie in the domain.
    known = {step: [valued(x) for x in points] for step, points in outputs.items()}
    everywhere = [pair for pairs in known.values() for pair in pairs]
    for step in STEPS:
        for v, (x, value) in zip(inputs, known[step], strict=True):
            reach = np.linalg.norm(v) / np.sqrt(size) + 1e-2
            nearby = [(v, 0.9 * step), (v, 1.1 * step), (x, 1e-3 * step)]
            nearby += [(v + r * reach * rng.standard_normal(size), step) for r in (1e-3, 1e-2, 0.1)]
            rivals = everywhere + [valued(_checked_call(prox, *where)) for where in nearby]
            for z, other in rivals:
                # (v − x)/step is a subgradient at x exactly when x is the minimiser.
                rise = dot(v - x, z - x) / step
                spread = np.linalg.norm(v) + np.linalg.norm(x) + np.linalg.norm(z)
                slack = abs(value) + abs(other) + spread * np.linalg.norm(z - x) / step
                if other < value + rise - TOLERANCE * slack - 1e-12 * (1 + spread**2 / step):
                    raise ValueError(
                        f"At step {step:g} the prox does not minimise f(x) + ‖x − v‖²/(2·step). "
                        "Check that it matches the value, and how it uses the step."
                    )
