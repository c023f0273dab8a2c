"""One block, whose data is at hand or deferred."""

import reprlib
from collections.abc import Callable
from functools import cached_property

from cvxadmm.operators import Operator, as_operator
from cvxadmm.prox import Function, as_function
from cvxadmm.prox.data import MatrixLike
from cvxadmm.support.text import for_output


class Block:
    """A variable x with its cost f(x), and its share Ax of the constraint.

    f is a function from `cvxadmm.prox`, any object with prox(v, step) and value(x), or None for
    zero. A is an array, a sparse matrix or a SciPy `LinearOperator`; a vector is one column.
    """

    def __init__(self, f: object, A: MatrixLike, name: str | None = None) -> None:
        self.name = name
        try:
            if A is None:
                raise TypeError("A is missing. With no constraint, give it shape (0, size).")
            self.f: Function = f if isinstance(f, Function) else as_function(f)
            self.A: Operator = as_operator(A)
        except (TypeError, ValueError) as error:
            if name is None:
                raise
            raise type(error)(f"Block {name!r}: {error}") from None

    @staticmethod
    def deferred(load: Callable[..., "Block"], *args: object, name: str | None = None) -> "Block":
        """The block that `load(*args)` returns, made only where and when it is needed.

        With a Dask client that is on a worker, so its data never passes through this process.
        `load` runs again if that worker is lost, and must then return the same block.
        """
        if not callable(load):
            raise TypeError(f"load must be a function that returns a Block, not {load!r}.")
        return DeferredBlock(load, args, name)

    @property
    def size(self) -> int:
        """The number of entries of x."""
        return self.A.shape[1]

    def __repr__(self) -> str:
        name = "" if self.name is None else f", name={self.name!r}"
        return for_output(f"Block({self.f!r}, {self.A!r}{name})")


class DeferredBlock(Block):
    """A block that is loaded on first use. Pickling it leaves the data behind."""

    def __init__(self, load: Callable[..., Block], args: tuple, name: str | None) -> None:
        self.load, self.args, self.name = load, args, name

    def __reduce__(self) -> tuple[type, tuple]:
        return DeferredBlock, (self.load, self.args, self.name)

    @cached_property
    def loaded(self) -> Block:
        block = self.load(*self.args)
        if not isinstance(block, Block):
            raise TypeError(f"load must return a Block, not a {type(block).__name__}.")
        return block

    @cached_property
    def f(self) -> Function:  # type: ignore[override]
        return self.loaded.f

    @cached_property
    def A(self) -> Operator:  # type: ignore[override]
        return self.loaded.A

    @property
    def call(self) -> str:
        arguments = ", ".join(map(reprlib.repr, self.args))
        return f"{getattr(self.load, '__name__', 'load')}({arguments})"

    def __repr__(self) -> str:
        return for_output(f"Block.deferred({self.call})")


def label(block: Block, number: int) -> str:
    """Its name, or else x1 for the first block, and so on."""
    return f"x{number + 1}" if block.name is None else str(block.name)
