"""The tests of `optimality`, for a point whose x stays on the workers.

Each shard holds a `Report` on its own entries, given the whole residual. Their sums fill in a
report here, so both run the same formulas. The tests that need a pass over A run only once the gap
has passed; the rest use the products that the step has made.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxadmm.context.options import Options
from cvxadmm.context.setup import Setup
from cvxadmm.forms.partition import NONE
from cvxadmm.model import Point
from cvxadmm.parallel.shard import Shard
from cvxadmm.parallel.sharded_problem import ShardedProblem
from cvxadmm.parallel.state import State, TestSums
from cvxadmm.scaling.equilibration import Scaling
from cvxadmm.scaling.reductions import Maximum
from cvxadmm.scaling.slacks import Slacks
from cvxadmm.support.arrays import Array, dot, largest
from cvxadmm.verify.certificates import Certificate, Sums, best_of, farkas_sums, with_rows
from cvxadmm.verify.optimality import Certifier, Report, norm, shrinkage

#: A move's key, the multiplier that it saw, and the whole residual at its end.
MoveEnd = tuple[int, Array, Array]


@dataclass
class _ShardReports:
    """A shard's certifier, and its report on the last move that was asked about."""

    certifier: Certifier
    last: tuple[int, Report] | None = None


def _add_certifier(
    shard: Shard, options: Options, whole: tuple[Scaling, Slacks] | None
) -> tuple[float, int]:
    """Give the shard a certifier: with its share of the whole's units and slacks, if they exist."""
    setup = Setup(shard.model, options)
    if whole is None:
        setup.scaling, setup.slacks = shard.scaling, Slacks(NONE, NONE, np.zeros(0))
    else:
        scaling, slacks = whole
        index = np.concatenate([NONE, *(loaded.data.index for loaded in shard.blocks)])
        place = np.full(scaling.entry.size, -1)
        place[index] = np.arange(index.size)
        own = replace(slacks, columns=place[slacks.columns])
        setup.slacks = own.only(own.columns >= 0)
        entry, worth = scaling.entry[index], scaling.entry_worth[index]
        setup.scaling = replace(scaling, entry=entry, entry_worth=worth)
        parts = [replace(part, auxiliary=True) for part in shard.model.parts]
        setup.model = replace(shard.model, parts=parts)  # so that all these slacks are settled
    shard.store(_ShardReports(certifier := Certifier(setup)))
    return float(np.log(setup.scaling.entry_worth).sum()), int(not certifier.piecewise)


def _report(shard: Shard, at: MoveEnd) -> Report:
    (key, y, r), reports = at, shard.stored(_ShardReports)
    if reports.last is None or reports.last[0] != key:
        move = shard.move(key)
        pull = move.pull.copy()
        for group in shard.groups[1:]:  # these saw another multiplier
            pull[group.at] = group.model.A.rmatvec(y)
        point = Point(move.end[0], y, move.u)
        reports.last = key, Report(reports.certifier, point, (r, pull))
    return reports.last[1]


def shard_sums(shard: Shard, key: int, y: Array, r: Array | None = None) -> TestSums:
    """Only slacks need the residual r. With none, this can share the step's own call."""
    r = np.zeros(y.size) if r is None else r
    report = _report(shard, (key, y, r))
    normalised = report.point.x / report.certifier.scaling.entry
    total, length = report._entry_gap
    values = (report.objective, report.settling, report.dual_residual**2, total, length**2)
    settled = report.violation - r if report.certifier.slacks.rows.size else 0.0
    sums = np.array([*values, report._cost_size, dot(normalised, normalised)])
    return sums, settled, Maximum(np.array(largest(normalised)))


def _row_squares(shard: Shard, at: MoveEnd) -> Array:
    return _report(shard, at)._row_squares


def _term_squares(shard: Shard, at: MoveEnd) -> float:
    report = _report(shard, at)
    return norm(report._entry_terms / report.certifier.slope_unit) ** 2


def _entry_norms(
    shard: Shard, primal: float, dual: float, at: MoveEnd
) -> tuple[list[tuple[float, int]], float]:
    """The largest of `entry_errors` with the number of its block, and the sum of their squares."""
    report = _report(shard, at)
    report._primal_shrinkage, report._dual_shrinkage = primal, dual
    if not shard.model.size:
        return [(0.0, 0)], 0.0
    worst, length = np.nan_to_num(report._entry_norms, nan=np.inf, posinf=np.inf).tolist()
    ends = np.cumsum([loaded.data.size for loaded in shard.blocks])
    loaded = shard.blocks[int(ends.searchsorted(report.entry_errors.argmax(), "right"))]
    return [(worst, loaded.number)], length * length


def _farkas(shard: Shard, y: Array) -> Array:
    return np.array(farkas_sums(shard.model, shard.scaling.entry, y)[0])


def prove_infeasible(sharded: ShardedProblem, dy: Array, size: float) -> Certificate | None:
    """`certificates.prove_infeasible`, at an iterate of this size in units."""

    def attempt(y: Array) -> Certificate | None:
        sums = with_rows(Sums(*sharded.executor.call(_farkas, y)), sharded.model.b, y)
        grade, proof = sums.grade(size), Point(np.zeros(sharded.model.size), y / sums.margin)
        return Certificate(proof, grade) if grade else None

    return best_of(dy, 1 / sharded.row_units[0], attempt)


class RemotePoint:
    """Stands in for a `Point`, and fetches x when first asked."""

    def __init__(self, sharded: ShardedProblem, state: State) -> None:
        self.source: tuple[ShardedProblem, State] | None = sharded, state
        rows = sharded.setup.model.b.size
        self.y, self.residual = state.y[:rows], state.r[:rows]

    @cached_property
    def fetched(self) -> Point:
        if self.source is None:
            raise RuntimeError("This iterate's x was left on the workers when the solve failed.")
        (sharded, state), self.source = self.source, None
        return sharded.point(state)

    @property
    def x(self) -> Array:
        return self.fetched.x

    @property
    def u(self) -> Array | None:
        return self.fetched.u


class ReducedCertifier(Certifier):
    """Holds the tolerances and the rows' units. The entries' units are on the shards."""

    def __init__(self, sharded: ShardedProblem) -> None:
        self.sharded, model = sharded, sharded.model
        eps_abs, eps_rel = sharded.setup.options.tolerances
        setup = Setup(model, Options(eps_abs, eps_rel))
        if sharded.form is None:
            (row, worth), ones = sharded.row_units, np.ones(model.size)
            setup.scaling = Scaling(ones, row, ones, worth)
        super().__init__(setup)
        whole = None if sharded.form is None else (self.scaling, self.slacks)
        logs, curved = sharded.executor.remember("certifier", _add_certifier, setup.options, whole)
        self.objective_unit, self.piecewise = math.exp(logs / max(model.size, 1)), not curved


class ReducedReport(Report):
    """A report on the end of a move, `state`, with the multiplier that the move saw."""

    def __init__(self, certifier: ReducedCertifier, state: State) -> None:
        self.certifier, self.state, self.executor = certifier, state, certifier.sharded.executor
        self.losses, self.is_remote = self.executor.losses, True
        self.at = state.moves[0][0].key, state.y, state.r
        sums, settled, peak = state.sums or self.executor.call(shard_sums, *self.at)
        objective, self.settling, dual, total, squares, self.cost, self.squares = sums.tolist()
        self.objective, self.gap = objective + certifier.model.constant, (total, squares**0.5)
        self.residual, self.violation = state.r, state.r + settled
        self.primal_residual, self.dual_residual = norm(state.r), math.sqrt(dual)
        #: The largest entry of x, in its own unit.
        self.size = float(peak.values)
        self.point = Point(np.zeros(0), state.y)

    @property
    def is_current(self) -> bool:
        """Do the workers still hold all of its point?"""
        return self.losses == self.executor.losses

    def _shrinkage(self, squares: float) -> float:
        return shrinkage(np.array([math.sqrt(squares / max(self.certifier.model.size, 1))]))

    @cached_property
    def _primal_shrinkage(self) -> float:
        return self._shrinkage(self.squares)

    @property
    def _row_squares(self) -> Array:
        return self.executor.call(_row_squares, self.at)

    @property
    def _entry_gap(self) -> tuple[float, float]:
        return self.gap

    @property
    def _cost_size(self) -> float:
        return self.cost

    @cached_property
    def _entries(self) -> tuple[float, int, float]:
        dual = self._shrinkage(self.executor.call(_term_squares, self.at))
        worst, squares = self.executor.call(_entry_norms, self._primal_shrinkage, dual, self.at)
        error, number = max(worst)
        return error, number, math.sqrt(squares)

    @property
    def _entry_norms(self) -> tuple[float, float]:
        return self._entries[0], self._entries[2]

    @cached_property
    def entry_errors(self) -> Array:
        """Only the worst is fetched, and it stands for its whole block."""
        errors, (worst, number, _) = np.zeros(self.certifier.model.size), self._entries
        errors[self.certifier.model.parts[number].index] = worst
        return errors
