"""Verify that a direction proves a problem infeasible or unbounded.

On such a problem the iterates run off along a certificate, so the candidates are their changes. A
certificate must make some sums vanish, and in floating point each leaks a little. It is *likely* if
that still rules out every point up to `REACH` times the size of the iterate and of the data. That
is also true of a problem whose solutions are merely huge, so it is *firm* only if each leak is
small beside the terms of its own sum, which no change of units can fake.
"""

import enum
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxadmm.context.setup import Setup
from cvxadmm.model import Model, Point
from cvxadmm.operators import Stacked, stack_rows
from cvxadmm.prox.matrices import OnSemidefinite
from cvxadmm.prox.wrappers import unshifted
from cvxadmm.support.arrays import Array, dot, largest
from cvxadmm.support.rounding import EPSILON
from cvxadmm.verify.purify import purified

REACH, FIRM_REACH = 1e6, 1e10
# A candidate that reaches this far is worth purifying.
ROUGH_REACH = 10.0
# A firm certificate is exact for data that differs by at most this share in each coefficient.
FIRM_LEAK = 1e-10
# With a semidefinite cone a certificate seldom has room to move, and no method finds more than
# half its digits. So there a leak counts for this share.
SEMIDEFINITE_LEAK = 1e-2
# A leak this small beside its terms is the rounding of the sum itself.
ROUNDING = 16 * EPSILON
# A margin this small beside the terms that sum to it may be rounding.
CANCELLATION = 1e-9
# Entries below these shares of a candidate's largest may be what is left of the iteration's start.
DUST = (0.0, 1e-12, 1e-9, 1e-6, 1e-3)


class Grade(enum.IntEnum):
    NONE, ROUGH, LIKELY, FIRM = range(4)


@dataclass(frozen=True, eq=False)
class Certificate:
    """y proves infeasibility, or x is a ray of descent."""

    point: Point
    grade: Grade

    def __bool__(self) -> bool:
        return self.grade >= Grade.LIKELY


Attempt = Callable[[Array], Certificate | None]
#: Is a candidate of this grade worth the factorisations that purifying it takes?
Purify = Callable[[Grade], bool]


def _never(grade: Grade) -> bool:
    return False


class Sums(NamedTuple):
    """What a candidate comes to. Each is a sum over the entries, so shares of them add up."""

    #: It has to be positive, and `magnitude` is the size of its terms.
    margin: float
    magnitude: float
    #: Σ leak · unit; the same without mere rounding; and how many leaks are not firm.
    leak: float
    real_leak: float
    loose: float

    def grade(self, size: float, least_margin: float = CANCELLATION) -> Grade:
        """`size` is the iterate's, in units."""
        size = max(size, 1.0)
        if not self.margin > max(least_margin * self.magnitude, ROUGH_REACH * self.leak):
            return Grade.NONE
        if not self.margin > REACH * size * self.leak:
            return Grade.ROUGH
        firm = not self.loose and self.margin > FIRM_REACH * size * self.real_leak
        return Grade.FIRM if firm else Grade.LIKELY


def _leaks(
    model: Model, leak: Array, terms: Array, in_cones: Array, units: Array
) -> tuple[float, float, float]:
    """Rounding in a sum is no leak, but in a curved cone it hides one: 1e9 ± 1e-9 are the same."""
    functions = (unshifted(term.function)[0] for term in model.terms)
    share = SEMIDEFINITE_LEAK if any(isinstance(f, OnSemidefinite) for f in functions) else 1.0
    leak = np.abs(leak)
    real = np.where(leak > ROUNDING * terms, share * leak, 0.0)
    loose = float(np.count_nonzero(real > FIRM_LEAK * terms))
    return dot(leak, units), dot(real + EPSILON * np.abs(in_cones), units), loose


def _in_curved_cones(model: Model, v: Array) -> Array:
    """v with zeros for the entries whose domain is a polyhedron."""
    kept = np.zeros(v.size)
    for term in model.terms:
        f = term.function
        if not (f.finite or f._has_flat_faces):
            kept[term.entries] = v[term.entries]
    return kept


def _terms(matrix: Stacked, x: Array) -> Array:
    return np.sqrt(matrix.squared_matvec(x * x))


def _support(model: Model, w: Array) -> tuple[Array, float, float]:
    """A vector near w that the domain bounds, that bound, and the size of its terms."""
    near, total, magnitude = np.zeros(model.size), 0.0, 0.0
    for term in model.terms:
        near[term.entries], value = term.function.support(w[term.entries])
        total, magnitude = total + value, magnitude + abs(value)
    return near, total, magnitude


def farkas_sums(model: Model, units: Array, y: Array) -> tuple[Sums, Array]:
    """The entries' share of Farkas's inequality for y, and the domain's normal that it uses."""
    w = -model.A.rmatvec(y)
    near, support, magnitude = _support(model, w)
    return Sums(-support, magnitude, *_farkas_leaks(model, units, y, w, near)), near


def _farkas_leaks(
    model: Model, units: Array, y: Array, w: Array, near: Array
) -> tuple[float, float, float]:
    terms = np.sqrt(model.A.squared_rmatvec(y * y))
    return _leaks(model, w - near, terms, _in_curved_cones(model, near), units)


def with_rows(entries: Sums, b: Array, y: Array, noise: Array | float = 0.0) -> Sums:
    """The whole of Farkas's inequality. Each b_i is known only to within its noise."""
    margin = entries.margin - dot(b, y) - float(np.sum(noise * np.abs(y)))
    return entries._replace(margin=margin, magnitude=entries.magnitude + dot(np.abs(b), np.abs(y)))


def best_of(direction: Array, units: Array, attempt: Attempt) -> Certificate | None:
    """The direction's certificate; if that is only likely, a firm one from its larger entries."""
    found = None
    for cleaned in _without_dust(direction, units):
        certificate = attempt(cleaned)
        if certificate and certificate.grade == Grade.FIRM:
            return certificate
        if not (found := certificate if found is None else found):
            break
    return found


def _firmest(
    direction: Array, units: Array, attempt: Attempt, purify: Purify, purer: Iterator[Array]
) -> Certificate | None:
    """A firm certificate, from the purer directions if need be; else a likely one, or None."""
    found = best_of(direction, units, attempt)
    if found is not None and found.grade < Grade.FIRM and purify(found.grade):
        for direction in purer:
            if (better := best_of(direction, units, attempt)) and better.grade == Grade.FIRM:
                return better
    return found or None


def _without_dust(direction: Array, units: Array) -> Iterator[Array]:
    sizes, before = np.abs(direction / units), -1
    if 0 < (size := largest(sizes)) < np.inf:
        for share in DUST:
            kept = sizes > share * size
            if before != (before := int(np.count_nonzero(kept))):
                yield direction * kept / size


def prove_infeasible(
    setup: Setup,
    dy: Array,
    at: Point,
    purify: Purify = _never,
    least_margin: float = CANCELLATION,
) -> Certificate | None:
    """Farkas's lemma: with w = −Aᵀy, no x in the domain has Ax = b if sup ⟨w, x⟩ + ⟨b, y⟩ < 0."""
    if all(term.function.finite for term in setup.model.terms) and (
        setup.slacks.rows.size == dy.size
    ):
        return None  # each row has a slack that may take any value
    # A limit of 1e20 times a leak would swamp the margin, and the proof seldom needs that limit.
    found = _farkas(setup, setup.relaxed, dy, at, purify, least_margin)
    if not found and setup.relaxed is not setup.model:
        return _farkas(setup, setup.model, dy, at, _never, least_margin)
    return found


def _farkas(
    setup: Setup, model: Model, dy: Array, at: Point, purify: Purify, least_margin: float
) -> Certificate | None:
    slacks, units = setup.slacks, setup.scaling.entry

    def attempt(y: Array) -> Certificate | None:
        near, support, magnitude = _support(model, w := -model.A.rmatvec(y))
        # With no slack to adjust, the leak is known now, and most candidates end here.
        leak = 0.0 if slacks.rows.size else dot(np.abs(w - near), units)
        if support + dot(model.b, y) >= -ROUGH_REACH * leak:
            return None
        if slacks.rows.size:
            # Give each slack's multiplier exactly the sign or cone that it needs.
            y[slacks.rows] = -near[slacks.columns] / slacks.coefficients
            sums, near = farkas_sums(model, units, y)
        else:
            sums = Sums(-support, magnitude, *_farkas_leaks(model, units, y, w, near))
        sums = with_rows(sums, model.b, y, setup.row_noise)
        grade = sums.grade(largest(at.x / units), least_margin)
        return (
            Certificate(Point(at.x, y / sums.margin, near / sums.margin), grade) if grade else None
        )

    def purer() -> Iterator[Array]:
        """The certificate is (y, w), with Aᵀy + w = 0."""
        m, n = model.A.shape
        every, sizes = np.arange(n), 1 / np.concatenate([setup.scaling.row, units])
        identity = Stacked.assemble((n, n), [(np.ones(n), every, every)])
        M = Stacked.combine(
            (n, m + n), [(model.A.T, every, np.arange(m)), (identity, every, m + every)]
        )

        def project(v: Array) -> Array:
            return np.concatenate([v[:m], _support(model, v[m:])[0]])

        for v in purified(setup, M, np.append(dy, -model.A.rmatvec(dy)), sizes, project, m):
            yield v[:m]

    return _firmest(dy, 1 / setup.scaling.row, attempt, purify, purer())


def _recession(model: Model, d: Array) -> tuple[Array, float]:
    """A direction near d along which the terms stay finite, and their slope."""
    d, slope = d.copy(), 0.0
    for term in model.terms:
        d[term.entries], rate = term.function.recession(d[term.entries])
        slope += rate
    return d, slope


def prove_descent(
    setup: Setup, dx: Array, at: Point, purify: Purify = _never
) -> Certificate | None:
    """A ray d with Ad = 0, no curvature and negative slope: unbounded, if feasible at all."""
    model, scaling = setup.model, setup.scaling
    price = scaling.row_worth / scaling.row

    def attempt(d: Array) -> Certificate | None:
        d, slope = _recession(model, d)
        margin, magnitude = -(slope + dot(model.q, d)), abs(slope) + dot(np.abs(model.q), np.abs(d))
        if not margin > CANCELLATION * magnitude:
            return None
        if not margin > ROUGH_REACH * dot(np.abs(drift := model.A.matvec(d)), price):
            return None
        # With any real curvature, the objective turns up again at a finite distance.
        bend, turn = model.C.matvec(d), model.P.matvec(d)
        curvature = dot(d, turn) + dot(bend, bend)
        if not margin > ROUGH_REACH**2 * curvature + abs(dot(bend, model.d)):
            return None
        in_cones = _terms(model.A, _in_curved_cones(model, d))
        sums = Sums(margin, magnitude, *_leaks(model, drift, _terms(model.A, d), in_cones, price))
        grade = sums.grade(largest(at.y / price))
        bends = np.abs(np.append(bend, turn))
        terms = np.append(_terms(model.C, d), _terms(model.P, d))
        if (bends > FIRM_LEAK * terms).any():
            far = REACH * max(1.0, largest(at.x / scaling.entry))
            flat = (
                largest((d / scaling.entry)[model.P.column_counts() + model.C.column_counts() > 0])
                < 1e-9
            )
            grade = min(grade, Grade.LIKELY if flat and margin > far * curvature else Grade.ROUGH)
        return Certificate(Point(d / margin, at.y, np.zeros(model.size)), grade)

    def purer() -> Iterator[Array]:
        M = stack_rows(stack_rows(model.A, model.C), model.P)
        yield from purified(setup, M, dx, scaling.entry, lambda d: _recession(model, d)[0], dx.size)

    return _firmest(dx, scaling.entry, attempt, purify, purer())
