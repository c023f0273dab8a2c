"""Comparison with OSQP, ECOS and others. Nothing else in the package calls another solver."""

from cvxadmm.reference.comparison import Comparison, Row
from cvxadmm.reference.running import compare, solve_and_check

__all__ = ["Comparison", "Row", "compare", "solve_and_check"]
