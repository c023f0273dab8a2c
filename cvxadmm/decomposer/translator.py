"""Runs the rules over a problem. An atom that has none, or is nested, goes to cones by itself."""

from functools import partial

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from cvxadmm.cvxpy_internals import TO_CONES, Atom, PartialProblem, SuppFuncAtom, indicator, wraps
from cvxadmm.decomposer.affine import maps
from cvxadmm.decomposer.affine.analysis import (
    CONSTANT,
    LINEAR,
    DcpAnalysis,
    Section,
    constraint_name,
    describe,
)
from cvxadmm.decomposer.affine.builder import ModelBuilder
from cvxadmm.decomposer.affine.constants import Constants
from cvxadmm.decomposer.affine.evaluation import TermSizes
from cvxadmm.decomposer.affine.indexing import Shape
from cvxadmm.decomposer.affine.journal import Journal
from cvxadmm.decomposer.affine.maps import AffineMap, Weight, plain, span
from cvxadmm.decomposer.affine.size_limit import TooLarge
from cvxadmm.decomposer.affine.variables import lay_out
from cvxadmm.decomposer.affine.walk import Walker
from cvxadmm.decomposer.rules import atoms, constraints, objective, own_atoms
from cvxadmm.decomposer.rules.base import Reader
from cvxadmm.decomposer.rules.complexes import ComplexSplitter, or_zero
from cvxadmm.decomposer.rules.piecewise import root_image
from cvxadmm.support.arrays import Array, Indices, largest
from cvxadmm.support.rounding import CANCELLED, EPSILON, summed

#: The arguments that must be positive definite for CVXPY to evaluate the atom.
_DEFINITE = {
    cp.log_det: slice(1),
    cp.tr_inv: slice(1),
    cp.von_neumann_entr: slice(1),
    cp.quantum_rel_entr: slice(2),
    cp.MatrixFrac: slice(1, 2),
}
_OF_SYMMETRIC = (cp.lambda_max, cp.lambda_sum_largest, *_DEFINITE)
#: The sizes of variables are not known yet. Cancelled terms are taken to leave this much a unit.
UNKNOWN_RESIDUE = 1e-9


def _rounding(analysis: DcpAnalysis, constants: Constants, constraint: cp.Constraint) -> Array:
    """What rounding may leave of each entry of a constraint whose terms all cancel."""

    def other(node: cp.Expression) -> Array:
        arguments = [a for a in node.args if isinstance(a, cp.Expression)]
        return np.array(max((largest(sizes(a)) for a in arguments), default=UNKNOWN_RESIDUE))

    sizes = TermSizes(analysis, constants, other, 4 * EPSILON)
    sides = [constraint.expr] if type(constraint) in (Equality, Inequality) else constraint.args
    return np.nan_to_num(np.concatenate([sizes(side).ravel(order="F") for side in sides]), posinf=0)


class TreeTranslator(Walker):
    """Adds an objective and constraints to a `ModelBuilder`."""

    def __init__(
        self,
        variables: list[cp.Variable],
        analysis: DcpAnalysis,
        constants: Constants,
        journal: Journal,
    ) -> None:
        super().__init__(ModelBuilder(), analysis, constants)
        self._journal = journal
        self.layouts = journal.run(
            lay_out,
            self.builder,
            constants.versions(analysis.in_bounds),
            lambda: [lay_out(v, self.builder, constants, own=True) for v in variables],
        )
        self.variables |= {layout.variable.id: layout.real for layout in self.layouts}
        self.plain |= {id(a.real) for a in self.layouts if not a.variable.num_attributes}
        own_rules = dict.fromkeys(own_atoms.MAKERS, own_atoms.rule)
        self._rules = atoms.RULES | own_rules | objective.THROUGH_NONLINEAR
        self._waiting: list[tuple[cp.Expression, Weight]] = []
        # An expression that is shared, or picked out entry by entry, gets its weights all at once.
        self._picked: dict[int, tuple[cp.Expression, list[tuple[Indices, Weight]]]] = {}
        self._splitter = ComplexSplitter(self, self.layouts) if analysis.complex else None

    def translate(self, problem: cp.Problem, section: Section) -> list[tuple[int, Reader]]:
        """Add a section of the problem. Give each of its constraints' id and reader."""

        def walk() -> tuple[list[tuple[int, Reader]], DcpAnalysis]:
            if section.constraints is None:
                sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
                self.minimise(problem.objective.expr, sign)
            readers, written = [], problem.constraints
            for number in section.constraints or ():
                self.builder.source = constraint_name(written[number], number)
                readers.append((written[number].id, self.impose_written(written[number])))
            self.builder.source = "the objective"
            return readers, self.curvature  # which holds the nodes whose ids are keys of `forms`

        # It may use entries that earlier sections made. One that is walked again makes them anew,
        # so the last allocation vouches for all before it.
        inputs = [*self.builder.allocations[-1:], *self.constants.versions(section.parameters)]
        caches = self.forms, self.variables
        return self._journal.run(section, self.builder, inputs, walk, caches)[0]

    def split(self, expression: cp.Expression) -> tuple[cp.Expression, cp.Expression | None]:
        """An expression's real part, and its imaginary part or None."""
        if self._splitter is None:
            return expression, None
        real, imaginary = self._splitter(expression)
        return or_zero(real, expression.shape), imaginary

    def add(self, node: cp.Expression, weight: Weight, picks: Indices | None = None) -> None:
        """Add ⟨weight, node[picks]⟩ to the objective, in due course."""
        if picks is None and id(node) not in self.curvature.shared:
            self._waiting.append((node, weight))
        else:
            picks = span(node.size) if picks is None else picks
            self._picked.setdefault(id(node), (node, []))[1].append((picks, weight))

    def minimise(self, expression: cp.Expression, sign: float) -> None:
        self.add(self.split(expression)[0], sign)
        while self._waiting or self._picked:
            batch, self._waiting = self._waiting, []
            for node, weight in batch:
                try:
                    self._apply_rule(node, weight)
                except TooLarge as error:
                    raise error.naming(describe(node)) from None
            if not self._waiting:
                for node, shares in self._picked.values():
                    picks = np.concatenate([picks for picks, _ in shares])
                    weights = np.concatenate([w * np.ones(picks.size) for picks, w in shares])
                    self._waiting.append((node, plain(summed(picks, weights, node.size))))
                self._picked = {}

    def _apply_rule(self, node: cp.Expression, weight: Weight) -> None:
        self.tick()
        if isinstance(weight, np.ndarray) and weight.size == 1:
            weight = weight.item()
        curvature = self.curvature(node)
        rule = None if curvature == CONSTANT else objective.THROUGH.get(type(node))
        if rule is None and curvature < LINEAR:
            rule = self._rules.get(type(node))
        (rule or objective.as_linear)(self, node, weight)

    def impose(self, constraint: cp.Constraint) -> Reader:
        rule = constraints.RULES.get(type(constraint).__name__)
        if rule is None:
            raise ValueError(f"A constraint of class {type(constraint).__name__} is not supported.")
        outer = self.builder.allowance
        self.builder.allowance = partial(_rounding, self.curvature, self.constants, constraint)
        reader = rule(self, constraint)
        self.builder.allowance = outer
        return reader

    def impose_written(self, constraint: cp.Constraint) -> Reader:
        """Impose a constraint of the user's, and note it for the audit if it is rewritten."""
        if type(constraint) in (Inequality, cp.NonPos, cp.NonNeg) and not self.is_linear(
            constraint.expr
        ):
            sign = -1.0 if type(constraint) is cp.NonNeg else 1.0
            self.builder.rewritten.append((self.builder.source, constraint.expr, sign))
        return self.impose(constraint)

    def epigraph(self, atom: Atom) -> AffineMap:
        kind = type(atom)
        if kind is PartialProblem:
            return self.form(objective.open_problem(self, atom))
        if kind is indicator:
            for constraint in atom.args:
                self.impose_written(constraint)
            return AffineMap.constant(np.zeros(1))
        if kind is cp.QuadForm:
            if not (image := root_image(self, atom)).size:
                return AffineMap.constant(np.zeros(1))
            sign = 1.0 if self.constants.matrix(atom.args[1]).value.diagonal().sum() >= 0 else -1.0
            return self.form(cp.sum_squares(self._stand_in(image, (image.size,)))).scaled(sign)
        if kind not in TO_CONES:
            return own_atoms.epigraph(self, atom)
        self.note_domain(atom)
        if kind not in (cp.perspective, SuppFuncAtom):  # they hold variables, and cannot be copied
            # CVXPY's rules read their arguments' values, and some fail on those of a past solve.
            atom = atom.copy([self._without_values(atom, argument) for argument in atom.args])
            if kind is cp.sum_largest:  # beyond the number of entries, its rule would be unbounded
                atom.k = min(atom.k, self.indexer.runs(atom)[1])
            elif kind is cp.lambda_sum_largest:
                atom.k = min(atom.k, atom.args[0].shape[-1])
        expression, cones = TO_CONES[kind](atom, atom.args)
        for constraint in cones:
            self.impose(constraint)
        return self.broadcast(cp.Expression.cast_to_const(expression), atom.shape)

    def _without_values(self, atom: Atom, argument: cp.Expression) -> cp.Expression:
        if self.is_constant(argument):
            return argument
        form, shape = self.form(argument), argument.shape
        if type(atom) in _OF_SYMMETRIC and len(shape) == 2 and shape[0] == shape[1]:
            if argument.is_symmetric() or self._skew(argument) is None:
                return wraps.symmetric_wrap(self._stand_in(form, shape))
        return self._stand_in(form, shape)

    def _skew(self, matrix: cp.Expression) -> AffineMap | None:
        """M − Mᵀ, or None if that is mere rounding beside the coefficients of M."""
        form, mirrored = self.form(matrix), self.indexer.grid(matrix.shape).mT.ravel(order="F")
        skew = maps.subtract(form, self.gather(form, mirrored)).merged()
        if skew.pieces or largest(skew.offset) > CANCELLED * largest(form.offset):
            return skew
        used, column = np.unique(form.columns, return_inverse=True)
        sizes = np.bincount(column, np.abs(form.values))[used.searchsorted(skew.columns)]
        return skew if (np.abs(skew.values) > CANCELLED * sizes).any() else None

    def _stand_in(self, form: AffineMap, shape: Shape) -> cp.Variable:
        """A CVXPY variable whose form is this one."""
        variable = cp.Variable(shape)
        self.variables[variable.id] = form
        return variable

    def note_domain(self, atom: Atom) -> None:
        """Record what the atom needs of its arguments for CVXPY to evaluate it."""
        kind, first = type(atom), atom.args[0]
        if kind is cp.log1p:
            self._keep_above(first, -1.0, strictly=True)
        elif kind in (cp.log, cp.entr, cp.xexp) or isinstance(atom, cp.GeoMean):
            self._keep_above(first, 0.0, strictly=kind is cp.log)
        elif kind in (cp.kl_div, cp.rel_entr):
            self._keep_above(first, 0.0, strictly=False)
            self._keep_above(atom.args[1], 0.0, strictly=True)
            self._pin_where_reference_is_zero(atom)
        elif kind is cp.quad_over_lin:
            self._keep_above(atom.args[1], 0.0, strictly=True)
        elif isinstance(atom, cp.Power) and atoms.excludes_negatives(atom):
            self._keep_above(first, 0.0, strictly=bool(atom.p.value < 0))
        elif isinstance(atom, cp.Pnorm) and atom.p < 1:
            self._keep_above(first, 0.0, strictly=False)
        elif kind in (cp.lambda_max, cp.lambda_sum_largest, cp.tr_inv):
            if (skew := self._skew(first)) is not None:
                self.builder.symmetries.append(skew)
        for matrix in atom.args[_DEFINITE.get(kind, slice(0))]:
            if not self.is_constant(matrix):
                self.builder.definite.append(self.form(matrix))

    def _pin_where_reference_is_zero(self, atom: Atom) -> None:
        """x log(x/0) is finite only at x = 0 exactly."""
        first, reference = atom.args
        if not self.is_constant(reference) or not self.is_linear(first):
            return
        zero = self.broadcast(reference, atom.shape).offset == 0
        if zero.any() and (form := self.broadcast(first, atom.shape).as_selection()) is not None:
            self.builder.fixed.append((form.columns[zero], -form.offset[zero] / form.values[zero]))

    def _keep_above(self, argument: cp.Expression, level: float, strictly: bool) -> None:
        if self.is_constant(argument):
            return
        if type(argument) in (cp.min, cp.minimum):
            for inner in argument.args:
                self._keep_above(inner, level, strictly)
        elif self.is_linear(argument):
            form = self.form(argument)
            self.builder.domains.append((form.with_offset(form.offset - level), strictly))
        else:
            self.builder.curved.append((argument, level, strictly))
