"""Deng's bound on the linear rate of classic ADMM, and the penalty that makes it least.

The problem is: minimise f(x) + g(z) subject to Ax + Bz = b. x is updated last, f is ν-strongly
convex with an L-Lipschitz gradient, and A has full row rank. See Corollary 4.1 of Deng,
"Generalizations of the Alternating Direction Method of Multipliers for Large-Scale and Distributed
Optimization".
"""

import math

import numpy as np

from cvxadmm.context.options import is_number
from cvxadmm.operators import as_operator
from cvxadmm.support.rounding import CANCELLED


def _constants(strong_convexity: float, lipschitz: float, A: object) -> tuple[float, float]:
    """Check f's constants, and return the least and the largest eigenvalue of AAᵀ."""
    given = is_number(strong_convexity) and is_number(lipschitz)
    if not (given and 0 < strong_convexity <= lipschitz < math.inf):
        raise ValueError(
            "The bound needs 0 < strong_convexity ≤ lipschitz < inf, but got "
            f"{strong_convexity!r} and {lipschitz!r}."
        )
    if A is None:
        return 1.0, 1.0
    matrix = as_operator(A).toarray()
    if not matrix.size or not np.isfinite(matrix).all():
        raise ValueError("A must be finite and not empty.")
    values = np.linalg.svd(matrix, compute_uv=False)
    if values.size < len(matrix) or values[-1] <= CANCELLED * values[0]:
        raise ValueError("The bound needs an A of full row rank.")
    return float(values[-1] ** 2), float(values[0] ** 2)


def linear_rate(rho: float, strong_convexity: float, lipschitz: float, A: object = None) -> float:
    """1/(1 + δ), with δ = 2 / (ρ‖A‖²/ν + L/(ρ·λ_min(AAᵀ))). A defaults to the identity.

    Each iteration multiplies ρ‖A(x − x*)‖² + ‖y − y*‖²/ρ by at most this.
    """
    if not (is_number(rho) and 0 < rho < math.inf):
        raise ValueError(f"rho must be a positive number, not {rho!r}.")
    least, most = _constants(strong_convexity, lipschitz, A)
    return 1 / (1 + 2 / (rho * most / strong_convexity + lipschitz / (rho * least)))


def best_penalty(strong_convexity: float, lipschitz: float, A: object = None) -> float:
    """ρ = √(Lν / (‖A‖²·λ_min(AAᵀ))), at which δ is 1/(κ(A)·√(L/ν))."""
    least, most = _constants(strong_convexity, lipschitz, A)
    return math.sqrt(lipschitz * strong_convexity / (least * most))
