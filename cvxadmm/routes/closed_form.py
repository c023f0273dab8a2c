"""The route of sgs-admm for a problem that is one prox: no rows, and a diagonal quadratic."""

import numpy as np

from cvxadmm.context.plan import Plan
from cvxadmm.context.setup import Setup
from cvxadmm.forms.graph import Graph
from cvxadmm.linsolve.costs import SMALL
from cvxadmm.methods.base import Algorithm
from cvxadmm.model import Point
from cvxadmm.support.arrays import Array

# An entry with no curvature gets this share of its unit penalty, which is lost in rounding.
VANISHING = 1e-30


def _minimise(graph: Graph, curvature: Array) -> tuple[Array, Array]:
    """argmin ½xᵀDx + qᵀx + g(x) is the prox of g at −D⁻¹q, with steps D⁻¹."""
    free = -graph.linear / curvature
    x = graph.prox(free, [1 / curvature[term.entries] for term in graph.terms])
    return x, curvature * (free - x)


def one_prox_curvature(graph: Graph) -> Array | None:
    """The D with which one prox solves the problem, if there is one."""
    if graph.m or not graph.P.is_zero:
        return None
    if not (flat := graph.curvature <= 0).any():
        is_even = all(term.has_one_value_per_group(graph.curvature) for term in graph.terms)
        return graph.curvature if is_even else None
    if graph.n <= SMALL or not graph.is_piecewise or (graph.curvature < 0).any():
        return None
    # Bounds and kinks must stop each flat entry, so that it stays put as its curvature changes.
    least, more = (graph.curvature + flat * k * VANISHING * graph.unit_penalty for k in (1, 3))
    stays = np.array_equal(_minimise(graph, least)[0], _minimise(graph, more)[0])
    return least if stays else None


class ClosedForm(Algorithm):
    graph: Graph
    stride = 1
    rho = 1.0

    def __init__(self, setup: Setup, graph: Graph, curvature: Array) -> None:
        super().__init__(setup)
        self.graph, self.curvature = graph, curvature
        blocks = [(t._description, "prox") for t in graph.terms]
        self.plan = Plan("sgs-admm", "closed form", blocks, True, "one block, minimised exactly")
        self.max_iter = 1

    def step(self) -> None:
        self.x, self.u = _minimise(self.graph, self.curvature)

    def point(self) -> Point:
        return self.graph.restore(self.x, self.u)
