"""The Newton finish for piecewise linear-quadratic problems: the proximal method of multipliers."""

from cvxadmm.newton.finish import Finish, Ray
from cvxadmm.newton.lifting import Lifting, can_lift

__all__ = ["Finish", "Lifting", "Ray", "can_lift"]
