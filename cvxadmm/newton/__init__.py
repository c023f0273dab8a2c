"""The Newton finish for piecewise linear-quadratic problems: the proximal method of multipliers."""

from cvxadmm.newton.finish import Finish, Ray

__all__ = ["Finish", "Ray"]
