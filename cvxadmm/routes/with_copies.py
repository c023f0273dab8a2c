"""The sweep-with-copies route of sgs-admm: the merged route with one sweep for its linear solve.

With the Hessian D + U + Uᵀ, the sweep minimises exactly, with the extra term ½‖x − xᵏ‖²_T for
T = UᵀD⁻¹U. So this is two-block proximal ADMM, and its state is (w, x).
"""

import numpy as np

from cvxadmm.context.setup import Setup
from cvxadmm.forms.graph import Graph
from cvxadmm.linsolve.system import Candidate, System
from cvxadmm.methods.base import Algorithm, Effort, Progress
from cvxadmm.model import Point
from cvxadmm.prox.piecewise import FREE
from cvxadmm.routes.in_place import Handover
from cvxadmm.routes.merged import Merged
from cvxadmm.support.arrays import Array
from cvxadmm.updates.scalar_sweep import ScalarSweep, compact


class SweepSystem(System):
    """Each solve is one symmetric sweep from `x`."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph.P.flattened(), graph.K.flattened(), graph.tick)
        self.sweep = ScalarSweep(self.P, self.K, np.zeros(graph.n))
        self.x, self.table = np.zeros(graph.n), compact(np.array([FREE]))

    def factor(self, dx: Array, ds: Array) -> None:
        self.ds = ds
        self.sweep.weigh(dx, ds)

    def solve(self, g: Array, t: Array) -> tuple[Array, Array, Array]:
        self.x = x = self.x.copy()
        order, unused = self.sweep.everything, np.empty(x.size)
        image = self.sweep.run(order, self.table, -g, t, x, unused, self.K.matvec(x))
        return x, self.ds * (image - t), image


class SweepWithCopies(Merged):
    route = "sweep with copies"
    stiffness = 1.0
    system: SweepSystem

    def __init__(self, setup: Setup, graph: Graph, start: Point | None, handover: Handover) -> None:
        system = SweepSystem(graph)
        name = f"a symmetric sweep of {graph.n} scalar blocks"
        cost = system.sweep.cost
        sweeps = Candidate(name, cost, cost, 0, lambda: system, is_iterative=True, is_exact=False)
        super().__init__(setup, graph, sweeps, start)
        self.handover = handover
        self.plan.block_count += graph.n - 1
        self.system.x = self._prox()[: graph.n].copy()

    def step(self) -> None:
        """z = prox(w);  v = one sweep from x, towards 2z − w;  (w, x) += α(v − z, v − x)."""
        previous = self.system.x
        super().step()
        self.system.x = previous + self.relaxation * (self.system.x - previous)

    def effort(self, steps: int) -> Effort:
        return Effort(0, steps * (self.plan.block_count + self.graph.n - 1))

    def adapt(self, iteration: int, progress: Progress) -> Algorithm | None:
        return self.handover(self, iteration, progress) or super().adapt(iteration, progress)

    @property
    def state(self) -> Array:
        return np.concatenate([self.w, self.system.x])

    @state.setter
    def state(self, vector: Array) -> None:
        self.w, self.system.x = vector[: self.w.size], vector[self.w.size :]

    def metric(self, change: Array) -> Array:
        size = self.w.size
        return np.concatenate(
            [self.penalty * change[:size], self.system.sweep.proximal(change[size:])]
        )
