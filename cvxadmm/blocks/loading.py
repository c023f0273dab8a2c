"""Load a block's data and check it, with errors that name the block."""

import numpy as np

from cvxadmm.blocks.block import Block, DeferredBlock, label
from cvxadmm.operators import MatrixFree
from cvxadmm.prox.data import checked_matrix


def check_block(block: Block, rows: int) -> None:
    if block.A.shape[0] != rows:
        raise ValueError(f"A has {block.A.shape[0]} rows, but the constraint has {rows}.")
    checked_matrix(block.A, "A")
    if isinstance(block.A, MatrixFree):
        try:
            block.A.rmatvec(np.zeros(rows))
        except NotImplementedError:
            raise ValueError("A needs rmatvec as well as matvec.") from None
    try:
        block.f.check_size(block.size)
    except ValueError as error:
        raise ValueError(f"A has {block.size} columns, but {error}") from None


def loaded_block(block: Block, number: int, rows: int) -> Block:
    """A block with its data and name. A deferred one is loaded and checked, or fails by name."""
    if not isinstance(block, DeferredBlock):
        return Block(block.f, block.A, label(block, number))
    try:
        check_block(block, rows)
    except Exception as error:
        place = f"Block {label(block, number)!r} (blocks[{number}]), from {block.call}"
        try:
            named = type(error)(f"{place}: {error}")
        except Exception:
            named = error
        if place not in str(named) and place not in named.args[:1]:
            named = RuntimeError(f"{place}: {type(error).__name__}: {error}")
        raise named from error
    return Block(block.f, block.A, label(block.loaded if block.name is None else block, number))
