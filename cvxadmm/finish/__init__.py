"""The Newton finish for piecewise linear-quadratic problems: the proximal method of multipliers."""

from cvxadmm.finish.lifting import Lifting, can_lift
from cvxadmm.finish.piecewise import Finish, Ray

__all__ = ["Finish", "Lifting", "Ray", "can_lift"]
