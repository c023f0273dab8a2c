"""From a CVXPY expression to a form. Dense data stays dense, and A @ X a Kronecker product."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvxadmm.cvxpy_internals import (
    AddExpression,
    Atom,
    Concatenate,
    DivExpression,
    Hstack,
    MulExpression,
    NegExpression,
    Promote,
    Sum,
    Vstack,
    diag_mat,
    diag_vec,
    index,
    special_index,
    wraps,
)
from cvxadmm.decomposer.affine import maps, products
from cvxadmm.decomposer.affine.analysis import CONSTANT, LINEAR, DcpAnalysis, describe
from cvxadmm.decomposer.affine.association import regrouped
from cvxadmm.decomposer.affine.builder import ModelBuilder
from cvxadmm.decomposer.affine.constants import Constants
from cvxadmm.decomposer.affine.indexing import Indexer, Shape
from cvxadmm.decomposer.affine.maps import SHORT, AffineMap, Triplets, Weight, span
from cvxadmm.decomposer.affine.products import Matrix
from cvxadmm.decomposer.affine.size_limit import ARRAY_ENTRY, TooLarge, require_memory
from cvxadmm.decomposer.affine.variables import lay_out
from cvxadmm.operators import Piece
from cvxadmm.operators.convolution import Convolution
from cvxadmm.support.arrays import Indices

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
#: Running sums of up to so many terms are written out, as a triangle that needs no new entries.
SHORT_CUMSUM = 16


class Walker(ABC):
    """Gives any expression's form, with nonlinear atoms replaced by their epigraph variables."""

    def __init__(self, builder: ModelBuilder, analysis: DcpAnalysis, constants: Constants) -> None:
        self.builder, self.curvature, self.constants = builder, analysis, constants
        self.tick, self.indexer = analysis.tick, Indexer()
        self.forms: dict[int, AffineMap] = {}
        #: Each variable's form, by its id.
        self.variables: dict[int, AffineMap] = {}
        #: The ids of those forms that are entries of x, unscaled and unshifted.
        self.plain: set[int] = set()

    @abstractmethod
    def epigraph(self, atom: Atom) -> AffineMap:
        """A form that new constraints keep above a convex atom, or below a concave one."""

    def is_constant(self, expression: cp.Expression) -> bool:
        return self.curvature(expression) == CONSTANT

    def is_linear(self, expression: cp.Expression) -> bool:
        return self.curvature(expression) >= LINEAR

    def form(self, expression: cp.Expression) -> AffineMap:
        form = self.forms.get(id(expression))
        if form is not None:
            return form
        self.tick()
        try:
            if math.prod(expression.shape) > SHORT:
                require_memory(math.prod(expression.shape), ARRAY_ENTRY)
            if (self.curvature.known.get(id(expression)) or self.curvature(expression)) == CONSTANT:
                form = AffineMap.constant(self.constants.flat(expression, expression.shape))
            elif (rule := _RULES.get(type(expression))) is not None:
                form = rule(self, expression)
            elif isinstance(expression, cp.Variable):
                if expression.id not in self.variables:
                    layout = lay_out(expression, self.builder, self.constants)
                    self.variables[expression.id] = layout.real
                form = self.variables[expression.id]
            else:
                form = self.epigraph(expression)
        except TooLarge as error:
            raise error.naming(describe(expression)) from None
        if id(expression) in self.curvature.shared and form.columns.size > 2 * form.size:
            width = self.builder.size
            form = form.compressed(width)[0] if 4 * form.columns.size > width else form.merged()
        self.forms[id(expression)] = form
        return form

    def gather(self, form: AffineMap, picks: Indices) -> AffineMap:
        return form.gather(picks) or self.builder.retry(AffineMap.gather, form, picks)

    def mapped(self, form: AffineMap, entries: Triplets, size: int) -> AffineMap:
        return self.builder.retry(products.mapped, form, entries, size)

    def times(self, form: AffineMap, matrix: Matrix, on_left: bool = True) -> AffineMap:
        return self.builder.retry(products.times, form, matrix, on_left)

    def broadcast(self, expression: cp.Expression, shape: Shape) -> AffineMap:
        if self.curvature(expression) == CONSTANT:
            return AffineMap.constant(self.constants.flat(expression, shape))
        form = self.form(expression)
        if form.size == math.prod(shape):
            return form
        return self.gather(form, self.indexer.stretch(expression.shape, shape))

    def factor(self, node: Atom) -> tuple[Weight, cp.Expression]:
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


def _add(walker: Walker, node: Atom) -> AffineMap:
    shape, terms = node.shape, []
    for argument in node.args:
        same = argument.shape == shape
        terms.append(walker.form(argument) if same else walker.broadcast(argument, shape))
    return maps.add(terms)


def _scale(walker: Walker, node: Atom) -> AffineMap:
    factor, argument = walker.factor(node)
    walker.form(argument)  # here, so that each level of nesting takes only two stack frames
    return walker.broadcast(argument, node.shape).scaled(factor)


def _select(walker: Walker, node: Atom) -> AffineMap:
    form = walker.form(node.args[0])
    if type(node) is cp.reshape and node.order == "F":
        return form
    return walker.gather(form, walker.indexer.picks(node))


def _index(walker: Walker, node: Atom) -> AffineMap:
    """Loops index whole variables far more than anything else, so those take a short way."""
    argument = node.args[0]
    form, picks = walker.form(argument), node.numeric([walker.indexer.grid(argument.shape)])
    if id(form) in walker.plain:
        return AffineMap.of(form.columns[picks.ravel("F")])
    return walker.gather(form, picks.ravel("F"))


def _stack(walker: Walker, node: Atom) -> AffineMap:
    stacked, picks = maps.stack(list(map(walker.form, node.args))), walker.indexer.stacking(node)
    return stacked if (picks[1:] > picks[:-1]).all() else walker.gather(stacked, picks)


def _sum(walker: Walker, node: Atom) -> AffineMap:
    form = walker.form(node.args[0])
    owners, size = walker.indexer.owners(node), math.prod(node.shape)
    if form.pieces:
        return walker.mapped(form, (np.ones(form.size), owners, span(form.size)), size)
    offset = np.bincount(owners, form.offset, size) if form.offset.any() else np.zeros(size)
    rows = owners if form.selection else owners[form.rows]
    return AffineMap(form.values, rows, form.columns, offset.astype(float, copy=False))


def _trace(walker: Walker, node: Atom) -> AffineMap:
    sources = np.diagonal(walker.indexer.grid(node.args[0].shape), axis1=-2, axis2=-1).ravel(
        order="F"
    )
    entries = np.ones(sources.size), span(sources.size) % node.size, sources
    return walker.mapped(walker.form(node.args[0]), entries, node.size)


def _diagonal_matrix(walker: Walker, node: Atom) -> AffineMap:
    return walker.form(node.args[0]).placed(
        np.diagonal(walker.indexer.grid(node.shape), node.k), node.size
    )


def _matmul(walker: Walker, node: Atom) -> AffineMap:
    left, right = node.args
    ranks = len(left.shape), len(right.shape)
    if 0 in ranks:
        return _scale(walker, node)
    if (
        max(ranks) == 2
        and (other := regrouped(node, walker.curvature, walker.constants)) is not node
    ):
        return walker.form(other)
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


def _two_sided(walker: Walker, outer: Matrix, inner: Atom, on_left: bool) -> AffineMap | None:
    """A(XB) or (AX)B as one Kronecker product, if A and B are dense."""
    middle, constant = inner.args if on_left else inner.args[::-1]
    if not walker.is_constant(constant):
        return None
    other = walker.constants.matrix(constant)
    if not all(m.dense or (min(m.shape) > 1 and m.is_mostly_full) for m in (outer, other)):
        return None
    if outer.value.size * other.value.size < maps.FEW * maps.GROWTH:
        return None
    left, right = (outer, other) if on_left else (other, outer)
    return products.sandwiched(walker.form(middle), left.value, right.value)


def _batched_matmul(walker: Walker, node: Atom, on_left: bool) -> AffineMap:
    left, right = node.args
    a = walker.indexer.grid(left.shape if left.ndim > 1 else (1, left.size))[..., :, :, None]
    b = walker.indexer.grid(right.shape if right.ndim > 1 else (right.size, 1))[..., None, :, :]
    a, b = np.broadcast_arrays(a, b)
    require_memory(a.size)
    targets = np.broadcast_to(
        walker.indexer.grid(a.shape[:-2] + a.shape[-1:])[..., None, :], a.shape
    )
    constant, argument, at, sources = (left, right, a, b) if on_left else (right, left, b, a)
    weights = walker.constants.coefficients(constant)[at]
    kept = weights != 0.0
    entries = weights[kept], targets[kept], sources[kept]
    return walker.mapped(walker.form(argument), entries, node.size)


def _kron(walker: Walker, node: Atom) -> AffineMap:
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


def _convolve(walker: Walker, node: Atom) -> AffineMap:
    kernel, form = walker.constants.coefficients(node.args[0]), walker.form(node.args[1])
    taps, sources = np.flatnonzero(kernel), span(form.size)
    if min(taps.size, form.size) > LONG_KERNEL and taps.size * form.size > LARGE_BAND:
        form = form.as_selection() or walker.builder.define(form)
        operator = Convolution(kernel, form.size)
        piece = Piece(operator, span(node.size), form.columns, right=maps.plain(form.values))
        return AffineMap.build([], [piece], operator.matvec(form.offset))
    require_memory(taps.size * form.size)
    targets = (taps[:, None] + sources).ravel()
    entries = kernel[taps].repeat(form.size), targets, np.tile(sources, taps.size)
    return walker.mapped(form, entries, node.size)


def _cumsum(walker: Walker, node: Atom) -> AffineMap:
    argument = node.args[0]
    form, grid = walker.form(argument), walker.indexer.grid(argument.shape)
    if not argument.shape:
        return form
    if node.axis is None:
        form, grid = walker.gather(form, grid.ravel()), span(form.size)
    lines = np.moveaxis(grid, node.axis or 0, 0)
    if len(lines) <= SHORT_CUMSUM:
        later, earlier = np.tril_indices(len(lines))
        targets, sources = lines[later].ravel(), lines[earlier].ravel()
        return walker.mapped(form, (np.ones(targets.size), targets, sources), form.size)
    # Long sums are dense, so they get entries of their own, whose differences are the argument.
    sums = walker.builder.allocate_intermediates(form.size)
    previous = AffineMap.of(sums[lines[:-1].ravel()]).placed(lines[1:].ravel(), form.size)
    linear, offset = form.with_offset(np.zeros(form.size)), np.empty(form.size)
    walker.builder.definitions.append(maps.add([linear, previous, AffineMap.of(sums).scaled(-1.0)]))
    offset[lines] = form.offset[lines].cumsum(axis=0)
    return AffineMap.of(sums).with_offset(offset)


_RULES: dict[type, Callable[[Walker, Atom], AffineMap]] = {
    AddExpression: _add,
    NegExpression: lambda walker, node: walker.form(node.args[0]).scaled(-1.0),
    cp.multiply: _scale,
    DivExpression: _scale,
    MulExpression: _matmul,
    Sum: _sum,
    cp.Trace: _trace,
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
