"""Complex expressions as pairs of real ones."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxadmm.cvxpy_internals import TO_REAL, Atom, wraps
from cvxadmm.decomposer.affine.analysis import CONSTANT, CONVEX, describe
from cvxadmm.decomposer.affine.association import regrouped
from cvxadmm.decomposer.affine.indexing import Shape
from cvxadmm.decomposer.affine.variables import Layout
from cvxadmm.decomposer.affine.walk import LINEAR_ATOMS, Walker
from cvxadmm.decomposer.rules.base import Pair, Translator
from cvxadmm.decomposer.rules.piecewise import is_norm2


def or_zero(part: cp.Expression | None, shape: Shape) -> cp.Expression:
    return cp.Constant(np.zeros(shape)) if part is None else part


def dilation(real: cp.Expression, imaginary: cp.Expression) -> cp.Expression:
    """[[A, −B], [B, A]] for a matrix A + iB, or for each of a batch."""
    halves, last = ([real, -imaginary], [imaginary, real]), real.ndim - 1
    return cp.concatenate([cp.concatenate(half, last) for half in halves], last - 1)


def as_real(to: Translator, matrices: list[cp.Expression]) -> list[cp.Expression]:
    """Hermitian matrices as real symmetric ones: their dilations, unless all are real."""
    pairs = [to.split(matrix) for matrix in matrices]
    if all(imaginary is None for _, imaginary in pairs):
        return [real for real, _ in pairs]
    blocks = [dilation(a, or_zero(b, a.shape)) for a, b in pairs]
    both = zip(blocks, matrices, strict=True)
    return [wraps.symmetric_wrap(block) if m.is_hermitian() else block for block, m in both]


class ComplexSplitter:
    """Rewrites only the subtrees that hold something complex."""

    def __init__(self, walker: Walker, layouts: list[Layout]) -> None:
        # Not the walker itself, which would make a cycle and keep its forms from being freed.
        self.curvature, self.constants = walker.curvature, walker.constants
        self.variables = walker.variables
        self.layouts = {layout.variable.id: layout for layout in layouts}
        self.done: dict[int, Pair] = {}

    def __call__(self, node: cp.Expression) -> Pair:
        if id(node) not in self.done:
            if self.curvature(node) == CONSTANT:
                pair = self._constant(node)
            elif isinstance(node, cp.Variable) and node.is_complex():
                pair = self._variable(node)
            elif (other := regrouped(node, self.curvature, self.constants)) is not node:
                pair = self(other)
            elif isinstance(node, Atom):
                pair = self._atom(node, list(map(self, node.args)))
            else:
                pair = node, None
            self.done[id(node)] = pair
        return self.done[id(node)]

    def _constant(self, node: cp.Expression) -> Pair:
        value = self.constants.value(node)
        if not np.iscomplexobj(value):
            return node, None
        real, imaginary = (p if abs(p).sum() else None for p in (value.real, value.imag))
        if imaginary is None:
            return cp.Constant(value.real), None
        return None if real is None else cp.Constant(real), cp.Constant(imaginary)

    def _variable(self, node: cp.Variable) -> Pair:
        layout = self.layouts[node.id]
        real, imaginary = cp.Variable(node.shape), cp.Variable(node.shape)
        self.variables[real.id] = layout.real
        self.variables[imaginary.id] = layout.imaginary or layout.real.scaled(0.0)
        if node.is_hermitian() and node.ndim == 2:
            return wraps.symmetric_wrap(real), wraps.skew_symmetric_wrap(imaginary)
        return None if node.is_imag() else real, imaginary

    def _atom(self, node: Atom, pairs: list[Pair]) -> Pair:
        kind, reals, imaginaries = type(node), [p[0] for p in pairs], [p[1] for p in pairs]
        is_real = all(part is None for part in imaginaries)
        if is_real and all(new is old for new, old in zip(reals, node.args, strict=True)):
            return node, None
        if kind not in LINEAR_ATOMS or isinstance(node, wraps.Wrap):
            reals = [or_zero(part, arg.shape) for part, arg in zip(reals, node.args, strict=True)]
        if kind is cp.QuadForm:
            return self._quad_form(node, reals[0], imaginaries[0]), None
        if isinstance(node, wraps.Wrap) and kind is not wraps.hermitian_wrap:
            return reals[0], imaginaries[0]
        if is_real:
            return node.copy(reals), None
        if kind is cp.quad_over_lin or is_norm2(node):
            # Squared sizes add, so the two parts join each group side by side.
            halves = [reals[0], imaginaries[0]]
            if not (rank := node.args[0].ndim):
                return node.copy([cp.hstack(halves), *reals[1:]]), None
            axis = 0 if node.axis is None else int(np.ravel(node.axis)[0]) % rank
            return node.copy([cp.concatenate(halves, axis), *reals[1:]]), None
        if kind not in TO_REAL:
            raise ValueError(f"{describe(node)} cannot take a complex argument.")
        return TO_REAL[kind](node, reals, imaginaries, None)

    def _quad_form(self, node: Atom, real: cp.Expression, imaginary: cp.Expression | None) -> Atom:
        value = self.constants.matrix(node.args[1]).value
        matrix, vector = value.real, real
        if imaginary is not None:
            block = sp.block_array if sp.issparse(value) else np.block
            matrix = block([[value.real, -value.imag], [value.imag, value.real]])
            vector = cp.hstack([cp.vec(real, order="F"), cp.vec(imaginary, order="F")])
        wrap = wraps.psd_wrap if self.curvature(node) & CONVEX else wraps.nsd_wrap
        return cp.QuadForm(vector, wrap(cp.Constant(matrix)))
