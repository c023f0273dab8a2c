"""What the methods that update their blocks at once have in common.

Each of their updates is x_i⁺ = argmin f_i(x) + ⟨w, A_i x⟩ + ½‖x − x_i‖²_G, where G is A_iᵀA_i under
a penalty, plus any proximal term. So w is all that goes to the blocks, and Σ A_i x_i⁺ is all that
comes back, wherever they are held.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import TypeVar

import numpy as np

from cvxadmm.context.options import Option, positive
from cvxadmm.context.plan import Event, Happening, Plan
from cvxadmm.context.setup import Setup
from cvxadmm.forms.form import Form, given_form, uncoupled
from cvxadmm.methods.base import GOLDEN_RATIO, Algorithm, Effort, Progress
from cvxadmm.model import Point
from cvxadmm.operators import Operator
from cvxadmm.parallel.shard import LoadedBlock, Shard
from cvxadmm.parallel.sharded_problem import ShardedProblem
from cvxadmm.parallel.state import ShardedAnderson, State, TestSums
from cvxadmm.scaling.adaptive_rho import RhoRule
from cvxadmm.support.arrays import Array, dot
from cvxadmm.updates.block import PROXIMAL, BlockUpdate

M = TypeVar("M", bound="Parallel")
Proximal = str | float | Array | Operator | None
Measure = Callable[[Shard, int, Array], TestSums]

PROXIMAL_OPTIONS: dict[str, Option] = {"proximal": PROXIMAL, "proximal_weight": positive()}
# Unless the run is a textbook one, an update that would need an inner iteration is linearised if
# its block is larger than this, or if there are more blocks than this: more steps, but cheap.
LARGE_BLOCK, MANY_BLOCKS = 300, 12


def needs_inner_iteration(update: BlockUpdate) -> bool:
    return bool(update.block.terms) and not update.is_closed_form


def is_hard(loaded: LoadedBlock, penalty: Array) -> bool:
    """Would the block's update need an inner iteration if it had no proximal term?"""
    if loaded.is_hard is None:
        loaded.is_hard = needs_inner_iteration(BlockUpdate(loaded.data, penalty))
    return loaded.is_hard


@dataclass(frozen=True)
class UpdateFactory:
    """How each block's update is built, where the block is."""

    #: One proximal term for all the blocks, or a list, as the user gave it.
    proximal: Proximal | list[Proximal] | tuple[Proximal, ...] = None
    weight: float | None = None
    #: A default weight just exceeds P = margin·AᵀRA.
    margin: float = 0.0
    #: Blocks of more entries than this are linearised if they would need an inner iteration.
    largest_exact: float = math.inf

    def given(self, number: int) -> Proximal:
        if not isinstance(self.proximal, list | tuple):
            return self.proximal
        return self.proximal[number] if number < len(self.proximal) else None

    def is_too_hard(self, loaded: LoadedBlock, penalty: Array) -> bool:
        """Would linearising the penalty spare a costly inner iteration?"""
        is_large = loaded.data.size > self.largest_exact
        return is_large and loaded.mixes_entries and is_hard(loaded, penalty)

    def __call__(self, loaded: LoadedBlock, penalty: Array, unit: Array) -> BlockUpdate:
        kind = self.given(loaded.number)
        if kind is None:
            if not self.is_too_hard(loaded, penalty):
                return BlockUpdate(loaded.data, penalty, unit=unit)
            kind = "diagonal"
        weight = self.weight if loaded.weight is None else loaded.weight
        update = BlockUpdate(loaded.data, penalty, kind, weight, margin=self.margin, unit=unit)
        if kind != "gradient":  # the other weights hold for any ρ, since the unit grows with it
            loaded.weight = update.weight
        return update


def _exceeds(margin: float, strictly: bool, update: BlockUpdate) -> bool:
    """Is P ≻ margin·ρAᵀA, or ⪰ if not `strictly`?"""
    return not strictly if update.kind == "none" else update.exceeds(margin, strictly)


def _measured(shard: Shard, request: tuple, measure: Measure, y: Array) -> tuple:
    return shard.update(*request), measure(shard, request[0], y)


def iteration(formula: Callable[[M, State], State | None]) -> Callable[[M], None]:
    """Make `step()` of a paper's map from one iterate to the next, or to None if it is undone.

    The step is extrapolated if the plan says so, and is done again if a worker is lost in it.
    """

    def step(method: M) -> None:
        while True:
            if method.is_stale:
                method.recover()
            new = method.extrapolated(partial(formula, method))
            if not method.is_stale:
                method.now = new or method.now
                return

    step.__doc__ = formula.__doc__
    return step


class Parallel(Algorithm):
    """A method whose x lives on shards. Subclasses give `prepare`, and `step` as an `iteration`."""

    parallel, restartable = True, False
    stride = 10
    #: The step contracts ‖Δx‖²_G + ‖Δy‖²/τR + overlap·‖Σ A_i Δx_i‖²_R, with the sum over the first
    #: group. Extrapolation uses that norm. None is for a step that extrapolation does not help.
    overlap: float | None = -1.0

    @classmethod
    def begin(cls, setup: Setup) -> Algorithm:
        method = cls(setup)
        try:
            method.start()
        except BaseException:
            method.close()
            raise
        return method

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        options = setup.options
        self.rho, self.tau = float(options.rho or 1), float(options.step or 1)
        self.proximal, self.weight = map(options.own.get, PROXIMAL_OPTIONS)
        kinds = self.proximal if isinstance(self.proximal, list | tuple) else [self.proximal]
        # A proximal term given in numbers is in the user's own units, and suits one ρ.
        in_numbers = self.weight or any(not isinstance(kind, str | None) for kind in kinds)
        self.scaled = not options.textbook and not in_numbers
        form = None if setup.deferred else self.shape(given_form(setup))
        self.sharded = ShardedProblem(setup, form)
        self.anderson: ShardedAnderson | None = None
        #: The end of the last move and the multiplier that it saw: the point that is judged.
        self.seen: State | None = None
        #: If set, each step's last call also brings back measure(shard, move's key, multiplier).
        self.measure: Measure | None = None
        self.rho_rule = RhoRule(self.stride)

    def shape(self, form: Form) -> Form:
        """The form to iterate on."""
        return uncoupled(form, self.setup.clock.tick)

    @abstractmethod
    def prepare(self) -> None:
        """Call `arrange`, then `describe`."""

    def start(self) -> None:
        sharded = self.sharded
        sharded.start()
        self.count, self.work = len(sharded.profiles), 4.0 * sum(p.cost for p in sharded.profiles)
        if isinstance(self.proximal, list | tuple):
            least = sum(not part.auxiliary for part in sharded.model.parts)
            if not least <= len(self.proximal) <= self.count:
                raise ValueError(f"proximal lists {len(self.proximal)} terms for {least} blocks.")
        self.row_penalty = np.ones(sharded.model.b.size)
        if self.scaled:
            size, worth = sharded.row_units
            self.row_penalty = worth / size**2
        largest = 0 if self.count > MANY_BLOCKS else LARGE_BLOCK
        self.largest_exact = math.inf if self.setup.options.textbook else largest
        self.prepare()
        self.losses = sharded.executor.losses
        self.now = self.mark = sharded.rest(None)
        sharded.executor.has_iterates = True

    def arrange(
        self,
        factory: UpdateFactory,
        stiffness: Array | float = 1.0,
        later: frozenset[int] = frozenset(),
    ) -> None:
        """Build the updates. The first group's penalty is `stiffness` times the multiplier's."""
        self.factory, self.stiffness = factory, [stiffness, 1.0][: 1 + bool(later)]
        self.sharded.executor.remember("groups", Shard.arrange, len(self.stiffness), later)
        self.tune()

    def tune(self) -> None:
        """Rebuild the updates, after a change of ρ or of the factory."""
        #: The penalty on each row: the papers' ρ, times the row's own factor.
        self.R = self.rho * self.row_penalty
        penalties = [stiffness * self.R for stiffness in self.stiffness]
        unit = self.rho if self.scaled else None
        self.sharded.executor.remember("updates", Shard.tune, self.factory, penalties, unit)
        if self.anderson:
            self.anderson.clear()

    def two_block_verdict(self, margin: float = 0.0) -> tuple[bool, str]:
        """Is the run proved, and why, for a method that is two-block ADMM in other variables?"""
        each = self.sharded.map_updates
        if self.proximal is not None and not all(each(partial(_exceeds, 0.0, False))):
            return False, "a proximal term is not positive semidefinite"
        if margin and all(each(partial(_exceeds, margin, True))):
            return True, "it is two-block ADMM with (2 − step)P ≻ (step − 1)ρAᵀA"
        return self.tau < GOLDEN_RATIO, "it is two-block ADMM, for step < 1.618"

    def describe(self, route: str, guaranteed: bool, why: str) -> None:
        """Write the plan. Only a run that is proved to converge is tuned or accelerated."""
        sharded, options = self.sharded, self.setup.options
        names = [profile.name for profile in sharded.profiles]
        blocks = list(zip(names, sharded.map_updates(attrgetter("description")), strict=True))
        self.plan = Plan(
            self.name, f"{route}, on {sharded.executor.place}", blocks, guaranteed, why
        )
        self.plan.remarks += sharded.form.remarks if sharded.form else ()
        self.plan.equilibrated = self.scaled
        self.has_inner_iteration = any(sharded.map_updates(needs_inner_iteration))
        self.adapts = guaranteed and self.scaled
        if guaranteed and options.may_accelerate and self.tau <= 1 and self.overlap is not None:
            self.anderson = ShardedAnderson()
            self.plan.acceleration = "anderson"

    def update(self, now: State, w: Array, rank: int = 0) -> State:
        """Update a group of blocks at once. The second group's move is part of the first's."""
        sharded, images = self.sharded, now.images.copy()
        handle, blend = (now.moves[0][0], None) if rank else (sharded.new_move(), now.blend)
        partners = self.anderson.partners if self.anderson else []
        seen, is_last = self.seen.y if rank and self.seen else w, rank == len(images) - 1
        request = handle.key, blend, rank, w, partners
        if self.measure and is_last:
            (images[rank], products), sums = sharded.executor.call(
                _measured, request, self.measure, seen
            )
        else:
            (images[rank], products), sums = sharded.executor.call(Shard.update, *request), None
        if is_last:
            images[rank] -= sharded.model.b
        new = State([(handle, 1.0, 1.0)], now.y, images, products + (now.products if rank else 0))
        self.seen = replace(new, y=seen, sums=sums)
        return new

    @property
    def is_stale(self) -> bool:
        """Have blocks been lost since the last step began?"""
        return self.losses != self.sharded.executor.losses

    def extrapolated(self, formula: Callable[[State], State | None]) -> State | None:
        """The next iterate, from Anderson's point if there is one. None if it is not kept."""
        anderson, seen = self.anderson, self.seen
        ahead = anderson.propose() if anderson else None
        start = ahead or self.now
        new = formula(start)
        if anderson and new:
            change = np.concatenate([new.y - start.y, new.images[0] - start.images[0]])
            weights = np.concatenate([1 / (self.tau * self.R), (self.overlap or 0) * self.R])
            if not anderson.accepts(new, change, weights, ahead is not None):
                new = None
        if not new and seen and not self.is_stale:
            self.seen = seen
        return new

    def recover(self) -> None:
        """Go on with the rebuilt blocks at their first point: the theorems allow any start."""
        self.losses = self.sharded.executor.losses
        self.now = self.mark = self.sharded.rest(self.now)
        self.anderson, self.seen = self.anderson and ShardedAnderson(), None
        self.plan.events.append(Event(Happening.WORKER_LOST))

    def adapt(self, iteration: int, progress: Progress) -> Algorithm | None:
        """Now and then, move ρ so that x and y have travelled equally far in the step's norm."""
        if not self.adapts or not self.rho_rule.is_due(iteration):
            return None
        mark, self.mark = self.mark, self.now
        primal = self.sharded.executor.call(Shard.distance, self.now.blend, mark.blend)
        dual = dot(self.now.y - mark.y, (self.now.y - mark.y) / self.R)
        if not self.is_stale and (rho := self.rho_rule.balanced(self.rho, primal, dual)):
            self.rho = rho
            self.tune()
            self.plan.penalty_adapted = True
        return None

    def effort(self, steps: int) -> Effort:
        """The shards do not report their inner iterations."""
        return Effort(math.nan if self.has_inner_iteration else 0, steps * self.count)

    def point(self) -> Point:
        return self.sharded.point(self.now)

    @property
    def state(self) -> Array:
        return np.concatenate([self.sharded.gather(self.now)[0], self.now.y])

    @state.setter
    def state(self, vector: Array) -> None:
        x, y = np.split(vector.copy(), [self.sharded.model.size])
        self.now = self.sharded.placed(x, y)

    def close(self) -> None:
        self.sharded.executor.close()
