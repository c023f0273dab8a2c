"""The problem that a method iterates on: the user's, cut into blocks and perhaps enlarged."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxadmm.context.setup import Setup
from cvxadmm.forms.partition import NONE, crossing, owners, partition, split_terms
from cvxadmm.forms.terms import evened
from cvxadmm.linsolve.hessians import Hessian
from cvxadmm.linsolve.roots import diagonal_and_root
from cvxadmm.model import Model, Part, Point
from cvxadmm.operators import Dense, Stacked, stack_rows
from cvxadmm.prox.base import Term
from cvxadmm.support.arrays import Array, Indices
from cvxadmm.support.clock import Tick, no_tick


@dataclass(frozen=True, eq=False)
class Form:
    """A model whose parts are the blocks to update, and the way back to the user's."""

    model: Model
    #: The penalty of each row, and the curvature that suits each entry, at ρ = 1.
    row_penalty: Array
    entry_penalty: Array
    start: Point
    #: A point of `model` as a point of the user's model.
    restore: Callable[[Point], Point] = lambda point: point
    remarks: tuple[str, ...] = ()

    def regrouped(self, parts: Sequence[Part]) -> "Form":
        return replace(self, model=replace(self.model, parts=list(parts)))

    def enlarged(
        self,
        model: Model,
        penalty: Array,
        start: tuple[Array, Array],
        remark: str,
        reported: Indices | None = None,
    ) -> "Form":
        """The form of a model made by `with_images`, given the new entries' and rows' penalty and
        their first x and y. A point's x is its `reported` entries, by default the old ones."""
        m, n = self.model.A.shape
        entries = slice(n) if reported is None else reported

        def restore(point: Point) -> Point:
            u = None if point.u is None else point.u[entries]
            return self.restore(Point(point.x[entries], point.y[:m], u))

        return Form(
            model,
            np.concatenate([self.row_penalty, penalty]),
            np.concatenate([self.entry_penalty, penalty]),
            Point(np.append(self.start.x, start[0]), np.append(self.start.y, start[1])),
            restore,
            (*self.remarks, remark),
        )


def given_form(setup: Setup) -> Form:
    """The user's problem, in the blocks that the options ask for. Textbook runs are not scaled."""
    model = replace(setup.model, parts=partition(setup.model, setup.options.blocks))
    if setup.options.textbook:
        return Form(model, np.ones(model.b.size), np.ones(model.size), setup.first_point())
    rows, entries = setup.scaling.row_penalty, setup.scaling.entry_penalty
    return Form(model, rows, entries, setup.first_point())


def _padded(matrix: Stacked, rows: int, columns: int) -> Stacked:
    """The matrix in the top left corner of a larger one."""
    starts = np.pad(matrix.indptr, (0, rows - matrix.shape[0]), mode="edge")
    return Stacked((rows, columns), (matrix.data, matrix.indices, starts), matrix.pieces)


def selection(entries: Indices, size: int) -> Stacked:
    """The matrix of x ↦ x[entries]."""
    k = entries.size
    return Stacked.assemble((k, size), [(np.ones(k), np.arange(k), entries)])


def _plus_diagonal(matrix: Stacked, values: Array, rows: Indices, columns: Indices) -> Stacked:
    return matrix.plus(Stacked.assemble(matrix.shape, [(values, rows, columns)]))


def with_images(model: Model, K: Stacked, c: Array) -> Model:
    """The model with new entries z, which cost nothing yet, and new rows Kx − z = c."""
    (m, n), k = model.A.shape, c.size
    A = _padded(stack_rows(model.A, K), m + k, n + k)
    return replace(
        model,
        A=_plus_diagonal(A, -np.ones(k), m + np.arange(k), n + np.arange(k)),
        b=np.concatenate([model.b, c]),
        P=_padded(model.P, n + k, n + k),
        C=_padded(model.C, model.d.size, n + k),
        q=np.pad(model.q, (0, k)),
    )


def _folded(model: Model, tick: Tick) -> Model:
    """The same objective, with ½‖Cx − d‖² multiplied out."""
    n = model.size
    P = Stacked.of(Dense(Hessian(np.zeros(n), model.P, model.C).dense(tick).array))
    q = model.q - model.C.rmatvec(model.d)
    return replace(model, P=P, C=Stacked((0, n)), d=np.zeros(0), q=q)


def uncoupled(form: Form, tick: Tick = no_tick) -> Form:
    """The form with a separable objective: a coupling ½‖Rx − d‖² becomes ½‖z‖², with Rx − z = d.

    z is a new last block. A form that has no coupling comes back as it is.
    """
    model = form.model
    n, P = model.size, model.P
    entries, rows = crossing(model, owners(model.parts, n))
    if not entries.any() and not rows.any():
        return form
    R, d = model.C.take(np.flatnonzero(rows)), model.d[rows]
    if entries.any():
        labels = P.components()
        linked = np.flatnonzero(np.isin(labels, labels[entries]))
        if (found := diagonal_and_root(P.take(linked, linked), tick)) is None:
            if model.C.is_zero:
                raise ValueError("The quadratic that couples the blocks is not convex.")
            # P is convex only together with CᵀC.
            return uncoupled(replace(form, model=_folded(model, tick)), tick)
        (spare, root), rest = found, np.setdiff1d(np.arange(n), linked)
        k = root.shape[0]
        R = stack_rows(R, Stacked.combine((k, n), [(root, np.arange(k), linked)]))
        d = np.pad(d, (0, k))
        P = Stacked.combine((n, n), [(P.take(rest, rest), rest, rest)])
        P = _plus_diagonal(P, spare, linked, linked)
    own = replace(model, P=P, C=model.C.take(np.flatnonzero(~rows)), d=model.d[~rows])
    lifted, new = with_images(own, R, d), n + np.arange(d.size)
    lifted = replace(
        lifted,
        P=_plus_diagonal(lifted.P, np.ones(d.size), new, new),
        parts=[*model.parts, *([Part("coupling", new, True)] if new.size else [])],
    )
    z = R.matvec(form.start.x) - d
    y = np.zeros(z.size) if form.start.u is None else z  # only an earlier solution has a y
    remark = "the quadratic that couples blocks, ½‖Rx‖², has Rx as a block of its own"
    return form.enlarged(lifted, np.ones(z.size), (z, y), remark)


def with_copies(form: Form, parts: Sequence[Part]) -> Form:
    """The form with the terms of these parts moved to copies z, with x − z = 0.

    Each part that has terms gets a new last block. The copies are what a point reports.
    """
    model, n = form.model, form.model.size
    sources = [part.index[model.has_term[part.index]] for part in parts]
    copied = np.concatenate([NONE, *sources])
    if not (k := copied.size):
        return form
    moved = np.arange(n)
    moved[copied] = n + np.arange(k)
    copies = [
        Part(f"copy of {part.name}", moved[source], True)
        for part, source in zip(parts, sources, strict=True)
        if source.size
    ]
    lifted = replace(
        with_images(model, selection(copied, n), np.zeros(k)),
        terms=[Term(term.function, moved[term.index]) for term in model.terms],
        parts=[*model.parts, *copies],
    )
    (terms,) = split_terms(model.terms, [Part("", copied)], n)
    penalty, start = evened(form.entry_penalty[copied], terms), form.start
    first = start.x[copied], np.zeros(k) if start.u is None else start.u[copied]
    return form.enlarged(lifted, penalty, first, "nonsmooth terms act on copies", moved)
