"""Give each least-squares term of a shared variable a local copy of that variable."""

from dataclasses import replace

import numpy as np

from cvxadmm.forms.form import Form, selection, with_images
from cvxadmm.forms.partition import NONE
from cvxadmm.model import Model, Part
from cvxadmm.operators import Stacked
from cvxadmm.operators.loops import components
from cvxadmm.support.arrays import Indices


def _agents(model: Model) -> list[tuple[Indices, Indices]]:
    """The rows of C and the entries of x, for each term that cannot stay with its variable.

    A term is a dense piece, with any others in its rows; or all the sparse rows that mix entries.
    It stays if the entries are its alone and are constrained already, as a local copy's are.
    """
    C = model.C
    loose = C.row_counts() > 1
    for piece in C.pieces:
        loose[piece.row_slice] = False
    sets = [rows for rows in (*(p.rows for p in C.pieces), np.flatnonzero(loose)) if rows.size]
    if not sets:
        return []
    rows = np.concatenate(sets)
    leaders = np.concatenate([np.full(rows.size, rows[0]) for rows in sets])
    labels = components(C.shape[0], rows, leaders)
    terms, users = [], np.zeros(model.size, int)
    for label in np.unique(labels[rows]):
        own = np.flatnonzero(labels == label)
        terms.append((own, np.flatnonzero(C.take(own).column_counts())))
        users[terms[-1][1]] += 1
    shared = (users > 1) | (model.has_term & (model.A.column_counts() == 0))
    return [(own, entries) for own, entries in terms if shared[entries].any()]


def with_agents(form: Form) -> Form:
    """Σ ½‖C_i x − d_i‖² as Σ ½‖C_i x_i − d_i‖², with new last blocks x_i and rows x − x_i = 0."""
    model = form.model
    if not (agents := _agents(model)):
        return form
    height, n = model.C.shape
    copied = np.concatenate([NONE, *(entries for _, entries in agents)])
    k = copied.size
    places = np.split(n + np.arange(k), np.cumsum([entries.size for _, entries in agents])[:-1])
    kept = np.setdiff1d(np.arange(height), np.concatenate([rows for rows, _ in agents]))
    shares, parts = [(model.C.take(kept), kept, np.arange(n))], list(model.parts)
    for number, ((rows, entries), place) in enumerate(zip(agents, places, strict=True), 1):
        shares.append((model.C.take(rows, entries), rows, place))
        parts.append(Part(f"local copy {number}", place, True))
    x, y = form.start.x, np.zeros(k)
    if form.start.u is not None:  # an earlier solution: each copy's multiplier is its gradient
        misfit = model.C.matvec(x) - model.d
        y = np.concatenate([C.rmatvec(misfit[rows]) for C, rows, _ in shares[1:]])
    lifted = with_images(model, selection(copied, n), np.zeros(k))
    lifted = replace(lifted, C=Stacked.combine((height, n + k), shares), parts=parts)
    remark = "each least-squares term acts on a local copy of its variable"
    return form.enlarged(lifted, form.entry_penalty[copied], (x[copied], y), remark)
