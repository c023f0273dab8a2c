"""ADMM on two groups, classic or with proximal terms."""

from functools import cached_property
from typing import Any

from cvxadmm.context.options import between, positive
from cvxadmm.context.setup import Setup
from cvxadmm.forms import groups
from cvxadmm.forms.form import Form, given_form
from cvxadmm.forms.linear_programs import LP_OPTIONS, lp_form, wants_lp_form
from cvxadmm.forms.partition import independent_runs, is_coupled, join
from cvxadmm.methods.base import GOLDEN_RATIO
from cvxadmm.methods.sequential import Alternating
from cvxadmm.support.arrays import Array, dot
from cvxadmm.updates.block import PROXIMAL, WORDS, closed_forms, is_matrix, needs_inner_iteration


def _two_groups(setup: Setup) -> Form:
    """The user's blocks if they make two groups; otherwise, or if that is faster, by copies."""
    options = setup.options
    exact = options.own["proximal"] is None
    if wants_lp_form(setup):
        form = groups.smooth_then_rest(lp_form(setup))
    else:
        form = given_form(setup)
        parts, runs = form.model.parts, independent_runs(form.model)
        if len(runs) <= 2 and not is_coupled(form.model, parts):
            own = form.regrouped([join(parts[run.start : run.stop]) for run in runs])
            chosen = options.textbook or not exact or options.blocks not in (None, "auto")
            word = options.own["proximal"] if isinstance(options.own["proximal"], str) else None
            if (chosen and len(runs) == 2) or not needs_inner_iteration(own, word):
                return own
        form = groups.two_by_copies(setup, form)
    return groups.stiffened(form) if exact and not options.textbook else form


def _assign(form: Form, proximal: Any) -> tuple[Form, list[Any]]:
    """Each group's proximal term. If only one group has a term, it goes last."""
    parts = form.model.parts
    if isinstance(proximal, list | tuple):
        if len(proximal) != len(parts):
            names = "; ".join(part.name for part in parts)
            raise ValueError(f"proximal must list one term for each group: {names}.")
        return form, list(proximal)
    if isinstance(proximal, str):
        wanted = [not closed for closed in closed_forms(form)]
    elif is_matrix(proximal):
        wanted = [part.index.size == proximal.shape[0] for part in parts]
        wanted = [False, True] if wanted == [True, True] else wanted
    else:
        return form, [proximal] * len(parts)
    if wanted == [True, False]:
        return form.regrouped(parts[::-1]), [None, proximal]
    return form, [
        proximal if wants or k == len(parts) - 1 else None for k, wants in enumerate(wanted)
    ]


class ClassicADMM(Alternating):
    """x_1 = argmin L(x_1, x_2, y) + ½‖x_1 − x_1ᵏ‖²_{P_1}
    x_2 = argmin L(x_1, x_2, y) + ½‖x_2 − x_2ᵏ‖²_{P_2}
    y ← y + τρ(A_1 x_1 + A_2 x_2 − b)

    Over-relaxation puts αA_1 x_1 − (1 − α)(A_2 x_2ᵏ − b) for A_1 x_1 in the last two lines. That is
    the same as a multiplier step of α − 1 between the groups.
    """

    name = "admm"
    summary = "Update two groups in turn, each with an optional proximal term, then the multiplier."
    guarantee = (
        "Any convex problem: the first group's P ⪰ 0, and the last's P = 0 with step < 1.618, "
        "or (2 − step)P ≻ (step − 1)ρAᵀA."
    )
    source = "Gondzio; Deng, Algorithms 1 and 2"
    options = {
        "proximal": PROXIMAL,
        "proximal_weight": positive(),
        "relaxation": between(0, 2, 1.0),
        **LP_OPTIONS,
    }
    #: In a relaxed step, the residual between the groups.
    halfway: Array | None = None

    def step(self) -> None:
        """Update the first group, then the last, then move the multiplier."""
        self.L.update(self.first)
        if self.alpha != 1:
            self.L.ascend(self.alpha - 1)
            self.halfway = self.L.residual
        self.L.update(self.last)
        self.L.ascend(self.tau)
        self.L.update(self.ahead)  # if accelerated, the next step's first group

    def __init__(self, setup: Setup) -> None:
        own, tau = setup.options.own, setup.options.step or 1.0
        if own["proximal"] is None and own["proximal_weight"] is not None:
            raise ValueError("proximal_weight needs a proximal term, such as proximal='linear'.")
        form, terms = _assign(_two_groups(setup), own["proximal"])
        last, margin = len(terms) - 1, (tau - 1) / (2 - tau) if tau < 2 else 0.0
        proximal = {
            k: {"proximal": term, "weight": own["proximal_weight"], "margin": margin * (k == last)}
            for k, term in enumerate(terms)
            if term is not None
        }
        super().__init__(setup, form, proximal)
        self.alpha, self.is_proximal = float(own["relaxation"]), bool(proximal)
        proved, why = self._verdict(last, margin)
        self.describe("two groups" if last > 0 else "one group", proved, why)
        self.alternate(range(last), range(max(last, 0), last + 1), proved and self.alpha == 1)

    def dual_residual(self) -> float | None:
        """Boyd's ‖ρA_1ᵀA_2 Δx_2‖. Without relaxation it is what the driver measures anyway."""
        as_given = self.form.model.A is self.setup.model.A and self.L.count == 2
        if (
            self.halfway is None
            or self.is_proximal
            or not (as_given and self.setup.options.textbook)
        ):
            return None
        pull = self.form.model.A.rmatvec(self.L.penalty * (self.L.residual - self.halfway))
        return dot(pull, pull * self.in_first) ** 0.5

    @cached_property
    def reach(self) -> Array:
        """A linearised group moves as if all its columns had the norm of its matrix."""
        reach = super().reach.copy()
        for update in self.L.updates.values():
            if update.kind in WORDS:
                reach[update.block.index] = update.penalty_norm() * update.shape / self.rho
        return reach

    def _verdict(self, last: int, margin: float) -> tuple[bool, str]:
        if self.alpha != 1:
            why = "relaxation below 2 is proved for step = 1 and no proximal term"
            return self.tau == 1 and not self.is_proximal, why
        updates = {k: u for k, u in self.L.updates.items() if u.matrix or u.weight}
        if last > 0 and 0 in updates and not updates[0].exceeds(0.0, strictly=False):
            return False, "the first group's proximal term is not positive semidefinite"
        if last in updates:
            holds = self.tau < 2 and updates[last].exceeds(margin, strictly=self.tau > 1)
            verb = "meets" if holds else "fails"
            return holds, f"the last group's proximal term {verb} (2 − step)P ≻ (step − 1)ρAᵀA"
        if last <= 0:
            return self.tau < 2, "one group is the method of multipliers, for step < 2"
        return self.tau < GOLDEN_RATIO, "two groups converge for step < 1.618"
