"""The Newton finish for problems with semidefinite and second-order cones."""

from cvxadmm.finish.conic.finish import ConeFinish, forming_cost
from cvxadmm.finish.conic.rules import has_cone_form

__all__ = ["ConeFinish", "forming_cost", "has_cone_form"]
