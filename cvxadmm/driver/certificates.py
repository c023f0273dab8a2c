"""Verify that a direction proves a problem infeasible or unbounded.

On such a problem the iterates run off along a certificate, so the candidates are their changes.
Rounding makes no certificate exact, so each must rule out every point up to `REACH` times larger
than both the current iterate and the data's own scale.
"""

import numpy as np

from cvxadmm.arrays import Array, dot, largest
from cvxadmm.model import Point
from cvxadmm.plan.setup import Setup

REACH = 1e6
# Newton steps run off so fast that their directions can be held to this.
LONG_REACH = 1e10
# A margin this small beside the terms that sum to it may be rounding.
CANCELLATION = 1e-9


def _radius(values: Array, units: Array, reach: float) -> Array:
    # One entry far above its unit shows that the units may be too small for all of them.
    return reach * max(1.0, largest(values / units)) * units


def prove_infeasible(setup: Setup, dy: Array, at: Point, reach: float = REACH) -> Point | None:
    """Farkas's lemma: with w = −Aᵀy, no x in the domain has Ax = b if sup ⟨w, x⟩ + ⟨b, y⟩ < 0."""
    model, slacks = setup.model, setup.slacks
    size = largest(dy * setup.scaling.row)
    if not 0 < size < np.inf:
        return None

    def bounded(w: Array) -> tuple[Array, float, float]:
        near, total, magnitude = np.zeros(model.size), 0.0, 0.0
        for term in model.terms:
            near[term.entries], value = term.function.support(w[term.entries])
            total, magnitude = total + value, magnitude + abs(value)
        return near, total, magnitude

    y = dy / size
    w = -model.A.rmatvec(y)
    near, support, magnitude = bounded(w)
    if support + dot(model.b, y) >= 0:
        return None
    # Give each slack's multiplier exactly the sign or cone that it needs.
    y[slacks.rows] = -near[slacks.columns] / slacks.coefficients
    w = -model.A.rmatvec(y)
    near, support, magnitude = bounded(w)
    margin = -(support + dot(model.b, y))
    if not margin > CANCELLATION * (magnitude + dot(np.abs(model.b), np.abs(y))):
        return None
    if not margin > dot(np.abs(w - near), _radius(at.x, setup.scaling.entry, reach)):
        return None
    return Point(at.x, y / margin, near / margin)


def prove_descent(setup: Setup, dx: Array, at: Point, reach: float = REACH) -> Point | None:
    """A ray d with Ad = 0, no curvature and negative slope: unbounded, if feasible at all."""
    model, scaling = setup.model, setup.scaling
    size = largest(dx / scaling.entry)
    if not 0 < size < np.inf:
        return None
    d = dx / size
    slope = 0.0
    for term in model.terms:
        d[term.entries], rate = term.function.recession(d[term.entries])
        slope += rate
    margin = -(slope + dot(model.q, d))
    if not margin > CANCELLATION * (abs(slope) + dot(np.abs(model.q), np.abs(d))):
        return None
    drift = dot(np.abs(model.A.matvec(d)), _radius(at.y, scaling.row_worth / scaling.row, reach))
    if not margin > drift:
        return None
    # With any real curvature, the objective turns up again at a finite distance.
    bend = model.C.matvec(d)
    curvature = dot(d, model.P.matvec(d)) + dot(bend, bend)
    own = model.P.diagonal() + model.C.squared_rmatvec(np.ones(bend.size))
    flat = curvature <= 1e-13 * dot(d**2, own) or largest((d / scaling.entry)[own > 0]) < 1e-9
    distance = REACH * max(1.0, largest(at.x / scaling.entry))
    if not flat or not margin > drift + distance * curvature + abs(dot(bend, model.d)):
        return None
    return Point(d / margin, at.y, np.zeros(model.size))
