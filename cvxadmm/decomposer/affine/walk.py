"""From a CVXPY expression to a form. Dense data stays dense, and A @ X a Kronecker product."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack

from cvxadmm.decomposer.affine import maps as forms
from cvxadmm.decomposer.affine import products
from cvxadmm.decomposer.affine.analysis import CONSTANT, LINEAR, Survey, describe
from cvxadmm.decomposer.affine.builder import Sketch
from cvxadmm.decomposer.affine.constants import Constants, dense
from cvxadmm.decomposer.affine.maps import SHORT, AffineMap, Triplets, Weight, span
from cvxadmm.decomposer.affine.products import Matrix
from cvxadmm.decomposer.affine.size_limit import TooLarge, require_memory
from cvxadmm.decomposer.affine.variables import lay_out
from cvxadmm.operators import Piece
from cvxadmm.operators.convolution import Convolution
from cvxadmm.support.arrays import Indices

Shape = tuple[int, ...]

#: Atoms that leave a real argument as it is.
WRAPPERS = (*wraps.Wrap.__subclasses__(), cp.real, cp.conj)
#: Atoms whose every entry is an entry of their argument.
SELECTORS = (
    *(index, special_index, Promote, cp.broadcast_to),
    *(cp.reshape, cp.transpose, diag_mat, cp.upper_tri),
)
STACKS = (Hstack, Vstack, Concatenate)
#: Beyond so many taps and entries, a convolution's FFT beats its band, which could be factorised.
LONG_KERNEL, LARGE_BAND = 64, 1e6


class Walker(ABC):
    """Gives any expression's form, with nonlinear atoms replaced by their epigraph variables."""

    def __init__(self, sketch: Sketch, survey: Survey, constants: Constants) -> None:
        self.sketch, self.curvature, self.constants = sketch, survey, constants
        self.tick = survey.tick
        self._forms: dict[int, AffineMap] = {}
        self._variables: dict[int, AffineMap] = {}
        self._plain: set[int] = set()
        self._grids: dict[Shape, Indices] = {}

    @abstractmethod
    def epigraph(self, atom: Any) -> AffineMap:
        """A form that new constraints keep above a convex atom, or below a concave one."""

    def is_constant(self, expression: Any) -> bool:
        return self.curvature(expression) == CONSTANT

    def is_linear(self, expression: Any) -> bool:
        return self.curvature(expression) >= LINEAR

    def is_plain(self, variable: Any) -> bool:
        """Is the variable's form its entries, unscaled and unshifted?"""
        return variable.id in self._plain

    def bind(self, variable: Any, form: AffineMap, plain: bool = False) -> None:
        self._variables[variable.id] = form
        if plain:
            self._plain.add(variable.id)

    def form(self, expression: Any) -> AffineMap:
        form = self._forms.get(id(expression))
        if form is not None:
            return form
        self.tick()
        try:
            if math.prod(expression.shape) > SHORT:
                require_memory(math.prod(expression.shape), each=32)
            if (self.curvature.known.get(id(expression)) or self.curvature(expression)) == CONSTANT:
                form = AffineMap.constant(self.constants.flat(expression, expression.shape))
            elif (rule := _RULES.get(type(expression))) is not None:
                form = rule(self, expression)
            elif isinstance(expression, cp.Variable):
                if expression.id not in self._variables:
                    self.bind(expression, lay_out(expression, self.sketch, self.constants).real)
                form = self._variables[expression.id]
            else:
                form = self.epigraph(expression)
        except TooLarge as error:
            raise error.naming(describe(expression)) from None
        if id(expression) in self.curvature.shared and form.columns.size > 2 * form.size:
            width = self.sketch.size
            form = form.compressed(width)[0] if 4 * form.columns.size > width else form.merged()
        self._forms[id(expression)] = form
        return form

    def grid(self, shape: Shape) -> Indices:
        """Each entry's position in Fortran order, as an array of this shape."""
        grid = self._grids.get(shape)
        if grid is None:
            require_memory(math.prod(shape), each=32)
            grid = self._grids[shape] = np.arange(math.prod(shape)).reshape(shape, order="F")
        return grid

    def gather(self, form: AffineMap, picks: Indices) -> AffineMap:
        return form.gather(picks) or self.sketch.retry(AffineMap.gather, form, picks)

    def mapped(self, form: AffineMap, entries: Triplets, size: int) -> AffineMap:
        return self.sketch.retry(products.mapped, form, entries, size)

    def times(self, form: AffineMap, matrix: Matrix, on_left: bool = True) -> AffineMap:
        return self.sketch.retry(products.times, form, matrix, on_left)

    def stretch(self, shape: Shape, larger: Shape) -> Indices:
        """For each entry of the larger shape, the entry that broadcasting puts there."""
        if math.prod(shape) == 1:
            return np.zeros(math.prod(larger), np.intp)
        return np.broadcast_to(self.grid(shape), larger).ravel(order="F")

    def broadcast(self, expression: Any, shape: Shape) -> AffineMap:
        if self.curvature(expression) == CONSTANT:
            return AffineMap.constant(self.constants.flat(expression, shape))
        form = self.form(expression)
        if form.size == math.prod(shape):
            return form
        return self.gather(form, self.stretch(expression.shape, shape))

    def picks(self, selector: Any) -> Indices:
        """Which entry of its argument each entry of a selecting atom is."""
        kind, shape = type(selector), selector.args[0].shape
        if kind is index:
            return selector.numeric([self.grid(shape)]).ravel("F")
        if kind is Promote or kind is cp.broadcast_to:
            return self.stretch(shape, selector.shape)
        return np.asarray(selector.numeric([self.grid(shape)]), np.intp).ravel(order="F")

    def stacking(self, node: Any) -> Indices:
        """Which entry of its arguments, counted one after another, each of a stack's is."""
        grids, start = [], 0
        for argument in node.args:
            grids.append(self.grid(argument.shape) + start)
            start += grids[-1].size
        return np.asarray(node.numeric(grids), np.intp).ravel(order="F")

    def runs(self, atom: Any) -> tuple[Indices | None, int]:
        """The order of the argument's entries that puts those reduced together in consecutive runs
        (None for their own order), and the length of a run."""
        shape, axis = atom.args[0].shape, getattr(atom, "axis", None)
        if axis is None or len(shape) < 2:
            return None, math.prod(shape)
        axes = sorted(int(k) % len(shape) for k in np.atleast_1d(axis))
        width = math.prod(shape[k] for k in axes)
        if axes == list(range(len(axes))):
            return None, width
        return np.moveaxis(self.grid(shape), axes, range(len(axes))).ravel(order="F"), width

    def owners(self, atom: Any) -> Indices:
        """For each entry of a reducing atom's argument, the entry of the atom that it goes to."""
        if not atom.shape:
            return np.zeros(math.prod(atom.args[0].shape), np.intp)
        order, width = self.runs(atom)
        labels = span(math.prod(atom.shape)).repeat(width)
        if order is None:
            return labels
        owners = np.empty_like(labels)
        owners[order] = labels
        return owners

    def factor(self, node: Any) -> tuple[Weight, Any]:
        """An elementwise product or quotient as a constant factor and an expression."""
        left, right = node.args
        if type(node) is not DivExpression and self.curvature(left) == CONSTANT:
            left, right = right, left
        factor = self.constants.weight(right, node.shape)
        if type(node) is DivExpression:
            factor = np.divide(1.0, factor)
        if not (math.isfinite(factor) if isinstance(factor, float) else np.isfinite(factor).all()):
            raise ValueError(f"A coefficient is infinite, in {describe(node)}.")
        return factor, left


def is_elementwise(product: Any) -> bool:
    return type(product) is not MulExpression or not (
        product.args[0].shape and product.args[1].shape
    )


def _add(walker: Walker, node: Any) -> AffineMap:
    shape, terms = node.shape, []
    for argument in node.args:
        same = argument.shape == shape
        terms.append(walker.form(argument) if same else walker.broadcast(argument, shape))
    return forms.add(terms)


def _scale(walker: Walker, node: Any) -> AffineMap:
    factor, argument = walker.factor(node)
    walker.form(argument)  # here, so that each level of nesting takes only two stack frames
    return walker.broadcast(argument, node.shape).scaled(factor)


def _select(walker: Walker, node: Any) -> AffineMap:
    form = walker.form(node.args[0])
    if type(node) is cp.reshape and node.order == "F":
        return form
    return walker.gather(form, walker.picks(node))


def _index(walker: Walker, node: Any) -> AffineMap:
    argument = node.args[0]
    form, picks = walker.form(argument), walker.picks(node)
    if type(argument) is cp.Variable and walker.is_plain(argument):
        return AffineMap.of(form.columns[picks])
    return walker.gather(form, picks)


def _stack(walker: Walker, node: Any) -> AffineMap:
    stacked, picks = forms.stack(list(map(walker.form, node.args))), walker.stacking(node)
    return stacked if (picks[1:] > picks[:-1]).all() else walker.gather(stacked, picks)


def _sum(walker: Walker, node: Any) -> AffineMap:
    form = walker.form(node.args[0])
    owners, size = walker.owners(node), math.prod(node.shape)
    if form.pieces:
        return walker.mapped(form, (np.ones(form.size), owners, span(form.size)), size)
    offset = np.asarray(np.bincount(owners, form.offset, size), float)
    return AffineMap(form.values, owners[form.rows], form.columns, offset)


def _trace(walker: Walker, node: Any) -> AffineMap:
    sources = np.diagonal(walker.grid(node.args[0].shape), axis1=-2, axis2=-1).ravel(order="F")
    entries = np.ones(sources.size), span(sources.size) % node.size, sources
    return walker.mapped(walker.form(node.args[0]), entries, node.size)


def _diagonal_matrix(walker: Walker, node: Any) -> AffineMap:
    return walker.form(node.args[0]).placed(np.diagonal(walker.grid(node.shape), node.k), node.size)


def _matmul(walker: Walker, node: Any) -> AffineMap:
    left, right = node.args
    ranks = len(left.shape), len(right.shape)
    if 0 in ranks:
        return _scale(walker, node)
    on_left = walker.is_constant(left)
    constant, argument = (left, right) if on_left else (right, left)
    if max(ranks) > 2:
        return _batched_matmul(walker, node, on_left)
    matrix = walker.constants.matrix(constant, as_row=on_left)
    if type(argument) is MulExpression and all(len(a.shape) == 2 for a in argument.args):
        both = _two_sided(walker, matrix, argument, on_left)
        if both is not None:
            return both
    return walker.times(walker.form(argument), matrix, on_left)


def _two_sided(walker: Walker, outer: Matrix, inner: Any, on_left: bool) -> AffineMap | None:
    """A(XB) or (AX)B as one Kronecker product, if A and B are dense."""
    middle, constant = inner.args if on_left else inner.args[::-1]
    if not walker.is_constant(constant):
        return None
    other = walker.constants.matrix(constant)
    for matrix in (outer, other):
        if not matrix.dense and (
            min(matrix.shape) == 1
            or not isinstance(matrix.value, np.ndarray)
            or 2 * matrix.triplets[0].size < matrix.value.size
        ):
            return None
    if outer.value.size * other.value.size < forms.FEW * forms.GROWTH:
        return None
    left, right = (outer, other) if on_left else (other, outer)
    return products.sandwiched(walker.form(middle), left.value, right.value)


def _batched_matmul(walker: Walker, node: Any, on_left: bool) -> AffineMap:
    left, right = node.args
    a = walker.grid(left.shape if left.ndim > 1 else (1, left.size))[..., :, :, None]
    b = walker.grid(right.shape if right.ndim > 1 else (right.size, 1))[..., None, :, :]
    a, b = np.broadcast_arrays(a, b)
    require_memory(a.size)
    targets = np.broadcast_to(walker.grid(a.shape[:-2] + a.shape[-1:])[..., None, :], a.shape)
    constant, argument, at, sources = (left, right, a, b) if on_left else (right, left, b, a)
    weights = walker.constants.flat(constant, constant.shape)[at]
    kept = weights != 0.0
    entries = weights[kept], targets[kept], sources[kept]
    return walker.mapped(walker.form(argument), entries, node.size)


def _kron(walker: Walker, node: Any) -> AffineMap:
    on_left = walker.is_constant(node.args[0])
    constant, argument = node.args if on_left else node.args[::-1]
    values, i, j = walker.constants.matrix(constant).triplets
    require_memory(values.size * argument.size)
    i, j = i[:, None], j[:, None]
    q, p = np.divmod(span(argument.size), argument.shape[0])
    m, n = node.args[1].shape
    rows, columns = (i * m + p, j * n + q) if on_left else (p * m + i, q * n + j)
    targets = (rows + node.shape[0] * columns).ravel()
    entries = values.repeat(argument.size), targets, np.tile(span(argument.size), values.size)
    return walker.mapped(walker.form(argument), entries, node.size)


def _convolve(walker: Walker, node: Any) -> AffineMap:
    kernel, form = np.ravel(dense(walker.constants.value(node.args[0]))), walker.form(node.args[1])
    taps, sources = np.flatnonzero(kernel), span(form.size)
    if min(taps.size, form.size) > LONG_KERNEL and taps.size * form.size > LARGE_BAND:
        form = form.as_selection() or walker.sketch.define(form)
        operator = Convolution(kernel, form.size)
        piece = Piece(operator, span(node.size), form.columns, right=forms.plain(form.values))
        return AffineMap.build([], [piece], operator.matvec(form.offset))
    require_memory(taps.size * form.size)
    targets = (taps[:, None] + sources).ravel()
    entries = kernel[taps].repeat(form.size), targets, np.tile(sources, taps.size)
    return walker.mapped(form, entries, node.size)


def _cumsum(walker: Walker, node: Any) -> AffineMap:
    argument = node.args[0]
    form, grid = walker.form(argument), walker.grid(argument.shape)
    if not argument.shape:
        return form
    if node.axis is None:
        form, grid = walker.gather(form, grid.ravel()), span(form.size)
    lines = np.moveaxis(grid, node.axis or 0, 0)
    if len(lines) <= 16:
        later, earlier = np.tril_indices(len(lines))
        targets, sources = lines[later].ravel(), lines[earlier].ravel()
        return walker.mapped(form, (np.ones(targets.size), targets, sources), form.size)
    # Long sums are dense, so they get entries of their own, whose differences are the argument.
    sums = walker.sketch.allocate(form.size, "intermediate")
    previous = AffineMap.of(sums[lines[:-1].ravel()]).placed(lines[1:].ravel(), form.size)
    linear, offset = form.with_offset(np.zeros(form.size)), np.empty(form.size)
    walker.sketch.definitions.append(forms.add([linear, previous, AffineMap.of(sums).scaled(-1.0)]))
    offset[lines] = form.offset[lines].cumsum(axis=0)
    return AffineMap.of(sums).with_offset(offset)


_RULES: dict[type, Callable[[Walker, Any], AffineMap]] = {
    AddExpression: _add,
    NegExpression: lambda walker, node: walker.form(node.args[0]).scaled(-1.0),
    multiply: _scale,
    DivExpression: _scale,
    MulExpression: _matmul,
    Sum: _sum,
    Trace: _trace,
    diag_vec: _diagonal_matrix,
    cp.kron: _kron,
    cp.conv: _convolve,
    cp.convolve: _convolve,
    cp.cumsum: _cumsum,
    cp.imag: lambda walker, node: AffineMap.constant(np.zeros(node.size)),
    **dict.fromkeys(WRAPPERS, lambda walker, node: walker.form(node.args[0])),
    **dict.fromkeys(SELECTORS, _select),
    **dict.fromkeys(STACKS, _stack),
    index: _index,
}
LINEAR_ATOMS = frozenset(_RULES)
