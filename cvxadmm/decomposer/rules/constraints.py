"""A rule for each class of constraint. It gives a reader of the dual, in the raw form that the
constraint's `save_dual_value` takes, or, where that form differs between versions of CVXPY, as a
tuple with an array for each argument."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from cvxpy import constraints as classes

from cvxadmm import prox
from cvxadmm.decomposer.affine import maps as forms
from cvxadmm.decomposer.affine.builder import Request
from cvxadmm.decomposer.affine.maps import AffineMap, span
from cvxadmm.decomposer.affine.variables import matrix_order
from cvxadmm.decomposer.rules.atoms import matrices
from cvxadmm.decomposer.rules.inequalities import Multipliers, Reader, at_most, second_order_cones
from cvxadmm.support.arrays import Array

try:
    from cvxpy.reductions.cone2cone import approx
except ImportError:  # its name in CVXPY 1.8
    from cvxpy.reductions.cone2cone import approximations as approx

if TYPE_CHECKING:
    from cvxadmm.decomposer.translator import Translator


def _shaped(reader: Reader, shape: tuple[int, ...]) -> Reader:
    if not shape:
        return lambda found: reader(found).item()
    return lambda found: reader(found).reshape(shape, order="F")


def _zero(to: "Translator", constraint: Any) -> Reader:
    expression = constraint.expr
    real, imaginary = to.split(expression)
    rows = to.sketch.require_zero(to.form(real))
    if imaginary is None:
        return _shaped(lambda found: found.y[rows], expression.shape)
    more = to.sketch.require_zero(to.form(imaginary))
    return _shaped(lambda found: found.y[rows] + 1j * found.y[more], expression.shape)


def _inequality(to: "Translator", constraint: Any) -> Reader:
    sign = -1.0 if type(constraint) is classes.NonNeg else 1.0
    expression = constraint.expr
    return _shaped(at_most(to, to.split(expression)[0], sign, None), expression.shape)


def _second_order(to: "Translator", constraint: Any) -> Reader:
    heights, (real, imaginary) = (
        to.form(to.split(constraint.args[0])[0]),
        to.split(constraint.args[1]),
    )
    count = heights.size
    if not count:
        return lambda found: np.zeros(0)
    groups, grid = to.form(real), to.grid(real.shape)
    order = (grid if constraint.axis == 1 else grid.T).reshape(count, -1)
    width = 1 + order.shape[1]
    if imaginary is not None:
        groups, order = (
            forms.stack([groups, to.form(imaginary)]),
            np.hstack([order, order + grid.size]),
        )
    request = second_order_cones(to, heights, to.gather(groups, order.ravel()))

    def read(found: Multipliers) -> Any:
        dual: Any = -request.subgradient(found.u).reshape(count, -1)
        if imaginary is not None:
            dual = dual[:, :width] + 1j * np.insert(dual[:, width:], 0, 0.0, axis=1)
        return dual.ravel()

    return read


def _semidefinite(to: "Translator", constraint: Any) -> Reader:
    shape = constraint.args[0].shape
    matrix, imaginary = to.split(constraint.args[0])
    if 0 in shape:
        return lambda found: np.zeros(shape)
    if imaginary is not None:
        halves = [matrix, -imaginary], [imaginary, matrix]
        last = len(shape) - 1
        matrix = cp.concatenate([cp.concatenate(half, last) for half in halves], last - 1)
    order, n = matrix.shape[-1], shape[-1]
    free, symmetric = (prox.SemidefiniteCone(order, s) for s in (False, True))
    request = to.sketch.apply(free, matrices(to, matrix), on_symmetric=symmetric)

    def read(found: Multipliers) -> Any:
        flat = np.empty(matrix.size)
        flat[matrix_order(matrix.shape)] = -request.subgradient(found.u)
        dual = flat.reshape(matrix.shape, order="F")
        dual = (dual + dual.mT) / 2
        if imaginary is None:
            return dual
        return dual[..., :n, :n] + dual[..., n:, n:] + 1j * (dual[..., n:, :n] - dual[..., :n, n:])

    return read


def _triples(to: "Translator", cone: prox.Function, parts: list[AffineMap]) -> Request:
    order = span(3 * parts[0].size).reshape(3, -1).T.ravel()
    return to.sketch.apply(cone, to.gather(forms.stack(parts), order))


def _arguments(to: "Translator", constraint: Any) -> list[AffineMap]:
    return [to.form(to.split(argument)[0]) for argument in constraint.args]


def _exponential(to: "Translator", constraint: Any) -> Reader:
    request = _triples(to, prox.ExponentialCone(), _arguments(to, constraint))
    shape = (3, *constraint.args[0].shape)
    return lambda found: tuple(-request.subgradient(found.u).reshape(shape, order="F"))


def _power(to: "Translator", constraint: Any) -> Reader:
    cone = prox.PowerCone(to.constants.weight(constraint.alpha, constraint.alpha.shape))
    request = _triples(to, cone, _arguments(to, constraint))
    shape = (3, *constraint.args[0].shape)
    return lambda found: -request.subgradient(found.u).reshape(shape, order="F")


def _power_nd(to: "Translator", constraint: Any) -> Reader:
    """∏ w_i^α_i ≥ |z|, as a balanced tree of three-dimensional cones that join factors in pairs."""
    factors, heights = _arguments(to, constraint)
    count, grid = heights.size, to.grid(constraint.args[0].shape)
    places = (grid.T if constraint.axis == 1 else grid).reshape(-1, count)
    alpha = to.constants.flat(constraint.alpha, grid.shape)[places]
    n = len(places)

    def by_argument(of_factors: Array, of_heights: Array) -> tuple[Array, Array]:
        dual = np.empty(grid.size)
        dual[places] = of_factors
        return dual[grid], of_heights

    if n == 1:
        above, below = (
            to.sketch.require_nonpositive(forms.add([factors.scaled(-1.0), heights.scaled(sign)]))
            for sign in (1.0, -1.0)
        )
        return lambda found: by_argument(
            found.inequalities[above] + found.inequalities[below],
            found.inequalities[below] - found.inequalities[above],
        )
    means = AffineMap.of(to.sketch.allocate((n - 2) * count, "epigraph"))
    nodes = forms.stack([to.gather(factors, places.ravel()), means, heights])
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


def _relative_entropy(to: "Translator", constraint: Any) -> Reader:
    """CVXPY defines these cones by their quadrature, and gives them no dual."""
    if type(constraint) is classes.RelEntrConeQuad:
        flat = [cp.vec(to.split(argument)[0], order="F") for argument in constraint.args]
        first, rest = approx.RelEntrConeQuad_canon(constraint.copy(flat), None)
    else:
        real = constraint.copy(to.dilated(constraint.args)) if to.curvature.complex else constraint
        first, rest = approx.OpRelEntrConeQuad_canon(real, None)
    for part in (first, *rest):
        to.impose(part)
    return lambda found: None


def _triangle(to: "Translator", constraint: Any) -> Reader:
    raise ValueError(
        "SvecPSD leaves its triangle's order and scaling to each solver. Write X >> 0 instead."
    )


RULES: dict[str, Callable[["Translator", Any], Reader]] = {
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
