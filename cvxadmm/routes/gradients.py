"""Values and gradients of the terms that are smooth. Outside its domain a value is infinite."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvxadmm.prox import Exp, Logistic, LogSumExp, NegLog, Norm2, Power
from cvxadmm.prox.base import Function
from cvxadmm.prox.family import Family
from cvxadmm.prox.piecewise import LEFT, LEFT_SLOPE, LEFT_SOFTNESS, RIGHT, Piecewise
from cvxadmm.prox.wrappers import unshifted
from cvxadmm.support.arrays import Array, Mask, compiled


@compiled
def _ramp_slopes(table: Array, x: Array) -> Array:
    out = np.zeros(x.size)
    for j in range(x.size):
        row = 0 if table.shape[0] == 1 else j
        side = 1 if x[j] > table[row, RIGHT] else 0
        t = x[j] - table[row, RIGHT] if side else table[row, LEFT] - x[j]
        slope = table[row, LEFT_SLOPE + side]
        if t > 0.0 and slope > 0.0:
            out[j] = (2 * side - 1) * min(slope, t / table[row, LEFT_SOFTNESS + side])
    return out


def _logistic(f: Logistic, rows: Array) -> tuple[Array, Array]:
    small = np.exp(-np.abs(rows))
    return np.maximum(rows, 0.0) + np.log1p(small), np.where(rows > 0, 1.0, small) / (1 + small)


def _exp(f: Exp, rows: Array) -> tuple[Array, Array]:
    return (values := np.exp(rows)), values


def _neg_log(f: NegLog, rows: Array) -> tuple[Array, Array]:
    return f.value_rows(rows), -1 / rows


def _power(f: Power, rows: Array) -> tuple[Array, Array]:
    slopes = np.copysign(np.abs(rows) ** (f.exponent - 1), rows)
    return slopes * rows, f.exponent * slopes


def _log_sum_exp(f: LogSumExp, rows: Array) -> tuple[Array, Array]:
    top = rows.max(axis=1, keepdims=True)
    shares = np.exp(rows - top)
    totals = shares.sum(axis=1, keepdims=True)
    return top + np.log(totals), shares / totals


def _norm(f: Norm2, rows: Array) -> tuple[Array, Array]:
    norms = f.value_rows(rows)[:, None]
    return norms, rows / np.where(norms > 0, norms, 1.0)


#: For each family, its unweighted value and gradient on each group.
FORMULAS: dict[type, Callable[[Any, Array], tuple[Array, Array]]] = {
    Logistic: _logistic,
    Exp: _exp,
    NegLog: _neg_log,
    Power: _power,
    LogSumExp: _log_sum_exp,
    Norm2: _norm,
}


def smooth_entries(function: Function, size: int) -> Mask:
    """The entries in which it has a gradient. One norm counts, since a fit is seldom exact."""
    f = unshifted(function)[0]
    if isinstance(f, Piecewise):
        slopes, softnesses = f.table[:, LEFT_SLOPE:LEFT_SOFTNESS], f.table[:, LEFT_SOFTNESS:]
        plain = np.isinf(f.table[:, :LEFT]) & ((slopes == 0) | (softnesses > 0))
        return np.broadcast_to(plain[:, 0] & plain[:, 1] & f._built_in, size)
    smooth = type(f) in FORMULAS
    if isinstance(f, Power):
        smooth &= f.finite and f.exponent >= 2
    if isinstance(f, Norm2):
        smooth &= f.group_count(size) == 1
    return np.full(size, smooth)


def value_and_gradient(function: Function, x: Array) -> tuple[float, Array]:
    """f(x) and ∇f(x), for an f that is smooth in all its entries."""
    f, scale, shift = unshifted(function)
    if f is not function:
        value, gradient = value_and_gradient(f, scale * x + shift)
        return value, scale * gradient
    if isinstance(f, Piecewise):
        return f.value(x), _ramp_slopes(f.table, np.ascontiguousarray(x))
    assert isinstance(f, Family)
    values, slopes = FORMULAS[type(f)](f, f.as_rows(x))
    value = f.weigh(values.ravel()) if np.isfinite(values).all() else np.inf
    return value, f.as_vector(slopes * f.parameter[:, None])
