"""CVXPY atoms that users wrote, and the proximal operators that they gave them."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from cvxadmm.cvxpy_internals import Atom
from cvxadmm.decomposer.affine import maps
from cvxadmm.decomposer.affine.analysis import describe
from cvxadmm.decomposer.affine.indexing import positions
from cvxadmm.decomposer.affine.maps import AffineMap, Weight, dense, plain, span
from cvxadmm.decomposer.affine.products import Matrix
from cvxadmm.decomposer.rules.base import Translator
from cvxadmm.prox import Function, as_function
from cvxadmm.support.arrays import Array, Indices

MAKERS: dict[type, Callable[[Atom], object]] = {}


def register_atom(atom_class: type, make_function: Callable[[Atom], object]) -> None:
    """Give a proximal operator to a class of CVXPY atoms.

    `make_function(atom)` returns a function from `cvxadmm.prox`, or any object with `prox(v, step)`
    and `value(x)`, of the atom's first argument flattened in Fortran order. It is the sum of the
    atom's entries, negated if the atom is concave. Other arguments must be constant. Weights,
    shifts and affine maps around the atom are taken care of.
    """
    if not (isinstance(atom_class, type) and issubclass(atom_class, Atom)):
        raise TypeError(f"Expected a subclass of cvxpy's Atom, but got {atom_class!r}.")
    if not callable(make_function):
        raise TypeError("make_function must be a function that takes an atom.")
    MAKERS[atom_class] = make_function


def _function(to: Translator, atom: Atom) -> tuple[Function, float]:
    """The registered function, and the sign that makes it the atom."""
    if not all(map(to.is_constant, atom.args[1:])):
        raise ValueError(f"Only the first argument of {describe(atom)} may vary.")
    function = as_function(MAKERS[type(atom)](atom))
    function.check_size(atom.args[0].size)
    return function, 1.0 if atom.is_atom_convex() else -1.0


def _entries(to: Translator, atom: Atom, function: Function) -> list[tuple[Function, Indices]]:
    """The function of each entry of the atom, and the entries of the argument that it takes."""
    size = atom.args[0].size
    if atom.size == 1:
        return [(function, span(size))]
    labels = function.groups(size)
    if labels.max() + 1 == atom.size:
        groups = np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])
        return [(function.restrict(group, size), group) for group in groups]
    raise ValueError(
        f"The entries of {describe(atom)} are used apart, so its function must say how it splits: "
        "define `groups` and `restrict`, with one group for each entry of the atom."
    )


def rule(to: Translator, atom: Atom, weight: Weight) -> None:
    function, sign = _function(to, atom)
    form = to.form(atom.args[0])
    weight = plain(weight) if isinstance(weight, np.ndarray) else weight
    if not isinstance(weight, np.ndarray):
        to.builder.apply(function.scaled(sign * weight), form)
        return
    for (part, group), share in zip(_entries(to, atom, function), weight, strict=True):
        to.builder.apply(part.scaled(sign * share), to.gather(form, group))


class Epigraph(Function, built_in=True):
    """The set f(x) ≤ t of points (t, x). The projection is (t + λ, prox of λf at x) for some λ."""

    is_set = True

    def __init__(self, function: Function) -> None:
        self.function = function

    def prox(self, v: Array, step: Array | float) -> Array:
        height, x, f = v[0], v[1:], self.function

        def excess(multiplier: float) -> float:
            return f.value(f.prox(x, multiplier)) - height - multiplier

        if not np.isfinite(v).all():
            return np.full(v.size, np.nan)
        low = high = 1e-16 * max(np.abs(v).max(), 1e-100)
        while excess(high) > 0:
            low, high = high, 1e3 * high
        multiplier = low if low == high else brentq(excess, low, high, xtol=1e-300, disp=False)
        return np.append(height + multiplier, f.prox(x, multiplier))

    def value(self, x: Array) -> float:
        return 0.0

    def cost(self, size: int) -> float:
        return 20 * self.function.cost(size - 1)

    def __repr__(self) -> str:
        return f"epigraph of {self.function!r}"


def epigraph(to: Translator, atom: Atom) -> AffineMap:
    """The form of an atom that CVXPY cannot turn into cones."""
    if type(atom) in MAKERS:
        function, sign = _function(to, atom)
        form, heights = to.form(atom.args[0]), to.builder.allocate(atom.size, "epigraph")
        for k, (part, group) in enumerate(_entries(to, atom, function)):
            point = maps.stack([AffineMap.of(heights[k : k + 1]), to.gather(form, group)])
            to.builder.apply(Epigraph(part), point)
        return AffineMap.of(heights).scaled(sign)
    if isinstance(atom, Atom) and atom.is_atom_affine() and all(map(to.is_constant, atom.args[1:])):
        argument, rest = atom.args[0], [dense(to.constants.value(a)) for a in atom.args[1:]]

        def image(k: int | None) -> Array:
            unit = 1.0 * (positions(argument.shape) == k)
            return np.asarray(atom.numeric([unit, *rest]), float).ravel(order="F")

        origin = image(None)
        images = [image(k) - origin for k in range(argument.size)]
        form = to.times(to.form(atom.args[0]), Matrix(np.array(images).T))
        return form.with_offset(form.offset + origin)
    raise ValueError(
        f"The atom {type(atom).__name__} has neither a prox nor a conic form. "
        "Give it a prox with cvxadmm.register_atom."
    )
