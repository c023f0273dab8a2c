"""The base of methods that users write."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from cvxadmm.context.options import SHARED, Option, is_count, is_number, switch
from cvxadmm.context.setup import Setup
from cvxadmm.forms.form import given_form
from cvxadmm.methods.sequential import Sequential
from cvxadmm.model import Point
from cvxadmm.support.arrays import Array


def _option_like(default: Any) -> Option:
    """An option that takes values of the same kind as its default."""
    if isinstance(default, bool):
        return switch(default)
    if isinstance(default, int):
        return Option(
            default, lambda v: is_number(v) and is_count(abs(v), 0), "a whole number", True
        )
    if isinstance(default, float):
        return Option(default, is_number, "a number")
    return Option(default, lambda v: True, "anything")


class Method(Sequential):
    """Subclass this, give a `name` and a `step`, and pass the class to `register_method`.

    With L = Σ f_i(x_i) + ⟨y, r⟩ + (ρ/2)‖r‖² and r = Σ A_i x_i − b, a step is made of `update` and
    `ascend`, and may assign to `x` and `y`. Scaling, the penalty, stopping, limits and the history
    are the driver's business, so a faulty step cannot get a wrong answer called optimal.
    """

    summary = "A method of your own."
    guarantee = "None is stated."
    restartable = False
    #: The method's own options, with their defaults. Their values arrive in `settings`.
    defaults: ClassVar[Mapping[str, Any]] = {}

    def __init_subclass__(cls) -> None:
        if taken := sorted(cls.defaults.keys() & {*SHARED, "check", "method", "solver"}):
            raise ValueError(f"Every method has the option {taken[0]!r}; choose another name.")
        cls.options = {name: _option_like(default) for name, default in cls.defaults.items()}

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup, given_form(setup))
        #: The numbers of the blocks: the user's, then any slacks.
        self.blocks = range(self.L.count)
        self.settings = dict(setup.options.own)
        #: A generator seeded by the option `seed`.
        self.random = np.random.default_rng(setup.options.seed)
        self.start()
        self.describe("a registered method", bool(self.is_proved()), self.guarantee)

    def start(self) -> None:
        """Called before the first step: the place to check `settings` and set up own state."""

    def is_proved(self) -> bool:
        """Does `guarantee` cover this run? The plan reports it."""
        return False

    def update(self, *blocks: int) -> None:
        """Minimise L over each of these blocks in turn."""
        try:
            numbers = [self.blocks[block] for block in blocks]
        except (IndexError, TypeError):
            count = len(self.blocks)
            raise ValueError(f"update takes block numbers below {count}, not {blocks}.") from None
        self.L.update(self.L.order(numbers))

    def ascend(self, step: float | None = None) -> None:
        """y += step·ρ·r, where `step` defaults to the option of that name."""
        self.L.ascend(self.tau if step is None else step)

    @property
    def x(self) -> Sequence[Array]:
        """A read-only copy of each block. Assign a list of arrays to move them."""
        blocks = tuple(self.L.x[part.index] for part in self.form.model.parts)
        for block in blocks:
            block.flags.writeable = False
        return blocks

    @x.setter
    def x(self, blocks: Sequence[ArrayLike]) -> None:
        parts = self.form.model.parts
        if [np.size(block) for block in blocks] != [part.index.size for part in parts]:
            raise ValueError("x takes one array for each block, of that block's size.")
        for part, block in zip(parts, blocks, strict=True):
            self.L.x[part.index] = block
        self.L.refresh()

    @property
    def y(self) -> Array:
        """A copy of the multiplier. Assign to it to move it."""
        return self.L.y.copy()

    @y.setter
    def y(self, multiplier: ArrayLike) -> None:
        self.L.y[:] = multiplier
        self.L.refresh()

    @property
    def residual(self) -> Array:
        """r = Σ A_i x_i − b."""
        return self.form.model.A.matvec(self.L.x) - self.form.model.b

    def point(self) -> Point:
        # A step may skip or move a block, so the subgradient from its update cannot be trusted.
        return Point(self.L.x.copy(), self.L.y.copy())
