"""A problem given by its blocks."""

import reprlib
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cvxadmm.model import Model, Part
from cvxadmm.operators import MatrixFree, Operator, as_operator
from cvxadmm.prox import Function, as_function
from cvxadmm.prox.assembly import MatrixBuilder, ObjectiveBuilder, ObjectiveHessian, ObjectiveSplit
from cvxadmm.prox.base import numbers
from cvxadmm.prox.data import checked_matrix, is_indefinite, symmetrised
from cvxadmm.support.arrays import Array
from cvxadmm.support.text import columns, for_output, html_table, shortened

if TYPE_CHECKING:
    from cvxadmm.driver import Result

# A table of more blocks than these two together shows only its first and last ones.
FIRST_SHOWN, LAST_SHOWN = 12, 4
HEADINGS = ("block", "size", "f", "A")


class Block:
    """A variable x with its cost f(x), and its share Ax of the constraint.

    f is a function from `cvxadmm.prox`, any object with prox(v, step) and value(x), or None for
    zero. A is an array, a sparse matrix or a SciPy `LinearOperator`; a vector is one column.
    """

    def __init__(self, f: Any, A: Any, name: str | None = None) -> None:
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
    def deferred(load: Callable[..., "Block"], *args: Any, name: str | None = None) -> "Block":
        """The block that `load(*args)` returns, made only where and when it is needed.

        With a Dask client that is on a worker, so its data never passes through this process.
        `load` runs again if that worker is lost, and must then return the same block.
        """
        if not callable(load):
            raise TypeError(f"load must be a function that returns a Block, not {load!r}.")
        return _Deferred(load, args, name)

    @property
    def size(self) -> int:
        """The number of entries of x."""
        return self.A.shape[1]

    def __repr__(self) -> str:
        name = "" if self.name is None else f", name={self.name!r}"
        return for_output(f"Block({self.f!r}, {self.A!r}{name})")


class _BlockOfModel(Block):
    """A part of a flat model, whose f and A are cut out only when asked for."""

    def __init__(self, problem: "BlockProblem", number: int) -> None:
        self._problem, self._number, self._part = problem, number, problem.model.parts[number]
        self.name = self._part.name

    @cached_property
    def f(self) -> Function:  # type: ignore[override]
        return self._problem._split.function(self._number)

    @cached_property
    def A(self) -> Operator:  # type: ignore[override]
        # Rows of the transpose can be taken without a pass over the whole matrix.
        return self._problem.model.A.T.take(self._part.index).T.simplified()

    @property
    def size(self) -> int:
        return self._part.index.size

    def __reduce__(self) -> tuple[Any, ...]:
        return Block, (self.f, self.A, self.name)  # without the other blocks' data


class _Deferred(Block):
    """A block that is loaded on first use. Pickling it leaves the data behind."""

    def __init__(self, load: Callable[..., Block], args: tuple[Any, ...], name: str | None) -> None:
        self.load, self.args, self.name = load, args, name

    def __reduce__(self) -> tuple[Any, ...]:
        return _Deferred, (self.load, self.args, self.name)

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


def _label(block: Block, number: int) -> str:
    return f"x{number + 1}" if block.name is None else str(block.name)


def _check_block(block: Block, rows: int) -> None:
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
    if not isinstance(block, _Deferred):
        return Block(block.f, block.A, _label(block, number))
    try:
        _check_block(block, rows)
    except Exception as error:
        place = f"Block {_label(block, number)!r} (blocks[{number}]), from {block.call}"
        try:
            named = type(error)(f"{place}: {error}")
        except Exception:
            named = error
        if place not in str(named) and place not in named.args[:1]:
            named = RuntimeError(f"{place}: {type(error).__name__}: {error}")
        raise named from error
    return Block(block.f, block.A, _label(block.loaded if block.name is None else block, number))


class BlockProblem:
    """minimise Σ f_i(x_i) + ½xᵀHx  subject to  Σ A_i x_i = b.

    x is the blocks' variables one after another. H is optional, and a number b fills every row.
    """

    b: Array
    #: Does any block come from `Block.deferred`?
    is_deferred = False

    def __init__(self, blocks: Iterable[Block], b: ArrayLike, H: Any = None) -> None:
        self.blocks = list(blocks)
        if not self.blocks:
            raise ValueError("A problem needs at least one block.")
        for number, block in enumerate(self.blocks):
            if not isinstance(block, Block):
                kind = type(block).__name__
                raise TypeError(f"blocks[{number}] must be a Block(f, A), but is a {kind}.")
        self.b = numbers(b, "b")
        at_hand = [pair for pair in enumerate(self.blocks) if not isinstance(pair[1], _Deferred)]
        self.is_deferred = len(at_hand) < len(self.blocks)
        if np.ndim(b) == 0:
            if not at_hand:
                raise ValueError("With only deferred blocks, give b as a vector, to fix the rows.")
            self.b = np.full(at_hand[0][1].A.shape[0], self.b[0])
        for number, block in at_hand:
            try:
                _check_block(block, self.b.size)
            except ValueError as error:
                name = _label(block, number)
                raise ValueError(f"Block {name!r} (blocks[{number}]): {error}") from None
        self.H = None if H is None else symmetrised(H, "H")
        if not self.is_deferred:
            self._check_coupling(self.blocks)

    def _check_coupling(self, blocks: list[Block]) -> None:
        size = sum(block.size for block in blocks)
        if self.H is not None and self.H.shape[0] != size:
            raise ValueError(f"H has shape {self.H.shape}, but the blocks have {size} entries.")

    @classmethod
    def from_model(cls, model: Model) -> "BlockProblem":
        """A view of a flat model. Its blocks and H are worked out on first use."""
        problem = cls.__new__(cls)
        problem.model, problem.b = model, model.b
        return problem

    # A problem starts with either its blocks and H or its model, and derives the other.

    @cached_property
    def blocks(self) -> list[Block]:
        return [_BlockOfModel(self, number) for number in range(len(self.model.parts))]

    @cached_property
    def H(self) -> Operator | None:
        return self._split.coupling

    @cached_property
    def _split(self) -> ObjectiveSplit:
        m = self.model
        parts = [part.index for part in m.parts]
        return ObjectiveSplit(parts, m.P, m.C, m.d, m.q, m.constant, m.terms)

    @cached_property
    def model(self) -> Model:
        """The flat form, on which the methods work."""
        blocks = self.blocks
        if self.is_deferred:
            blocks = [loaded_block(block, k, self.b.size) for k, block in enumerate(blocks)]
            self._check_coupling(blocks)
        size, rows = sum(block.size for block in blocks), np.arange(self.b.size)
        matrix, objective, parts, start = MatrixBuilder(), ObjectiveBuilder(size), [], 0
        for number, block in enumerate(blocks):
            index = np.arange(start, start + block.size)
            start += block.size
            matrix.add(block.A, rows, index)
            objective.add(block.f, index)
            parts.append(Part(_label(block, number), index))
        if self.H is not None:
            objective.P.add(self.H, np.arange(size), np.arange(size))
        P, C, d, q, constant, terms = objective.build()
        # H may lean on the blocks' own curvature, so it is the whole Hessian that must be convex.
        if self.H is not None and is_indefinite(self.H):
            if is_indefinite(MatrixFree(ObjectiveHessian(P, C))):
                raise ValueError(
                    "The objective is not convex: H plus the blocks' quadratics must be positive "
                    "semidefinite."
                )
        return Model(matrix.build((rows.size, size)), self.b, P, C, d, q, constant, terms, parts)

    def _load(self, tick: Callable[[], None]) -> None:
        """Load the deferred blocks here, heeding the time limit between them."""
        for number, block in enumerate(self.blocks):
            if isinstance(block, _Deferred):
                tick()
                loaded_block(block, number, self.b.size)

    def solve(self, method: str = "sgs-admm", **options: Any) -> "Result":
        """Run a method, with the options that `cvxpy.Problem.solve` takes for it."""
        from cvxadmm.driver import solve

        return solve(self, method, **options)

    def _summary(self) -> str:
        counts = (
            (len(self.blocks), "block"),
            *([] if self.is_deferred else [(sum(b.size for b in self.blocks), "variable")]),
            (self.b.size, "constraint"),
        )
        return ", ".join(f"{count:,} {noun}{'s' * (count != 1)}" for count, noun in counts)

    def _formula(self) -> str:
        coupling = "" if self.H is None else " + ½xᵀHx"
        return f"minimise Σ f_i(x_i){coupling}  subject to  Σ A_i x_i = b"

    def _table(self) -> list[tuple[str, str, str, str]]:
        def row(number: int) -> tuple[str, str, str, str]:
            block = self.blocks[number]
            name = shortened(_label(block, number))
            if isinstance(block, _Deferred):
                return name, "", f"deferred: {block.call}", ""
            return name, f"{block.size:,}", repr(block.f), repr(block.A)

        count = len(self.blocks)
        hidden = self.blocks[FIRST_SHOWN:-LAST_SHOWN]
        if len(hidden) < 2:
            return [row(number) for number in range(count)]
        size = "" if self.is_deferred else f"{sum(block.size for block in hidden):,}"
        gap = (f"… {len(hidden):,} more", size, "", "")
        return [*map(row, range(FIRST_SHOWN)), gap, *map(row, range(count - LAST_SHOWN, count))]

    def __str__(self) -> str:
        lines = columns([HEADINGS, *self._table()], "<><<")
        return "\n".join([for_output(self._formula()), self._summary(), "", *lines])

    def __repr__(self) -> str:
        return f"<BlockProblem: {self._summary()}>"

    def _repr_html_(self) -> str:
        return html_table(HEADINGS, self._table(), above=[self._formula(), self._summary()])
