"""Multi-block ADMM for CVXPY. Importing this registers every method with `Problem.solve`."""

from collections.abc import Iterator
from typing import TypeVar

import cvxpy as cp

from cvxadmm import cvxpy_internals, driver, prox
from cvxadmm.blocks import Block, BlockProblem
from cvxadmm.decomposer import decompose, register_atom
from cvxadmm.driver import Iterate, Result
from cvxadmm.driver.table import METHODS
from cvxadmm.methods.custom import Method
from cvxadmm.plugin import registry, solving
from cvxadmm.plugin.redirection import install, uninstall, use
from cvxadmm.reference import Comparison, compare, solve_and_check
from cvxadmm.released import register_moved_modules
from cvxadmm.teach.animation import animate
from cvxadmm.teach.convergence import plot_convergence
from cvxadmm.teach.matrices import iteration_matrix, spectral_radius
from cvxadmm.teach.plots import plot_blocks, plot_eigenvalues
from cvxadmm.teach.rates import best_penalty, linear_rate

__version__ = "0.1.0"

__all__ = [
    "METHODS",
    "Block",
    "BlockProblem",
    "Comparison",
    "Iterate",
    "Method",
    "Result",
    "__version__",
    "animate",
    "best_penalty",
    "compare",
    "decompose",
    "install",
    "iterate",
    "iteration_matrix",
    "linear_rate",
    "plot_blocks",
    "plot_convergence",
    "plot_eigenvalues",
    "prox",
    "register_atom",
    "register_method",
    "spectral_radius",
    "uninstall",
    "use",
]

_Own = TypeVar("_Own", bound=type[Method])


def register_method(method: _Own) -> _Own:
    """Make a subclass of `Method` available by its name, wherever a built-in method is.

    It returns the class, so it serves as a decorator. Registering a name of your own again
    replaces that method.
    """
    registry.register_own(method, solve_and_check)
    return method


def iterate(
    problem: cp.Problem | BlockProblem, method: str = "sgs-admm", **options: object
) -> Iterator[Iterate]:
    """Step through a run on a CVXPY problem or a `BlockProblem`, leaving its variables alone."""
    driver.read_options(method, options)
    blocks, options, guess = solving.prepare(problem, options, method)
    return driver.iterate(blocks, method, driver.read_options(method, options), guess)


cvxpy_internals.warn_if_untested(cp.__version__)
register_moved_modules()
for _name in METHODS:
    registry.register(_name, solve_and_check)
