"""Look for certificates among a run's rays, and give a likely one time to become firm."""

from functools import partial
from typing import NamedTuple

from cvxadmm.context.setup import Setup
from cvxadmm.finish import Ray
from cvxadmm.model import Point
from cvxadmm.verify.certificates import (
    CANCELLATION,
    Certificate,
    Grade,
    prove_descent,
    prove_infeasible,
)

# A point that has passed is overruled only by a certificate with a margin beyond single precision.
OVERRULING_MARGIN = 1e-7
# A likely certificate has this many more iterations, and three times those so far, to become firm.
PATIENCE = 1000
# Before this iteration a rough certificate is more often the run's first long strides.
ROUGH_WAIT = 200


class NoSolution(NamedTuple):
    """Why there is no solution: y proves infeasibility, or else x is a ray of descent."""

    infeasible: bool
    point: Point
    firm: bool

    @property
    def status(self) -> str:
        return ("infeasible" if self.infeasible else "unbounded") + "_inaccurate" * (not self.firm)


class CertificateSearch:
    def __init__(self) -> None:
        #: The last likely certificate, the iteration that gave it, and when to decide on it.
        self.likely: NoSolution | None = None
        self.seen = self.deadline = 0
        self._purify_at: dict[tuple[bool, Grade], int] = {}

    def examine(
        self, setup: Setup, ray: Ray, iteration: int, *, overruling: bool, descent: bool
    ) -> NoSolution | None:
        """A firm certificate along the ray, if there is one."""
        margin = OVERRULING_MARGIN if overruling else CANCELLATION
        if ray.dy is not None:
            purify = partial(self._may_purify, ray, iteration, True)
            proof = prove_infeasible(setup, ray.dy, ray.at, purify, margin)
            if found := self.weigh(proof, iteration, infeasible=True):
                return found
        if descent and ray.dx is not None:
            purify = partial(self._may_purify, ray, iteration, False)
            proof = prove_descent(setup, ray.dx, ray.at, purify)
            return self.weigh(proof, iteration, infeasible=False)
        return None

    def _may_purify(self, ray: Ray, iteration: int, infeasible: bool, grade: Grade) -> bool:
        """Purifying costs factorisations, so it is tried only once for each doubling of the run."""
        if ray.improving:
            return False
        first = ROUGH_WAIT if grade == Grade.ROUGH else 0
        if due := iteration >= self._purify_at.get((infeasible, grade), first):
            self._purify_at[infeasible, grade] = 2 * iteration
        return due or ray.final

    def weigh(
        self, proof: Certificate | None, iteration: int, *, infeasible: bool
    ) -> NoSolution | None:
        """Pass a firm certificate on, and keep a likely one."""
        if not proof:
            return None
        found = NoSolution(infeasible, proof.point, proof.grade == Grade.FIRM)
        if found.firm:
            return found
        self.likely, self.seen = found, iteration
        self.deadline = self.deadline or 4 * iteration + PATIENCE
        return None

    def settle(self, iteration: int) -> NoSolution | None:
        """The likely certificate, unless the latter half of the run has given none."""
        likely, self.likely, self.deadline = self.likely, None, 0
        return likely if 2 * self.seen >= iteration else None
