"""One pass over a problem before any work: its curvature, its Parameters, and what we refuse.

The curvature follows CVXPY's composition rule exactly, at a fraction of the cost of `is_dcp`.
"""

from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, Inequality
from scipy.sparse.linalg import ArpackNoConvergence

from cvxadmm.cvxpy_internals import (
    AddExpression,
    Atom,
    DivExpression,
    Leaf,
    MulExpression,
    NegExpression,
    Promote,
    indicator,
)
from cvxadmm.decomposer.affine.maps import dense
from cvxadmm.support.clock import Tick, interruptibly, no_tick

#: How deeply expressions may be nested. CVXPY itself runs out of stack at about this depth.
MAX_DEPTH = 250
TOO_DEEP = (
    f"An expression is nested too deeply; the limit is {MAX_DEPTH} levels. "
    "Give intermediate results variables of their own, tied by equality constraints."
)

# A curvature is a set of these bits. LINEAR is affine with no nonlinear atom inside, which
# 0 * norm(x) is not.
CONVEX, CONCAVE, _NO_ATOM, _NO_VARIABLE = 1, 2, 4, 8
AFFINE = CONVEX | CONCAVE
LINEAR = AFFINE | _NO_ATOM
CONSTANT = LINEAR | _NO_VARIABLE

_PRODUCTS = (MulExpression, cp.multiply, DivExpression)


def describe(expression: cp.Expression) -> str:
    """A short name for an expression, which prints none of its data."""

    def name(node: cp.Expression, depth: int) -> str:
        if isinstance(node, cp.Constant):
            size = "×".join(map(str, node.shape))
            return f"<constant {size}>" if node.shape else f"{node.value.item():g}"
        if isinstance(node, Leaf):
            return str(node.name())
        kind = type(node)
        if kind is Promote:
            return name(node.args[0], depth)
        if not depth or not isinstance(node, Atom):
            return "…" if isinstance(node, Atom) else kind.__name__
        names = [name(argument, depth - 1) for argument in node.args[:4]]
        names += ["…"] * (len(node.args) > 4)
        if kind is AddExpression or kind in _PRODUCTS:
            return "(" + f" {getattr(kind, 'OP_NAME', '+')} ".join(names) + ")"
        if isinstance(node, cp.Power):
            return f"power({names[0]}, {name(node.p, 0)})"
        label = "-" if kind is NegExpression else kind.__name__.removesuffix("Approx")
        return f"{label}({', '.join(names)})"

    return name(expression, 4)


def constraint_name(constraint: cp.Constraint, number: int) -> str:
    return constraint.label or f"constraint {number}"


def _bits(convex: bool, concave: bool) -> int:
    return CONVEX * bool(convex) | CONCAVE * bool(concave)


def _flipped(curvature: int) -> int:
    return curvature ^ AFFINE if curvature & AFFINE in (CONVEX, CONCAVE) else curvature


def _quadratic_curvature(atom: Atom) -> int:
    """CVXPY's test for a semidefinite matrix, by dominance or Cholesky where they settle it."""
    matrix, tolerance = atom.args[1], cp.settings.EIGVAL_TOL
    if type(matrix) is cp.Constant and isinstance(matrix.value, np.ndarray):
        value, diagonal = matrix.value, np.diag(matrix.value).real
        sign = np.sign(diagonal.sum())
        if np.abs(diagonal).max() > tolerance:
            with suppress(np.linalg.LinAlgError):
                if not (2 * sign * diagonal >= np.abs(value).sum(axis=1)).all():
                    np.linalg.cholesky(sign * value + tolerance * np.eye(len(value)))
                return CONVEX if sign > 0 else CONCAVE
    try:
        return _bits(atom.is_atom_convex(), atom.is_atom_concave())
    except ArpackNoConvergence:
        values = np.linalg.eigvalsh(dense(matrix.value))
        return _bits(values[0] >= -tolerance, values[-1] <= tolerance)


# CVXPY flattens a sum of sums, so in s + 0.1·s it is the multiple that later steps use again.
_SUMS_AND_MULTIPLES = frozenset([AddExpression, NegExpression, *_PRODUCTS])


class Section(NamedTuple):
    """Consecutive constraints by number, or None for the objective, and their Parameters' ids."""

    constraints: range | None
    parameters: tuple[int, ...] = ()


class DcpAnalysis:
    """The curvature of every node seen so far, and the Parameters among them."""

    def __init__(self, linear_atoms: frozenset[type], tick: Tick = no_tick) -> None:
        self.tick = tick
        self.known: dict[int, int] = {}
        #: The sums and multiples that are used more than once. Each use would repeat their terms.
        self.shared: set[int] = set()
        #: Every node that is used more than once.
        self.reused: set[int] = set()
        self.parameters: dict[int, cp.Parameter] = {}
        #: The ids of those in the variables' bounds.
        self.in_bounds: list[int] = []
        #: In the order of `Problem.variables`.
        self.variables: dict[int, cp.Variable] = {}
        self.complex = False
        self._linear_atoms = linear_atoms
        self._roots: list[cp.Expression] = []  # held so that no id is reused

    def copy(self) -> "DcpAnalysis":
        other = DcpAnalysis(self._linear_atoms, self.tick)
        other.known, other.parameters = dict(self.known), dict(self.parameters)
        other.complex, other._roots = self.complex, list(self._roots)
        other.shared, other.in_bounds = set(self.shared), list(self.in_bounds)
        return other

    def __call__(self, expression: cp.Expression) -> int:
        curvature = self.known.get(id(expression))
        if curvature is None:
            self._roots.append(expression)
            curvature = self._visit(expression, 0)
        return curvature

    def _visit(self, node: cp.Expression, depth: int) -> int:
        if depth > MAX_DEPTH:
            raise ValueError(TOO_DEEP)
        kind, known = type(node), self.known
        if kind is cp.Constant:
            if node.value.dtype.kind == "c":
                self.complex = True
            known[id(node)] = CONSTANT
            return CONSTANT
        linear = kind in self._linear_atoms
        if not linear and (kind is cp.Variable or not isinstance(node, Atom)):
            curvature = known[id(node)] = self._other(node, depth)
            return curvature
        parts, common = [], CONSTANT
        for argument in node.args:
            part = known.get(id(argument))
            if part is None:
                part = self._visit(argument, depth + 1)
            elif part != CONSTANT:
                self.reused.add(id(argument))
                if type(argument) in _SUMS_AND_MULTIPLES:
                    self.shared.add(id(argument))
            parts.append(part)
            common &= part
        if not linear:
            curvature = self._atom(node, parts, common)
        elif common == CONSTANT or 0 in node.shape:
            curvature = CONSTANT
        elif kind in _PRODUCTS:
            curvature = self._product(node, parts)
        elif common == LINEAR or kind is AddExpression:
            curvature = common
        elif kind is NegExpression:
            curvature = _flipped(common)
        else:
            curvature = _composed(node, AFFINE, parts)
        known[id(node)] = curvature
        self.tick()
        return curvature

    def _product(self, node: cp.Expression, parts: list[int]) -> int:
        side = 1 if parts[1] == CONSTANT else 0
        if parts[side] != CONSTANT or (side == 0 and type(node) is DivExpression):
            return 0
        other, factor = parts[1 - side], node.args[side]
        if other & AFFINE == AFFINE:
            return other
        factor = factor.args[0] if type(factor) is Promote else factor
        if type(factor) is cp.Constant and not factor.shape and not self.complex:
            number = factor.value.item()
            rising, falling = number >= 0, number <= 0
        else:
            rising, falling = factor.is_nonneg(), factor.is_nonpos()
        return (other if rising else 0) | (_flipped(other) if falling else 0)

    def _atom(self, node: cp.Expression, parts: list[int], common: int) -> int:
        kind = type(node)
        if isinstance(node, cp.Power) and type(node.p) is cp.Constant:
            # The commonest atom in loops, and CVXPY's tests on it are slow.
            p = node.p.value.item()
            if p == 0 or common == CONSTANT or 0 in node.shape:
                return CONSTANT
            return _composed(node, _bits(p < 0 or p >= 1, 0 < p <= 1), parts)
        if kind.parameters is not Atom.parameters:  # some atoms keep Parameters outside their args
            self.note(node)
        if kind is cp.perspective:
            self.note(node.f)
        if common == CONSTANT or 0 in node.shape:
            return CONSTANT
        if kind.is_constant is not Atom.is_constant and node.is_constant():
            return CONSTANT
        if kind.is_convex is not Atom.is_convex or kind.is_concave is not Atom.is_concave:
            return _bits(node.is_convex(), node.is_concave())
        if kind is cp.QuadForm:
            work = node.args[0].size ** 3
            own = interruptibly(lambda: _quadratic_curvature(node), self.tick, work)
        else:
            own = _bits(node.is_atom_convex(), node.is_atom_concave())
        return _composed(node, own, parts)

    def _other(self, node: cp.Expression, depth: int) -> int:
        if isinstance(node, Leaf):
            self.complex |= bool(node.is_complex())
            if isinstance(node, cp.Variable):
                if node.attributes["boolean"] or node.attributes["integer"]:
                    raise cp.SolverError(
                        f"The variable {node.name()} is integer or boolean, "
                        "and ADMM solves only continuous problems."
                    )
                for bound in node.bounds or ():
                    if isinstance(bound, cp.Expression):
                        self.note(bound)
                        self.in_bounds += map(id, bound.parameters())
                self.variables.setdefault(node.id, node)
                return LINEAR
            self.note(node)
            return CONSTANT
        if isinstance(node, indicator):
            for constraint in node.args:
                self.check_constraint(constraint, "A constraint in an indicator", depth + 1)
            return CONVEX
        if node.args and isinstance(node.args[0], cp.Problem):
            self.check(node.args[0])
        self.note(node)
        for variable in node.variables():
            self(variable)
        if node.is_constant():
            return CONSTANT
        return _bits(node.is_convex(), node.is_concave())

    def note(self, expression: cp.Expression) -> None:
        """Record an expression's Parameters."""
        for parameter in expression.parameters():
            self.parameters[id(parameter)] = parameter

    def check(self, problem: cp.Problem) -> None:
        """Raise unless the problem is continuous and follows the DCP rules."""
        wanted = CONCAVE if isinstance(problem.objective, cp.Maximize) else CONVEX
        self._require(problem.objective.expr, wanted, "The objective", 0)
        for number, constraint in enumerate(problem.constraints):
            self.check_constraint(constraint, f"Constraint {number}", 0)

    def sections(self, problem: cp.Problem) -> list[Section]:
        """The problem, cut wherever the Parameters that it uses change."""
        search = _ParameterSearch(self._linear_atoms, self.tick)
        sections = [Section(None, search.within(problem.objective.expr))]
        used = list(map(search.within, problem.constraints))
        for parameters, run in groupby(range(len(used)), used.__getitem__):
            numbers = list(run)
            sections.append(Section(range(numbers[0], numbers[-1] + 1), parameters))
        return sections

    def check_constraint(self, constraint: cp.Constraint, name: str, depth: int) -> None:
        kind = type(constraint)
        if kind is Equality:
            self._require(constraint.expr, AFFINE, name, depth)
        elif kind is Inequality or kind is cp.NonPos or kind is cp.NonNeg:
            self._require(constraint.expr, CONCAVE if kind is cp.NonNeg else CONVEX, name, depth)
        elif kind is cp.FiniteSet:
            raise cp.SolverError(
                f"{name} is a FiniteSet, which needs integer variables, "
                "and ADMM solves only continuous problems."
            )
        else:
            for argument in constraint.args:
                self._require(argument, AFFINE, name, depth)
            if isinstance(constraint, cp.PowCone3D | cp.PowConeND):
                self.note(constraint.alpha)

    def _require(self, expression: cp.Expression, wanted: int, name: str, depth: int) -> None:
        self._roots.append(expression)
        if self._visit(expression, depth) & wanted == wanted:
            return
        for constant in expression.constants():  # NaN has no sign, which is the real cause then
            value = constant.value
            if np.isnan(value.data if sp.issparse(value) else value).any():
                raise ValueError(f"The problem's data contains NaN, in {describe(expression)}.")
        words = {CONVEX: "convex", CONCAVE: "concave", AFFINE: "affine", 0: "of unknown curvature"}
        term, needed = self._culprit(expression, wanted)
        raise cp.error.DCPError(
            f"Problem does not follow DCP rules. {name} is not DCP: {describe(term)} is "
            f"{words[self(term) & AFFINE]}, where it has to be {words[needed]}."
        )

    def _culprit(self, node: cp.Expression, wanted: int) -> tuple[cp.Expression, int]:
        """The smallest term to blame, and the curvature that it lacks."""
        if type(node) is NegExpression:
            return self._culprit(node.args[0], _flipped(wanted))
        for argument in node.args if isinstance(node, Atom) else ():
            needed = wanted if type(node) is AddExpression else 0
            if not self(argument) or self(argument) & needed != needed:
                return self._culprit(argument, wanted)
        return node, wanted


class _ParameterSearch(DcpAnalysis):
    """Finds the Parameters of one piece of a problem by the rules that found those of the whole."""

    def within(self, piece: cp.Expression | cp.Constraint) -> tuple[int, ...]:
        if isinstance(piece, cp.Constraint):
            self.check_constraint(piece, "A constraint", 0)
        else:
            self(piece)
        found = tuple(sorted(self.parameters))
        if found:  # a node that is known is not entered again, so it must hold no Parameter
            self.parameters, self.known = {}, {}
        return found


def _composed(atom: Atom, own: int, parts: list[int]) -> int:
    """The curvature of an atom of curvature `own`, applied to arguments with these."""
    for k, part in enumerate(parts):
        if own and part & AFFINE != AFFINE:
            own &= (part if atom.is_incr(k) else 0) | (_flipped(part) if atom.is_decr(k) else 0)
    return own
