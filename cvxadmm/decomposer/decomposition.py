"""A CVXPY problem as a flat model, and the way back from the model's solution."""

import gc
from collections.abc import Container, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxadmm.blocks import BlockProblem
from cvxadmm.context.options import SHARED, is_by_terms
from cvxadmm.cvxpy_internals import reserve_ids, values_kept
from cvxadmm.decomposer.affine.analysis import TOO_DEEP, DcpAnalysis, Section
from cvxadmm.decomposer.affine.constants import Constants
from cvxadmm.decomposer.affine.evaluation import Evaluation
from cvxadmm.decomposer.affine.journal import Journal, NoJournal
from cvxadmm.decomposer.affine.walk import LINEAR_ATOMS
from cvxadmm.decomposer.assembly.model import assemble
from cvxadmm.decomposer.by_terms import TermBlocks
from cvxadmm.decomposer.recovery.repair import Repair
from cvxadmm.decomposer.recovery.tangents import enter_curved_domains, enter_definite_cones
from cvxadmm.decomposer.rules import own_atoms
from cvxadmm.decomposer.rules.base import Multipliers
from cvxadmm.decomposer.translator import TreeTranslator
from cvxadmm.forms.partition import partition
from cvxadmm.model import Model, Point
from cvxadmm.support import blas
from cvxadmm.support.arrays import Array, Indices
from cvxadmm.support.clock import Tick, no_tick


@contextmanager
def _no_collection() -> Iterator[None]:
    """Pause the cycle collector, which would scan a large model's nodes again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _reserve_ids(analysis: DcpAnalysis, problem: cp.Problem) -> None:
    """Keep new variables from taking the ids of a problem that was built in another process."""
    leaves = (*analysis.variables.values(), *analysis.parameters.values())
    duals = (variable for c in problem.constraints for variable in c.dual_variables)
    reserve_ids(max((owner.id for owner in (*leaves, *problem.constraints, *duals)), default=0))


class Decomposition:
    """The model of a problem at its Parameters' present values."""

    def __init__(
        self,
        problem: cp.Problem,
        analysis: DcpAnalysis,
        constants: Constants,
        previous: "Decomposition | None" = None,
        by_terms: bool = False,
    ) -> None:
        self._analysis, self._constants, self._makers = analysis, constants, dict(own_atoms.MAKERS)
        self._sections = [Section(None), Section(range(len(problem.constraints)))]
        journal: Journal = NoJournal()
        # Only a problem that has been solved again keeps a journal. A complex one is split afresh.
        if previous is not None and not (analysis.complex or by_terms):
            earlier, previous._journal = previous._journal, None
            fresh = earlier is None or isinstance(earlier, NoJournal)
            self._sections = analysis.sections(problem) if fresh else previous._sections
            journal = Journal(earlier if previous._makers == self._makers else None)
        variables = list(analysis.variables.values())
        translator = TreeTranslator(variables, analysis.copy(), constants, journal)
        self._readers = [r for s in self._sections for r in translator.translate(problem, s)]
        translator.forms.clear()
        builder = translator.builder
        self._term_blocks = TermBlocks(builder) if by_terms else None
        with self._term_blocks.apart() if self._term_blocks else nullcontext():
            model, self._bound_duals, intervals = assemble(builder, journal)
        self.model: Model = model if previous is None else model.sharing(previous.model)
        self.problem = BlockProblem.from_model(self.model, *builder.misfit_weights)
        self._layouts = translator.layouts
        #: How many of the first entries of x belong to the user's variables.
        self.own_size = sum(layout.columns.size for layout in self._layouts)
        work = partial(Repair, builder, intervals)
        self.repair = journal.run(Repair, builder, Repair.inputs(builder, intervals), work)
        self.sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        self.objective, self.rewritten = problem.objective.expr, builder.rewritten
        constants.forget_previous(analysis.known)
        journal.close()
        #: None once a later decomposition has taken over its steps, and so spoilt this one.
        self._journal: Journal | None = journal

    @staticmethod
    def of(
        problem: cp.Problem,
        previous: "Decomposition | None" = None,
        tick: Tick = no_tick,
        blocks: Any = None,
    ) -> "Decomposition":
        """Check and decompose a problem.

        `previous` is returned if no Parameter has changed. Otherwise it must not be used again.
        """
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"Expected a cvxpy.Problem, but got {type(problem).__name__}.")
        try:
            with np.errstate(all="ignore"), _no_collection(), blas.limited():
                analysis = previous._analysis if previous else DcpAnalysis(LINEAR_ATOMS)
                analysis.tick = tick
                if previous is None:
                    analysis.check(problem)
                    _reserve_ids(analysis, problem)
                older = previous._constants if previous else None
                constants = Constants(analysis.parameters.values(), older)
                by_terms = is_by_terms(blocks)
                if previous and by_terms != bool(previous._term_blocks):
                    previous = None
                if previous and previous._journal and not constants.changed:
                    if previous._makers == own_atoms.MAKERS:
                        return previous
                return Decomposition(problem, analysis, constants, previous, by_terms)
        except RecursionError:
            raise ValueError(TOO_DEEP) from None

    @property
    def variables(self) -> list[cp.Variable]:
        return [layout.variable for layout in self._layouts]

    def guess(self, without: Container[int] = ()) -> Array | None:
        """The variables' current values, bar those of these ids; else NaN. None if none is set."""
        x = np.full(self.model.size, np.nan)
        if not sum(a.read(x) for a in self._layouts if a.variable.id not in without):
            return None
        if self._term_blocks:
            self._term_blocks.fill(self.model, x)
        return x

    def partition(self, blocks: Any) -> Any:
        """Lists of variables as arrays of their entries. Other values of `blocks` pass through."""
        if is_by_terms(blocks):
            return "variables"  # the terms have their blocks by now
        if not isinstance(blocks, list | tuple) or not any(map(_has_expression, blocks)):
            return blocks
        left = {layout.variable.id: layout for layout in self._layouts}
        known, partition = set(left), []
        for block in blocks:
            members = block if isinstance(block, list | tuple) else [block]
            if not members:
                raise ValueError("Option 'blocks' has an empty list.")
            columns: list[Indices] = []
            for variable in members:
                if not isinstance(variable, cp.Variable):
                    kind = type(variable).__name__
                    raise ValueError(f"Option 'blocks' takes whole CVXPY variables, not {kind}.")
                if variable.id not in left:
                    fault = "twice" if variable.id in known else "but it is not in the problem"
                    raise ValueError(
                        f"Option 'blocks' lists the variable {variable.name()} {fault}."
                    )
                columns.append(left.pop(variable.id).columns)
            partition.append(np.concatenate(columns))
        if left:
            names = ", ".join(layout.variable.name() for layout in list(left.values())[:5])
            raise ValueError(f"Option 'blocks' must list every variable, but leaves out {names}.")
        return partition

    def into_domains(self, x: Array, units: Array | None = None) -> Array:
        """`repair`, and the same for concave arguments and for matrices that must be definite."""
        units = np.ones(x.size) if units is None else units
        x = enter_definite_cones(self.repair, self.repair(x, units), units)
        if self.repair.curved:
            with values_kept(self.variables):
                x = enter_curved_domains(self.repair, self._layouts, x, units)
        return x

    def values(self, x: Array) -> dict[int, Array]:
        """Each variable's value by its id. Pass x through `repair` first."""
        return {layout.variable.id: layout.value(x) for layout in self._layouts}

    def evaluation(self, x: Array) -> Evaluation:
        """The problem's expressions at x."""
        return Evaluation(self._analysis, self._constants, self.values(x))

    def duals(self, point: Point, certificate: bool = False) -> dict[int, Any]:
        """Each constraint's dual (or None) by its id, at a solution or a proof of infeasibility."""
        u = point.u
        if u is None:
            gradient = 0.0 if certificate else self.model.quadratic(point.x)[1]
            u = -(gradient + self.model.A.rmatvec(point.y))
        # An interior point lies just off its kinks, and u is a subgradient at its anchor.
        x = point.x if point.anchor is None else point.anchor
        inequalities = self._bound_duals(None if certificate else x, u)
        found = Multipliers(point.y.copy(), inequalities, u)
        duals: dict[int, Any] = {}
        for key, reader in self._readers:
            dual = reader(found)
            if dual is not None and key in duals:  # listed twice, it gets its whole multiplier
                first = duals[key]
                dual = tuple(map(np.add, first, dual)) if isinstance(dual, tuple) else first + dual
            duals[key] = dual
        return duals


def _has_expression(block: object) -> bool:
    members = block if isinstance(block, list | tuple) else [block]
    return any(isinstance(member, cp.Expression) for member in members)


def decompose(problem: cp.Problem, blocks: Any = None) -> BlockProblem:
    """The blocks f_i and A_i, and b, of a CVXPY problem, which is left as it was.

    There is a block for each variable, in the order of `problem.variables()`, and then the slacks
    and copies that the problem needs. A Maximize becomes the minimisation of its negative.
    `blocks` is as for a solve: with "terms", each term and each set gets a block of its own.
    """
    if blocks is not None and not (option := SHARED["blocks"]).accepts(blocks):
        raise ValueError(f"Option 'blocks' must be {option.expects}, not {blocks!r}.")
    found = Decomposition.of(problem, blocks=blocks)
    if blocks is None or isinstance(blocks, str):
        return found.problem
    model = replace(found.model, parts=partition(found.model, found.partition(blocks)))
    return BlockProblem.from_model(model, found.problem._misfit_weights)
