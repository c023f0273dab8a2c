"""Ways to minimise ⟨g, Δ⟩ + ½ΔᵀMΔ + Σ term(x + Δ), from a formula to an inner iteration."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from cvxadmm.linsolve.hessians import (
    DenseHessian,
    Hessian,
    Product,
    Tick,
    fits,
    largest_eigenvalue,
    no_tick,
)
from cvxadmm.operators import Stacked
from cvxadmm.prox.base import Term
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.support.arrays import Array, Indices, dot, largest
from cvxadmm.updates.coordinates import smooth_pieces, sweep_dense, sweep_entries, table_of

#: An inner iteration stops when its residual is this share of the first, or mere rounding.
EXACT = 1e-11
ROUNDING = 2e-14
#: The curvature, beside its unit, of an entry that has none. It keeps a prox's step finite.
FLAT = 1e-6


def evened(values: Array, terms: Sequence[Term]) -> Array:
    """The values, with the largest of each of a term's groups on all of that group."""
    values = values.copy()
    for term in terms:
        if not isinstance(term.function, Piecewise):
            labels = term.function.groups(term.index.size)
            most = np.zeros(labels.size)
            np.maximum.at(most, labels, values[term.entries])
            values[term.entries] = most[labels]
    return values


def has_closed_form(hessian: Hessian | DenseHessian, terms: Sequence[Term]) -> bool:
    """Is the Hessian diagonal, and constant in each of the terms' groups?"""
    main = hessian.main if hessian.is_diagonal else None
    return main is not None and bool((evened(main, terms) <= main * (1 + 1e-12)).all())


class Minimiser(ABC):
    description: str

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


class ActiveSet(Iterative):
    """Coordinate descent finds the smooth piece that each entry ends on; Newton finishes."""

    description = "inner iteration: coordinate descent and active set"
    ROUNDS, SWEEPS = 300, 3

    def prepare(self) -> None:
        hessian, n = self.hessian, self.hessian.size
        self.table = table_of(self.terms, n)
        self.function = Piecewise.from_table(self.table)
        self.face: tuple[bytes, Product] | None = None
        if isinstance(hessian, Hessian):
            if n * n <= 8 * hessian.entries + 1e5 and fits(n * (3 * n + hessian.K.shape[0])):
                self.hessian = hessian.dense(self.tick)
            else:
                every = np.arange(n)
                entries = [(hessian.diagonal, every, every), hessian.P.flattened().triplets()]
                self.form, self.columns = Stacked.assemble((n, n), entries), hessian.K.flattened().T

    def _descend(self, z: Array, gradient: Array) -> None:
        if isinstance(self.hessian, DenseHessian):
            sweep_dense(self.hessian.array, self.curvature, self.table, z, gradient, self.SWEEPS)
            return
        K, P, before = self.columns, self.form, z.copy()
        sweep_entries(
            np.tile(np.arange(z.size), self.SWEEPS),
            (K.data, K.indices, K.indptr),
            (P.data, P.indices, P.indptr),
            gradient - P.matvec(z),
            np.ones(K.shape[1]),
            self.curvature,
            self.table,
            z,
            np.zeros(K.shape[1]),
            np.zeros(z.size),
        )
        gradient += self.hessian.matvec(z - before)

    def _face_solver(self, free: Indices, bend: Array) -> Product:
        key = free.tobytes() + bend.tobytes()
        if self.face is None or self.face[0] != key:
            # With so small a shift, a flat direction is followed all the way to a kink.
            face = self.hessian.take(free).plus(bend + 1e-9 * self.curvature[free])
            self.face = key, face.solver(self.tick).solve
        return self.face[1]

    def _newton(self, z: Array, gradient: Array) -> bool:
        """Take a Newton step, kept within the pieces. Did the end of some piece stop it?"""
        low, high, slope, bend = smooth_pieces(self.table, z)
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
        horizon = 1e7 * self.noise / ROUNDING  # an entry beyond it is on a ray
        for done in range(self.ROUNDS):
            aim = z - steps * gradient
            near = self.function.prox(aim, steps)
            error = largest(self.roots * (near - z))
            first = error if first is None else first
            if not error > self.tolerance(first, z) or largest(self.roots * z) > horizon > 0:
                break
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
    STEPS, MEMORY, WINDOW = 3000, 8, 40

    def prepare(self) -> None:
        self.shape = FLAT * self.curvature
        for term in self.terms:
            self.shape[term.entries] = self.curvature[term.entries]
        self._set_stiffness(0.5)

    def _set_stiffness(self, share: float) -> None:
        self.share, self.stiffness = share, share * self.shape
        self.solve = self.hessian.plus(self.stiffness).solver(self.tick).solve

    def improve(self, z: Array, u: Array, gradient: Array) -> tuple[Array, Array]:
        start, tolerance = z, self.tolerance(largest((gradient + u) / self.roots), z)
        for _ in range(self.STEPS // self.WINDOW):
            before = z, u
            z, u, solved = self._window(z + u / self.stiffness, start, gradient, tolerance)
            if solved:
                break
            moved = float(np.linalg.norm((z - before[0]) * np.sqrt(self.shape)))
            pushed = float(np.linalg.norm((u - before[1]) / np.sqrt(self.shape)))
            wanted = math.sqrt(self.share * pushed / moved) if moved else 10 * self.share
            wanted = min(max(wanted, self.share / 10, 1e-7), 10 * self.share, 1e4)
            if not 0.5 < wanted / self.share < 2:
                self._set_stiffness(wanted)
            self.tick()
        return z, u

    def _window(
        self, w: Array, start: Array, gradient: Array, tolerance: float
    ) -> tuple[Array, Array, bool]:
        weights, least = np.sqrt(self.stiffness), math.inf
        images: list[Array] = []
        steps: list[Array] = []
        for _ in range(self.WINDOW):
            z, u = self.prox(w, self.stiffness)
            residual = gradient + self.hessian.matvec(z - start) + u
            if not largest(residual / self.roots) > max(tolerance, self.tolerance(0.0, z)):
                return z, u, True
            step = -self.solve(residual)
            size = dot(step, self.stiffness * step)
            if len(images) > 1 and size > least:
                w, images, steps = images[-1], images[-1:], steps[-1:]
                continue
            least, w = size, w + step
            images, steps = [*images[-self.MEMORY :], w], [*steps[-self.MEMORY :], weights * step]
            if len(images) > 1:
                changes = np.diff(steps, axis=0)
                gram = changes @ changes.T
                gram.flat[:: len(gram) + 1] += 1e-12 * (gram.trace() + size) + 1e-300
                w = w - np.linalg.solve(gram, changes @ steps[-1]) @ np.diff(images, axis=0)
        return *self.prox(images[-1], self.stiffness), False


class ProximalGradient(Iterative):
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


def choose(hessian: Hessian | DenseHessian, terms: Sequence[Term]) -> type[Minimiser]:
    """The cheapest way that is exact."""
    if has_closed_form(hessian, terms):
        return ProxStep
    if not terms:
        return LinearSolve
    if isinstance(hessian, Hessian) and not fits(6 * hessian.entries):
        return ProximalGradient
    return ActiveSet if all(isinstance(t.function, Piecewise) for t in terms) else Splitting


def minimiser(
    hessian: Hessian | DenseHessian,
    terms: Sequence[Term],
    unit: Array,
    accuracy: float = EXACT,
    tick: Tick = no_tick,
) -> Minimiser:
    return choose(hessian, terms)(hessian, terms, unit, accuracy, tick)
