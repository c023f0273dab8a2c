"""Dual ascent, which is dual decomposition when there are several blocks."""

import enum

import numpy as np

from cvxadmm.forms.partition import BlockData
from cvxadmm.linsolve.hessians import Hessian
from cvxadmm.methods.simultaneous import Parallel, UpdateFactory, iteration
from cvxadmm.parallel.shard import Shard
from cvxadmm.parallel.state import State
from cvxadmm.support.arrays import Array
from cvxadmm.support.clock import Tick
from cvxadmm.updates.block import BlockUpdate

# A Hessian is definite if a solve undoes a product to this accuracy. Less would pass singular ones.
ROUND_TRIP = 1e-5


class Growth(enum.IntEnum):
    """How a block's f grows. f + ⟨g, x⟩ has a minimiser for every g unless that is LINEAR."""

    LINEAR, BOUNDED, STRONGLY_CONVEX = range(3)


def _is_definite(hessian: Hessian, tick: Tick) -> bool:
    if not hessian.size or not hessian.main.all():
        return not hessian.size
    if (singular := (solver := hessian.solver(tick)).singular) is not None:
        return not singular
    probe = np.random.default_rng(0).standard_normal(hessian.size)
    return bool(np.allclose(solver.solve(hessian.matvec(probe)), probe, rtol=0, atol=ROUND_TRIP))


def growth(block: BlockData, tick: Tick) -> Growth:
    hessian = Hessian(np.zeros(block.size), block.P, block.C)
    if _is_definite(hessian, tick):
        return Growth.STRONGLY_CONVEX
    escapes = np.ones(block.size, bool)
    for term in block.terms:
        probe = 1 + np.random.default_rng(0).random(term.index.size)
        rays = (term.function.recession(sign * probe)[0] != 0 for sign in (1, -1))
        escapes[term.entries] = np.logical_or(*rays)
    is_held = _is_definite(hessian.take(np.flatnonzero(escapes)), tick)
    return Growth.BOUNDED if is_held else Growth.LINEAR


def _growths(shard: Shard) -> list[tuple[int, Growth]]:
    return [(loaded.number, growth(loaded.data, shard.tick)) for loaded in shard.blocks]


def _curvature(update: BlockUpdate) -> Hessian:
    """f's Hessian. A block that is only bounded borrows its units, to suggest a step."""
    block = update.block
    strong = growth(block, update.tick) == Growth.STRONGLY_CONVEX
    return Hessian((not strong) * update.unit, block.P, block.C)


def _softness(shard: Shard) -> Array:
    """The diagonal of Σ A_i H_i⁻¹ A_iᵀ, roughly."""
    group = shard.groups[0]
    mains = [np.zeros(0), *(_curvature(update).main for update in group.updates)]
    return group.model.A.squared_matvec(1 / np.concatenate(mains))


class DualAscent(Parallel):
    """The gradient method on the dual function.

    The slack of an inequality has no minimiser of its own. It minimises L instead, which makes the
    multiplier's step a projected one (Tseng's alternating minimisation).
    """

    name = "dual-ascent"
    summary = "minimise the plain Lagrangian, block by block in parallel, then move the multiplier"
    guarantee = "σ-strongly convex blocks, for step·ρ < 2σ/‖A‖²"
    source = "Gondzio; Deng, Section 5.1.1"
    overlap = 0.0
    needs_blocks = False

    def prepare(self) -> None:
        sharded, options = self.sharded, self.setup.options
        growths = dict(sharded.executor.call(_growths))
        weak = [p for p in sharded.profiles if growths[p.number] != Growth.STRONGLY_CONVEX]
        self.slacks = sharded.disjoint([p for p in weak if sharded.model.parts[p.number].auxiliary])
        weak = [p for p in weak if p.number not in self.slacks]
        for block in weak:
            if growths[block.number] == Growth.LINEAR:
                raise ValueError(
                    f"dual-ascent cannot take this problem: block {block.name} is neither strongly "
                    "convex nor bounded, so for some multipliers its Lagrangian is unbounded. "
                    'method="prox-jacobi-admm" and method="sgs-admm" take any convex problem.'
                )
        self.arrange(UpdateFactory(), stiffness=0.0, later=self.slacks)
        if self.scaled:
            softness = sharded.executor.call(_softness)
            np.divide(1.0, softness, out=self.row_penalty, where=softness > 0)
        # The dual function's gradient has this Lipschitz constant, which is at most ‖A‖²/σ.
        lipschitz = sharded.coupling(_curvature, self.row_penalty)
        if options.rho is not None:
            self.row_penalty[:] = 1.0  # a given step is the user's own
            lipschitz = sharded.coupling(_curvature, self.row_penalty) if self.scaled else lipschitz
        elif lipschitz > 0:
            self.rho = 1 / lipschitz
        self.tune()
        if weak:
            proved, why = False, f"block {weak[0].name} is bounded but not strongly convex"
        elif self.slacks and self.tau != 1:
            proved, why = False, "with inequalities it needs step = 1"
        else:
            proved = self.tau * self.rho * lipschitz < 2
            bound = f"{2 / lipschitz:.3g}" if lipschitz > 0 else "∞"
            why = f"the blocks are strongly convex, for step·rho < {bound}"
        self.describe("dual decomposition", proved, why)
        self.adapts = False

    @iteration
    def step(self, now: State) -> State:
        """x_i⁺ = argmin f_i(x) + ⟨y, A_i x⟩, for all i at once;  y⁺ = y + τρr⁺."""
        new = self.update(now, now.y)
        if self.slacks:
            new = self.update(new, new.y + self.R * new.r, rank=1)
        return new.ascended(self.tau * self.R * new.r)
