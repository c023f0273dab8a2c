"""Runs the rules over a problem. An atom that has none, or is nested, goes to cones by itself."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from cvxadmm.decomposer.affine import maps as forms
from cvxadmm.decomposer.affine.analysis import Survey
from cvxadmm.decomposer.affine.builder import Sketch
from cvxadmm.decomposer.affine.constants import Constants
from cvxadmm.decomposer.affine.evaluation import TermSizes
from cvxadmm.decomposer.affine.maps import AffineMap
from cvxadmm.decomposer.affine.variables import lay_out
from cvxadmm.decomposer.affine.walk import Walker
from cvxadmm.decomposer.rules import atoms as atom_rules
from cvxadmm.decomposer.rules import constraints as constraint_rules
from cvxadmm.decomposer.rules import own_atoms
from cvxadmm.decomposer.rules.complexes import Pair, Splitter, or_zero
from cvxadmm.decomposer.rules.inequalities import Reader
from cvxadmm.decomposer.rules.objective import Objective
from cvxadmm.support.arrays import Array, largest
from cvxadmm.support.rounding import CANCELLED, EPSILON

#: The arguments that must be positive definite for CVXPY to evaluate the atom.
_DEFINITE = {
    cp.log_det: slice(1),
    cp.tr_inv: slice(1),
    cp.von_neumann_entr: slice(1),
    cp.quantum_rel_entr: slice(2),
    MatrixFrac: slice(1, 2),
}
_OF_SYMMETRIC = (cp.lambda_max, cp.lambda_sum_largest, *_DEFINITE)
#: The sizes of variables are not known yet. Cancelled terms are taken to leave this much a unit.
UNKNOWN_RESIDUE = 1e-9


def _rounding(survey: Survey, constants: Constants, constraint: Any) -> Array:
    """What rounding may leave of each entry of a constraint whose terms all cancel."""

    def other(node: Any) -> Any:
        arguments = [a for a in node.args if isinstance(a, cp.Expression)]
        return np.array(max((largest(sizes(a)) for a in arguments), default=UNKNOWN_RESIDUE))

    sizes = TermSizes(survey, constants, other, 4 * EPSILON)
    sides = [constraint.expr] if type(constraint) in (Equality, Inequality) else constraint.args
    return np.nan_to_num(np.concatenate([sizes(side).ravel(order="F") for side in sides]), posinf=0)


class Translator(Walker):
    """Fills a sketch from an objective and constraints."""

    def __init__(self, variables: list[Any], survey: Survey, constants: Constants) -> None:
        super().__init__(Sketch(), survey, constants)
        self.layouts = [lay_out(v, self.sketch, constants, own=True) for v in variables]
        for layout in self.layouts:
            self.bind(layout.variable, layout.real, plain=not layout.variable.num_attributes)
        self.objective: Objective = Objective(self, atom_rules.RULES | own_atoms.rules())
        #: (name, expression, sign), for each sign · expression ≤ 0 that is not linear.
        self.rewritten: list[tuple[str, Any, float]] = []
        self._splitter = Splitter(self, self.layouts) if survey.complex else None

    def close(self) -> None:
        """Break the cycles of references, so that the forms are freed at once."""
        del self.objective, self._splitter

    def split(self, expression: Any) -> Pair:
        """An expression's real part, and its imaginary part or None."""
        if self._splitter is None:
            return expression, None
        real, imaginary = self._splitter(expression)
        return or_zero(real, expression.shape), imaginary

    def dilated(self, matrices: list[Any]) -> list[Any]:
        """Hermitian matrices A + iB as real symmetric ones: [[A, −B], [B, A]], or A if all are."""
        pairs = [self.split(matrix) for matrix in matrices]
        if all(imaginary is None for _, imaginary in pairs):
            return [real for real, _ in pairs]
        pairs = [(a, or_zero(b, a.shape)) for a, b in pairs]
        blocks = [cp.bmat([[a, -b], [b, a]]) for a, b in pairs]
        return [
            wraps.symmetric_wrap(block) if matrix.is_hermitian() else block
            for block, matrix in zip(blocks, matrices, strict=True)
        ]

    def optimise(self, objective: Any) -> None:
        sign = -1.0 if isinstance(objective, cp.Maximize) else 1.0
        self.objective.add(self.split(objective.expr)[0], sign)
        self.objective.finish()

    def impose(self, constraint: Any) -> Reader:
        rule = constraint_rules.RULES.get(type(constraint).__name__)
        if rule is None:
            raise ValueError(f"A constraint of class {type(constraint).__name__} is not supported.")
        outer = self.sketch.allowance
        self.sketch.allowance = partial(_rounding, self.curvature, self.constants, constraint)
        reader = rule(self, constraint)
        self.sketch.allowance = outer
        return reader

    def impose_written(self, constraint: Any) -> Reader:
        """Impose a constraint of the user's, and note it for the audit if it is rewritten."""
        if type(constraint) in (Inequality, NonPos, NonNeg) and not self.is_linear(constraint.expr):
            sign = -1.0 if type(constraint) is NonNeg else 1.0
            self.rewritten.append((self.sketch.source, constraint.expr, sign))
        return self.impose(constraint)

    def open_problem(self, node: Any) -> Any:
        """Impose the constraints of a `partial_optimize`, and give its objective."""
        for constraint in node.args[0].constraints:
            self.impose(constraint)
        return self.split(node.args[0].objective.expr)[0]

    def epigraph(self, atom: Any) -> AffineMap:
        kind = type(atom)
        if kind is PartialProblem:
            return self.form(self.open_problem(atom))
        if kind is indicator:
            for constraint in atom.args:
                self.impose_written(constraint)
            return AffineMap.constant(np.zeros(1))
        if kind is QuadForm:
            matrix = self.constants.matrix(atom.args[1])
            if not (root := matrix.root(self.tick)).shape[0]:
                return AffineMap.constant(np.zeros(1))
            image = self._stand_in(self.times(self.form(atom.args[0]), root))
            sign = 1.0 if matrix.value.diagonal().sum() >= 0 else -1.0
            return self.form(cp.sum_squares(image)).scaled(sign)
        if kind not in CANON_METHODS:
            return own_atoms.epigraph(self, atom)
        self.note_domain(atom)
        if kind in (cp.perspective, SuppFuncAtom):  # they hold variables, and cannot be copied
            expression, constraints = CANON_METHODS[kind](atom, atom.args)
        else:
            # CVXPY's rules read their arguments' values, and some fail on those of a past solve.
            atom = atom.copy([self._without_values(atom, argument) for argument in atom.args])
            if kind is cp.sum_largest:  # beyond the number of entries, its rule would be unbounded
                atom.k = min(atom.k, self.runs(atom)[1])
            elif kind is cp.lambda_sum_largest:
                atom.k = min(atom.k, atom.args[0].shape[-1])
            expression, constraints = CANON_METHODS[kind](atom, atom.args)
        for constraint in constraints:
            self.impose(constraint)
        expression = cp.Expression.cast_to_const(expression)
        if expression.size == atom.size:
            return self.form(expression)
        return self.broadcast(expression, atom.shape)

    def _without_values(self, atom: Any, argument: Any) -> Any:
        if self.is_constant(argument):
            return argument
        form, shape = self.form(argument), argument.shape
        if type(atom) in _OF_SYMMETRIC and len(shape) == 2 and shape[0] == shape[1]:
            if argument.is_symmetric() or self._skew(argument) is None:
                return wraps.symmetric_wrap(self._stand_in(form, shape))
        return self._stand_in(form, shape)

    def _skew(self, matrix: Any) -> AffineMap | None:
        """M − Mᵀ, or None if that is mere rounding beside the coefficients of M."""
        form, mirrored = self.form(matrix), self.grid(matrix.shape).mT.ravel(order="F")
        skew = forms.add([form, self.gather(form, mirrored).scaled(-1.0)]).merged()
        if skew.pieces or largest(skew.offset) > CANCELLED * largest(form.offset):
            return skew
        used, column = np.unique(form.columns, return_inverse=True)
        sizes = np.bincount(column, np.abs(form.values))[used.searchsorted(skew.columns)]
        return skew if (np.abs(skew.values) > CANCELLED * sizes).any() else None

    def _stand_in(self, form: AffineMap, shape: tuple[int, ...] | None = None) -> Any:
        """A CVXPY variable whose form is this one."""
        variable = cp.Variable(form.size if shape is None else shape)
        self.bind(variable, form)
        return variable

    def note_domain(self, atom: Any) -> None:
        """Record what the atom needs of its arguments for CVXPY to evaluate it."""
        kind, first = type(atom), atom.args[0]
        if kind is cp.log1p:
            self._keep_above(first, -1.0, strictly=True)
        elif kind in (cp.log, cp.entr, cp.xexp) or isinstance(atom, GeoMean):
            self._keep_above(first, 0.0, strictly=kind is cp.log)
        elif kind in (cp.kl_div, cp.rel_entr):
            self._keep_above(first, 0.0, strictly=False)
            self._keep_above(atom.args[1], 0.0, strictly=True)
            self._pin_where_reference_is_zero(atom)
        elif kind is cp.quad_over_lin:
            self._keep_above(atom.args[1], 0.0, strictly=True)
        elif isinstance(atom, Power) and atom_rules.excludes_negatives(atom):
            self._keep_above(first, 0.0, strictly=bool(atom.p.value < 0))
        elif isinstance(atom, Pnorm) and atom.p < 1:
            self._keep_above(first, 0.0, strictly=False)
        elif kind in (cp.lambda_max, cp.lambda_sum_largest, cp.tr_inv):
            if (skew := self._skew(first)) is not None:
                self.sketch.symmetries.append(skew)
        for matrix in atom.args[_DEFINITE.get(kind, slice(0))]:
            if not self.is_constant(matrix):
                self.sketch.definite.append(self.form(matrix))

    def _pin_where_reference_is_zero(self, atom: Any) -> None:
        """x log(x/0) is finite only at x = 0 exactly."""
        first, reference = atom.args
        if not self.is_constant(reference) or not self.is_linear(first):
            return
        zero = self.broadcast(reference, atom.shape).offset == 0
        if zero.any() and (form := self.broadcast(first, atom.shape).as_selection()) is not None:
            self.sketch.pins.append((form.columns[zero], -form.offset[zero] / form.values[zero]))

    def _keep_above(self, argument: Any, level: float, strictly: bool) -> None:
        if self.is_constant(argument):
            return
        if type(argument) in (cp.min, cp.minimum):
            for inner in argument.args:
                self._keep_above(inner, level, strictly)
        elif self.is_linear(argument):
            form = self.form(argument)
            self.sketch.domains.append((form.with_offset(form.offset - level), strictly))
        else:
            self.sketch.curved.append((argument, level, strictly))
