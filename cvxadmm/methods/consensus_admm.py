"""Consensus ADMM: local copies in parallel, then the variable that they must agree with."""

import numpy as np

from cvxadmm.forms.agents import with_agents
from cvxadmm.forms.form import Form, uncoupled
from cvxadmm.methods.simultaneous import PROXIMAL_OPTIONS, Parallel, UpdateFactory, iteration
from cvxadmm.parallel.shard import Profile
from cvxadmm.parallel.state import State


class ConsensusADMM(Parallel):
    """For Σ f_i(x_i) + g(z) with x_i − z = 0.

    z's update is the prox of g at the mean of the x_i + y_i/ρ. In any other problem, z is the
    block that touches the most rows, with any others that share no row with it or each other. If
    N_j of the local blocks meet in a row, each gets a copy of its share, as in `split-admm`; the
    copies are averaged along with z, which leaves the penalty ρ/N_j for z and for y.
    """

    name = "consensus-admm"
    summary = "update the local copies in parallel, then their regularised average"
    guarantee = "any convex problem, for step < 1.618"
    source = "Gondzio; Deng, Section 2.3.3"
    options = PROXIMAL_OPTIONS

    def shape(self, form: Form) -> Form:
        return uncoupled(with_agents(form), self.setup.clock.tick)

    def prepare(self) -> None:
        sharded, rows = self.sharded, np.arange(self.sharded.model.b.size)

        def centrality(block: Profile) -> tuple[int, bool, int]:
            own = not sharded.model.parts[block.number].auxiliary
            return rows[block.rows].size, own, block.number

        shared = sharded.disjoint(sorted(sharded.profiles, key=centrality, reverse=True))
        self.shared = shared if len(shared) < self.count else frozenset()
        shares = np.maximum(sharded.row_counts(without=self.shared), 1.0)
        self.row_penalty /= shares
        factory = UpdateFactory(self.proximal, self.weight, 0.0, self.largest_exact)
        self.arrange(factory, shares, later=self.shared)
        self.describe("local updates, then their average", *self.two_block_verdict())
        for number in self.shared:
            name, update = self.plan.blocks[number]
            self.plan.blocks[number] = name, f"global: {update}"

    @iteration
    def step(self, now: State) -> State:
        """x_i⁺ = argmin f_i(x) + ⟨y_i, x⟩ + (ρ/2)‖x − z‖², for all i at once;
        z⁺ = argmin g(z) − Σ⟨y_i, z⟩ + (ρ/2)Σ‖x_i⁺ − z‖²;  y_i⁺ = y_i + τρ(x_i⁺ − z⁺).
        """
        new = self.update(now, now.y + self.R * now.r)
        if self.shared:
            new = self.update(new, new.y + self.R * new.r, rank=1)
        return new.ascended(self.tau * self.R * new.r)
