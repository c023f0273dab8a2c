"""Jacobi ADMM: every block is updated from the same iterate."""

import itertools
from functools import partial

import numpy as np

from cvxadmm.methods.simultaneous import Parallel, UpdateFactory, iteration
from cvxadmm.model import Model
from cvxadmm.parallel.state import State
from cvxadmm.support.clock import interruptibly

# Near-orthogonality is checked for up to this many entries. The dense check costs their cube.
LARGEST_CHECK = 3000


def is_nearly_orthogonal(model: Model) -> bool:
    """Is λ_min(A_iᵀA_i) > 3(N−1)δ for every i, where δ is the largest ‖A_iᵀA_j‖?"""
    A = model.A.toarray()
    blocks = [A[:, part.index] for part in model.parts if part.index.size]
    least = min(np.linalg.eigvalsh(block.T @ block)[0] for block in blocks)
    allowed = (least - 1e-12 * np.square(A).sum(axis=0).max()) / (3 * (len(blocks) - 1))
    pairs = itertools.combinations(blocks, 2)
    return all(np.linalg.norm(first.T @ second, 2) < allowed for first, second in pairs)


class JacobiADMM(Parallel):
    """Minimise the augmented Lagrangian over each block, with the others at their old values."""

    name = "jacobi-admm"
    summary = "update all blocks in parallel, then the multiplier"
    guarantee = "step = 1 and nearly orthogonal blocks of full column rank; else it may diverge"
    source = "Deng, Algorithm 5 and Theorem 5.1"
    overlap = None

    def prepare(self) -> None:
        model = self.sharded.model
        if self.sharded.row_counts().max(initial=0) <= 1:
            self.overlap = 0.0
            proved = self.tau < 2
            why = "blocks that share no row make it the method of multipliers, for step < 2"
        else:
            # The theorem is about the user's own A, so all rows get the same penalty.
            self.row_penalty[:] = np.exp(np.log(self.row_penalty).mean())
            check, tick = partial(is_nearly_orthogonal, model), self.setup.clock.tick
            work = model.size**2 * model.b.size
            if self.setup.deferred or model.size * max(model.A.shape) > LARGEST_CHECK**2:
                proved, why = False, "near-orthogonality is not checked for deferred or large data"
            elif model.size > model.b.size or not interruptibly(check, tick, work):
                proved, why = False, "the blocks are not nearly orthogonal, so it may diverge"
            else:
                proved, why = self.tau == 1, "the blocks are nearly orthogonal, for step = 1"
        self.arrange(UpdateFactory())
        self.describe("parallel update", proved, why)
        self.adapts = self.scaled  # the theorem holds for every ρ

    @iteration
    def step(self, now: State) -> State:
        """x_i⁺ = argmin f_i(x) + ⟨y, A_i x⟩ + (ρ/2)‖A_i(x − x_i) + r‖²;  y⁺ = y + τρr⁺."""
        new = self.update(now, now.y + self.R * now.r)
        return new.ascended(self.tau * self.R * new.r)
