"""The problem that a method iterates on: the user's, cut into blocks and perhaps enlarged."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxadmm.context.setup import Setup
from cvxadmm.forms.partition import NONE, crossing, owners, partition, split_terms
from cvxadmm.linsolve.hessians import RANK, SPARSE_PRODUCT, Hessian, Tick, entries_of, fits, no_tick
from cvxadmm.linsolve.ldl.factorisation import Pattern
from cvxadmm.model import Model, Part, Point
from cvxadmm.operators import Dense, Piece, Sparse, Stacked
from cvxadmm.operators.interruptible import eigh
from cvxadmm.prox.base import Term
from cvxadmm.support.arrays import Array, Indices, Mask
from cvxadmm.support.clock import interruptibly
from cvxadmm.updates.block import stack_rows
from cvxadmm.updates.minimisers import evened

# A sparse quadratic larger than this has its root from LDLᵀ instead of eigenvalues.
LARGEST_DENSE_ROOT = 1000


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


def _diagonal(values: Array, rows: Indices, columns: Indices, shape: tuple[int, int]) -> Stacked:
    return Stacked.assemble(shape, [(values, rows, columns)])


def _sum(first: Stacked, second: Stacked) -> Stacked:
    entries = [first.triplets(), second.triplets()]
    return Stacked.assemble(first.shape, entries, [*first.pieces, *second.pieces])


def _with_images(model: Model, K: Stacked, c: Array) -> Model:
    """The model with new entries z, which cost nothing yet, and new rows Kx − z = c."""
    (m, n), k = model.A.shape, c.size
    minus = _diagonal(-np.ones(k), m + np.arange(k), n + np.arange(k), (m + k, n + k))
    return replace(
        model,
        A=_sum(_padded(stack_rows(model.A, K), m + k, n + k), minus),
        b=np.concatenate([model.b, c]),
        P=_padded(model.P, n + k, n + k),
        C=_padded(model.C, model.d.size, n + k),
        q=np.pad(model.q, (0, k)),
    )


def _dense_root(P: Array, tick: Tick) -> tuple[Array, Array] | None:
    """D and R with P = diag(D) + RᵀR. The blocks keep what multiple of the diagonal P can spare."""
    roots = np.sqrt(np.where(P.diagonal() > 0, P.diagonal(), 1.0))
    values, vectors = eigh(P / np.outer(roots, roots), tick)
    if values[0] < -1e-9 * abs(values[-1]):
        return None
    spare = values[0] if values[0] > 1e3 * RANK * values[-1] else 0.0
    kept = values - spare > RANK * values[-1]
    return spare * roots**2, (vectors[:, kept] * np.sqrt(values[kept] - spare)).T * roots


def _sparse_root(P: Stacked, tick: Tick) -> Stacked | None:
    """R with P = RᵀR to twelve digits, if P is positive semidefinite and the factor fits."""
    n, main, above = P.shape[0], P.diagonal(), P.entry_rows < P.indices
    pattern = Pattern(n, P.data[above], P.entry_rows[above], P.indices[above])
    fill = pattern.fill(tick)
    if not fits(6 * fill.entries):
        return None
    shifted = sp.csc_matrix(P.tosparse() + sp.diags_array(1e-12 * np.where(main > 0, main, 1e-200)))
    try:
        work = SPARSE_PRODUCT * fill.operations
        lower, pivots, order = interruptibly(lambda: qdldl.Solver(shifted).factors(), tick, work)
    except (RuntimeError, ValueError):
        return None
    R = sp.csr_array(sp.diags_array(np.sqrt(np.abs(pivots))) @ (lower + sp.eye_array(n)).T)
    root = Stacked.of(Sparse(R[:, np.argsort(order)]))
    probe = np.random.default_rng(0).standard_normal(n)
    wanted = P.matvec(probe)
    error = np.linalg.norm(root.rmatvec(root.matvec(probe)) - wanted)
    return root if error <= 1e-9 * np.linalg.norm(wanted) else None


def _root(P: Stacked, tick: Tick) -> tuple[Array, Stacked] | None:
    """D and R with P = diag(D) + RᵀR, or None if P is indefinite."""
    n = P.shape[0]
    if n > LARGEST_DENSE_ROOT and entries_of(P) < 0.05 * n * n:
        if (root := _sparse_root(P.flattened(), tick)) is not None:
            return np.zeros(n), root
    if not fits(5 * n * n):
        raise ValueError(
            f"A quadratic couples {n:,} entries across blocks, and its square root would take "
            f'{8e-9 * n * n:.1f} GB. method="sgs-admm" needs no root.'
        )
    found = _dense_root(P.toarray(), tick)
    return None if found is None else (found[0], Stacked.of(Dense(found[1])))


def _linked(P: Stacked, seeds: Mask) -> Indices:
    """The entries that a chain of P's entries leads to from the seeds."""
    first, second = [P.entry_rows], [P.indices]
    for piece in P.pieces:
        first.append(np.concatenate([piece.rows, piece.columns]))
        second.append(np.full(first[-1].size, piece.columns[0]))
    ends = np.concatenate(first), np.concatenate(second)
    links = sp.coo_array((np.ones(ends[0].size), ends), shape=P.shape)
    labels = connected_components(links, directed=False)[1]
    return np.flatnonzero(np.isin(labels, labels[seeds]))


def _folded(model: Model, tick: Tick) -> Model:
    """The same objective, with ½‖Cx − d‖² multiplied out."""
    n = model.size
    whole = Hessian(np.zeros(n), model.P, model.C).dense(tick).array
    P = Stacked.assemble((n, n), pieces=[Piece(Dense(whole), np.arange(n), np.arange(n))])
    q = model.q - model.C.rmatvec(model.d)
    return replace(model, P=P, C=Stacked((0, n)), d=np.zeros(0), q=q)


def uncoupled(form: Form, tick: Tick = no_tick) -> Form:
    """The form with a separable objective: a coupling ½‖Rx − d‖² becomes ½‖z‖², with Rx − z = d.

    z is a new last block. A form that has no coupling comes back as it is.
    """
    model = form.model
    (m, n), P = model.A.shape, model.P
    entries, rows = crossing(model, owners(model.parts, n))
    if not entries.any() and not rows.any():
        return form
    R, d = model.C.take(np.flatnonzero(rows)), model.d[rows]
    if entries.any():
        linked = _linked(P, entries)
        if (found := _root(P.take(linked, linked), tick)) is None:
            if model.C.is_zero:
                raise ValueError("The quadratic that couples the blocks is not convex.")
            # P leans on C's curvature.
            return uncoupled(replace(form, model=_folded(model, tick)), tick)
        (spare, root), rest = found, np.setdiff1d(np.arange(n), linked)
        k = root.shape[0]
        R = stack_rows(R, Stacked.combine((k, n), [(root, np.arange(k), linked)]))
        d = np.pad(d, (0, k))
        P = Stacked.combine((n, n), [(P.take(rest, rest), rest, rest)])
        P = _sum(P, _diagonal(spare, linked, linked, (n, n)))
    own = replace(model, P=P, C=model.C.take(np.flatnonzero(~rows)), d=model.d[~rows])
    lifted, new = _with_images(own, R, d), n + np.arange(d.size)
    lifted = replace(
        lifted,
        P=_sum(lifted.P, _diagonal(np.ones(d.size), new, new, lifted.P.shape)),
        parts=[*model.parts, *([Part("coupling", new, True)] if new.size else [])],
    )
    z = R.matvec(form.start.x) - d
    pushes = np.zeros(z.size) if form.start.u is None else z  # only an earlier solution has a y

    def restore(point: Point) -> Point:
        u = None if point.u is None else point.u[:n]
        return form.restore(Point(point.x[:n], point.y[:m], u))

    return Form(
        lifted,
        np.concatenate([form.row_penalty, np.ones(z.size)]),
        np.concatenate([form.entry_penalty, np.ones(z.size)]),
        Point(np.concatenate([form.start.x, z]), np.concatenate([form.start.y, pushes])),
        restore,
        (*form.remarks, "the quadratic that couples blocks, ½‖Rx‖², has Rx as a block of its own"),
    )


def with_copies(form: Form, parts: Sequence[Part]) -> Form:
    """The form with the terms of these parts moved to copies z, with x − z = 0.

    Each part that has terms gets a new last block. The copies are what a point reports.
    """
    model = form.model
    m, n = model.A.shape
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
        _with_images(model, _diagonal(np.ones(k), np.arange(k), copied, (k, n)), np.zeros(k)),
        terms=[Term(term.function, moved[term.index]) for term in model.terms],
        parts=[*model.parts, *copies],
    )
    (terms,) = split_terms(model.terms, [Part("", copied)], n)
    penalty, start = evened(form.entry_penalty[copied], terms), form.start
    pushes = np.zeros(k) if start.u is None else start.u[copied]

    def restore(point: Point) -> Point:
        u = None if point.u is None else point.u[moved]
        return form.restore(Point(point.x[moved], point.y[:m], u))

    return Form(
        lifted,
        np.concatenate([form.row_penalty, penalty]),
        np.concatenate([form.entry_penalty, penalty]),
        Point(np.concatenate([start.x, start.x[copied]]), np.concatenate([start.y, pushes])),
        restore,
        (*form.remarks, "nonsmooth terms act on copies"),
    )
