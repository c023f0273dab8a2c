"""Second thoughts about a point that has passed: in units that fit it, and as the user wrote."""

from copy import copy
from dataclasses import replace

from cvxadmm.context.setup import Setup
from cvxadmm.model import Point
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.verify.claims import Audit, Claim, Doubt
from cvxadmm.verify.optimality import Certifier, Report
from cvxadmm.verify.refit import WORTHWHILE, on_its_face, refitted, shrinkage

# Each refit begins the method again, so there are at most this many.
MOST_REFITS = 6
# After a doubt the tolerances tighten by at most this factor, and never below the least.
TIGHTENING, LEAST_TOLERANCE = 30.0, 1e-14
OFFSET = "The point is accurate beside its own size, but not beside its distances to the data."


def _tolerance(setup: Setup) -> float:
    """Tolerances of zero are allowed, but an expression is confirmed only to its rounding."""
    return max(*setup.options.tolerances, LEAST_TOLERANCE)


class Confirmation:
    """Holds the problem as it was given, whatever units and tolerances a run moves on to."""

    def __init__(self, given: Setup, audit: Audit | None, claims_objective: bool = True) -> None:
        self.given, self.audit, self.claims_objective = given, audit, claims_objective
        self.tolerance, self.refits = _tolerance(given), 0
        self._confirmed: Report | None = None

    def in_given_terms(self, setup: Setup, point: Point) -> Point:
        """The point in the user's variables. Rounding must not carry it over a bound."""
        if setup.origin is None:
            return point
        x = point.x + setup.origin
        for term in self.given.model.terms:
            if isinstance(term.function, Piecewise):
                x[term.entries] = term.function.project(x[term.entries])
        anchor = None if point.anchor is None else point.anchor + setup.origin
        return Point(x, point.y, point.u, anchor)

    def fitted(self, setup: Setup, report: Report, gain: float = WORTHWHILE) -> Setup | None:
        """The problem in units that suit the point, if the present ones do not."""
        if setup.deferred or self.refits >= MOST_REFITS:
            return None
        accuracy = min(report.error, 1.0) * _tolerance(setup)
        factors = shrinkage(setup, on_its_face(setup, report.point), accuracy, self.tolerance, gain)
        if (factors == 1).all():
            return None
        setup = refitted(setup, report.point, factors)
        setup.options = self.given.options
        return setup

    def doubt(self, setup: Setup, report: Report) -> tuple[Doubt | None, Setup | None]:
        """Why a point that passed is not optimal after all, and better units if that is why."""
        if report is self._confirmed:
            return None, None
        x = self.in_given_terms(setup, report.point).x
        if (fitted := self.fitted(setup, report)) is not None:
            assert fitted.start is not None
            setup, report = fitted, Certifier(fitted).measure(fitted.start)
            if not report.optimal:
                return Doubt(report.error, OFFSET), fitted
        if self.audit is None:
            return None, None
        allowed = report.gap_tolerance * self.tolerance / _tolerance(setup)
        objective = (report.objective, allowed) if self.claims_objective else None
        return self.audit(Claim(x, report.sizes, self.tolerance, objective)), None

    def confirms(self, setup: Setup, report: Report) -> bool:
        """Is this point optimal beyond doubt? If so, asking again costs nothing."""
        if confirmed := report.optimal and self.doubt(setup, report)[0] is None:
            self._confirmed = report
        return confirmed

    def accepts(self, setup: Setup, report: Report) -> bool:
        """A point that misses a tightened tolerance may still pass the user's, and the audit."""
        passes = report.error * _tolerance(setup) <= self.tolerance
        return passes and self.doubt(setup, report)[0] is None


def tightened(setup: Setup, report: Report, doubt: Doubt) -> Setup | None:
    """The problem with more digits asked for than the doubted point had, if there are more."""
    factor = min(report.error, 1.0) / min(2 * doubt.error, TIGHTENING)
    eps_abs, eps_rel = (factor * eps for eps in setup.options.tolerances)
    if not max(eps_abs, eps_rel) >= LEAST_TOLERANCE:
        return None
    setup = copy(setup)
    setup.options = replace(setup.options, eps_abs=eps_abs, eps_rel=eps_rel)
    return setup
