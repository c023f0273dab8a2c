"""Jacobi ADMM with proximal terms, which grow until every step contracts."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cvxadmm.context.options import is_number, switch
from cvxadmm.linsolve.hessians import Hessian
from cvxadmm.methods.simultaneous import (
    PROXIMAL_OPTIONS,
    Parallel,
    UpdateFactory,
    is_hard,
    iteration,
)
from cvxadmm.operators import Stacked
from cvxadmm.parallel.shard import LoadedBlock
from cvxadmm.parallel.state import State
from cvxadmm.support.arrays import Array, dot
from cvxadmm.updates.block import SAFETY, BlockUpdate, is_matrix

#: η: a step is kept if it contracts by this share of its squared length.
ETA = 1e-4
# A step this short beside the iterate, or the longest so far, is rounding.
ROUNDING = 1e-13
# Default terms start this many times below the theorem's: longer steps, for a few that are undone.
HEAD_START = 32
# The weight of a term that need only be positive.
LEAST_WEIGHT = 1e-8
# An estimated eigenvalue must be this share inside its bound to prove anything.
EIGENVALUE_ERROR = 1e-3


@dataclass(frozen=True)
class AdaptiveTerms(UpdateFactory):
    """Proximal terms of `level` times a small first weight. With no level, they are fixed."""

    level: float | None = None
    #: N, the number of blocks, and the multiplier's ρ.
    count: int = 1
    rho: float = 1.0
    #: For each row, N_j/(2−τ) − 1 for the N_j blocks that touch it. Only scaled runs have it.
    crowding: Array | None = None

    @cached_property
    def stiffness(self) -> Array:
        """For each row, the factor on the penalty that stands for the proximal term.

        P ≻ share·Aᵀ(crowding·R)A meets the theorem once the share exceeds 1. The rest keeps on
        growing, so that the test with η passes in the end.
        """
        assert self.crowding is not None
        share = SAFETY * min((self.level or np.inf) / HEAD_START, 1.0)
        return 1 + share * self.crowding + 5 * ETA * (self.level or 1)

    def __call__(self, loaded: LoadedBlock, penalty: Array, unit: Array) -> BlockUpdate:
        block, kind = loaded.data, self.given(loaded.number)
        if kind is None:
            if self.crowding is None:
                kind = "linear" if is_hard(loaded, penalty) else 0.0
            elif self.is_too_hard(loaded, penalty):
                kind = "diagonal"
            else:
                stiffness = self.stiffness[block.row_slice]
                return BlockUpdate(block, stiffness * penalty, LEAST_WEIGHT, unit=unit)
        update = BlockUpdate(block, penalty, kind, self.weight, margin=self.margin, unit=unit)
        if loaded.weight is None or kind == "gradient":
            given = self.weight or self.given(loaded.number) is kind and not isinstance(kind, str)
            loaded.weight = update.weight if given else self._first_weight(update)
        update.retune(weight=loaded.weight * (self.level or 1))
        return update

    def _first_weight(self, update: BlockUpdate) -> float:
        """Deng's 0.1Nρ, less where A's columns are short; or just what the theorem asks."""
        if self.level is None:
            return SAFETY * update.least_weight(self.margin) or LEAST_WEIGHT
        squares = update.block.A.squared_rmatvec(update.penalty) / update.shape
        typical = float(squares.mean()) if squares.any() else LEAST_WEIGHT
        if self.crowding is None and update.kind != "diagonal":
            typical = 0.1 * max(self.count - (update.kind == "number"), 1) * min(typical, self.rho)
        return typical + (SAFETY * update.least_weight(-1.0) if update.kind == "gradient" else 0)


def _is_definite(update: BlockUpdate) -> bool:
    if update.matrix is not None:
        return update.exceeds(0.0)
    return update.kind != "gradient" and update.weight > 0


def _metric(update: BlockUpdate) -> Hessian:
    """P + AᵀRA."""
    n, A = update.block.size, update.block.A.scaled(np.sqrt(update.penalty))
    rows = A if update.kind in ("number", "matrix") else Stacked((0, n))
    return Hessian(update.weight * update.shape, update.matrix or Stacked((n, n)), rows)


class ProxJacobiADMM(Parallel):
    """Jacobi ADMM with terms P_i. A step that is undone counts as an iteration, as for Deng."""

    name = "prox-jacobi-admm"
    summary = "update all blocks in parallel with proximal terms, then the multiplier"
    guarantee = "step < 2, with adaptive proximal terms or P_i ≻ ρ(N/(2 − step) − 1)A_iᵀA_i"
    source = "Deng, Algorithm 6 and Section 5.3.3"
    options = {**PROXIMAL_OPTIONS, "adaptive": switch(None)}
    overlap = 0.0

    def prepare(self) -> None:
        kinds = self.proximal if isinstance(self.proximal, list | tuple) else [self.proximal]
        fixed = any(is_matrix(k) or (is_number(k) and not (self.weight or k)) for k in kinds)
        asked = self.setup.options.own["adaptive"]
        if asked and fixed:
            raise ValueError(
                "adaptive=True doubles a weight, but a matrix or 0 as proximal has none."
            )
        self.adaptive = not fixed and asked in (None, True) and self.tau < 2
        self.longest = 0.0
        room = 2 - self.tau if self.tau < 2 else 1.0
        margin, level = max(self.count / room - 1, 0.0), 1.0 if self.adaptive else None
        crowding = np.maximum(self.sharded.row_counts() / room - 1, 0.0) if self.scaled else None
        self.terms = AdaptiveTerms(
            self.proximal, self.weight, margin, self.largest_exact, level, self.count, self.rho,
            crowding,
        )  # fmt: skip
        self.arrange(self.terms)
        self.describe("parallel update with proximal terms", *self._verdict(margin))

    def _verdict(self, margin: float) -> tuple[bool, str]:
        sharded = self.sharded
        if self.tau >= 2:
            return False, "it needs step < 2"
        if self.adaptive:
            return True, "the proximal terms grow until every step contracts, for step < 2"
        by_design = self.proximal is None and self.scaled
        if by_design or all(sharded.map_updates(partial(BlockUpdate.exceeds, margin=margin))):
            return True, "P_i ≻ ρ(N/(2 − step) − 1)A_iᵀA_i"
        # This is the condition that Deng's Theorems 5.3 and 5.4 each give a bound for.
        if all(sharded.map_updates(_is_definite)):
            if sharded.coupling(_metric, self.R) < (2 - self.tau) * (1 - EIGENVALUE_ERROR):
                return True, "diag(P_i + ρA_iᵀA_i) ≻ ρAᵀA/(2 − step), so every step contracts"
        return False, "the proximal terms are fixed, and too small for the theorem"

    @iteration
    def step(self, now: State) -> State | None:
        """x_i⁺ = argmin f_i(x) + ⟨y, A_i x⟩ + (ρ/2)‖A_i(x − x_i) + r‖² + ½‖x − x_i‖²_{P_i};
        y⁺ = y + τρr⁺. A step that fails the test of contraction is undone, and the P_i double.
        """
        new = self.update(now, now.y + self.R * now.r)
        new = new.ascended(self.tau * self.R * new.r)
        if not self.adaptive or self.is_stale or self._contracts(now, new):
            return new
        self._double()
        return None

    def _contracts(self, now: State, new: State) -> bool:
        """Is ‖Δx‖²_G + (2−τ)/τ²·‖Δy‖²/ρ − (2/τ)⟨Δy, AΔx⟩ at least η times the step's square?"""
        tau, R, dy = self.tau, self.R, new.y - now.y
        dual = dot(dy, dy / R)
        gain = new.energy + (2 - tau) / tau**2 * dual - 2 / tau * dot(dy, new.r - now.r)
        length = new.energy + dual / tau
        if gain < ETA * (2 - tau) * length:
            return length < ROUNDING**2 * max(self.longest, dot(now.y, now.y / R))
        self.longest = max(self.longest, length)
        return True

    def _double(self) -> None:
        self.factory = self.terms = replace(self.terms, level=2 * (self.terms.level or 1))
        self.tune()
        self.plan.proximal_growth = self.terms.level
