"""The values of constant expressions, each checked and converted once, even across solves."""

import math
from collections.abc import Container, Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxadmm.cvxpy_internals import Atom, Leaf, NegExpression, Promote, stored_value
from cvxadmm.decomposer.affine.analysis import describe
from cvxadmm.decomposer.affine.maps import Weight, dense
from cvxadmm.decomposer.affine.products import Matrix
from cvxadmm.support.arrays import Array
from cvxadmm.support.sharing import blank


class _Entry:
    __slots__ = ("expression", "value", "finite", "parameters", "matrix")

    def __init__(
        self,
        expression: cp.Expression,
        value: Any,
        parameters: tuple[int, ...],
        finite: bool = False,
    ) -> None:
        self.expression = expression  # held so that its id is not reused
        self.value, self.parameters = value, parameters
        self.matrix: Matrix | None = None
        if finite:
            self.finite = True
        elif type(value) is float:
            self.finite = math.isfinite(value)
        else:
            data = (value if isinstance(value, np.ndarray) else value.data).ravel(order="K")
            self.finite = math.isfinite(abs(data.dot(data))) or bool(np.isfinite(data).all())
        if not self.finite and np.isnan(value if type(value) is float else data).any():
            raise ValueError(f"The problem's data contains NaN, in {describe(expression)}.")


def numbers(value: Any, shape: tuple[int, ...]) -> Any:
    """A float, or a dense or sparse array of this shape, in double precision."""
    if type(value) is np.ndarray and value.shape == shape and value.dtype.char == "d":
        return value if shape else value.item()
    if not isinstance(value, np.ndarray) and sp.issparse(value):
        if len(shape) == 2 and value.shape == shape:
            value = value if value.format in ("csr", "csc") else value.tocsr()
            return _in_double(value)
        value = value.toarray()
    value = _in_double(np.asarray(value))
    if not shape and value.dtype.char == "d":
        return value.item()
    return value if value.shape == shape else value.reshape(shape, order="F")


def _in_double(array: Any) -> Any:
    kind = complex if array.dtype.kind == "c" else float
    return array if array.dtype.char in "dD" else array.astype(kind)


def current_value(leaf: Leaf) -> Any:
    """A variable's or Parameter's value, read without the warning that sparse ones give."""
    if leaf.sparse_idx is None:
        return leaf.value
    return None if stored_value(leaf) is None else leaf.value_sparse


def _with_its_sign(parameter: cp.Parameter, value: Any) -> Any:
    """CVXPY lets a signed Parameter be a rounding error on the wrong side of zero."""
    attributes = parameter.attributes
    sign = 1.0 if attributes["nonneg"] or attributes["pos"] else 0.0
    sign = -1.0 if attributes["nonpos"] or attributes["neg"] else sign
    if not sign or 0 in parameter.shape:
        return value
    if type(value) is float:
        return 0.0 if sign * value < 0 else value
    wrong = sign * value < 0
    return value - value * wrong if wrong.sum() else value


def _same(old: Any, new: Any) -> bool:
    if type(new) is float:
        return type(old) is float and old == new
    if type(new) is not np.ndarray and sp.issparse(old) and sp.issparse(new):
        return not (old != new).nnz
    return type(old) is type(new) and np.array_equal(old, new)


class Constants:
    """One solve's constants. Those that no changed Parameter touches come from `previous`."""

    def __init__(
        self, parameters: Iterable[cp.Parameter], previous: "Constants | None" = None
    ) -> None:
        self._entries: dict[int, _Entry] = {}
        self._older = previous._entries if previous else {}
        self.changed: set[int] = set()
        for parameter in parameters:
            value = current_value(parameter)
            if value is None:
                raise cp.error.ParameterError(
                    f"The Parameter {parameter.name()} has no value. Set its .value, then solve."
                )
            key, value = id(parameter), _with_its_sign(parameter, numbers(value, parameter.shape))
            entry = self._older.get(key)
            if entry is None or not _same(entry.value, value):
                # A Parameter shares the user's array, which may be changed in place.
                entry = _Entry(parameter, value if type(value) is float else value.copy(), (key,))
                self.changed.add(key)
            self._entries[key] = entry

    def forget_previous(self, lasting: Container[int]) -> None:
        """Keep, of the older values, only those that still hold and are of `lasting` nodes."""
        for key, entry in self._older.items():
            if key in lasting and self.changed.isdisjoint(entry.parameters):
                self._entries.setdefault(key, entry)
        self._older = {}

    def versions(self, parameters: Iterable[int]) -> list[object]:
        """For each Parameter's id, an object that stays the same until its value changes."""
        return [self._entries[key] for key in parameters]

    def _entry(self, expression: cp.Expression) -> _Entry:
        key = id(expression)
        entry = self._entries.get(key)
        if entry is None:
            entry = self._older.get(key)
            if entry is None or not self.changed.isdisjoint(entry.parameters):
                entry = self._evaluate(expression)
            self._entries[key] = entry
        return entry

    def _evaluate(self, expression: cp.Expression) -> _Entry:
        shape = expression.shape
        if type(expression) is cp.Constant:
            return _Entry(expression, numbers(expression.value, shape), ())
        if 0 in shape:
            return _Entry(expression, np.zeros(shape), ())
        if type(expression) is NegExpression or type(expression) is Promote:
            inner = self._entry(expression.args[0])
            value = (
                -inner.value
                if type(expression) is NegExpression
                else np.full(shape, dense(inner.value))
            )
            return _Entry(expression, numbers(value, shape), inner.parameters, inner.finite)
        if isinstance(expression, cp.Power) and expression.p.value == 0:
            value = np.ones(shape)
        elif not isinstance(expression, Atom):
            value = expression.value
        elif type(expression) is cp.transpose and expression.axes is None and len(shape) == 2:
            value = self.value(expression.args[0]).T
        else:
            value = expression.numeric(list(map(self.value, expression.args)))
        return _Entry(expression, numbers(value, shape), tuple(map(id, expression.parameters())))

    def value(self, expression: cp.Expression) -> Any:
        """A NumPy number, or a dense or sparse array that the caller must not change."""
        value = self._entry(expression).value
        return np.float64(value) if type(value) is float else value

    def weight(self, expression: cp.Expression, shape: tuple[int, ...]) -> Weight:
        """One number, or the flat entries of the value broadcast to a shape."""
        if type(expression) is cp.Constant and not expression.shape:
            number = expression.value.item()
            if type(number) is float and number == number:
                return number
        if type(expression) is Promote:
            return self.weight(expression.args[0], shape)
        if type(expression) is NegExpression:
            return -self.weight(expression.args[0], shape)
        value = self._entry(expression).value
        if type(value) is float:
            return value
        value = dense(value)
        if value.size == 1:
            return value.item()
        return (value if value.shape == shape else np.broadcast_to(value, shape)).ravel(order="F")

    def flat(self, expression: cp.Expression, shape: tuple[int, ...]) -> Array:
        """The flat entries of the value broadcast to a shape."""
        weight = self.weight(expression, shape)
        if isinstance(weight, np.ndarray):
            return weight
        if not weight:
            return blank(math.prod(shape))
        entries = np.empty(math.prod(shape))
        entries.fill(weight)
        return entries

    def _finite_entry(self, expression: cp.Expression) -> _Entry:
        entry = self._entry(expression)
        if not entry.finite:
            raise ValueError(f"A coefficient is infinite, in {describe(expression)}.")
        return entry

    def finite_value(self, expression: cp.Expression) -> Any:
        """The value of a factor in a product."""
        return self._finite_entry(expression).value

    def coefficients(self, expression: cp.Expression) -> Array:
        """The flat entries of a factor in a product."""
        return np.ravel(dense(self.finite_value(expression)), order="F")

    def matrix(self, expression: cp.Expression, as_row: bool = False) -> Matrix:
        """The value as a factor in a product. A vector is a column, unless `as_row`."""
        entry = self._finite_entry(expression)
        if len(expression.shape) < 2:
            return Matrix(np.reshape(entry.value, (1, -1) if as_row else (-1, 1)))
        if entry.matrix is None:
            entry.matrix = Matrix(entry.value)
        return entry.matrix
