"""Multi-block ADMM for CVXPY. Importing this registers every method with `Problem.solve`."""

from collections.abc import Iterator
from typing import Any

from cvxadmm import driver, plugin, prox
from cvxadmm.decomposer import decompose, register_atom
from cvxadmm.driver import Iterate, Result
from cvxadmm.methods import METHODS
from cvxadmm.problem import Block, BlockProblem

__all__ = [
    "METHODS",
    "Block",
    "BlockProblem",
    "Iterate",
    "Result",
    "decompose",
    "iterate",
    "prox",
    "register_atom",
]


def iterate(problem: Any, method: str = "sgs-admm", **options: Any) -> Iterator[Iterate]:
    """Step through a run on a CVXPY problem or a `BlockProblem`, leaving its variables alone."""
    driver.read_options(method, options)
    blocks, options, guess = plugin.prepare(problem, options)
    return driver.iterate(blocks, method, driver.read_options(method, options), guess)


for _name in METHODS:
    plugin.register(_name)
