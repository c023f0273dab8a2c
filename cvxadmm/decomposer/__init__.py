"""From a CVXPY problem to blocks, and from the blocks' solution back."""

from cvxadmm.decomposer.decomposition import Decomposition, decompose
from cvxadmm.decomposer.rules.own_atoms import register_atom

__all__ = ["Decomposition", "decompose", "register_atom"]
