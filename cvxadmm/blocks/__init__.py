"""A problem given by its blocks, and the way to and from its flat `Model`."""

from cvxadmm.blocks.block import Block
from cvxadmm.blocks.loading import loaded_block
from cvxadmm.blocks.problem import BlockProblem

__all__ = ["Block", "BlockProblem", "loaded_block"]
