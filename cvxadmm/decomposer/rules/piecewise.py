"""Rules for the quadratic and piecewise linear-quadratic atoms."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxadmm.cvxpy_internals import AddExpression, Atom, DivExpression, NegExpression
from cvxadmm.decomposer.affine import maps
from cvxadmm.decomposer.affine.analysis import CONVEX
from cvxadmm.decomposer.affine.builder import LOOSE_LIMIT, RampPair
from cvxadmm.decomposer.affine.maps import AffineMap, Weight, plain
from cvxadmm.decomposer.rules.base import Translator
from cvxadmm.decomposer.rules.objective import as_linear, over_argument
from cvxadmm.operators import Dense, Piece
from cvxadmm.support import rounding
from cvxadmm.support.arrays import Array, Indices


def is_norm2(node: cp.Expression) -> bool:
    return isinstance(node, cp.Pnorm) and node.p == 2


def unsigned(node: cp.Expression) -> cp.Expression:
    """An expression whose entries have the same sizes, without signs and shapes around it."""
    while True:
        kind = type(node)
        if not (kind in (NegExpression, cp.abs) or (kind is cp.reshape and node.order == "F")):
            return node
        node = node.args[0]


def sign_of(to: Translator, node: cp.Expression) -> float:
    """The s with |node| = s·node, or 0. One that is always zero has both, so takes the convex."""
    if node.is_nonneg() and node.is_nonpos():
        return 1.0 if to.curvature(node) & CONVEX else -1.0
    return 1.0 if node.is_nonneg() else -1.0 if node.is_nonpos() else 0.0


def _clipped(to: Translator, node: cp.Expression) -> tuple[cp.Expression, Weight] | None:
    """The expression and the finite constant in a maximum or minimum of the two."""
    if type(node) not in (cp.maximum, cp.minimum) or len(node.args) != 2:
        return None
    inner, level = node.args[::-1] if to.is_constant(node.args[0]) else node.args
    if not to.is_constant(level) or inner.size != node.size:
        return None
    value = to.constants.weight(level, node.shape)
    return (inner, value) if np.isfinite(value).all() else None


def _shifted_abs(to: Translator, node: cp.Expression) -> tuple[cp.Expression, Weight] | None:
    """e and c, if the node is |e| − c."""
    shift: Weight = 0.0
    varying = [node]
    if type(node) is AddExpression:
        varying = [argument for argument in node.args if not to.is_constant(argument)]
        for argument in filter(to.is_constant, node.args):
            shift = shift - to.constants.weight(argument, node.shape)
    if len(varying) == 1 and type(varying[0]) is cp.abs and varying[0].size == node.size:
        return varying[0].args[0], shift
    return None


def _beyond(
    to: Translator,
    inner: cp.Expression,
    level: Weight,
    upward: bool,
    slope: Weight,
    softness: Weight,
) -> None:
    """Add a ramp of the amount by which an expression lies above a level, or below it."""
    while type(inner) is NegExpression:
        inner, level, upward = inner.args[0], -level, not upward
    if upward and (found := _shifted_abs(to, inner)) is not None:
        edge = found[1] + level
        if np.all((edge >= 0) & (edge < np.inf)):
            ramps = RampPair(-edge, edge, slope, slope, softness, softness)
            return to.builder.ramps.append((to.form(found[0]), ramps))
    if upward:
        ramps = RampPair(level, level, right_slope=slope, right_softness=softness)
    else:
        ramps = RampPair(level, level, left_slope=slope, left_softness=softness)
    to.builder.ramps.append((to.form(inner), ramps))


def _huber(to: Translator, argument: cp.Expression, threshold: float, weight: Weight) -> None:
    """Add weight · huber(argument). With an infinite threshold, that is a square."""
    slope = np.where(weight > 0, 2 * weight * threshold, 0.0)[()]
    softness = (0.5 / np.where(weight > 0, weight, np.inf))[()]
    clipped = _clipped(to, argument)
    if clipped is not None and not np.any(clipped[1]):
        _beyond(to, clipped[0], 0.0, type(argument) is cp.maximum, slope, softness)
    else:
        ramps = RampPair(0.0, 0.0, slope, slope, softness, softness)
        to.builder.ramps.append((to.form(argument), ramps))


def huber(to: Translator, atom: Atom, weight: Weight) -> None:
    threshold = float(to.constants.weight(atom.M, ()))
    _huber(to, unsigned(atom.args[0]), threshold, weight)


def square(to: Translator, node: cp.Expression, weight: Weight) -> None:
    """Add ⟨weight, node²⟩."""
    if not to.is_linear(node):
        node = unsigned(node)
        if is_norm2(node):
            return square(to, node.args[0], over_argument(to, node, weight))
        if type(node) in (cp.multiply, DivExpression):
            factor, argument = to.factor(node)
            if argument.size == node.size:
                return square(to, argument, weight * factor**2)
        if (clipped := _clipped(to, node)) is not None and not np.any(clipped[1]):
            return _huber(to, node, np.inf, weight)
    to.builder.squares.append((to.form(node), weight))


def absolute(to: Translator, node: cp.Expression, weight: Weight) -> None:
    """Add ⟨weight, |node|⟩."""
    if not to.is_linear(node) and (sign := sign_of(to, node)):
        to.add(node, sign * weight)
    else:
        to.builder.absolutes.append((to.form(node), weight))


def extremum(to: Translator, atom: Atom, weight: Weight) -> None:
    """max(a, b) = b + (a − b)₊, and min(a, b) = b − (b − a)₊."""
    upward = type(atom) is cp.maximum
    slope = weight if upward else -weight
    if (clipped := _clipped(to, atom)) is not None:
        inner, level = clipped
        if to.is_linear(inner) and np.any((-level if upward else level) > LOOSE_LIMIT):
            # max(a, b) = a + (b − a)₊ as well, which does not lose a in the rounding of b.
            to.add(inner, weight)
            return _beyond(to, inner, level, not upward, slope, 0.0)
        to.builder.constant += float(np.broadcast_to(weight * level, atom.size).sum())
        return _beyond(to, inner, level, upward, slope, 0.0)
    if len(atom.args) != 2 or any(map(to.is_constant, atom.args)):
        return as_linear(to, atom, weight)
    first, second = (to.broadcast(argument, atom.shape) for argument in atom.args)
    if not (np.isfinite(first.offset).all() and np.isfinite(second.offset).all()):
        return as_linear(to, atom, weight)
    to.builder.linear.append((second, weight))
    ramps = RampPair(right_slope=slope) if upward else RampPair(left_slope=slope)
    to.builder.ramps.append((maps.subtract(first, second), ramps))


def quad_over_lin(to: Translator, atom: Atom, weight: Weight) -> None:
    if not to.is_constant(atom.args[1]) or (divisor := to.constants.weight(atom.args[1], ())) <= 0:
        return as_linear(to, atom, weight)
    square(to, atom.args[0], over_argument(to, atom, weight) / divisor)


def root_image(to: Translator, quad_form: Atom) -> AffineMap:
    """Re, where eᵀMe = ±‖Re‖². It has no rows if M is zero."""
    root = to.constants.matrix(quad_form.args[1]).root(to.curvature.tick)
    return to.times(to.form(quad_form.args[0]), root) if root.shape[0] else maps.stack([])


def quad_form(to: Translator, atom: Atom, weight: Weight) -> None:
    """weight · eᵀMe: in P if e selects entries or M is sparse, and otherwise as ‖Re‖²."""
    form, matrix = to.form(atom.args[0]), to.constants.matrix(atom.args[1])
    selection = form.as_selection()
    if selection is None and (matrix.dense or form.pieces) and isinstance(matrix.value, np.ndarray):
        return to.builder.squares.append((root_image(to, atom), np.abs(weight)))
    form = selection or (to.builder.define(form) if form.pieces else form)
    if form.offset.any():
        pull = 0.5 * (matrix.value @ form.offset + form.offset @ matrix.value)
        to.builder.linear.append((form.with_offset(form.offset / 2), 2 * weight * pull))
    if matrix.dense and form.selection:
        scale = plain(form.values)
        piece = Piece(Dense(matrix.symmetric.value), form.columns, form.columns, right=scale)
        return to.builder.hessian[1].append(replace(piece, left=2 * weight * scale))
    values, rows, columns = _congruent(form, *matrix.triplets)
    values = weight * values
    to.builder.hessian[0].extend([(values, rows, columns), (values, columns, rows)])


def _congruent(form: AffineMap, values: Array, rows: Indices, columns: Indices) -> maps.Triplets:
    """The triplets of SᵀMS, for S the form's matrix."""
    if form.selection:
        scaled = values * form.values[rows] * form.values[columns]
        return scaled, form.columns[rows], form.columns[columns]
    used, at = np.unique(form.columns, return_inverse=True)
    outer = sp.csr_array((form.values, (form.rows, at)), shape=(form.size, used.size))
    inner = sp.csr_array((values, (rows, columns)), shape=(form.size, form.size))
    product = rounding.product(rounding.product(outer.T, inner), outer).tocoo()
    return product.data, used[product.row], used[product.col]
