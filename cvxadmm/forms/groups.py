"""Reach the two groups of blocks that classic ADMM needs."""

from dataclasses import replace

import numpy as np

from cvxadmm.context.setup import Setup
from cvxadmm.forms.form import Form, with_copies
from cvxadmm.forms.partition import cut_blocks, join
from cvxadmm.model import Part
from cvxadmm.support.arrays import Mask
from cvxadmm.updates.block import BlockUpdate

# A row that the first group alone can meet is penalised this much more.
STIFF = 1e3


def _share(parts: list[Part], keep: Mask) -> list[Part]:
    shares = (replace(part, index=part.index[keep[part.index]]) for part in parts)
    return [part for part in shares if part.index.size]


def _is_slack(setup: Setup) -> Mask:
    is_slack = np.zeros(setup.model.size, bool)
    is_slack[setup.slacks.columns] = True
    return is_slack


def smooth_then_rest(form: Form) -> Form:
    """Two blocks: the entries without a term, and those with one."""
    model = form.model
    groups = (_share(model.parts, keep) for keep in (~model.has_term, model.has_term))
    return form.regrouped([join(group) for group in groups if group])


def two_by_copies(setup: Setup, form: Form) -> Form:
    """A quadratic first group, and a last one of slacks and copies whose Hessian is diagonal."""
    return smooth_then_rest(with_copies(form, _share(form.model.parts, ~_is_slack(setup))))


def sweep_and_copies(setup: Setup, form: Form) -> tuple[Form, int]:
    """The form's blocks made quadratic, then its auxiliary slacks and the copies; and how many
    blocks come first."""
    is_slack, swept, slacks = _is_slack(setup), list[Part](), list[Part]()
    for part in form.model.parts:
        (slacks if part.auxiliary and is_slack[part.index].all() else swept).append(part)
    return with_copies(form.regrouped([*swept, *slacks]), swept), len(swept)


def _updates(form: Form, proximal: str | None = None) -> list[BlockUpdate]:
    """Updates to look at, not to run: any weight gives their Hessians the same structure."""
    blocks = cut_blocks(form.model)
    return [BlockUpdate(block, form.row_penalty[block.rows], proximal, 1.0) for block in blocks]


def closed_forms(form: Form) -> list[bool]:
    """Is each block's update one prox?"""
    return [update.is_closed_form for update in _updates(form)]


def needs_inner_iteration(form: Form, proximal: str | None = None) -> bool:
    """Does some block have neither a closed form nor a linear system for its update?"""
    return any(u.block.terms and not u.is_closed_form for u in _updates(form, proximal))


def stiffened(form: Form) -> Form:
    """A higher penalty on the rows that no entry with a term is in."""
    alone = form.model.A.squared_matvec(form.model.has_term.astype(float)) == 0
    return replace(form, row_penalty=np.where(alone, STIFF, 1.0) * form.row_penalty)
