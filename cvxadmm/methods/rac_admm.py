"""ADMM on blocks that are assembled afresh, at random, in every iteration."""

import numpy as np

from cvxadmm.context.plan import Plan
from cvxadmm.context.setup import Setup
from cvxadmm.forms.form import given_form
from cvxadmm.forms.partition import join, split_terms
from cvxadmm.linsolve.hessians import DenseHessian, Hessian
from cvxadmm.methods.rp_admm import expected_convergence
from cvxadmm.methods.sequential import Sequential
from cvxadmm.model import Part
from cvxadmm.scaling.equilibration import tied_entries
from cvxadmm.support.arrays import Indices
from cvxadmm.updates.minimisers import minimiser

# With blocks="auto" there are at least two blocks, of at most this size.
AUTOMATIC_SIZE = 100
# Up to this size the whole Hessian is written out, so that a block's own is a mere look-up.
LARGEST_WRITTEN = 2000


class RandomlyAssembled(Sequential):
    """Cut a random permutation of the entries into N blocks, and draw a permutation σ of those.

    x_i = argmin L(x, y) over x_i,  for i = σ(1), …, σ(N)
    y ← y + τρ(Ax − b)

    The blocks have the sizes that `blocks` gives. Auxiliary blocks stay whole.
    """

    name = "rac-admm"
    summary = "Regroup the coordinates at random, update the groups, then the multiplier."
    guarantee = "In expectation, for quadratic blocks and step = 1."
    source = "Mihic, Zhu and Ye"

    def step(self) -> None:
        """Assemble the blocks, update them in a random order, then move the multiplier."""
        parts = [*self._assemble(), *self.whole]
        self._update(parts, self.random.permutation(len(parts)))
        self.L.ascend(self.tau)

    def __init__(self, setup: Setup) -> None:
        form, options = given_form(setup), setup.options
        parts = form.model.parts
        super().__init__(setup, form.regrouped([join(parts)] if parts else []))
        self.random = np.random.default_rng(options.seed)
        self.whole = [part for part in parts if part.auxiliary]
        self.entries = join([part for part in parts if not part.auxiliary]).index
        # Entries that a term ties together stay together.
        self.bundle = np.unique(tied_entries(form.model)[self.entries], return_inverse=True)[1]
        self.bundle_sizes = np.bincount(self.bundle)
        sizes = [part.index.size for part in parts if not part.auxiliary]
        if sizes and not options.textbook and options.blocks in (None, "auto"):
            count = min(max(2, -(-self.entries.size // AUTOMATIC_SIZE)), self.entries.size)
            sizes = [run.size for run in np.array_split(self.entries, count)]
        self.cuts = np.cumsum(sizes[:-1], dtype=np.intp)
        self._write_hessian()
        blocks = [(f"group {k + 1}", f"{size} random entries") for k, size in enumerate(sizes)]
        blocks += [(part.name, "kept whole") for part in self.whole]
        verdict = expected_convergence(self, len(blocks))
        self.plan = Plan(
            self.name, "random blocks", blocks, *verdict, list(form.remarks), not options.textbook
        )

    def _write_hessian(self) -> None:
        model, L = self.form.model, self.L
        hessian = Hessian(np.zeros(model.size), model.P, L.K.scaled(np.sqrt(L.weight)))
        small = 0 < model.size <= LARGEST_WRITTEN and hessian.entries < 10 * LARGEST_WRITTEN**2
        self.hessian: Hessian | DenseHessian = hessian.dense(L.tick) if small else hessian
        self.unit = self.form.entry_penalty

    def set_rho(self, rho: float) -> None:
        super().set_rho(rho)
        self._write_hessian()

    def _assemble(self) -> list[Part]:
        order = self.random.permutation(self.bundle_sizes.size)
        sizes, place = self.bundle_sizes[order], np.empty(order.size, np.intp)
        place[order] = sizes.cumsum() - sizes
        group = np.searchsorted(self.cuts, place[self.bundle], side="right")
        ends = np.bincount(group).cumsum()
        runs = np.split(self.entries[np.argsort(group, kind="stable")], ends)
        return [Part("", run) for run in runs if run.size]

    def _update(self, parts: list[Part], order: Indices) -> None:
        L, model = self.L, self.form.model
        terms, gradient = split_terms(model.terms, parts, model.size), L.gradient()
        for k in order:
            at, change = parts[k].index, np.zeros(model.size)
            update = minimiser(self.hessian.take(at), terms[k], self.unit[at], L.accuracy, L.tick)
            new, L.u[at] = update.move(L.x[at], gradient[at])
            change[at], L.x[at] = new - L.x[at], new
            gradient += self.hessian.matvec(change)
            L.block_updates += 1
            L.inner_iterations += update.iterations
            L.tick()
