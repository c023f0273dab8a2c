"""Units fitted to a solution, where those of the data turn out far off.

The data's units measure from the origin. With times near 1.7e9 they would forgive a miss of hours.
What no shift changes is how far a point is from the bounds, kinks and targets around it. If that is
far less than its size, the model is restated about the point, in units of those distances.
The other way round, a limit of 1e20 is no unit, until the iterates turn out to be heading for it.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import reduce

import numpy as np

from cvxadmm.context.memory import Memory
from cvxadmm.context.setup import SHORT_STEP, Setup
from cvxadmm.finish import Ray
from cvxadmm.forms.partition import owners
from cvxadmm.model import Point
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.scaling.equilibration import LOOSE, resized
from cvxadmm.support.arrays import Array, Indices, largest, sums_by
from cvxadmm.support.rounding import EPSILON
from cvxadmm.support.sharing import blank
from cvxadmm.verify.certificates import prove_descent

# A new unit is this many typical distances, and is adopted if that is `WORTHWHILE` times smaller.
DISTANCES, WORTHWHILE = 3.0, 10.0
# Of an entry's or a slack's distances to its bounds, this share of the shortest is typical.
SHORTEST = 0.25
# With no distance that stands clear of the error, a unit shrinks by this much, or to the user's 1.
BLIND = 1e-3
# A distance stands clear of the point's error if it is this many times as long.
CLEAR = 1e3
# No unit is so small that the tolerance would fall below this many roundings of the point.
ROUNDINGS = 500
# With a larger share of its entries in use, counting all of them changes little.
FEW_IN_USE = 0.1
# So many units along a ray, every finite limit has been passed.
ENDLESS = 1e60


def _root_mean_square(values: Array, labels: Indices, count: int) -> Array:
    """Of each label's nonzero values; NaN if it has none."""
    return np.sqrt(sums_by(labels, values**2, count) / sums_by(labels, values != 0, count))


def _short_end(values: Array, labels: Indices, limit: Array) -> Array:
    """The geometric mean of each label's values under its limit, if they are a fair share."""
    short = (values > 0) & (values < limit[labels])
    if limit.size == 1 and not short.any():
        return np.full(1, np.inf if values.any() else np.nan)
    few, many = (sums_by(labels, chosen, limit.size) for chosen in (short, values > 0))
    logs = sums_by(labels[short], np.log(values[short]), limit.size)
    return np.where(few >= SHORTEST * many, np.exp(logs / few), np.where(many > 0, np.inf, np.nan))


def _distances(setup: Setup, x: Array, size: Array) -> Iterator[Array]:
    """For each kind of distance, its typical length in units in each independent part."""
    model, units, count = setup.model, setup.scaling.entry, size.size
    part, limit = setup.scaling.part[: model.size], size / (DISTANCES * WORTHWHILE)
    # A loose bound on a copy must not outvote the rows, so auxiliary blocks count apart.
    block = owners([part for part in model.parts if part.auxiliary], model.size)
    for term in model.terms:
        at = term.entries
        lengths = term.function._clearance(x[at]) / units[at]
        if not isinstance(term.function, Piecewise):
            yield _root_mean_square(lengths, part[at], count)
            continue
        for number in np.flatnonzero(np.bincount(block[at] + 1)) - 1:
            yield _short_end(lengths * (block[at] == number), part[at], limit)
    if model.d.size:
        # The point's size is that of the entries in use, so the misfit is measured by those too.
        is_sparse = 0 < (used := np.flatnonzero(x)).size < FEW_IN_USE * x.size
        C, at = (model.C.take(None, used), used) if is_sparse else (model.C, slice(None))
        reach = np.sqrt(C.squared_matvec(units[at] ** 2))
        misfit = np.where(reach > 0, (C.matvec(x[at]) - model.d) / reach, 0.0)
        yield _root_mean_square(misfit, setup.scaling.part[model.size + model.b.size :], count)
    if model.P.data.size:
        curvature = np.where(model.P.column_counts() == 1, model.P.diagonal(), 0.0)
        off = np.where(curvature > 0, x + model.q / curvature, 0.0)
        yield _root_mean_square(off / units, part, count)


def on_its_face(setup: Setup, point: Point) -> Array:
    """x, on the bounds and kinks that it presses against.

    Only an interior point is off them, and by its own error, which is no distance in the data.
    """
    if point.anchor is None or point.u is None:
        return point.x
    x, steps = point.x.copy(), SHORT_STEP / setup.scaling.entry_penalty
    for term in setup.model.terms:
        if isinstance(term.function, Piecewise):
            at = term.entries
            x[at] = term.function.prox(x[at] + steps[at] * point.u[at], steps[at])
    return x


def shrinkage(setup: Setup, x: Array, accuracy: float, tolerance: float, gain: float) -> Array:
    """The factor that fits each independent part's units to x, or 1 where they will do.

    `accuracy` is the relative error that x has, and `tolerance` the one that is asked for. New
    units must be `gain` times smaller than the point.
    """
    scaling = setup.scaling
    part, count = scaling.part[: x.size], int(scaling.part.max(initial=0)) + 1
    with np.errstate(all="ignore"):
        present = np.fmax(_root_mean_square(x / scaling.entry, part, count), BLIND)
        spread = reduce(np.fmin, _distances(setup, x, present), np.full(count, np.nan))
        if (gain * DISTANCES * spread >= present).all():  # all that follows only raises `fitted`
            return np.ones(count)
        whole = x if setup.origin is None else x + setup.origin
        far = np.nan_to_num(_root_mean_square(whole / scaling.entry, part, count))
        one = np.exp(-sums_by(part, np.log(scaling.entry), count) / sums_by(part, None, count))
        blind = np.fmin(one, BLIND * np.maximum(far, 1.0))
        fitted = DISTANCES * np.nan_to_num(spread, posinf=np.inf)
        fitted = np.where(spread > CLEAR * accuracy * present, fitted, np.maximum(fitted, blind))
        fitted = np.maximum(fitted, ROUNDINGS * EPSILON / tolerance * far)
    return np.where(gain * fitted < present, fitted, 1.0)


def refitted(setup: Setup, point: Point, factors: Array) -> Setup:
    """The problem in smaller units, about a centre that is one such unit from the point."""
    model, x = setup.model, point.x
    moved = np.flatnonzero((factors != 1)[setup.scaling.part[: x.size]])
    units, centre = setup.scaling.entry[moved] * factors[setup.scaling.part[moved]], blank(x.size)
    centre[moved] = x[moved] - np.clip(x[moved], -units, units)
    origin = centre if setup.origin is None else setup.origin + centre
    anchor = None if point.anchor is None else point.anchor - centre
    start = Point(x - centre, point.y, point.u, anchor)
    memory = Memory(grams=setup.memory.grams)
    new = replace(setup, model=model.shifted(centre), start=start, memory=memory, origin=origin)
    new.slacks, new.scaling = setup.slacks, resized(new.model, setup.scaling, factors, start.x)
    return new


def enlarged(setup: Setup, move: Ray) -> Setup | None:
    """The problem in units that reach its limits, if only those taken for loose ones bound it."""
    model, scaling, point = setup.model, setup.scaling, move.at
    if move.dx is None or setup.deferred or setup.relaxed is model:
        return None
    relaxed = copy(setup)
    relaxed.model = setup.relaxed
    if not (proof := prove_descent(relaxed, move.dx, point, lambda grade: True)):
        return None
    ray, steps = proof.point.x / largest(proof.point.x / scaling.entry), np.full(model.size, np.inf)
    for term in model.terms:
        at = term.entries
        if (inside := term.function.project(point.x[at] + ENDLESS * ray[at])) is not None:
            steps[at] = np.abs((inside - point.x[at]) / ray[at])
    step = steps[steps > LOOSE].min(initial=np.inf)
    if not step < ENDLESS / 2:
        return None
    factors = np.ones(int(scaling.part.max()) + 1)
    factors[scaling.part[: model.size][ray != 0]] = step
    new = replace(setup, start=None, memory=Memory())
    new.slacks, new.scaling = setup.slacks, resized(model, scaling, factors, point.x)
    return new
