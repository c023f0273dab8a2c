"""Results that were pickled with a release name the modules that their classes then lived in."""

import sys
from types import ModuleType

from cvxadmm.context import plan

MOVED = {"cvxadmm.plan": ModuleType("cvxadmm.plan"), "cvxadmm.plan.summary": plan}


def register_moved_modules() -> None:
    sys.modules.update(MOVED)
