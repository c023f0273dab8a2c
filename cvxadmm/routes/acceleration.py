"""The acceleration that a method asks for."""

from cvxadmm.acceleration.anderson import Anderson
from cvxadmm.acceleration.fixed_point import Plain
from cvxadmm.acceleration.halpern import Halpern
from cvxadmm.methods.base import Algorithm


def accelerate(method: Algorithm) -> Plain:
    """The method's accelerator. If the options forbid one, the method is told so."""
    tick = method.setup.clock.tick
    if not method.setup.options.may_accelerate:
        method.acceleration = None
    if method.acceleration is None:
        return Plain(method, tick)
    if method.acceleration == "halpern":
        return Halpern(method, tick)
    return Anderson(method, tick, method.work or 0.0)
