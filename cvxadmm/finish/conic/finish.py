"""The finish for cone problems: its price, and candidates for the driver to verify."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxadmm.context.setup import Setup
from cvxadmm.finish.conic.interior_point import ConicInteriorPoint
from cvxadmm.finish.conic.kkt import ReducedKKT
from cvxadmm.finish.conic.program import ConeProgram
from cvxadmm.finish.interior_point import INTERIOR_POINT
from cvxadmm.finish.piecewise import Ray
from cvxadmm.forms.graph import Graph
from cvxadmm.linsolve.system import CALL, memory_limit
from cvxadmm.model import Point
from cvxadmm.operators.kinds import Kronecker, MatrixFree
from cvxadmm.operators.stacked import Piece
from cvxadmm.prox.euclidean import Norm2
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.prox.wrappers import grouped
from cvxadmm.support.arrays import Array, Mask, dot

# The method gives up after so many steps, or once none of its measures has halved for PATIENCE of
# them. Each costs a dense factorisation, and after a stall ADMM may still gain digits.
MOST_STEPS, PATIENCE = 100, 8
# Operations and bytes that forming the program takes for each entry of the data.
FORMING, ENTRY_BYTES = 400.0, 200.0
# One factorisation cannot be interrupted, so it must be quick.
MOST_UNKNOWNS = 5000
# A prox step this many times the usual one moves u by no more than rounding would.
LONG_STEP = 1e11
# Once τ/κ is this small, the iterates may be running off along a certificate.
RUNAWAY = 1e-7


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
    entries = float(model.size + model.b.size)
    for matrix in (model.A, model.C, model.P):
        entries += matrix.data.size + sum(map(_entries, matrix.pieces))
    return FORMING * entries + 3000 * CALL if ENTRY_BYTES * entries <= memory_limit() else math.inf


class ConeFinish:
    """One run of the interior-point method. With no warm start, a second would be the same."""

    def __init__(self, setup: Setup, graph: Graph) -> None:
        self.graph, self.tick = graph, setup.clock.tick
        self.program = ConeProgram(graph, setup.scaling)
        self.kkt = kkt = ReducedKKT.shortest(self.program)
        fits = kkt.size <= MOST_UNKNOWNS and kkt.bytes <= memory_limit()
        self.step_cost = kkt.step_cost if fits else math.inf
        self.steps, self.limit = 0, MOST_STEPS

    @property
    def method(self) -> str:
        return INTERIOR_POINT if self.steps else "none"

    def hurry(self, steps: int) -> None:
        """An answer is in hand: take at most this many more steps to sharpen it."""
        self.limit = min(self.limit, self.steps + steps)

    def summary(self) -> str:
        steps = f"{self.steps} interior-point step{'s' * (self.steps != 1)}"
        return f"{steps} in the cones, on a dense Schur complement of order {self.kkt.size}"

    def candidates(self, start: Point, aim: float) -> Iterator[Point | Ray]:
        """Points whose relative error may be below `aim`, and rays as seen from `start`."""
        ipm = ConicInteriorPoint(self.kkt, self.tick)
        marks, idle = np.full(3, np.inf), 0
        while self.steps < self.limit and idle < PATIENCE and ipm.mu > 1e-25:
            try:
                ipm.step()
            except np.linalg.LinAlgError:
                break
            self.steps += 1
            self.tick()
            if not math.isfinite(ipm.error + ipm.mu):
                break
            measures = np.array([ipm.error, ipm.tau / ipm.kappa, max(ipm.mu, 1e-10)])
            halved = measures < 0.5 * marks
            marks[halved], idle = measures[halved], 0 if halved.any() else idle + 1
            if ipm.tau < RUNAWAY * ipm.kappa:
                far = self.graph.restore(*self.program.restore(*ipm.solution()))
                yield from (Ray(start, dy=far.y), Ray(start, dx=far.x))
            elif ipm.error <= aim:
                yield from self._points(*self.program.restore(*ipm.solution()))

    def _points(self, v: Array, u: Array) -> Iterator[Point]:
        """Two ways to make u an exact subgradient, which an interior point's is not.

        A prox step at v + u/ρ lands on the face that v is heading for, with exact zeros and
        ranks, but may move far if that face is ill determined. So the second point leaves v in
        place, and names the point at which u is a subgradient. The gap then counts the difference.
        """
        graph = self.graph
        penalty = np.where(graph.has_term, graph.unit_penalty, 1.0)
        v_size, u_size = dot(v * penalty, v * graph.has_term), dot(u / penalty, u * graph.has_term)
        balance = math.sqrt(v_size / u_size) if v_size and u_size else 1.0
        steps = min(max(balance, 1e-3), 1e3) / penalty
        landed, slope = self._prox_step(v, u, steps)
        yield graph.restore(landed, slope)

        inside, stays = landed.copy(), self._on_curves(landed)
        for term in graph.terms:
            if stays[term.entries].any():
                inside[term.entries] = term.function.project(v[term.entries])
        anchor, slope = self._prox_step(v, u, np.where(stays, LONG_STEP * steps, steps))
        point = graph.restore(np.where(stays, inside, landed), slope)
        yield replace(point, anchor=anchor[graph.position])

    def _on_curves(self, landed: Array) -> Mask:
        """The entries whose face can turn: not those of a polyhedron, nor of a norm at zero."""
        curved = np.zeros(landed.size, bool)
        for term in self.graph.terms:
            if not (term.function.polyhedral or isinstance(term.function, Piecewise)):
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
