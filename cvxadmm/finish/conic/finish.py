"""The finish for cone problems: its price, and candidates for the driver to verify."""

import math
from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxadmm.context.setup import Setup
from cvxadmm.finish.cones.semidefinite import Semidefinite
from cvxadmm.finish.conic.dense_kkt import DenseKKT
from cvxadmm.finish.conic.homogeneous import HomogeneousPath
from cvxadmm.finish.conic.kkt import KKT
from cvxadmm.finish.conic.program import ConePoint, ConeProgram
from cvxadmm.finish.conic.sparse_kkt import SparseKKT
from cvxadmm.finish.interior_point import INTERIOR_POINT, steps
from cvxadmm.finish.piecewise import Ray
from cvxadmm.finish.rules import cone_entries
from cvxadmm.forms.graph import Graph
from cvxadmm.linsolve.system import CALL, DENSE_MATRIX, memory_limit
from cvxadmm.model import Point
from cvxadmm.operators.kinds import Kronecker, MatrixFree
from cvxadmm.operators.stacked import Piece
from cvxadmm.prox.euclidean import Norm2
from cvxadmm.prox.matrices import MatrixFunction
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.prox.wrappers import grouped, unshifted
from cvxadmm.support.arrays import Array, Indices, Mask, dot

# Operations and bytes that forming the program takes for each entry of the data.
FORMING, ENTRY_BYTES = 400.0, 200.0
# A step costs at least this much for each entry of a term.
CONE_ENTRY = 100.0
# Rows with this many entries on average may make a dense Schur complement the cheaper.
DENSE_ROW = 20
# One with at most this many times the entries of the sparse matrix is taken without comparing.
SHORT = 4
# A semidefinite cone is a full block of the sparse matrix, with order⁴/8 entries to be ordered.
LARGEST_SPARSE_ORDER = 20
# A step that costs less than this is cheaper than verifying a point, so fewer are verified.
CHEAP_STEP = 1e7
# So many iterates are offered only on their polyhedral faces, which gives exact zeros.
HEAD_START = 2
# A prox step this many times the usual one moves u by no more than rounding would.
LONG_STEP = 1e11
# A run that falls short is begun again, in the units of its first point with this error. That is
# near enough to show the solution's sizes, and far enough from the boundary to start from.
GUIDE_ERROR, MOST_RUNS = 1e-4, 3
# Below this μ, a point owes too much to rounding to be a guide.
LEAST_GUIDE = 1e-13
# Once τ/κ is this small, the iterates may be running off along a certificate.
RUNAWAY = 1e-7
# A run that fails offers its best ray to be purified, if that has at most this error.
DRIFTING = 1e-2


def _entries(piece: Piece) -> float:
    """How many entries a piece has when written out."""
    operator = piece.operator
    if isinstance(operator, MatrixFree):
        return math.inf
    if isinstance(operator, Kronecker):
        factors = zip((operator.left, operator.right), operator.argument, strict=True)
        return math.prod(float(size if factor is None else factor.size) for factor, size in factors)
    return float(operator.cost)


def forming_cost(setup: Setup) -> float:
    """Of writing the model as a cone program, before which its steps cannot be priced."""
    model = setup.model
    entries = float(model.b.size + sum(map(cone_entries, model.terms)))
    for matrix in (model.A, model.C, model.P):
        entries += matrix.data.size + sum(map(_entries, matrix.pieces))
    return FORMING * entries + 500 * CALL if ENTRY_BYTES * entries <= memory_limit() else math.inf


def least_step_cost(setup: Setup) -> float:
    """A low estimate of one step's cost, which needs nothing to be formed.

    A large matrix cone calls for a dense Schur complement, with an unknown for each free entry or
    else for each row. Rows that may only copy a matrix do not count, and symmetry halves the rest.
    """
    model, in_matrices, in_others = setup.model, 0, 0
    for term in model.terms:
        f = unshifted(term.function)[0]
        if isinstance(f, MatrixFunction) and max(f.shape) > LARGEST_SPARSE_ORDER:
            in_matrices += term.index.size
        else:
            in_others += term.index.size
    rows = model.b.size - max(0, in_matrices - in_others)
    order = max(0, min(model.size - model.b.size, rows)) / 2 if in_matrices else 0.0
    return CONE_ENTRY * (in_matrices + in_others) + DENSE_MATRIX * order**3 / 2


def cheapest_kkt(program: ConeProgram) -> KKT:
    """Dense or sparse. Pricing the sparse one means ordering it, which must be worth while."""
    matrices = [batch for batch, _ in program.cones.parts if isinstance(batch, Semidefinite)]
    entries = program.F.data.size + program.A.data.size + program.P.data.size
    if not matrices and entries < DENSE_ROW * (program.h.size + program.b.size):
        return SparseKKT(program)
    dense = DenseKKT.shortest(program)
    if any(batch.order > LARGEST_SPARSE_ORDER for batch in matrices):
        return dense
    entries += sum(batch.size * batch.width // 2 for batch in matrices)
    is_short = dense.size**2 <= SHORT * entries and dense.step_cost < math.inf
    if is_short or ENTRY_BYTES * entries > memory_limit():
        return dense
    sparse = SparseKKT(program)
    is_cheaper = sparse.step_cost <= dense.factor_cost or sparse.step_cost < dense.step_cost
    return sparse if is_cheaper else dense


class ConeFinish:
    """The interior-point method, begun again in fitted units if rounding stops it short."""

    def __init__(self, setup: Setup, graph: Graph) -> None:
        self.graph, self.tick = graph, setup.clock.tick
        self.program = ConeProgram(graph, setup.scaling)
        self.kkt = cheapest_kkt(self.program)
        self.step_cost = self.kkt.step_cost
        self.steps, self.limit, self.runs = 0, math.inf, 0
        #: How many iterates have been offered for verifying.
        self.offered = 0

    @property
    def method(self) -> str:
        return INTERIOR_POINT if self.steps else "none"

    def hurry(self, steps: int) -> None:
        """An answer is in hand: take at most this many more steps to sharpen it."""
        self.limit = min(self.limit, self.steps + steps)

    def summary(self) -> str:
        steps = f"{self.steps} interior-point step{'s' * (self.steps != 1)}"
        runs = f", over {self.runs} runs in units fitted to the last" * (self.runs > 1)
        return f"{steps} in the cones, on {self.kkt}{runs}"

    def candidates(self, start: Point, aim: float, enough: float = 0.0) -> Iterator[Point | Ray]:
        """Points whose relative error may be below `aim`, and rays as seen from `start`.

        If the steps end before that, then the last points whose error may be below `enough`.
        """
        aim = aim if self.step_cost <= CHEAP_STEP else max(aim, enough)
        path = HomogeneousPath(self.kkt)
        while True:
            self.runs += 1
            guide = yield from self._run(path, start, aim, enough)
            if guide is None or self.limit < math.inf or self.runs == MOST_RUNS:
                return
            self.program, guide = self.program.fitted(guide)
            # From here the error is measured beside the guide's gap, so any below 1 may pass.
            self.kkt, aim = cheapest_kkt(self.program), 1.0
            if not self.kkt.step_cost <= 4 * self.step_cost:
                return
            try:
                path = HomogeneousPath(self.kkt, guide)
            except np.linalg.LinAlgError:
                return

    def _run(
        self, path: HomogeneousPath, start: Point, aim: float, enough: float
    ) -> Generator[Point | Ray, None, ConePoint | None]:
        """One run's candidates. Returns the point to fit the next run's units to."""
        guide, guided, farthest, ratio = None, False, None, DRIFTING
        skipped: deque[Array] = deque(maxlen=path.patience)
        for _ in steps(path):
            self.steps += 1
            self.tick()
            state = path.state
            if path.mu > LEAST_GUIDE and not (guided and path.error <= GUIDE_ERROR):
                guide, guided = state, path.error <= GUIDE_ERROR
            if path.ray_error < ratio:
                ratio, farthest = path.ray_error, state
            if path.tau < RUNAWAY * path.kappa:
                yield from self._rays(start, path.point(state), final=False)
            elif path.error <= aim:
                yield from self._points(*self.program.restore(path.point(state)))
            elif path.error <= enough:
                skipped.appendleft(state)
            if self.steps >= self.limit:
                break
        self.offered += HEAD_START  # no better iterate will come
        for state in skipped:
            if self.limit == math.inf:
                yield from self._points(*self.program.restore(path.point(state)))
        if farthest is not None and self.limit == math.inf:
            yield from self._rays(start, path.point(farthest), final=True)
        return None if guide is None else path.point(guide)

    def _rays(self, start: Point, point: ConePoint, final: bool) -> tuple[Ray, Ray]:
        v, u = self.program.restore(point)
        far = self.graph.restore(v, u)
        ray = Ray(start, final=final, improving=not final)
        return replace(ray, dy=far.y), replace(ray, dx=far.x)

    def _points(self, v: Array, u: Array) -> Iterator[Point]:
        """Three ways to make u an exact subgradient, which an interior point's is not.

        A prox step at v + u/ρ lands on the face that v is heading for, with exact zeros and
        ranks, but may move far if that face is ill determined. So the second point leaves v in
        place, and names the point at which u is a subgradient. The gap then counts the difference.
        The third does so even on a polyhedron, whose face multipliers of unlike sizes can hide. It
        has no exact zeros, so the first two get a few steps' start. The first is the least
        accurate, and is also put off unless it offers zeros or ranks that the second lacks.
        """
        graph = self.graph
        penalty = np.where(graph.has_term, graph.unit_penalty, 1.0)
        v_size, u_size = dot(v * penalty, v * graph.has_term), dot(u / penalty, u * graph.has_term)
        balance = math.sqrt(v_size / u_size) if v_size and u_size else 1.0
        steps = min(max(balance, 1e-3), 1e3) / penalty
        landed, slope = self._prox_step(v, u, steps)
        curved = self._on_curves(landed)
        self.offered += 1
        is_late = self.offered > HEAD_START
        if is_sparser := self._has_matrices or not landed[curved].all():
            yield self._without_opposed_multipliers(graph.restore(landed, slope))

        inside = landed.copy()
        for term in graph.terms:
            inside[term.entries] = term.function.project(v[term.entries])
        everywhere = [curved | self._on_polyhedra] if is_late and self._on_polyhedra.any() else []
        for stays in (curved, *everywhere):
            anchor, exact = self._prox_step(v, u, np.where(stays, LONG_STEP * steps, steps))
            point = graph.restore(np.where(stays, inside, landed), exact)
            point = replace(point, anchor=anchor[graph.position])
            yield self._without_opposed_multipliers(point)
        if is_late and not is_sparser:
            yield self._without_opposed_multipliers(graph.restore(landed, slope))

    @cached_property
    def _has_matrices(self) -> bool:
        return any(isinstance(unshifted(t.function)[0], MatrixFunction) for t in self.graph.terms)

    @cached_property
    def _fixing_rows(self) -> tuple[Indices, Indices]:
        """The entries that a row fixes, and one such row for each."""
        A = self.graph.model.A
        rows = np.flatnonzero((A.row_counts() == 1) & (np.diff(A.indptr) == 1))
        fixed, first = np.unique(A.indices[A.indptr[rows]], return_index=True)
        return fixed, rows[first]

    def _without_opposed_multipliers(self, point: Point) -> Point:
        """Where a row fixes an entry on its bound, give the bound's multiplier to the row.

        Only their sum is determined, and an interior-point method lets both grow without limit.
        """
        model, (fixed, rows) = self.graph.model, self._fixing_rows
        if point.u is None or not point.u[fixed].any():
            return point
        x = point.x if point.anchor is None else point.anchor
        y, u, normal = point.y.copy(), point.u.copy(), np.zeros(x.size)
        for term in model.terms:
            if isinstance(f := term.function, Piecewise):
                at = term.entries
                normal[at] = u[at] if f.is_set else f.normal(x[at], u[at])
        u[fixed] -= normal[fixed]
        y[rows] += normal[fixed] / model.A.data[model.A.indptr[rows]]
        return replace(point, y=y, u=u)

    @cached_property
    def _on_polyhedra(self) -> Mask:
        flat = np.zeros(self.graph.has_term.size, bool)
        for term in self.graph.terms:
            flat[term.entries] = term.function._has_flat_faces
        return flat

    def _on_curves(self, landed: Array) -> Mask:
        """The entries whose face can turn: not those of a polyhedron, nor of a norm at zero."""
        curved = np.zeros(landed.size, bool)
        for term in self.graph.terms:
            if not self._on_polyhedra[term.entries].all():
                f, index, scale, shift = grouped(term)
                off_zero = np.abs(scale * landed[index] + shift) > 1e-14 * np.abs(shift)
                curved[index] = off_zero.any(axis=1, keepdims=True) | (type(f) is not Norm2)
        return curved

    def _prox_step(self, v: Array, u: Array, steps: Array) -> tuple[Array, Array]:
        """The prox at v + steps·u, and the subgradient there."""
        graph = self.graph
        target = np.where(graph.has_term, v + steps * u, v)
        landed = graph.prox(target, [steps[term.entries] for term in graph.terms])
        return landed, np.where(graph.has_term, (target - landed) / steps, u)
