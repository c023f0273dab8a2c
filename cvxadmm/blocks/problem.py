"""A problem given by its blocks."""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cvxadmm.blocks.block import Block, DeferredBlock, label
from cvxadmm.blocks.flatten import flatten
from cvxadmm.blocks.loading import check_block, loaded_block
from cvxadmm.blocks.printing import Display, summary
from cvxadmm.blocks.split import BlockOfModel, ObjectiveSplit
from cvxadmm.model import Model
from cvxadmm.operators import Operator
from cvxadmm.prox.data import MatrixLike, numbers, symmetrised
from cvxadmm.support import blas
from cvxadmm.support.arrays import Array
from cvxadmm.support.clock import Tick

if TYPE_CHECKING:
    from cvxadmm.driver import Result


class BlockProblem:
    """minimise Σ f_i(x_i) + ½xᵀHx  subject to  Σ A_i x_i = b.

    x is the blocks' variables one after another. H is optional, and a number b fills every row.
    """

    b: Array
    #: Does any block come from `Block.deferred`?
    is_deferred = False
    _misfit_weights: Array | None = None

    def __init__(self, blocks: Iterable[Block], b: ArrayLike, H: MatrixLike | None = None) -> None:
        self.blocks = list(blocks)
        if not self.blocks:
            raise ValueError("A problem needs at least one block.")
        for number, block in enumerate(self.blocks):
            if not isinstance(block, Block):
                kind = type(block).__name__
                raise TypeError(f"blocks[{number}] must be a Block(f, A), but is a {kind}.")
        self.b = numbers(b, "b")
        at_hand = [(k, x) for k, x in enumerate(self.blocks) if not isinstance(x, DeferredBlock)]
        self.is_deferred = len(at_hand) < len(self.blocks)
        if np.ndim(b) == 0:
            if not at_hand:
                raise ValueError("With only deferred blocks, give b as a vector, to fix the rows.")
            self.b = np.full(at_hand[0][1].A.shape[0], self.b[0])
        for number, block in at_hand:
            try:
                check_block(block, self.b.size)
            except ValueError as error:
                name = label(block, number)
                raise ValueError(f"Block {name!r} (blocks[{number}]): {error}") from None
        self.H = None if H is None else symmetrised(H, "H")
        if not self.is_deferred:
            self._check_coupling(self.blocks)

    def _check_coupling(self, blocks: list[Block]) -> None:
        size = sum(block.size for block in blocks)
        if self.H is not None and self.H.shape[0] != size:
            raise ValueError(f"H has shape {self.H.shape}, but the blocks have {size} entries.")

    @classmethod
    def from_model(cls, model: Model, misfit_weights: Array | None = None) -> "BlockProblem":
        """A view of a flat model. Its blocks and H are worked out on first use.

        The weights are those whose roots were multiplied into the rows of C and d.
        """
        problem = cls.__new__(cls)
        problem.model, problem.b, problem._misfit_weights = model, model.b, misfit_weights
        return problem

    # A problem starts with either its blocks and H or its model, and derives the other.

    @cached_property
    def blocks(self) -> list[Block]:
        return [BlockOfModel(self._split, number) for number in range(len(self.model.parts))]

    @cached_property
    def H(self) -> Operator | None:
        return self._split.coupling

    @cached_property
    def _split(self) -> ObjectiveSplit:
        return ObjectiveSplit(self.model, self._misfit_weights)

    @cached_property
    def model(self) -> Model:
        """The flat form, on which the methods work."""
        return self._load(lambda: None)

    def _load(self, tick: Tick) -> Model:
        """The model. Deferred blocks are loaded here, heeding the time limit between them."""
        if "model" not in vars(self):
            blocks = list(self.blocks)
            for number, block in enumerate(self.blocks if self.is_deferred else ()):
                if isinstance(block, DeferredBlock):
                    tick()
                blocks[number] = loaded_block(block, number, self.b.size)
            self._check_coupling(blocks)
            with blas.limited():
                self.model = flatten(blocks, self.b, self.H)
        return self.model

    def solve(self, method: str = "sgs-admm", **options: Any) -> "Result":
        """Run a method, with the options that `cvxpy.Problem.solve` takes for it."""
        from cvxadmm.driver import solve

        return solve(self, method, **options)

    def _summary(self) -> str:
        return summary(self.blocks, self.b.size)

    def _display(self) -> Display:
        names = (
            self.model.row_names if "model" in vars(self) else []
        )  # never load in order to print
        return Display(
            self.blocks, self.b, self.H, [slice(start, stop) for _, start, stop in names]
        )

    def __str__(self) -> str:
        return self._display().text()

    def __repr__(self) -> str:
        return f"<BlockProblem: {self._summary()}>"

    def _repr_html_(self) -> str:
        return self._display().html()
