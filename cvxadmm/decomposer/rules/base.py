"""What a rule may ask of the translator that calls it, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import cvxpy as cp

from cvxadmm.cvxpy_internals import Atom
from cvxadmm.decomposer.affine.analysis import DcpAnalysis
from cvxadmm.decomposer.affine.builder import ModelBuilder
from cvxadmm.decomposer.affine.constants import Constants
from cvxadmm.decomposer.affine.indexing import Indexer, Shape
from cvxadmm.decomposer.affine.maps import AffineMap, Weight
from cvxadmm.decomposer.affine.products import Matrix
from cvxadmm.support.arrays import Array, Indices


@dataclass(frozen=True)
class Multipliers:
    """Those of the equality rows and of the inequality rows, and the terms' subgradient."""

    y: Array
    inequalities: Array
    u: Array


#: Reads a constraint's dual off the model's multipliers.
Reader = Callable[[Multipliers], Any]
#: The real and the imaginary part of an expression, with None for one that is zero.
Pair = tuple[cp.Expression | None, cp.Expression | None]


class Translator(Protocol):
    """`TreeTranslator` and its base `Walker` say what each of these does."""

    builder: ModelBuilder
    constants: Constants
    curvature: DcpAnalysis
    indexer: Indexer

    def is_constant(self, node: cp.Expression) -> bool: ...
    def is_linear(self, node: cp.Expression) -> bool: ...
    def form(self, node: cp.Expression) -> AffineMap: ...
    def broadcast(self, node: cp.Expression, shape: Shape) -> AffineMap: ...
    def gather(self, form: AffineMap, picks: Indices) -> AffineMap: ...
    def times(self, form: AffineMap, matrix: Matrix) -> AffineMap: ...
    def factor(self, node: Atom) -> tuple[Weight, cp.Expression]: ...
    def split(self, node: cp.Expression) -> tuple[cp.Expression, cp.Expression | None]: ...
    def add(self, node: cp.Expression, weight: Weight, picks: Indices | None = None) -> None: ...
    def impose(self, constraint: cp.Constraint) -> Reader: ...
    def note_domain(self, atom: Atom) -> None: ...


#: Adds ⟨weight, atom⟩ to the objective. The weight is ≥ 0 for a convex atom, ≤ 0 for a concave one.
Rule = Callable[[Translator, Atom, Weight], None]
