"""The Newton finish for problems with curved cones."""

from cvxadmm.finish.conic.finish import ConeFinish, forming_cost, least_step_cost
from cvxadmm.finish.rules import has_cone_form

__all__ = ["ConeFinish", "forming_cost", "has_cone_form", "least_step_cost"]
