"""A linear program in Ji and Qin's primal and dual forms ("ADMM for Linear Programming").

Both start from the standard form: minimise cᵀv subject to Kv = h, each v_j ≥ 0 or free.
"""

from dataclasses import replace

import numpy as np

from cvxadmm.context.options import choice, switch
from cvxadmm.context.setup import Setup
from cvxadmm.forms.form import Form, given_form, with_copies
from cvxadmm.forms.partition import owners
from cvxadmm.forms.terms import table_of
from cvxadmm.linsolve.iterative import RANK
from cvxadmm.linsolve.system import fits
from cvxadmm.model import Model, Part, Point
from cvxadmm.operators import Dense, Stacked
from cvxadmm.operators.interruptible import eigh, product
from cvxadmm.prox.base import Function, Term
from cvxadmm.prox.piecewise import LEFT_SOFTNESS, Piecewise
from cvxadmm.support.arrays import Array, Indices
from cvxadmm.support.clock import Tick

LP_OPTIONS = {"form": choice(None, "primal", "dual"), "precondition": switch()}


def wants_lp_form(setup: Setup) -> bool:
    return bool(setup.options.own["form"] or setup.options.own["precondition"])


def _check_linear(model: Model, asker: str) -> None:
    curved = [
        repr(term.function)
        for term in model.terms
        if not (isinstance(term.function, Piecewise) and term.function.polyhedral)
    ]
    if curved or not (model.P.is_zero and model.C.is_zero):
        found = f"the term {curved[0]}" if curved else "a quadratic objective"
        raise ValueError(
            f"{asker} needs a linear program, written with linear constraints and elementwise "
            f'piecewise linear costs, but this problem has {found}. method="sgs-admm" takes it, '
            'and so does method="admm" with no form or precondition.'
        )


def _program(K: Stacked, h: Array, c: Array, terms: list[Term], parts: list[Part]) -> Model:
    n, parts = c.size, [part for part in parts if part.index.size]
    terms = [term for term in terms if term.index.size]
    return Model(K, h, Stacked((n, n)), Stacked((0, n)), np.zeros(0), c, 0.0, terms, parts)


def _standard(form: Form, bound: Function) -> Form:
    """x = anchor + Σ ±v, with a v ≥ 0 for each linear piece of an entry's cost.

    A piece of finite length gets a row v + w = length, with w ≥ 0.
    """
    model = form.model
    m, n = model.A.shape
    lower, upper, left, right, down, up = table_of(model.terms, n).T[:LEFT_SOFTNESS]
    left = np.where(down > 0, left.clip(lower, upper), lower)
    right = np.where(up > 0, right.clip(lower, upper), upper)
    free = np.isinf(left) & np.isinf(right)
    anchor = np.where(np.isfinite(left), left, np.where(free, 0.0, right))
    with np.errstate(invalid="ignore"):
        lengths = np.stack([right - left, left - lower, upper - right])
    signs = np.stack([np.where(np.isfinite(left) | free, 1.0, -1.0), -np.ones(n), np.ones(n)])
    layer, source = np.nonzero(lengths > 0)
    sign, length, k = signs[layer, source], lengths[layer, source], source.size
    cost = sign * model.q[source] + np.stack([np.zeros(n), down, up])[layer, source]

    finite = np.flatnonzero(np.isfinite(length))
    rows, spare = m + np.arange(finite.size), k + np.arange(finite.size)
    shape, ones = (m + finite.size, k + finite.size), np.ones(finite.size)
    places = [
        (model.A.take(None, source[at]).scaled(right=sign[at]), np.arange(m), at)
        for at in (np.flatnonzero(layer == number) for number in range(3))
    ]
    caps = Stacked.assemble(shape, [(ones, rows, finite), (ones, rows, spare)])
    K = Stacked.combine(shape, [*places, (caps, np.arange(shape[0]), np.arange(shape[1]))])
    h = np.concatenate([model.b - model.A.matvec(anchor), length[finite]])

    owner = owners(model.parts, n)[np.concatenate([source, source[finite]])]
    ends = np.cumsum(np.bincount(owner, minlength=len(model.parts)))
    shares = np.split(np.argsort(owner, kind="stable"), ends)
    parts = [replace(part, index=index) for part, index in zip(model.parts, shares, strict=False)]
    bounded = np.concatenate([np.flatnonzero(~free[source]), spare])
    standard = _program(K, h, np.pad(cost, (0, finite.size)), [Term(bound, bounded)], parts)

    v = sign * (form.start.x - anchor)[source]
    v = np.where(free[source], v, v.clip(0, length))
    start = Point(np.concatenate([v, (length - v)[finite]]), np.pad(form.start.y, (0, finite.size)))

    def restore(point: Point) -> Point:
        return Point(anchor + np.bincount(source, sign * point.x[:k], n), point.y[:m])

    return Form(standard, np.ones(shape[0]), np.ones(shape[1]), start, restore, form.remarks)


def _scaled(form: Form) -> Form:
    scaling = Setup(form.model).scaling
    return replace(form, row_penalty=scaling.row_penalty, entry_penalty=scaling.entry_penalty)


def _preconditioned(form: Form, tick: Tick) -> Form:
    """Multiply Kv = h by (KKᵀ)^(−1/2) on K's range, and leave what lies outside it.

    In a scaled run K is the scaled matrix.
    """
    model, roots = form.model, np.sqrt(form.row_penalty)
    m, n = model.A.shape
    if not m or not n:
        return form
    if not fits(m * (3 * n + 5 * m)):
        raise ValueError(
            f"precondition=True would make the constraints a dense matrix of {8e-9 * m * n:.1f} GB."
        )
    tick()
    K = model.A.toarray()
    scaled = roots[:, None] * K / np.sqrt(form.entry_penalty)
    values, vectors = eigh(product(scaled, scaled.T, tick), tick)
    kept = values > RANK * values[-1]
    gains = np.where(kept, values, 1.0) ** -0.5
    W = product(vectors * gains, vectors.T, tick) * roots
    on_range = product(vectors * (gains * kept), vectors.T, tick) * roots
    return Form(
        replace(model, A=Stacked.of(Dense(product(on_range, K, tick))), b=W @ model.b),
        np.ones(m),
        form.entry_penalty,
        Point(form.start.x, vectors @ ((form.start.y / roots) @ vectors / gains)),
        lambda point: form.restore(Point(point.x, point.y @ W)),
        (*form.remarks, "rows preconditioned by (AAᵀ)^(−1/2)"),
    )


def _dual(form: Form, runs: list[Indices]) -> Form:
    """Minimise −hᵀλ subject to Kᵀλ + s = c and s ≥ 0. Its multiplier is v, and y = −λ."""
    model = form.model
    (m, n), bounded = model.A.shape, np.flatnonzero(model.has_term)
    slack, shape = m + np.arange(bounded.size), (n, m + bounded.size)
    slacks = Stacked.assemble(shape, [(np.ones(slack.size), bounded, slack)])
    places = [(model.A.T, np.arange(n), np.arange(m)), (slacks, np.arange(n), np.arange(shape[1]))]
    parts = [Part(f"y[{run[0]}:{run[-1] + 1}]", run) for run in runs if run.size]
    dual = _program(
        Stacked.combine(shape, places),
        model.q,
        np.pad(-model.b, (0, slack.size)),
        [Term(term.function, slack) for term in model.terms],
        [*parts, Part("dual slack", slack, True)],
    )
    # A first y suggests the slack; a cold start has neither.
    costs = (model.q + model.A.rmatvec(form.start.y))[bounded].clip(0) * form.start.y.any()
    return Form(
        dual,
        1 / form.entry_penalty,
        1 / np.concatenate([form.row_penalty, form.entry_penalty[bounded]]),
        Point(np.concatenate([-form.start.y, costs]), form.start.x),
        lambda point: form.restore(Point(point.y, -point.x[:m])),
        (*form.remarks, "the dual linear program"),
    )


def lp_form(setup: Setup, asker: str = "") -> Form:
    """The form that the options `form` and `precondition` ask for. Only its last blocks have terms.

    Primal: the blocks of v, then their copies. Dual: `blocks` runs of the rows, then the slack.
    """
    options, dual = setup.options, setup.options.own["form"] == "dual"
    _check_linear(setup.model, asker or ("form" if options.own["form"] else "precondition"))
    if dual and isinstance(options.blocks, list | tuple):
        raise ValueError('With form="dual" the blocks are runs of rows, so blocks must be a count.')
    form = given_form(replace(setup, options=replace(options, blocks=None)) if dual else setup)
    form = _standard(form, Piecewise(lower=0.0))
    form = form if options.textbook else _scaled(form)
    form = _preconditioned(form, setup.clock.tick) if options.own["precondition"] else form
    if not dual:
        return with_copies(form, form.model.parts)
    m = form.model.b.size
    count = 1 if options.blocks is None or isinstance(options.blocks, str) else int(options.blocks)
    if count > max(m, 1):
        raise ValueError(f'blocks={count}, but with form="dual" there are {m} rows to cut.')
    return _dual(form, np.array_split(np.arange(m), count))
