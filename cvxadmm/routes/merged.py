"""The merged route of sgs-admm: two-block ADMM between all the quadratics and all the terms.

    z = prox of the terms at w                    u = ρ(w − z)
    v = argmin quadratic(v) + ⟨u, v⟩ + ½‖v − z‖²_ρ  over the graph s = Kx + c
    w ← w + (v − z)

This is Douglas-Rachford splitting, so it converges for every convex problem that has a solution.
"""

from typing import cast

import numpy as np

from cvxadmm.context.memory import Factors
from cvxadmm.context.plan import Plan
from cvxadmm.context.setup import Setup
from cvxadmm.forms.graph import Graph
from cvxadmm.linsolve.kronecker import KroneckerSystem
from cvxadmm.linsolve.sparse import SparseSystem
from cvxadmm.linsolve.system import CALL, Candidate, System
from cvxadmm.methods.base import GOLDEN_RATIO, Algorithm, Progress
from cvxadmm.model import Point
from cvxadmm.routes.merged_loop import halpern_steps
from cvxadmm.routes.merged_resumed import anderson_steps, groups_of
from cvxadmm.scaling.penalties import Penalties
from cvxadmm.support.arrays import Array

# Over-relaxation helps Anderson; near 2 the step would stop contracting.
RELAXATION = 1.4
# A re-solve whose steps take fewer operations runs them in a compiled loop, so many at a time.
SMALL_STEP, MOST_AHEAD = 1e5, 600
# Its residual only suggests the error, so each run aims this much closer, and there are few runs.
CLOSER, MOST_RUNS = 0.1, 3
# Its penalties are looked at after so many steps, which cost about as much as a change does, or
# after this share of the steps so far.
FIRST_LOOK, LOOK_SHARE = 30, 0.3
# A run is expected to need this many factorisations and solves.
FACTORISATIONS, SOLVES = 3, 100
PROVED = "two-block ADMM, with finitely many penalty changes"


class DouglasRachford(Algorithm):
    """A step on w = z + u/ρ, which is firmly nonexpansive in the norm of the penalty ρ."""

    w: Array
    penalty: Array

    @property
    def state(self) -> Array:
        return self.w

    @state.setter
    def state(self, vector: Array) -> None:
        self.w = vector

    def metric(self, change: Array) -> Array:
        return self.penalty * change


class Merged(DouglasRachford):
    graph: Graph
    stride = 10
    max_iter = 100_000
    route = "merged"
    #: How much larger the penalty is on equalities, which a factorisation can all but keep exactly.
    stiffness = 1e4

    def __init__(
        self, setup: Setup, graph: Graph, candidate: Candidate, start: Point | None
    ) -> None:
        super().__init__(setup)
        self.graph, self.candidate = graph, candidate
        self._proxed: tuple[Array, Array] | None = None
        self.tau = setup.options.step or 1.0
        self.penalties = Penalties(
            graph.unit_penalty,
            graph.terms,
            graph.is_equality,
            graph.n,
            setup.options.rho,
            self.stiffness,
        )
        prox_cost = sum(term.function.cost(term.index.size) for term in graph.terms)
        self.work = candidate.solve_cost + prox_cost + 5 * (graph.n + graph.m)
        if self.tau == 1 and setup.options.may_accelerate:
            self.acceleration = "halpern" if graph.is_polyhedral else "anderson"
        self.relaxation = RELAXATION if self.acceleration == "anderson" else 1.0
        recalled = self._recall()
        self.system = recalled or self._factor(candidate.build())
        compilable = (
            self.acceleration and isinstance(recalled, SparseSystem) and self.work < SMALL_STEP
        )
        self.groups, self.runs = groups_of(graph) if compilable and start else None, 0
        if isinstance(self.system, KroneckerSystem):
            self.penalties.keep_even()  # uneven weights would not be outer products
        self._use_penalties()
        v, u = graph.enter(start) if start else np.zeros((2, graph.n + graph.m))
        self._place(v, u)
        self.lag: Array | float = 0.0
        self.count = 0
        self.penalties.mark(*self._split())
        self.plan = self._describe()

    def _describe(self) -> Plan:
        blocks = [("quadratics and rows", self.candidate.name)]
        blocks += [(t._description, "prox, on a copy") for t in self.graph.model.terms]
        proved = self.tau < GOLDEN_RATIO
        why = PROVED if proved else "step ≥ 1.618"
        return Plan(
            "sgs-admm", self.route, blocks, proved, why, ["adaptive penalties"], equilibrated=True
        )

    def _factor(self, system: System) -> System:
        """Factorise, with milder penalties on equalities and free entries if rounding insists."""
        n = self.graph.n
        while True:
            weights = self.graph.curvature + self.penalties.vector
            try:
                system.factor(weights[:n], weights[n:])
            except np.linalg.LinAlgError:
                if not self.penalties.soften():
                    raise ValueError("The quadratic part of the problem is not convex.") from None
            else:
                self.weights = weights
                return system

    def _recall(self) -> System | None:
        """The last solve's factorisation and penalties, if its matrices are the same or alike."""
        last = self.setup.memory.factors.pop(type(self), None)
        graph = self.graph
        if last is None or self.setup.options.rho is not None:
            return None
        if not ((graph.K is last.K or graph.K.equals(last.K)) and graph.P.equals(last.P)):
            if not last.system.revalue(graph.P, graph.K):
                return None
            if np.array_equal(graph.unit_penalty, last.penalties.unit):
                self.penalties.inherit(last.penalties)
            return self._factor(last.system)
        if not self.penalties.inherit(last.penalties):
            return None
        self.weights = graph.curvature + self.penalties.vector
        return (
            last.system if np.array_equal(self.weights, last.weights) else self._factor(last.system)
        )

    def close(self) -> None:
        if self.sound:
            kept = Factors(self.graph.P, self.graph.K, self.penalties, self.system, self.weights)
            self.setup.memory.factors[type(self)] = kept

    def _use_penalties(self) -> None:
        self.penalty, self.rho, self.sound = self.penalties.vector, self.penalties.overall, True
        self.steps = [1 / self.penalty[term.entries] for term in self.graph.terms]
        self.factors: tuple | None = None

    def _place(self, z: Array, u: Array) -> None:
        self.w = z + np.divide(u, self.penalty, out=np.zeros(u.size), where=self.penalty > 0)

    def _prox(self) -> Array:
        if self._proxed is None or self._proxed[0] is not self.w:
            self._proxed = self.w, self.graph.prox(self.w, self.steps)
        return self._proxed[1]

    def _split(self) -> tuple[Array, Array]:
        z = self._prox()
        return z, self.penalty * (self.w - z)

    def _minimise_quadratic(self, target: Array) -> Array:
        graph, n = self.graph, self.graph.n
        pull = self.penalty * target - graph.linear
        x, _, image = self.system.solve(pull[:n], pull[n:] / self.weights[n:] - graph.c)
        return np.concatenate([x, image + graph.c])

    def step(self) -> None:
        z = self._prox()
        if self.tau == 1:
            v = self._minimise_quadratic(2 * z - self.w)
            self.w = self.w + self.relaxation * (v - z)
        else:
            # `lag` is how far a multiplier step of τ has taken u/ρ beyond a step of 1.
            scaled = self.w - z + self.lag
            v = self._minimise_quadratic(z - scaled)
            self.w = v + scaled
            self.lag = (self.tau - 1) * (v - self._prox())
        self.v = v
        self.count += 1

    def halpern_steps(self, anchor: Array, done: int, count: int) -> bool:
        graph = self.graph
        if not (graph.is_piecewise and isinstance(self.system, SparseSystem)):
            return False
        self.factors = self.factors or self.system.ldl.arrays()
        data = graph.table, self.penalty, self.weights, graph.linear, graph.c
        self.w = halpern_steps(self.w, anchor, done, count, *data, *self.factors)
        self.count += count
        return True

    def run_ahead(self, most: int, accuracy: float) -> int:
        if self.groups is None or self.runs >= MOST_RUNS or most < FIRST_LOOK:
            if self.runs and self.plan.acceleration != self.acceleration:
                self.plan.acceleration = self.acceleration
                self.plan.remarks.append(f"Anderson extrapolation for the first {self.count} steps")
            return 0
        graph, first, ldl = self.graph, self.count, cast(SparseSystem, self.system).ldl
        ldl.compile()
        if self.acceleration == "halpern" and not self.runs:
            # Weights fitted to the last vertex would hold the iterate there.
            z, u = self._split()
            self.penalties.even_out()
            self._refactor(z, u)
        self.runs, self.plan.acceleration = self.runs + 1, "anderson"
        end, settled = first + min(most, MOST_AHEAD) - 1, False
        reach, split = (
            accuracy * CLOSER**self.runs * self._units(),
            graph.has_term | graph.is_equality,
        )
        while not settled and self.count < end:
            if self.count > first:
                self.setup.clock.tick()
                self._retune()
            # v − z is a primal residual where there is a term, and ρ(v − z) a dual one.
            stiffness = np.maximum(self.penalty / graph.unit_penalty, split)
            inverses = 1 / self.penalty, 1 / self.weights
            data = graph.table, self.penalty, *inverses, graph.linear, graph.c
            rest = (
                np.where(stiffness > 0, reach / stiffness, np.inf),
                self.groups,
                data,
                ldl.arrays(),
            )
            count = min(max(FIRST_LOOK, int(LOOK_SHARE * self.count)), end - self.count)
            self.w, count, settled = anderson_steps(self.w, count, RELAXATION, *rest)
            self.count += count
        self.step()
        return self.count - first

    def _units(self) -> Array:
        graph, scaling = self.graph, self.setup.scaling
        units = graph.spread(scaling.entry)
        rows = slice(graph.n, graph.n + graph.rows.size)
        units[rows] += scaling.row[graph.rows] * graph.is_equality[rows]
        return units

    def point(self) -> Point:
        z, u = self._split()
        return self.graph.restore(np.where(self.graph.has_term, z, self.v), u)

    def _retune(self) -> bool:
        z, u = self._split()
        price = self.candidate.factor_cost / ((self.work or 0) + 10 * CALL)
        if not self.penalties.update(z, u, self.count, price):
            return False
        self._refactor(z, u)
        return True

    def _refactor(self, z: Array, u: Array) -> None:
        """Go on from the same point with the new penalties."""
        self.sound = False
        self._factor(self.system)
        self._use_penalties()
        self._place(z, u)
        self.lag = 0.0

    def restart(self) -> None:
        self._retune()

    def adapt(self, iteration: int, progress: Progress) -> Algorithm | None:
        if self.acceleration == "halpern" or not self.penalties.is_due(iteration):
            return None
        return self if self._retune() else None


def merged_on(setup: Setup, start: Point) -> Merged:
    graph = Graph(setup)
    return Merged(setup, graph, graph.system_candidate, start)
