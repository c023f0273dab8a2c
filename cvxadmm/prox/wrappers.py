"""Functions made from others: shifted and scaled, side by side, and stacked."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from copy import copy
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cvxadmm.prox.base import Function, Term
from cvxadmm.prox.custom import as_function
from cvxadmm.prox.data import check_count, constant_in_groups, joined, numbers, pick
from cvxadmm.prox.family import Family
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.support.arrays import Array, Indices
from cvxadmm.support.rounding import EPSILON


def _affine(scale: ArrayLike, shift: ArrayLike) -> tuple[Array, Array]:
    factors, offsets = numbers(scale, "scale"), numbers(shift, "shift")
    if not factors.all():
        raise ValueError("scale must not be zero.")
    if len({factors.size, offsets.size} - {1}) > 1:
        raise ValueError(f"scale has {factors.size} entries, but shift has {offsets.size}.")
    return factors, offsets


class Shifted(Function, built_in=True):
    """f(scale∘x + shift), where |scale| is nonzero and constant in each of f's groups."""

    def __init__(self, f: Function, shift: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self.f = f = as_function(f)
        self.scale, self.shift = _affine(scale, shift)
        self.finite, self.is_set, self.polyhedral = f.finite, f.is_set, f.polyhedral
        sizes = np.abs(self.scale)
        if sizes.size > 1 and (sizes != sizes[0]).any():
            f.check_size(sizes.size)
            if not constant_in_groups(sizes, f.groups(sizes.size)):
                raise ValueError(f"|scale| must be constant in each group of {f!r}.")

    def _with(self, f: Function, shift: Array, scale: Array) -> "Shifted":
        other = copy(self)
        other.f, other.shift, other.scale = f, shift, scale
        other.finite, other.is_set, other.polyhedral = f.finite, f.is_set, f.polyhedral
        return other

    def _undo(self, z: Array) -> Array:
        x = (z - self.shift) / self.scale
        if not self.finite:
            # Rounding must not carry an argument that was positive to zero or below.
            again = self.scale * x + self.shift
            lost = (z >= 0) & (again <= 0) & (again != z)
            if lost.any():
                x = x + lost * np.copysign(4 * EPSILON * x, self.scale)
        return x

    def prox(self, v: Array, step: Array | float) -> Array:
        steps = step * (self.scale**2 if self.scale.size > 1 else self.scale[0] ** 2)
        argument = self.scale * v + self.shift
        nearest = self.f.prox(argument, steps)
        # Inside a set, v must not be rounded by a trip through a large shift.
        return np.where(nearest == argument, v, self._undo(nearest))

    def value(self, x: Array) -> float:
        return self.f.value(self.scale * x + self.shift)

    def project(self, v: Array) -> Array | None:
        if self.finite:
            return v
        argument = self.scale * v + self.shift
        nearest = self.f.project(argument)
        return None if nearest is None else np.where(nearest == argument, v, self._undo(nearest))

    def groups(self, size: int) -> Indices:
        return self.f.groups(size)

    def restrict(self, entries: Indices, size: int) -> Function:
        part = self.f.restrict(entries, size)
        return self._with(part, pick(self.shift, entries), pick(self.scale, entries))

    def support(self, u: Array) -> tuple[Array, float]:
        w, value = self.f.support(u / self.scale)
        return w * self.scale, value - float((w * self.shift).sum())

    def recession(self, d: Array) -> tuple[Array, float]:
        e, slope = self.f.recession(self.scale * d)
        return e / self.scale, slope

    def magnitudes(self, size: int) -> tuple[Array, Array]:
        place, slope = self.f.magnitudes(size)
        stretch = np.abs(self.scale)
        return np.maximum(place, np.abs(self.shift)) / stretch, slope * stretch

    def _slopes(self, units: Array) -> Array:
        # The shift may or may not cancel. Too small a slope only makes a tolerance strict.
        sizes = np.abs(self.scale) * units
        slopes = self.f._slopes(sizes), self.f._slopes(np.maximum(sizes, np.abs(self.shift)))
        return np.minimum(*slopes) * np.abs(self.scale)

    def _clearance(self, x: Array) -> Array:
        return self.f._clearance(self.scale * x + self.shift) / np.abs(self.scale)

    def cost(self, size: int) -> float:
        return self.f.cost(size) + 5.0 * size

    def check_size(self, size: int) -> None:
        self.f.check_size(size)
        check_count(self, self.scale.size, size)
        check_count(self, self.shift.size, size)

    def _scaled(self, factor: float) -> Function:
        return self._with(self.f.scaled(factor), self.shift, self.scale)

    def stack_key(self, size: int) -> Hashable | None:
        key = _stack_key(self.f, size)
        return None if key is None else (Shifted, key)

    def stack(self, functions: Sequence[Self], sizes: Sequence[int]) -> tuple[Function, Indices]:
        whole, order = self.f.stack([function.f for function in functions], sizes)
        shift = joined([function.shift for function in functions], sizes)
        scale = joined([function.scale for function in functions], sizes)
        return self._with(whole, shift[order], scale[order]), order

    def __repr__(self) -> str:
        changes = ["scaled"] * bool((self.scale != 1).any()) + ["shifted"] * bool(self.shift.any())
        return f"{self.f!r} ({', '.join(changes)})" if changes else repr(self.f)


def compose(f: Function, scale: ArrayLike = 1.0, shift: ArrayLike = 0.0) -> Function:
    """x ↦ f(scale∘x + shift), in its plainest form."""
    factors, offsets = _affine(scale, shift)
    if (factors == 1).all() and not offsets.any():
        return f
    if isinstance(f, Piecewise) and f._built_in:
        return f.composed(factors, offsets)
    if type(f) is Shifted:
        return compose(f.f, f.scale * factors, f.scale * offsets + f.shift)
    return Shifted(f, offsets, factors)


def unshifted(f: Function) -> tuple[Function, Array | float, Array | float]:
    """g, scale and shift, with f(x) = g(scale∘x + shift)."""
    return (f.f, f.scale, f.shift) if type(f) is Shifted else (f, 1.0, 0.0)


def grouped(term: Term) -> tuple[Family, Indices, Array, Array]:
    """g, index, scale and shift for a term g(scale∘x[index] + shift), with a group in each row."""
    g, scale, shift = unshifted(term.function)
    assert isinstance(g, Family)
    scales, shifts = (g.as_rows(np.broadcast_to(a, term.index.shape)) for a in (scale, shift))
    return g, g.as_rows(term.index), scales, shifts


def plainest(f: Function) -> Function:
    """f, with the shift of a piecewise function taken into its table."""
    is_shifted_table = type(f) is Shifted and isinstance(f.f, Piecewise)
    return compose(*unshifted(f)) if is_shifted_table else f


class Separable(Function, built_in=True):
    """Σ term.function(x[term.index]), over disjoint index sets. Other entries are free."""

    def __init__(self, terms: Iterable[Term | tuple[Function, ArrayLike]], size: int) -> None:
        pairs = [(t.function, t.index) if isinstance(t, Term) else t for t in terms]
        given = [Term(as_function(f), np.asarray(index, np.intp).ravel()) for f, index in pairs]
        covered = np.concatenate([np.zeros(0, np.intp), *(term.index for term in given)])
        if covered.size and not 0 <= covered.min() <= covered.max() < size:
            raise ValueError(f"The terms' indices must lie between 0 and {size - 1}.")
        if (np.bincount(covered) > 1).any():
            raise ValueError("The terms of a separable function must not share an entry.")
        for term in given:
            term.function.check_size(term.index.size)
        self.terms, self.size = stack_terms(given), size
        self.finite = all(term.function.finite for term in self.terms)
        self.is_set = all(term.function.is_set for term in self.terms)
        self.polyhedral = all(term.function.polyhedral for term in self.terms)

    def prox(self, v: Array, step: Array | float) -> Array:
        x, steps = np.array(v, dtype=float), step * np.ones(self.size)
        for term in self.terms:
            x[term.entries] = term.function.prox(x[term.entries], steps[term.entries])
        return x

    def value(self, x: Array) -> float:
        return float(sum(term.function.value(x[term.entries]) for term in self.terms))

    def project(self, v: Array) -> Array | None:
        x = v.copy()
        for term in self.terms:
            nearest = term.function.project(v[term.entries])
            if nearest is None:
                return None
            x[term.entries] = nearest
        return x

    def groups(self, size: int) -> Indices:
        labels, used = np.full(size, -1), 0
        for term in self.terms:
            own = term.function.groups(term.index.size)
            labels[term.entries] = used + own
            used += int(own.max()) + 1
        free = np.flatnonzero(labels < 0)
        labels[free] = used + np.arange(free.size)
        return labels

    def restrict(self, entries: Indices, size: int) -> Function:
        position, parts = np.full(size, -1), []
        position[entries] = np.arange(entries.size)
        for term in self.terms:
            kept = np.flatnonzero(position[term.index] >= 0)
            if kept.size:
                part = term.function.restrict(kept, term.index.size)
                parts.append(Term(part, position[term.index[kept]]))
        return Separable(parts, entries.size)

    def support(self, u: Array) -> tuple[Array, float]:
        w, total = np.zeros(self.size), 0.0
        for term in self.terms:
            w[term.entries], value = term.function.support(u[term.entries])
            total += value
        return w, total

    def recession(self, d: Array) -> tuple[Array, float]:
        e, total = d.copy(), 0.0
        for term in self.terms:
            e[term.entries], slope = term.function.recession(d[term.entries])
            total += slope
        return e, total

    def magnitudes(self, size: int) -> tuple[Array, Array]:
        place, slope = np.zeros(size), np.zeros(size)
        for term in self.terms:
            place[term.entries], slope[term.entries] = term.function.magnitudes(term.index.size)
        return place, slope

    def cost(self, size: int) -> float:
        return size + sum(term.function.cost(term.index.size) for term in self.terms)

    def check_size(self, size: int) -> None:
        if size != self.size:
            raise ValueError(f"{self!r} takes {self.size} entries, not {size}.")

    def _scaled(self, factor: float) -> Function:
        return Separable([Term(t.function.scaled(factor), t.index) for t in self.terms], self.size)

    def __repr__(self) -> str:
        names = list(dict.fromkeys(repr(term.function) for term in self.terms))
        return " + ".join(names[:3] + ["…"] * (len(names) > 3)) or "0"


def _stack_key(function: Function, size: int) -> Hashable | None:
    return function.stack_key(size) if function._built_in else None


def _plain_terms(terms: Iterable[Term]) -> Iterator[Term]:
    """The terms that are not empty, with every wrapper that can be removed taken off."""
    for term in terms:
        f = term.function
        if type(f) is Separable:
            yield from _plain_terms(Term(t.function, term.index[t.index]) for t in f.terms)
        elif term.index.size:
            yield Term(plainest(f), term.index)


def stack_terms(terms: list[Term]) -> list[Term]:
    """The same sum with like terms joined, so that each kind costs one call of a prox.

    All the Piecewise terms become one, in order of index.
    """
    kinds: dict[Hashable, list[Term]] = {}
    for number, term in enumerate(_plain_terms(terms)):
        key = _stack_key(term.function, term.index.size)
        kinds.setdefault(number if key is None else key, []).append(term)
    stacked = []
    for key, alike in kinds.items():
        term = alike[0]
        if len(alike) > 1:
            sizes = [t.index.size for t in alike]
            whole, order = term.function.stack([t.function for t in alike], sizes)
            term = Term(whole, np.concatenate([t.index for t in alike])[order])
        if key is Piecewise and (term.index[1:] < term.index[:-1]).any():
            order = np.argsort(term.index, kind="stable")
            term = Term(term.function.restrict(order, order.size), term.index[order])
        stacked.append(term)
    return stacked
