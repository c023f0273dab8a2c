"""Rules for sign · expression ≤ limit, where the limit is affine.

Each gives a reader of the inequality's multipliers, or None to leave the expression to cones.
"""

import math
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvxadmm import prox
from cvxadmm.cvxpy_internals import AddExpression, Atom, DivExpression, NegExpression, Sum
from cvxadmm.decomposer.affine import maps
from cvxadmm.decomposer.affine.builder import CompositeTerm
from cvxadmm.decomposer.affine.maps import AffineMap, span, zeros
from cvxadmm.decomposer.rules.atoms import grouped
from cvxadmm.decomposer.rules.base import Multipliers, Reader, Translator
from cvxadmm.decomposer.rules.piecewise import root_image, sign_of, unsigned
from cvxadmm.support.arrays import Array


def at_most(to: Translator, node: cp.Expression, sign: float, limit: AffineMap | None) -> Reader:
    """Require sign · node ≤ limit, entry by entry. No limit means zero."""
    # Only a zero factor gives an atom the wrong sign, and `_scaled` leaves those to cones.
    if not to.is_linear(node) and (rule := _RULES.get(type(node))) is not None:
        reader = rule(to, node, sign, limit or AffineMap.constant(zeros(math.prod(node.shape))))
        if reader is not None:
            return reader
    return rows_at_most(to, to.form(node).scaled(sign), limit)


def rows_at_most(to: Translator, form: AffineMap, limit: AffineMap | None) -> Reader:
    if limit is not None and limit.is_constant:
        form = form.with_offset(form.offset - limit.offset)
    elif limit is not None:
        form = maps.subtract(form, limit)
    rows = to.builder.require_nonpositive(form)
    return lambda found: found.inequalities[rows]


def _add(to: Translator, node: Atom, sign: float, limit: AffineMap) -> Reader | None:
    curved = [argument for argument in node.args if not to.is_linear(argument)]
    if len(curved) > 1 or (curved[0].shape != node.shape and curved[0].size != node.size):
        return None
    for argument in node.args:
        if to.is_constant(argument):
            shift = sign * to.constants.weight(argument, node.shape)
            limit = limit.with_offset(limit.offset - shift)
        elif argument is not curved[0]:
            limit = maps.add([limit, to.broadcast(argument, node.shape).scaled(-sign)])
    return at_most(to, curved[0], sign, limit)


def _scaled(to: Translator, node: Atom, sign: float, limit: AffineMap) -> Reader | None:
    factor, argument = to.factor(node)
    if argument.size != limit.size or not (np.all(factor > 0) or np.all(factor < 0)):
        return None
    share = 1 / np.abs(factor)
    reader = at_most(to, argument, sign if np.all(factor > 0) else -sign, limit.scaled(share))
    return lambda found: share * reader(found)


def _size_at_most(to: Translator, node: cp.Expression, limit: AffineMap) -> Reader:
    """|node| ≤ limit."""
    if not to.is_linear(node) and (sign := sign_of(to, node)):
        return at_most(to, node, sign, limit)
    form = to.form(node)
    above, below = rows_at_most(to, form, limit), rows_at_most(to, form.scaled(-1.0), limit)
    return lambda found: above(found) + below(found)


def _each(to: Translator, node: Atom, sign: float, limit: AffineMap) -> Reader:
    """A maximum is at most the limit if every argument is."""
    readers = [
        at_most(to, argument, sign, limit)
        if argument.size == limit.size
        else rows_at_most(to, to.broadcast(argument, node.shape).scaled(sign), limit)
        for argument in node.args
    ]
    return lambda found: sum(reader(found) for reader in readers)


def _largest(to: Translator, node: Atom, sign: float, limit: AffineMap) -> Reader:
    """The largest entry is at most the limit if every entry is."""
    owners, size = to.indexer.owners(node), limit.size
    if limit.is_constant:  # much quicker than gathering
        limit = AffineMap.constant(limit.offset[owners])
    else:
        limit = to.gather(limit, owners)
    if type(node) is cp.norm_inf:
        reader = _size_at_most(to, node.args[0], limit)
    else:
        reader = at_most(to, node.args[0], sign, limit)
    return lambda found: np.bincount(owners, reader(found), size)


def second_order_cones(to: Translator, heights: AffineMap, groups: AffineMap) -> CompositeTerm:
    """Require each consecutive group's norm to be at most its height."""
    count = heights.size
    form = maps.stack([heights, groups])
    if count > 1:
        order = np.column_stack([span(count), count + span(groups.size).reshape(count, -1)])
        form = to.gather(form, order.ravel())
    return to.builder.apply(prox.SecondOrderCone(width=form.size // max(count, 1) or 1), form)


def _ball(to: Translator, form: AffineMap, width: int, radius: Array, order: int) -> Reader:
    """Require each group's 1- or 2-norm to be at most a positive radius, which may be infinite."""
    finite = radius < np.inf
    make, dual_order = (prox.Norm1Ball, np.inf) if order == 1 else (prox.Norm2Ball, 2)
    ball = make(radius[finite], width=width)
    request = to.builder.apply(ball, to.builder.subset(form, finite.repeat(width)))

    def read(found: Multipliers) -> Array:
        dual = np.zeros(radius.size)
        normals = request.subgradient(found.u).reshape(-1, width)
        dual[finite] = np.linalg.norm(normals, dual_order, axis=1)
        return dual

    return read


def _is_radius(limit: AffineMap) -> bool:
    return limit.is_constant and bool((limit.offset > 0).all())


def _norm2(to: Translator, node: Atom, sign: float, limit: AffineMap) -> Reader | None:
    if node.p != 2:
        return None
    if node.args[0].size == limit.size:
        return _size_at_most(to, node.args[0], limit)
    if not _is_radius(limit) and not np.isfinite(limit.offset).all():
        return None
    form, width = grouped(to, node, unsigned(node.args[0]))
    if _is_radius(limit):
        return _ball(to, form, width, limit.offset, 2)
    request = second_order_cones(to, limit, form)
    return lambda found: -request.subgradient(found.u)[:: width + 1]


def _norm1(to: Translator, node: Atom, sign: float, limit: AffineMap) -> Reader | None:
    if not _is_radius(limit):
        return None
    return _ball(to, *grouped(to, node, unsigned(node.args[0])), limit.offset, 1)


def _squares(to: Translator, form: AffineMap, width: int, limit: Array, divisor: float) -> Reader:
    """Require each group's sum of squares, over the divisor, to be at most a positive limit."""
    radius = np.sqrt(limit * divisor)
    reader = _ball(to, form, width, radius, 2)
    return lambda found: reader(found) * divisor / (2 * radius)


def _quad_over_lin(to: Translator, node: Atom, sign: float, limit: AffineMap) -> Reader | None:
    if not _is_radius(limit) or not to.is_constant(node.args[1]):
        return None
    if (divisor := float(to.constants.weight(node.args[1], ()))) <= 0:
        return None
    return _squares(to, *grouped(to, node, unsigned(node.args[0])), limit.offset, divisor)


def _quad_form(to: Translator, node: Atom, sign: float, limit: AffineMap) -> Reader | None:
    if not _is_radius(limit) or not (image := root_image(to, node)).size:
        return None
    return _squares(to, image, image.size, limit.offset, 1.0)


def _is_square(node: cp.Expression) -> bool:
    return isinstance(node, cp.Power) and node.p.value == 2


def _power(to: Translator, node: Atom, sign: float, limit: AffineMap) -> Reader | None:
    if not _is_square(node) or not _is_radius(limit):
        return None
    radius = np.sqrt(limit.offset)
    reader = _size_at_most(to, node.args[0], AffineMap.constant(radius))
    return lambda found: reader(found) / (2 * radius)


def _sum(to: Translator, node: Atom, sign: float, limit: AffineMap) -> Reader | None:
    inner = node.args[0]
    if type(inner) is cp.abs:
        return _norm1(to, node, sign, limit)
    if not _is_square(inner) or not _is_radius(limit):
        return None
    return _squares(to, *grouped(to, node, unsigned(inner.args[0])), limit.offset, 1.0)


def _reshape(to: Translator, node: Atom, sign: float, limit: AffineMap) -> Reader | None:
    return at_most(to, node.args[0], sign, limit) if node.order == "F" else None


_RULES: dict[type, Callable[[Translator, Atom, float, AffineMap], Reader | None]] = {
    AddExpression: _add,
    NegExpression: lambda to, node, sign, limit: at_most(to, node.args[0], -sign, limit),
    cp.multiply: _scaled,
    DivExpression: _scaled,
    cp.reshape: _reshape,
    Sum: _sum,
    cp.norm1: _norm1,
    cp.Pnorm: _norm2,
    cp.PnormApprox: _norm2,
    cp.quad_over_lin: _quad_over_lin,
    cp.QuadForm: _quad_form,
    cp.Power: _power,
    cp.PowerApprox: _power,
    cp.abs: lambda to, node, sign, limit: _size_at_most(to, node.args[0], limit),
    cp.maximum: _each,
    cp.minimum: _each,
    cp.max: _largest,
    cp.min: _largest,
    cp.norm_inf: _largest,
}
