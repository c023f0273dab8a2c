"""The proximal gradient route of sgs-admm, for a smooth loss plus terms that have a prox.

    x⁺ = prox of the terms at x − tD∇smooth(x), with steps tD

D comes from equilibration, and t from the last step's curvature (Barzilai and Borwein), shortened
until the objective is below the worst of its last few values. That converges (Wright, Nowak and
Figueiredo, "Sparse reconstruction by separable approximation"). Nothing is factorised, so it wins
where the data is well conditioned. Elsewhere its rate soon shows that, and it hands over.
"""

import math
from collections import deque

import numpy as np

from cvxadmm.context.plan import Plan
from cvxadmm.context.setup import Setup
from cvxadmm.linsolve.normal import normal_cost
from cvxadmm.linsolve.system import CALL, product_cost
from cvxadmm.model import Model, Point
from cvxadmm.operators import Dense, Kronecker
from cvxadmm.prox.euclidean import Norm2
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.prox.wrappers import unshifted
from cvxadmm.routes.composite import Composite, Evaluated
from cvxadmm.routes.paced import Paced, Successor
from cvxadmm.support.arrays import Array, dot, largest

# A step must gain this share of what its model promises, against the worst of this many values.
SUFFICIENT, REMEMBERED = 1e-4, 8
# Values that differ by less than this share may differ by rounding alone.
ROUNDING = 1e-14
# The bounds on t, and how fast it may grow. A shorter step would lose the subgradient's digits.
SHORTEST, LONGEST, GROWTH = 1e-7, 1e6, 30.0
# Where the two estimates of t differ by more than this factor, the shorter is taken.
DISAGREEMENT = 0.6
# ADMM is expected to need this many iterations, and the rate is first judged after this many steps.
ADMM_ITERATIONS, FIRST_VERDICT = 50, 12
# Ordering a sparse matrix, or preparing to sweep it, is worth this many more steps.
SPARSE_SETUP = 60
# ADMM folds tall residuals into their Gram matrix, and then saves this many passes over them.
FOLDED = 14
# The route is tried only if what it avoids is worth this many steps.
LEAST_SAVING = 6
# A sparse matrix with fewer entries than this in a row or column mostly links copies.
LEAST_FILL = 3


def step_cost(composite: Composite) -> float:
    model = composite.model
    products = 2 * product_cost(model.A) + 2 * product_cost(model.C) + product_cost(model.P)
    proxes = sum(term.function.cost(term.index.size) for term in composite.nonsmooth)
    return products + proxes + 15 * model.size + 30 * CALL


def factoring_cost(model: Model) -> float:
    shapes = []
    for operator in (piece.operator for piece in (*model.A.pieces, *model.C.pieces)):
        if isinstance(operator, Dense):
            shapes.append(operator.shape)
        elif isinstance(operator, Kronecker):  # eigenvectors cost about ten factorisations
            shapes += 10 * [f.shape for f in (operator.left, operator.right) if f is not None]
    shapes += [piece.operator.shape for piece in model.P.pieces]
    return sum(normal_cost(max(shape), min(shape)) for shape in shapes)


def steps_saved(composite: Composite) -> float:
    """What ADMM would spend on factors and proxes that this route avoids, counted in its steps."""
    model = composite.model
    proxes = sum(term.function.cost(term.index.size) for term in composite.smooth)
    saved = (factoring_cost(model) + ADMM_ITERATIONS * proxes) / step_cost(composite)
    tall = sum(p.operator.cost for p in model.C.pieces if p.rows.size >= p.columns.size)
    saved -= FOLDED * tall / max(model.A.cost + model.C.cost, 1)
    is_scattered = any(M.stored > LEAST_FILL * max(M.shape) for M in (model.A, model.C))
    return min(saved, 10 * ADMM_ITERATIONS) + SPARSE_SETUP * is_scattered


class ProximalGradient(Paced):
    def __init__(
        self, setup: Setup, composite: Composite, start: Point | None, successor: Successor
    ) -> None:
        super().__init__(setup, successor)
        self.composite, scaling = composite, setup.scaling
        self.diagonal = 1 / scaling.entry_penalty
        #: Where terms curve, the tests look at the entries' typical residual, not the worst.
        self.is_piecewise = all(isinstance(t.function, Piecewise) for t in setup.model.terms)
        self.per_slope = scaling.entry / scaling.entry_worth
        self.work, self.patience = step_cost(composite), ADMM_ITERATIONS + steps_saved(composite)
        self.at, self.u, self.t = self._first_point(start), np.zeros(setup.model.size), 1.0
        self.values = deque([self._objective(self.at)], REMEMBERED)
        #: The least residual up to each step.
        self.least: list[float] = []
        self.plan = self._describe()

    def step(self) -> None:
        """x⁺ = prox(x − tD∇), with t halved or more until the objective has fallen enough."""
        while self.t >= SHORTEST and not self.failure:
            x, u = self._forward_backward()
            new = self.composite.evaluate(x)
            move = x - self.at.x
            move[self.composite.given] = 0.0
            length, value = dot(move, move / self.diagonal), self._objective(new)
            accepted = self._has_fallen(value, length / self.t)
            self.t = self._next_length(move, length, new, accepted)
            if accepted:
                self.at, self.u = new, u
                self.values.append(value)
                self._watch()
                return
            self.setup.clock.tick()
        self.failure = self.failure or "no step would lower the objective"

    def _forward_backward(self) -> tuple[Array, Array]:
        """The next x, and the subgradient that the prox yields there."""
        steps = self.t * self.diagonal
        x, u = self.at.x - steps * self.at.slope, np.zeros(steps.size)
        for term in self.composite.nonsmooth:
            at = term.entries
            moved = term.function.prox(x[at], steps[at])
            u[at] = (x[at] - moved) / steps[at]
            x[at] = moved
        return x, u

    def _objective(self, at: Evaluated) -> float:
        return at.value + sum(t.function.value(at.x[t.entries]) for t in self.composite.nonsmooth)

    def _has_fallen(self, value: float, promise: float) -> bool:
        worst = max(self.values)
        return value <= worst - SUFFICIENT * promise + ROUNDING * abs(worst) and value < math.inf

    def _next_length(self, move: Array, length: float, new: Evaluated, accepted: bool) -> float:
        """⟨s, s⟩/⟨s, g⟩ or ⟨s, g⟩/⟨g, g⟩, for the move s and the gradient's change g along it."""
        change = (new.slope - self.at.slope) * (move != 0)
        bend = dot(move, change)
        if not accepted:
            guess = length / bend if 0 < bend < math.inf and new.value < math.inf else self.t / 4
            return min(max(guess, self.t / 1e3), self.t / 2)
        if not bend > 0:
            return min(GROWTH * self.t, LONGEST)
        long, short = length / bend, bend / dot(change, change * self.diagonal)
        return min(short if short < DISAGREEMENT * long else long, GROWTH * self.t, LONGEST)

    def _watch(self) -> None:
        """Give up if, at the rate of the latter half of the run, ADMM would be done sooner."""
        errors, least = (self.at.slope + self.u) * self.per_slope, self.least
        typical = math.sqrt(dot(errors, errors) / errors.size)
        self.residual = largest(errors) if self.is_piecewise else typical
        least.append(min([self.residual, *least[-1:]]))
        self.has_gained = self.residual < 0.1 * least[0]
        if (count := len(least)) >= FIRST_VERDICT and least[-1] > self.goal:
            rate = math.log(least[count // 3] / least[-1]) / (count - count // 3)
            if rate * self.patience < math.log(least[-1] / self.goal) or count > 3 * self.patience:
                self.failure = "it was converging slowly"

    def _first_point(self, start: Point | None) -> Evaluated:
        """The start, or zero, moved into the terms' domains."""
        composite = self.composite
        x = np.zeros(self.diagonal.size) if start is None else start.x.copy()
        for term in composite.nonsmooth:
            at, short = term.entries, SHORTEST**2 * self.diagonal[term.entries]
            x[at] = term.function.prox(x[at], short)
        with np.errstate(all="ignore"):
            first = composite.evaluate(x)
        if not math.isfinite(first.value):
            self.failure = "it had no start inside the domain"
        return first

    def point(self) -> Point:
        if not self.least:  # no prox has given a subgradient yet
            return self.setup.first_point()
        return Point(self.at.x, self.at.y, self.at.u + self.u)

    def _describe(self) -> Plan:
        smooth = [unshifted(term.function)[0] for term in self.composite.smooth]
        blocks = [(" + ".join(["quadratics", *map(repr, smooth)]), "gradient")]
        blocks += [(t._description, "prox") for t in self.composite.nonsmooth]
        proved = all(f.finite and not isinstance(f, Norm2) for f in smooth)
        why = "spectral steps, with a line search"
        why += "" if proved else ", on a loss that is not smooth everywhere"
        why += "; it hands over if it is slow"
        return Plan("sgs-admm", "proximal gradient", blocks, proved, why, equilibrated=True)
