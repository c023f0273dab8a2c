"""Semismooth Newton and interior-point methods, which take over once iterating stops paying."""

from cvxadmm.finish.lifting import Lifting, can_lift
from cvxadmm.finish.piecewise import PiecewiseFinish, Ray

__all__ = ["Lifting", "PiecewiseFinish", "Ray", "can_lift"]
