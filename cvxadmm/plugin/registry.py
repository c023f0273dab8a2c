"""Add a user's method to those that `Problem.solve` knows."""

import inspect
from typing import TypeVar

import cvxpy as cp

from cvxadmm.driver.table import METHODS
from cvxadmm.methods.custom import Method
from cvxadmm.plugin import solving as plugin

Own = TypeVar("Own", bound=type[Method])


def register_method(method: Own) -> Own:
    """Make a subclass of `Method` available by its name, wherever a built-in method is.

    It returns the class, so it serves as a decorator. Registering a name of your own again
    replaces that method.
    """
    if not (isinstance(method, type) and issubclass(method, Method)):
        raise TypeError(f"Expected a subclass of cvxadmm.Method, but got {method!r}.")
    name = getattr(method, "name", None)
    if not (isinstance(name, str) and name):
        raise ValueError(f'{method.__name__} needs a name, such as name = "my-admm".')
    if inspect.isabstract(method):
        raise TypeError(f"{method.__name__} needs a method step(self) that does one iteration.")
    replaceable = name in METHODS and issubclass(METHODS[name], Method)
    if name in cp.Problem.REGISTERED_SOLVE_METHODS and not replaceable:
        raise ValueError(f"The name {name!r} is taken by another solve method.")
    METHODS[name] = method
    plugin.register(name)
    return method
