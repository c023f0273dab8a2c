"""Where a variable's entries lie in x, and what its attributes require of them."""

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxadmm.decomposer.affine.builder import CompositeTerm, ModelBuilder
from cvxadmm.decomposer.affine.constants import Constants, current_value, numbers
from cvxadmm.decomposer.affine.indexing import Shape, matrix_order, positions
from cvxadmm.decomposer.affine.maps import AffineMap, Weight, dense, pick, span, stack
from cvxadmm.decomposer.affine.size_limit import ARRAY_ENTRY, require_memory
from cvxadmm.prox import SemidefiniteCone
from cvxadmm.support.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Layout:
    """A variable's real and imaginary parts, each with at most one entry of x in a row."""

    variable: cp.Variable
    columns: Indices
    real: AffineMap
    imaginary: AffineMap | None = None

    def value(self, x: Array) -> Any:
        """The variable's value at x, in the type that CVXPY gives it."""
        variable = self.variable
        if self.real.columns is self.columns and self.real.selection:
            return x[self.real.entries].copy().reshape(variable.shape, order="F")
        flat: np.ndarray = _evaluate(self.real, x)
        if self.imaginary is not None:
            flat = flat + 1j * _evaluate(self.imaginary, x)
        value = flat.reshape(variable.shape, order="F")
        if variable.attributes["diag"] and value.ndim == 2:
            return sp.diags_array(np.diag(value).copy())
        return value

    def read(self, x: Array) -> bool:
        """Put the variable's current value into x, and say whether it has one."""
        value = current_value(self.variable)
        if value is None:
            return False
        flat = np.ravel(dense(numbers(value, self.variable.shape)), order="F")
        for form, part in ((self.real, flat.real), (self.imaginary, flat.imag)):
            if form is not None:
                x[form.columns] = part[form.rows] / form.values
        return True


def _evaluate(form: AffineMap, x: Array) -> Array:
    flat = np.zeros(form.size)
    flat[form.rows] = form.values * x[form.columns]
    return flat


def _stored(variable: cp.Variable) -> Indices | None:
    """The positions of the entries that may be nonzero, or None for all."""
    if variable.sparse_idx is not None:
        return np.sort(np.ravel_multi_index(variable.sparse_idx, variable.shape, order="F"))
    if variable.attributes["diag"]:
        return np.sort(np.diagonal(positions(variable.shape), axis1=-2, axis2=-1).ravel())
    return None


def _pairs(shape: Shape, above: int) -> tuple[Indices, Indices]:
    """The positions from a diagonal upward, and those of their mirror images."""
    grid, (i, j) = positions(shape), np.triu_indices(shape[-1], above)
    return grid[..., i, j].ravel(), grid[..., j, i].ravel()


def _bounds(variable: cp.Variable, constants: Constants) -> tuple[Weight, Weight]:
    attributes = variable.attributes
    limits: list[Weight] = [-np.inf, np.inf]
    for side, bound in enumerate(variable.bounds or ()):
        if isinstance(bound, cp.Expression):
            limits[side] = constants.weight(bound, variable.shape)
        elif bound is not None:
            bound = np.asarray(dense(bound), float)
            limits[side] = bound.ravel(order="F") if bound.size > 1 else bound.item()
    if attributes["nonneg"] or attributes["pos"]:
        limits[0] = np.maximum(limits[0], 0.0)
    if attributes["nonpos"] or attributes["neg"]:
        limits[1] = np.minimum(limits[1], 0.0)
    return limits[0], limits[1]


def lay_out(
    variable: cp.Variable, builder: ModelBuilder, constants: Constants, own: bool = False
) -> Layout:
    """Give a variable its entries. Unless it is the user's `own`, they are auxiliary."""
    name, size = variable.name() if own else "epigraph", math.prod(variable.shape)
    require_memory(size, ARRAY_ENTRY, f"The variable {variable.name()}")
    if not variable.num_attributes or not size:
        columns = builder.allocate(size, name, not own)
        return Layout(variable, columns, AffineMap.of(columns))
    attributes, stored = variable.attributes, _stored(variable)
    sign = 1.0 if attributes["PSD"] else -1.0 if attributes["NSD"] else 0.0
    if variable.is_complex():
        layout = _lay_out_complex(variable, builder, name, own, stored)
    else:
        columns = builder.allocate(size if stored is None else stored.size, name, not own)
        form = AffineMap.of(columns)
        layout = Layout(variable, columns, form if stored is None else form.placed(stored, size))
        if sign or attributes["symmetric"]:
            upper, lower = _pairs(variable.shape, 1)
            builder.mirrors.append((columns[upper], columns[lower]))

    least, most = _bounds(variable, constants)
    if np.any(least > -np.inf) or np.any(most < np.inf):
        rows = layout.real.rows
        builder.bounds.append((layout.real.columns, pick(least, rows), pick(most, rows)))
    if sign:
        order, picks = variable.shape[-1], matrix_order(variable.shape)
        form = builder.retry(AffineMap.gather, layout.real, picks)
        if layout.imaginary is not None:
            imaginary = builder.retry(AffineMap.gather, layout.imaginary, picks)
            form, order = _dilated(builder, form, imaginary, order), 2 * order
        cones = SemidefiniteCone(order, False), SemidefiniteCone(order, True)
        request = CompositeTerm(cones[0], form.scaled(sign), f"the attributes of {name}", cones[1])
        builder.semidefinite.append(request)
    return layout


def _dilated(builder: ModelBuilder, real: AffineMap, imaginary: AffineMap, order: int) -> AffineMap:
    """[[A, −B], [B, A]] for each matrix A + iB of a batch."""
    a = span(real.size).reshape(-1, order, order)  # each transposed
    picks = np.block([[a, a + real.size], [a + 2 * real.size, a]]).ravel()
    return builder.retry(AffineMap.gather, stack([real, imaginary, imaginary.scaled(-1.0)]), picks)


def _lay_out_complex(
    variable: cp.Variable, builder: ModelBuilder, name: str, own: bool, stored: Indices | None
) -> Layout:
    """The entries of the real part, then the imaginary. A symmetric part keeps one triangle."""
    attributes, size = variable.attributes, variable.size
    hermitian = attributes["hermitian"] or attributes["PSD"] or attributes["NSD"]
    free = span(size) if stored is None else stored
    parts: list[tuple[Indices, Indices | None, float]] = [(free, None, 1.0)] * 2
    if hermitian or attributes["symmetric"]:
        parts = [(*_pairs(variable.shape, 0), 1.0)] * 2
    if hermitian:
        parts[1] = (*_pairs(variable.shape, 1), -1.0)
    if attributes["imag"]:
        parts[0] = (free[:0], None, 1.0)
    columns = builder.allocate(parts[0][0].size + parts[1][0].size, name, not own)
    halves, shares = [], np.split(columns, [parts[0][0].size])
    for (rows, mirrored, sign), entries in zip(parts, shares, strict=True):
        values = np.ones(rows.size)
        if mirrored is not None:
            off = rows != mirrored
            values = np.concatenate([values, sign * values[off]])
            rows, entries = np.append(rows, mirrored[off]), np.append(entries, entries[off])
        form = AffineMap(values, rows, entries, np.zeros(size))
        halves.append(form.as_selection() or form)
    return Layout(variable, columns, *halves)
