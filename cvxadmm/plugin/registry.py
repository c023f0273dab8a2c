"""Add methods to those that `Problem.solve` knows."""

import inspect
from collections.abc import Callable

import cvxpy as cp

from cvxadmm.driver.table import METHODS
from cvxadmm.methods.custom import Method
from cvxadmm.plugin import redirection

#: Takes the problem, the method's name and the options, and gives the optimal value.
Solve = Callable[..., float]


def register(name: str, solve: Solve) -> None:
    """Make `problem.solve(method=name)` call `solve`."""

    def solve_by_method(problem: cp.Problem, /, *arguments: object, **options: object) -> float:
        if any(argument is not None for argument in arguments):
            raise TypeError(
                f"solve(method={name!r}) takes options by keyword only, but got {arguments[0]!r}."
            )
        with redirection.suspended():
            return solve(problem, name, **options)

    cp.Problem.register_solve(name, solve_by_method)


def register_own(method: type[Method], solve: Solve) -> None:
    """Check a user's method, and register it."""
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
    register(name, solve)
    redirection.name_new_methods()
