"""Complex expressions as pairs of real ones."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS

from cvxadmm.decomposer.affine.analysis import CONVEX, describe
from cvxadmm.decomposer.affine.variables import Layout
from cvxadmm.decomposer.affine.walk import LINEAR_ATOMS, Walker
from cvxadmm.decomposer.rules.piecewise import is_norm2

#: The real and the imaginary part, with None for one that is zero.
Pair = tuple[Any, Any]


def or_zero(part: Any, shape: tuple[int, ...]) -> Any:
    return cp.Constant(np.zeros(shape)) if part is None else part


class Splitter:
    """Rewrites only the subtrees that hold something complex."""

    def __init__(self, walker: Walker, layouts: list[Layout]) -> None:
        self.walker = walker
        self.layouts = {layout.variable.id: layout for layout in layouts}
        self.done: dict[int, Pair] = {}

    def __call__(self, node: Any) -> Pair:
        if id(node) not in self.done:
            if self.walker.is_constant(node):
                pair = self._constant(node)
            elif isinstance(node, cp.Variable) and node.is_complex():
                pair = self._variable(node)
            elif isinstance(node, Atom):
                pair = self._atom(node, list(map(self, node.args)))
            else:
                pair = node, None
            self.done[id(node)] = pair
        return self.done[id(node)]

    def _constant(self, node: Any) -> Pair:
        value = self.walker.constants.value(node)
        if not np.iscomplexobj(value):
            return node, None
        real, imaginary = (p if abs(p).sum() else None for p in (value.real, value.imag))
        if imaginary is None:
            return cp.Constant(value.real), None
        return None if real is None else cp.Constant(real), cp.Constant(imaginary)

    def _variable(self, node: Any) -> Pair:
        layout = self.layouts[node.id]
        real, imaginary = cp.Variable(node.shape), cp.Variable(node.shape)
        self.walker.bind(real, layout.real)
        self.walker.bind(imaginary, layout.imaginary or layout.real.scaled(0.0))
        if node.is_hermitian() and node.ndim == 2:
            return wraps.symmetric_wrap(real), wraps.skew_symmetric_wrap(imaginary)
        return None if node.is_imag() else real, imaginary

    def _atom(self, node: Any, pairs: list[Pair]) -> Pair:
        kind, reals, imaginaries = type(node), [p[0] for p in pairs], [p[1] for p in pairs]
        is_real = all(part is None for part in imaginaries)
        if is_real and all(new is old for new, old in zip(reals, node.args, strict=True)):
            return node, None
        if kind not in LINEAR_ATOMS or isinstance(node, wraps.Wrap):
            reals = [or_zero(part, arg.shape) for part, arg in zip(reals, node.args, strict=True)]
        if kind is QuadForm:
            return self._quad_form(node, reals[0], imaginaries[0]), None
        if isinstance(node, wraps.Wrap) and kind is not wraps.hermitian_wrap:
            return reals[0], imaginaries[0]
        if is_real:
            return node.copy(reals), None
        if kind is cp.quad_over_lin or is_norm2(node):
            # Squared sizes add, so the two parts join each group side by side.
            halves = [reals[0], imaginaries[0]]
            if not reals[0].shape:
                return node.copy([cp.hstack(halves), *reals[1:]]), None
            axis = 0 if node.axis is None else int(np.ravel(node.axis)[0]) % reals[0].ndim
            return node.copy([cp.concatenate(halves, axis), *reals[1:]]), None
        if kind not in CANON_METHODS:
            raise ValueError(f"{describe(node)} cannot take a complex argument.")
        real, imaginary = CANON_METHODS[kind](node, reals, imaginaries, None)
        return real, imaginary

    def _quad_form(self, node: Any, real: Any, imaginary: Any) -> Any:
        value = self.walker.constants.matrix(node.args[1]).value
        matrix, vector = value.real, real
        if imaginary is not None:
            block = sp.block_array if sp.issparse(value) else np.block
            matrix = block([[value.real, -value.imag], [value.imag, value.real]])
            vector = cp.hstack([cp.vec(real, order="F"), cp.vec(imaginary, order="F")])
        wrap = wraps.psd_wrap if self.walker.curvature(node) & CONVEX else wraps.nsd_wrap
        return QuadForm(vector, wrap(cp.Constant(matrix)))
