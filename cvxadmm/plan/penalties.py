"""The penalty on each entry of the graph form, and how it adapts."""

import os

import numpy as np

from cvxadmm.arrays import Array
from cvxadmm.plan.graph import Graph

E = lambda k, d: float(os.environ.get(k, d))

# Entries with no term are all but left alone.
LOOSE = 1e-5
MOST_CHANGES = 60


class Penalties:
    """ρ_j = the entry's unit penalty × the level of its class: a term, on variables or on rows.

    A level moves toward ‖Δu‖/‖Δz‖, the curvature that its term has shown since the last look.
    """

    def __init__(self, graph: Graph, rho: float | None, stiffness: float) -> None:
        self.graph, self.unit = graph, graph.unit_penalty
        self.classes = np.zeros(self.unit.size, np.intp)  # 0 is for the entries with no term
        for k, term in enumerate(graph.terms):
            self.classes[term.entries] = 2 * k + 1 + (term.index >= graph.n)
        if stiffness == 1:
            self.classes[graph.is_equality] = 2 * len(graph.terms) + 1
        self.levels = np.full(2 * len(graph.terms) + 2, rho or E("RHO", 1.0))
        self.stiff, self.loose = stiffness, LOOSE
        self.changes, self.next_look = 0, 0
        self._combine()

    def _combine(self) -> None:
        self.overall = float(self.levels[0])
        shape = np.where(
            self.graph.is_equality, self.stiff, np.where(self.classes, 1.0, self.loose)
        )
        self.vector = self.unit * shape * self.levels[self.classes]

    def soften(self) -> bool:
        """Bring the extremes closer, for a better conditioned system. False if they cannot be."""
        if self.loose >= 1e3:
            return False
        self.stiff, self.loose = max(self.stiff / 30, 1.0), self.loose * 30
        self._combine()
        return True

    def inherit(self, other: "Penalties") -> bool:
        """Take over an earlier solve's penalties, if they are for the same kinds of entries."""
        ours, theirs = self.graph, other.graph
        if not np.array_equal(self.classes, other.classes) or self.levels.size != other.levels.size:
            return False
        if not np.array_equal(ours.is_equality, theirs.is_equality):
            return False
        if not all(term.has_one_value_per_group(other.vector) for term in ours.terms):
            return False
        self.unit, self.levels = other.unit, other.levels.copy()
        self.stiff, self.loose = other.stiff, other.loose
        self._combine()
        return True

    def mark(self, z: Array, u: Array) -> None:
        self.z, self.u = z, u

    def is_due(self, iteration: int) -> bool:
        if iteration < self.next_look:
            return False
        self.next_look = int(E("LOOK", 1.5) * iteration)
        return True

    def update(self, z: Array, u: Array, price: float) -> bool:
        """Move the levels if that is worth a factorisation, which costs `price` iterations."""
        count, current = self.levels.size, self.levels[self.classes] * self.unit
        active = self.classes > 0
        primal = np.bincount(self.classes, active * current * (z - self.z) ** 2, count)
        dual = np.bincount(
            self.classes, (u - self.u) ** 2 / np.where(active, current, np.inf), count
        )
        self.mark(z, u)
        total = primal.sum() + dual.sum()
        if self.changes >= MOST_CHANGES or not 0 < total < np.inf:
            return False
        # A class that has hardly moved follows the others.
        primal[0], dual[0] = primal.sum(), dual.sum()
        share = E("SHARE", 0.05)
        ratio = (dual + share * dual[0] + 1e-6 * total) / (
            primal + share * primal[0] + 1e-6 * total
        )
        factor = ratio ** (0.5 * E("THETA", 0.7))
        if os.environ.get("DBG"):
            print("levels", self.levels, factor)
        if np.abs(np.log(factor)).max() < np.log(E("THR", 1.5) + min(price, 100) / 30):
            return False
        self.levels = np.clip(self.levels * factor, 1e-8, 1e8)
        self.levels = np.clip(self.levels, self.levels[0] / 1e3, self.levels[0] * 1e3)
        self.changes += 1
        self._combine()
        return True
