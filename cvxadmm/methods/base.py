"""What the driver asks of a method."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from cvxadmm.context.options import Option
from cvxadmm.context.plan import Acceleration, Plan
from cvxadmm.context.setup import Setup
from cvxadmm.forms.graph import Graph
from cvxadmm.model import Point
from cvxadmm.support.arrays import Array

#: Two-block ADMM converges for steps below this.
GOLDEN_RATIO = (1 + 5**0.5) / 2


class Progress(Protocol):
    """The driver's measure of an iterate."""

    @property
    def point(self) -> Point: ...

    @property
    def primal_error(self) -> float:
        """The worst row's residual, as a multiple of its tolerance."""

    @property
    def dual_error(self) -> float:
        """The worst entry's dual residual, as a multiple of its tolerance."""

    @property
    def settling_error(self) -> float:
        """The part of the gap that is due to slacks being off their rows, likewise."""

    @property
    def error(self) -> float:
        """The worst of those and the gap."""

    @property
    def optimal(self) -> bool:
        """Is that at most 1?"""

    @property
    def violation(self) -> Array:
        """Ax − b, with each slack as near its row as its domain allows."""


class Effort(NamedTuple):
    """Counts of work. NaN stands for work that was done out of sight."""

    inner_iterations: float = 0
    block_updates: float = 0


class Algorithm(ABC):
    """A method or a route. The class describes it, and an instance holds one run's state."""

    #: What `method=` calls it. A route has none.
    name: ClassVar[str] = ""
    #: One iteration, in a line.
    summary: ClassVar[str]
    #: When it converges.
    guarantee: ClassVar[str]
    source: ClassVar[str] = ""
    #: Options beyond the shared ones. Their values arrive in `setup.options.own`.
    options: ClassVar[dict[str, Option]] = {}
    #: Can the block updates run on a Dask client?
    parallel: ClassVar[bool] = False
    #: Does the Newton finish run where it pays, without being asked for?
    has_finish: ClassVar[bool] = False
    #: May the driver begin it again, on the same problem in shifted variables?
    restartable: ClassVar[bool] = True
    #: May the driver solve a huge problem's independent entries in runs of their own?
    may_slice: ClassVar[bool] = False
    #: Is it meant for several blocks, so that with one it is some other method?
    needs_blocks: ClassVar[bool] = True

    plan: Plan
    #: The penalty now.
    rho: float
    #: What a random method draws from.
    random: np.random.Generator
    #: The graph form, if it iterates on one. The finish shares it.
    graph: Graph | None = None
    #: Iterations between the driver's checks. Textbook runs are checked at every one.
    stride: int = 5
    #: The limit on iterations when the user gives none.
    max_iter: int = 20_000
    #: Rough count of the operations in one iteration, if known.
    work: float | None = None
    #: Either kind needs a `step` that is firmly nonexpansive on `state` in the norm of `metric`.
    acceleration: Acceleration | None = None

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    @classmethod
    def begin(cls, setup: Setup) -> "Algorithm":
        """Start a run. A method with several forms picks one here."""
        return cls(setup)

    @abstractmethod
    def step(self) -> None:
        """Do one iteration."""

    @abstractmethod
    def point(self) -> Point:
        """The iterate in the terms of `setup.model`, in arrays that later steps leave alone."""

    def effort(self, steps: int) -> Effort:
        """The work of the steps since the last call. By default, each updates every block once."""
        return Effort(0, steps * self.plan.block_count)

    def dual_residual(self) -> float | None:
        """The norm to show in place of the measured one, if the paper defines another.

        It decides nothing: the tests for optimality use their own.
        """
        return None

    @property
    def is_due(self) -> bool:
        """Should the point be judged now, before the stride is up? Only if not accelerated."""
        return False

    @property
    def is_frugal(self) -> bool:
        """Is the run huge and going well? The driver then keeps no earlier points, so it looks
        for no certificate and begins no finish. It also closes the run before confirming it."""
        return False

    def adapt(self, iteration: int, progress: Progress) -> "Algorithm | None":
        """Tune after a check; never called in textbook runs.

        Return None if the step is the same map as before. Otherwise return the method to go on
        with, itself or another, and any acceleration starts afresh.
        """
        return None

    def restart(self) -> None:  # noqa: B027
        """Called as Halpern's iteration starts an epoch: a good moment to move the penalty."""

    def halpern_steps(self, anchor: Array, done: int, count: int) -> bool:
        """Optionally do `count` of Halpern's steps in a compiled loop, and return True."""
        return False

    def run_ahead(self, most: int, accuracy: float) -> int:
        """Optionally do up to `most` accelerated steps, until the iterate seems to have this
        relative accuracy. Return their number, which is 0 if the driver is to do the stepping."""
        return 0

    @property
    def state(self) -> Array:
        """All that the next step depends on, as one vector that later steps leave alone."""
        raise NotImplementedError(f"{self.name} does not give its state as a vector.")

    @state.setter
    def state(self, vector: Array) -> None:
        raise NotImplementedError(f"{self.name} does not take its state as a vector.")

    def metric(self, change: Array) -> Array:
        """M·change, where ⟨change, M·change⟩ is the squared norm of a change of `state`."""
        return change

    def close(self) -> None:  # noqa: B027
        """Free what the run holds. Called however the run ends."""
