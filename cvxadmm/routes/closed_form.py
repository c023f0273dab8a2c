"""The route of sgs-admm for a problem that is one prox: no rows, and a diagonal quadratic."""

from cvxadmm.context.plan import Plan
from cvxadmm.context.setup import Setup
from cvxadmm.forms.graph import Graph
from cvxadmm.methods.base import Algorithm
from cvxadmm.model import Point


def is_one_prox(graph: Graph) -> bool:
    if graph.m or not graph.P.is_zero or not (graph.curvature > 0).all():
        return False
    return all(term.has_one_value_per_group(graph.curvature) for term in graph.terms)


class ClosedForm(Algorithm):
    """argmin ½xᵀDx + qᵀx + g(x) is the prox of g at −D⁻¹q, with steps D⁻¹."""

    graph: Graph
    stride = 1
    rho = 1.0

    def __init__(self, setup: Setup, graph: Graph) -> None:
        super().__init__(setup)
        self.graph = graph
        blocks = [(t._description, "prox") for t in graph.terms]
        self.plan = Plan("sgs-admm", "closed form", blocks, True, "one block, minimised exactly")
        self.max_iter = 1

    def step(self) -> None:
        graph = self.graph
        free = -graph.linear / graph.curvature
        self.x = graph.prox(free, [1 / graph.curvature[term.entries] for term in graph.terms])
        self.u = graph.curvature * (free - self.x)

    def point(self) -> Point:
        return self.graph.restore(self.x, self.u)
