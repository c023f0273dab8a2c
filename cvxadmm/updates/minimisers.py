"""Ways to minimise ⟨g, Δ⟩ + ½ΔᵀMΔ + Σ term(x + Δ), from a formula to an inner iteration."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from cvxadmm.acceleration.anderson import least_squares_weights
from cvxadmm.forms.terms import evened, table_of
from cvxadmm.linsolve.hessians import DenseHessian, Hessian, largest_eigenvalue
from cvxadmm.linsolve.iterative import Product
from cvxadmm.linsolve.system import fits
from cvxadmm.prox.base import Term
from cvxadmm.prox.piecewise import LEFT, LEFT_SLOPE, LEFT_SOFTNESS, LOWER, RIGHT, UPPER, Piecewise
from cvxadmm.support.arrays import Array, Indices, compiled, dot, largest
from cvxadmm.support.clock import Tick, no_tick
from cvxadmm.updates.scalar_sweep import ScalarSweep, sweep_dense
from cvxadmm.updates.wide import WideHessian, is_wide

#: An inner iteration stops when its residual is this share of the first, or mere rounding.
EXACT = 1e-11
ROUNDING = 2e-14
#: The curvature, beside its unit, of an entry that has none. It keeps a prox's step finite.
FLAT = 1e-6
#: An entry this many times larger than the start and the gradient suggest is on a ray.
HORIZON = 1e7
#: More sweeps in an active-set round guess the pieces better, and so save factorisations.
ROUNDS, SWEEPS = 300, 3
#: A face's diagonal gains this share: so little that a flat direction is followed to a kink.
SHIFT = 1e-9


def has_closed_form(hessian: Hessian | DenseHessian, terms: Sequence[Term]) -> bool:
    """Is the Hessian diagonal, and constant in each of the terms' groups?"""
    main = hessian.main if hessian.is_diagonal else None
    return main is not None and bool((evened(main, terms) <= main * (1 + 1e-12)).all())


class Minimiser(ABC):
    description: str
    #: The inner iterations of the last move.
    iterations = 0

    def __init__(
        self,
        hessian: Hessian | DenseHessian,
        terms: Sequence[Term],
        unit: Array,
        accuracy: float,
        tick: Tick,
    ) -> None:
        self.hessian, self.terms, self.accuracy, self.tick = hessian, terms, accuracy, tick
        main = evened(hessian.main, terms)
        self.curvature = np.where(main > 0, main, FLAT * unit)
        self.prepare()

    def prepare(self) -> None:  # noqa: B027
        """Do the work that every call shares."""

    @abstractmethod
    def move(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """x + Δ, and a subgradient of the terms there."""

    def prox(self, aim: Array, curvature: Array) -> tuple[Array, Array]:
        """The terms' prox with steps 1/curvature, and the subgradient that it yields."""
        z = aim.copy()
        for term in self.terms:
            z[term.entries] = term.function.prox(aim[term.entries], 1 / curvature[term.entries])
        return z, (aim - z) * curvature


class ProxStep(Minimiser):
    description = "closed form"

    def move(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        return self.prox(x - gradient / self.curvature, self.curvature)


class LinearSolve(Minimiser):
    def prepare(self) -> None:
        self.solver, self.zero = self.hessian.solver(self.tick), np.zeros(self.hessian.size)
        self.description = self.solver.description

    def move(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        return x - self.solver.solve(gradient), self.zero


class Iterative(Minimiser):
    """An inner iteration, which starts from its own last answer."""

    last: tuple[Array, Array] | None = None

    def move(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        self.iterations = 0
        if not math.isfinite(dot(gradient, gradient)):
            return x + np.nan, gradient
        self.roots = np.sqrt(self.curvature)
        self.noise = ROUNDING * max(largest(self.roots * x), largest(gradient / self.roots))
        z, u = self.last or self.prox(x - gradient / (x.size * self.curvature), self.curvature)
        self.last = self.improve(z.copy(), u, gradient + self.hessian.matvec(z - x))
        return self.last

    def tolerance(self, first: float, z: Array) -> float:
        return max(self.accuracy * first, self.noise, ROUNDING * largest(self.roots * z))

    @abstractmethod
    def improve(self, z: Array, u: Array, gradient: Array) -> tuple[Array, Array]:
        """The minimiser and its subgradient, from a point in the domain and the gradient there."""


@compiled
def smooth_piece(table: Array, j: int, x: float) -> tuple[float, float, float, float]:
    """The ends of entry j's smooth piece around x, and the term's slope and curvature there.

    At a bound or a sharp kink both ends are x.
    """
    low, high, derivative, curvature = table[j, LOWER], table[j, UPPER], 0.0, 0.0
    stuck = x <= low or x >= high
    for side in range(2):
        slope, softness = table[j, LEFT_SLOPE + side], table[j, LEFT_SOFTNESS + side]
        if not slope:
            continue
        sign, kink = (1.0, table[j, RIGHT]) if side else (-1.0, table[j, LEFT])
        past, bend = sign * (x - kink), slope * softness
        if past <= 0:
            near, far = -np.inf, 0.0
            stuck = stuck or past == 0
        elif past < bend:
            near, far = 0.0, bend
            derivative, curvature = sign * past / softness, 1 / softness
        else:
            near, far = bend, np.inf
            derivative = sign * slope
        low = max(low, kink + near if side else kink - far)
        high = min(high, kink + far if side else kink - near)
    return x if stuck else low, x if stuck else high, derivative, curvature


@compiled
def _smooth_pieces(table: Array, x: Array) -> Array:
    """The same for every entry, as four rows."""
    out = np.empty((4, x.size))
    for j in range(x.size):
        out[0, j], out[1, j], out[2, j], out[3, j] = smooth_piece(table, j, x[j])
    return out


class ActiveSet(Iterative):
    """Coordinate descent finds the smooth piece that each entry ends on; Newton finishes."""

    description = "inner iteration: coordinate descent and active set"

    def prepare(self) -> None:
        hessian, n = self.hessian, self.hessian.size
        self.table = table_of(self.terms, n)
        self.function = Piecewise.from_table(self.table)
        self.face: tuple[bytes, Product] | None = None
        if isinstance(hessian, Hessian):
            if n * n <= 8 * hessian.entries + 1e5 and fits(n * (3 * n + hessian.K.shape[0])):
                self.hessian = hessian.dense(self.tick)
            else:
                self.sweep = ScalarSweep(hessian.P, hessian.K, self.curvature)
                self.sweep.weigh(hessian.diagonal, np.ones(hessian.K.shape[0]), symmetric=False)
                self.hessian = WideHessian(hessian) if is_wide(hessian) else hessian

    def _descend(self, z: Array, gradient: Array) -> None:
        hessian, before = self.hessian, z.copy()
        if isinstance(hessian, DenseHessian):
            sweep_dense(hessian.array, self.curvature, self.table, z, gradient, SWEEPS)
            return
        order = np.tile(self.sweep.everything, SWEEPS)
        linear = gradient - hessian.diagonal * z - hessian.P.matvec(z)
        misfit = np.zeros(hessian.K.shape[0])
        self.sweep.forward(order, self.table, linear, z, np.empty(z.size), misfit)
        gradient += self.hessian.matvec(z - before)

    def _face_solver(self, free: Indices, bend: Array) -> Product:
        key = free.tobytes() + bend.tobytes()
        if self.face is None or self.face[0] != key:
            hessian, extra = self.hessian, bend + SHIFT * self.curvature[free]
            if isinstance(hessian, WideHessian):
                self.face = key, hessian.face_solver(free, extra, self.tick)
            else:
                self.face = key, hessian.take(free).plus(extra).solver(self.tick).solve
        return self.face[1]

    def _newton(self, z: Array, gradient: Array) -> bool:
        """Take a Newton step, kept within the pieces. Did the end of some piece stop it?"""
        low, high, slope, bend = _smooth_pieces(self.table, z)
        free, direction = np.flatnonzero(low < high), np.zeros(z.size)
        if not free.size:
            return False
        slope += gradient
        direction[free] = -self._face_solver(free, bend[free])(slope[free])
        ends = np.where(direction > 0, high, low)
        moving = direction != 0
        reach = np.where(moving, (ends - z) / np.where(moving, direction, 1.0), np.inf)
        stops = np.sort(reach[reach < 1])

        def trial(length: float) -> tuple[float, Array, Array]:
            new = np.where(reach <= length, ends, z + length * direction)
            change = new - z
            image = self.hessian.matvec(change)
            return dot(change, slope + 0.5 * (image + bend * change)), new, image

        # The first stop is sure to descend. Going on past many saves factorisations.
        best, count = trial(stops[0] if stops.size else 1.0), stops.size
        while count:
            other = trial(stops[count] if count < stops.size else 1.0)
            best, count = (other, 0) if other[0] < best[0] else (best, count // 2)
        z[:] = best[1]
        gradient += best[2]
        return bool(stops.size)

    def improve(self, z: Array, u: Array, gradient: Array) -> tuple[Array, Array]:
        steps, first = 1 / self.curvature, None
        horizon = HORIZON * self.noise / ROUNDING
        for done in range(ROUNDS):
            aim = z - steps * gradient
            near = self.function.prox(aim, steps)
            error = largest(self.roots * (near - z))
            first = error if first is None else first
            if not error > self.tolerance(first, z) or largest(self.roots * z) > horizon > 0:
                break
            self.iterations += 1
            if done or self.face is None:
                self._descend(z, gradient)
            for _ in range(z.size):
                self.tick()
                if not self._newton(z, gradient) or not done:
                    break
        return near, (aim - near) * self.curvature


class Splitting(Iterative):
    """ADMM between the quadratic and the terms, with Anderson's extrapolation.

    For w = z + u/s, with z the prox at w, one step is w −= (M + diag s)⁻¹(gradient(z) + u).
    """

    description = "inner iteration: ADMM"
    # Anderson recalls MEMORY steps, and forgets them after a WINDOW, when s may be rebalanced.
    STEPS, MEMORY, WINDOW, RIDGE = 3000, 8, 40, 1e-12

    def prepare(self) -> None:
        self.shape = FLAT * self.curvature
        for term in self.terms:
            self.shape[term.entries] = self.curvature[term.entries]
        self._set_penalty(0.5)

    def _set_penalty(self, share: float) -> None:
        self.share, self.penalty = share, share * self.shape
        self.solve = self.hessian.plus(self.penalty).solver(self.tick).solve

    def improve(self, z: Array, u: Array, gradient: Array) -> tuple[Array, Array]:
        start, tolerance = z, self.tolerance(largest((gradient + u) / self.roots), z)
        for _ in range(self.STEPS // self.WINDOW):
            before = z, u
            z, u, solved = self._window(z + u / self.penalty, start, gradient, tolerance)
            if solved:
                break
            moved = float(np.linalg.norm((z - before[0]) * np.sqrt(self.shape)))
            dual_moved = float(np.linalg.norm((u - before[1]) / np.sqrt(self.shape)))
            wanted = math.sqrt(self.share * dual_moved / moved) if moved else 10 * self.share
            wanted = min(max(wanted, self.share / 10, 1e-7), 10 * self.share, 1e4)
            if not 0.5 < wanted / self.share < 2:
                self._set_penalty(wanted)
            self.tick()
        return z, u

    def _window(
        self, w: Array, start: Array, gradient: Array, tolerance: float
    ) -> tuple[Array, Array, bool]:
        weights, least = np.sqrt(self.penalty), math.inf
        images: list[Array] = []
        steps: list[Array] = []
        for _ in range(self.WINDOW):
            z, u = self.prox(w, self.penalty)
            residual = gradient + self.hessian.matvec(z - start) + u
            if not largest(residual / self.roots) > max(tolerance, self.tolerance(0.0, z)):
                return z, u, True
            step = -self.solve(residual)
            self.iterations += 1
            size = dot(step, self.penalty * step)
            if len(images) > 1 and size > least:
                w, images, steps = images[-1], images[-1:], steps[-1:]
                continue
            least, w = size, w + step
            images, steps = [*images[-self.MEMORY :], w], [*steps[-self.MEMORY :], weights * step]
            if len(images) > 1:
                changes = np.diff(steps, axis=0)
                gram = changes @ changes.T
                mix = least_squares_weights(
                    gram, changes @ steps[-1], self.RIDGE * (gram.trace() + size)
                )
                w = w if mix is None else w - mix @ np.diff(images, axis=0)
        return *self.prox(images[-1], self.penalty), False


class InnerGradient(Iterative):
    """Nesterov's accelerated steps, restarted when they turn uphill. It needs only products."""

    description = "inner iteration: accelerated proximal gradient"
    STEPS = 10_000

    def prepare(self) -> None:
        roots = np.sqrt(self.curvature)
        most = largest_eigenvalue(
            lambda v: self.hessian.matvec(v / roots) / roots, roots.size, self.tick
        )
        self.bound = 1.02 * max(most, FLAT) * self.curvature

    def improve(self, z: Array, u: Array, gradient: Array) -> tuple[Array, Array]:
        start, ahead, run, first = z, z, 0, None
        for _ in range(self.STEPS):
            self.iterations += 1
            slope = gradient + self.hessian.matvec(ahead - start)
            new, u = self.prox(ahead - slope / self.bound, self.bound)
            error = largest((slope + u) / self.roots)
            first = error if first is None else first
            if not error > 10 * self.tolerance(0.1 * first, new):
                break
            run = 0 if dot(slope + u, new - z) > 0 else run + 1
            ahead, z = new + run / (run + 3) * (new - z), new
            self.tick()
        return new, u


def minimiser(
    hessian: Hessian | DenseHessian,
    terms: Sequence[Term],
    unit: Array,
    accuracy: float = EXACT,
    tick: Tick = no_tick,
) -> Minimiser:
    """The cheapest way that is exact."""
    way: type[Minimiser]
    if has_closed_form(hessian, terms):
        way = ProxStep
    elif not terms:
        way = LinearSolve
    elif isinstance(hessian, Hessian) and not fits(6 * hessian.entries):
        way = InnerGradient
    else:
        way = ActiveSet if all(isinstance(t.function, Piecewise) for t in terms) else Splitting
    return way(hessian, terms, unit, accuracy, tick)
