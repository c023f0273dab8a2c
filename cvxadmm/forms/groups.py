"""Reach the two groups of blocks that classic ADMM needs."""

from dataclasses import replace

import numpy as np

from cvxadmm.context.setup import Setup
from cvxadmm.forms.form import Form, with_copies
from cvxadmm.forms.partition import join
from cvxadmm.model import Part
from cvxadmm.support.arrays import Mask

# A row that the first group alone can meet is penalised this much more. It is then all but met
# at every iteration, for three digits of conditioning.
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


def stiffened(form: Form) -> Form:
    """A higher penalty on the rows that no entry with a term is in."""
    alone = form.model.A.squared_matvec(form.model.has_term.astype(float)) == 0
    return replace(form, row_penalty=np.where(alone, STIFF, 1.0) * form.row_penalty)
