"""Which function each atom of the objective becomes."""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np
from scipy.special import xlogy

from cvxadmm import prox
from cvxadmm.cvxpy_internals import Atom
from cvxadmm.decomposer.affine import maps
from cvxadmm.decomposer.affine.indexing import matrix_order
from cvxadmm.decomposer.affine.maps import AffineMap, Weight, pick
from cvxadmm.decomposer.rules import piecewise
from cvxadmm.decomposer.rules.base import Rule, Translator
from cvxadmm.decomposer.rules.objective import as_linear, over_argument
from cvxadmm.decomposer.rules.piecewise import absolute, square, unsigned

Maker = Callable[[Weight], prox.Function]


def grouped(to: Translator, atom: Atom, argument: cp.Expression) -> tuple[AffineMap, int]:
    """A reducing atom's argument with each group consecutive, and the length of a group."""
    order, width = to.indexer.runs(atom)
    form = to.form(argument)
    return form if order is None else to.gather(form, order), width


def _weighted(to: Translator, make: Maker, form: AffineMap, weight: Weight, width: int) -> None:
    """Apply a function to the consecutive groups that have weight, and its domain to the rest."""
    function = make(weight)
    flat_at_zero = isinstance(function, prox.Power) and function.exponent > 1
    if not np.all(weight):
        kept = np.broadcast_to(weight, form.size // width) > 0
        if not function.finite:
            to.builder.require_nonpositive(to.builder.subset(form, ~kept).scaled(-1.0))
        if not kept.any():
            return
        form = to.builder.subset(form, kept.repeat(width))
        function = make(pick(weight, np.flatnonzero(kept)))
    to.builder.apply(function, form, barrier=not (function.finite or flat_at_zero))


def _elementwise(make: Maker, sign: float, shift: float = 0.0) -> Rule:
    def rule(to: Translator, atom: Atom, weight: Weight) -> None:
        form = to.form(atom.args[0])
        to.note_domain(atom)
        _weighted(to, make, form.with_offset(form.offset + shift), sign * weight, 1)

    return rule


def excludes_negatives(power: cp.Power) -> bool:
    """Is a power's domain x ≥ 0? CVXPY allows negative x only for some even exponents."""
    p = float(power.p.value)
    return p != 1 and (
        p % 2 != 0 or p < 0 or (type(power) is cp.PowerApprox and int(p).bit_count() > 1)
    )


def _power(to: Translator, atom: Atom, weight: Weight) -> None:
    p, argument = float(atom.p.value), atom.args[0]
    if p == 1:
        return to.add(argument, weight)
    if p == 2:
        return square(to, argument, weight)
    nonnegative = excludes_negatives(atom)
    if p > 1 and type(argument) is cp.abs:
        argument, nonnegative = unsigned(argument), False
    to.note_domain(atom)
    weight = -weight if 0 < p < 1 else weight
    _weighted(to, lambda w: prox.Power(p, w, nonnegative), to.form(argument), weight, 1)


def _divergence(to: Translator, atom: Atom, weight: Weight) -> None:
    x, y = (to.broadcast(argument, atom.shape) for argument in atom.args)
    to.note_domain(atom)
    if y.is_constant and (y.offset > 0).all():
        _weighted(to, prox.NegEntropy, x, weight, 1)
        to.builder.linear.append((x, -weight * np.log(y.offset)))
    elif x.is_constant and (x.offset >= 0).all():
        _weighted(to, prox.NegLog, y, weight * x.offset, 1)
        to.builder.constant += float(np.sum(weight * xlogy(x.offset, x.offset)))
    elif np.all(weight):
        function = prox.KLDivergence if type(atom) is cp.kl_div else prox.RelativeEntropy
        to.builder.apply(function(weight), maps.stack([x, y]))
        return
    else:
        return as_linear(to, atom, weight)
    if type(atom) is cp.kl_div:
        to.builder.linear += [(x, -weight), (y, weight)]


def _groupwise(make: Callable[..., prox.Function], sign: float = 1.0, even: bool = False) -> Rule:
    """The rule for sign · f(sign · argument). An even f sees only the entries' sizes."""

    def rule(to: Translator, atom: Atom, weight: Weight) -> None:
        form, width = grouped(to, atom, unsigned(atom.args[0]) if even else atom.args[0])
        first = (atom.k,) if type(atom) is cp.sum_largest else ()
        _weighted(to, partial(make, *first, width=width), form.scaled(sign), sign * weight, width)

    return rule


def _pnorm(to: Translator, atom: Atom, weight: Weight) -> None:
    if atom.p != 2:
        return as_linear(to, atom, weight)
    if atom.size == atom.args[0].size:
        return absolute(to, atom.args[0], weight)
    return _groupwise(prox.Norm2, even=True)(to, atom, weight)


def _max(to: Translator, atom: Atom, weight: Weight) -> None:
    if type(atom.args[0]) is cp.abs:
        return _groupwise(prox.NormInf, even=True)(to, atom, weight)
    return _groupwise(prox.Max)(to, atom, weight)


def matrices(to: Translator, expression: cp.Expression) -> AffineMap:
    """A matrix, or a batch of them one after another."""
    form = to.form(expression)
    return form if expression.ndim == 2 else to.gather(form, matrix_order(expression.shape))


def _singular_values(make: Callable[..., prox.Function]) -> Rule:
    def rule(to: Translator, atom: Atom, weight: Weight) -> None:
        argument = atom.args[0]
        if argument.ndim != 2:
            return as_linear(to, atom, weight)
        _weighted(to, lambda w: make(argument.shape, w), to.form(argument), weight, argument.size)

    return rule


def _log_det(to: Translator, atom: Atom, weight: Weight) -> None:
    if not weight:
        return as_linear(to, atom, weight)
    to.note_domain(atom)
    free, symmetric = (prox.NegLogDet(atom.args[0].shape[0], -weight, s) for s in (False, True))
    to.builder.apply(free, to.form(atom.args[0]), on_symmetric=symmetric)


def _lambda_max(to: Translator, atom: Atom, weight: Weight) -> None:
    if not np.all(weight):
        return as_linear(to, atom, weight)
    to.note_domain(atom)
    function = prox.LambdaMax(atom.args[0].shape[-1], weight, True)
    to.builder.apply(function, matrices(to, atom.args[0]), on_symmetric=function)


RULES: dict[type, Rule] = {
    cp.abs: lambda to, atom, weight: absolute(to, atom.args[0], weight),
    cp.norm1: lambda to, atom, weight: absolute(to, atom.args[0], over_argument(to, atom, weight)),
    cp.maximum: piecewise.extremum,
    cp.minimum: piecewise.extremum,
    cp.huber: piecewise.huber,
    cp.quad_over_lin: piecewise.quad_over_lin,
    cp.QuadForm: piecewise.quad_form,
    cp.Power: _power,
    cp.PowerApprox: _power,
    cp.exp: _elementwise(prox.Exp, 1.0),
    cp.logistic: _elementwise(prox.Logistic, 1.0),
    cp.log: _elementwise(prox.NegLog, -1.0),
    cp.log1p: _elementwise(prox.NegLog, -1.0, shift=1.0),
    cp.entr: _elementwise(prox.NegEntropy, -1.0),
    cp.kl_div: _divergence,
    cp.rel_entr: _divergence,
    cp.Pnorm: _pnorm,
    cp.PnormApprox: _pnorm,
    cp.norm_inf: _groupwise(prox.NormInf, even=True),
    cp.max: _max,
    cp.min: _groupwise(prox.Max, -1.0),
    cp.sum_largest: _groupwise(prox.SumLargest),
    cp.log_sum_exp: _groupwise(prox.LogSumExp),
    cp.normNuc: _singular_values(prox.NuclearNorm),
    cp.sigma_max: _singular_values(prox.SpectralNorm),
    cp.log_det: _log_det,
    cp.lambda_max: _lambda_max,
}
