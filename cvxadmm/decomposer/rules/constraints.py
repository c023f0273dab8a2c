"""A rule for each class of constraint. It gives a reader of the dual, in the raw form that the
constraint's `save_dual_value` takes, or, where that form differs between versions of CVXPY, as a
tuple with an array for each argument."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvxadmm import prox
from cvxadmm.cvxpy_internals import quadrature
from cvxadmm.decomposer.affine import maps
from cvxadmm.decomposer.affine.builder import CompositeTerm
from cvxadmm.decomposer.affine.indexing import Shape, matrix_order
from cvxadmm.decomposer.affine.maps import AffineMap, span
from cvxadmm.decomposer.rules.atoms import matrices
from cvxadmm.decomposer.rules.base import Multipliers, Reader, Translator
from cvxadmm.decomposer.rules.complexes import as_real, dilation
from cvxadmm.decomposer.rules.inequalities import at_most, rows_at_most, second_order_cones
from cvxadmm.support.arrays import Array


def _shaped(reader: Reader, shape: Shape) -> Reader:
    if not shape:
        return lambda found: reader(found).item()
    return lambda found: reader(found).reshape(shape, order="F")


def _zero(to: Translator, constraint: cp.Constraint) -> Reader:
    expression = constraint.expr
    real, imaginary = to.split(expression)
    rows = to.builder.require_zero(to.form(real))
    if imaginary is None:
        return _shaped(lambda found: found.y[rows], expression.shape)
    more = to.builder.require_zero(to.form(imaginary))
    return _shaped(lambda found: found.y[rows] + 1j * found.y[more], expression.shape)


def _inequality(to: Translator, constraint: cp.Constraint) -> Reader:
    sign = -1.0 if type(constraint) is cp.NonNeg else 1.0
    expression = constraint.expr
    return _shaped(at_most(to, to.split(expression)[0], sign, None), expression.shape)


def _second_order(to: Translator, constraint: cp.Constraint) -> Reader:
    heights = to.form(to.split(constraint.args[0])[0])
    real, imaginary = to.split(constraint.args[1])
    count = heights.size
    if not count:
        return lambda found: np.zeros(0)
    groups, grid = to.form(real), to.indexer.grid(real.shape)
    order = (grid if constraint.axis == 1 else grid.T).reshape(count, -1)
    width = 1 + order.shape[1]
    if imaginary is not None:
        groups = maps.stack([groups, to.form(imaginary)])
        order = np.hstack([order, order + grid.size])
    request = second_order_cones(to, heights, to.gather(groups, order.ravel()))

    def read(found: Multipliers) -> np.ndarray:
        dual: np.ndarray = -request.subgradient(found.u).reshape(count, -1)
        if imaginary is not None:
            dual = dual[:, :width] + 1j * np.insert(dual[:, width:], 0, 0.0, axis=1)
        return dual.ravel()

    return read


def _semidefinite(to: Translator, constraint: cp.Constraint) -> Reader:
    shape = constraint.args[0].shape
    matrix, imaginary = to.split(constraint.args[0])
    if 0 in shape:
        return lambda found: np.zeros(shape)
    if imaginary is not None:
        matrix = dilation(matrix, imaginary)
    order, n = matrix.shape[-1], shape[-1]
    free, symmetric = (prox.SemidefiniteCone(order, s) for s in (False, True))
    request = to.builder.apply(free, matrices(to, matrix), on_symmetric=symmetric)

    def read(found: Multipliers) -> np.ndarray:
        flat = np.empty(matrix.size)
        flat[matrix_order(matrix.shape)] = -request.subgradient(found.u)
        dual = flat.reshape(matrix.shape, order="F")
        dual = (dual + dual.mT) / 2
        if imaginary is None:
            return dual
        return dual[..., :n, :n] + dual[..., n:, n:] + 1j * (dual[..., n:, :n] - dual[..., :n, n:])

    return read


def _triples(to: Translator, cone: prox.Function, parts: list[AffineMap]) -> CompositeTerm:
    order = span(3 * parts[0].size).reshape(3, -1).T.ravel()
    return to.builder.apply(cone, to.gather(maps.stack(parts), order))


def _arguments(to: Translator, constraint: cp.Constraint) -> list[AffineMap]:
    return [to.form(to.split(argument)[0]) for argument in constraint.args]


def _exponential(to: Translator, constraint: cp.Constraint) -> Reader:
    request = _triples(to, prox.ExponentialCone(), _arguments(to, constraint))
    shape = (3, *constraint.args[0].shape)
    return lambda found: tuple(-request.subgradient(found.u).reshape(shape, order="F"))


def _power(to: Translator, constraint: cp.Constraint) -> Reader:
    cone = prox.PowerCone(to.constants.weight(constraint.alpha, constraint.alpha.shape))
    request = _triples(to, cone, _arguments(to, constraint))
    shape = (3, *constraint.args[0].shape)
    return lambda found: -request.subgradient(found.u).reshape(shape, order="F")


def _power_nd(to: Translator, constraint: cp.Constraint) -> Reader:
    """∏ w_i^α_i ≥ |z|, as a balanced tree of three-dimensional cones that join factors in pairs."""
    factors, heights = _arguments(to, constraint)
    count, grid = heights.size, to.indexer.grid(constraint.args[0].shape)
    places = (grid.T if constraint.axis == 1 else grid).reshape(-1, count)
    alpha = to.constants.flat(constraint.alpha, grid.shape)[places]
    n = len(places)

    def by_argument(of_factors: Array, of_heights: Array) -> tuple[Array, Array]:
        dual = np.empty(grid.size)
        dual[places] = of_factors
        return dual[grid], of_heights

    if n == 1:
        above, below = (rows_at_most(to, heights.scaled(side), factors) for side in (1.0, -1.0))
        return lambda found: by_argument(above(found) + below(found), below(found) - above(found))
    means = AffineMap.of(to.builder.allocate((n - 2) * count, "epigraph"))
    nodes = maps.stack([to.gather(factors, places.ravel()), means, heights])
    # Node n + k joins nodes 2k and 2k + 1, so the last is the root.
    totals = list(alpha)
    for k in range(n - 1):
        totals.append(totals[2 * k] + totals[2 * k + 1])
    rows = span(nodes.size).reshape(-1, count)
    parts = [to.gather(nodes, some.ravel()) for some in (rows[:-1:2], rows[1::2], rows[n:])]
    request = _triples(to, prox.PowerCone(np.divide(totals[:-1:2], totals[n:]).ravel()), parts)

    def read(found: Multipliers) -> tuple[Array, Array]:
        dual = -request.subgradient(found.u).reshape(n - 1, count, 3)
        children = dual[:, :, :2].transpose(0, 2, 1).reshape(-1, count)
        return by_argument(children[:n], dual[-1, :, 2])

    return read


def _relative_entropy(to: Translator, constraint: cp.Constraint) -> Reader:
    """CVXPY defines these cones by their quadrature, and gives them no dual."""
    if type(constraint) is cp.RelEntrConeQuad:
        flat = [cp.vec(to.split(argument)[0], order="F") for argument in constraint.args]
        first, rest = quadrature.RelEntrConeQuad_canon(constraint.copy(flat), None)
    else:
        if to.curvature.complex:
            constraint = constraint.copy(as_real(to, constraint.args))
        first, rest = quadrature.OpRelEntrConeQuad_canon(constraint, None)
    for part in (first, *rest):
        to.impose(part)
    return lambda found: None


def _triangle(to: Translator, constraint: cp.Constraint) -> Reader:
    raise ValueError(
        "SvecPSD leaves its triangle's order and scaling to each solver. Write X >> 0 instead."
    )


#: By the name of the class, since not every version of CVXPY has them all.
RULES: dict[str, Callable[[Translator, cp.Constraint], Reader]] = {
    "Equality": _zero,
    "Zero": _zero,
    "Inequality": _inequality,
    "NonPos": _inequality,
    "NonNeg": _inequality,
    "SOC": _second_order,
    "PSD": _semidefinite,
    "SvecPSD": _triangle,
    "ExpCone": _exponential,
    "PowCone3D": _power,
    "PowCone3DApprox": _power,
    "PowConeND": _power_nd,
    "RelEntrConeQuad": _relative_entropy,
    "OpRelEntrConeQuad": _relative_entropy,
}
