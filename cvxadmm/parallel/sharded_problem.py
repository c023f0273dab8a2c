"""A problem divided among shards, and the little that the user's process knows of it."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxadmm.context.setup import Setup
from cvxadmm.forms.form import Form
from cvxadmm.forms.partition import NONE, cut_blocks
from cvxadmm.linsolve.hessians import Hessian, largest_eigenvalue
from cvxadmm.model import Model, Part, Point
from cvxadmm.operators import Stacked
from cvxadmm.parallel.executor import Executor, T, Threads
from cvxadmm.parallel.shard import ORIGIN, BlockLoader, Job, LoadedBlock, Profile, Shard
from cvxadmm.parallel.state import MoveHandle, State
from cvxadmm.parallel.units import equilibrate
from cvxadmm.support.arrays import Array, Indices
from cvxadmm.updates.block import BlockUpdate


def outline(b: Array, profiles: Sequence[Profile] = ()) -> Model:
    """A model with the shape of one whose data is elsewhere."""
    ends = [0, *itertools.accumulate(profile.size for profile in profiles)]
    parts = [Part(p.name, np.arange(*ends[k : k + 2])) for k, p in enumerate(profiles)]
    n, constant = ends[-1], sum(profile.constant for profile in profiles)
    A, P, C = Stacked((b.size, n)), Stacked((n, n)), Stacked((0, n))
    return Model(A, b, P, C, np.zeros(0), np.zeros(n), constant, [], parts)


def _new_executor(setup: Setup) -> Executor:
    options = setup.options
    if options.client is None:
        return Threads(options.threads, setup.clock.tick)
    from cvxadmm.parallel.cluster import Cluster  # only this needs Dask

    return Cluster(options.client, options.threads, setup.clock.tick)


def _coupling_product(shard: Shard, hessian: Callable[[BlockUpdate], Hessian], v: Array) -> Array:
    """Σ A_i M_i⁻¹ A_iᵀ v over the first group."""
    group = shard.groups[0]
    group.solves = group.solves or [hessian(u).solver(shard.tick).solve for u in group.updates]
    x = group.model.A.rmatvec(v)
    for solve, part in zip(group.solves, group.model.parts, strict=True):
        x[part.index] = solve(x[part.index])
    return group.model.A.matvec(x)


def _free_solvers(shard: Shard) -> None:
    shard.groups[0].solves = []


class ShardedProblem:
    """`form` is the problem in the blocks to update. Deferred blocks need none."""

    def __init__(self, setup: Setup, form: Form | None) -> None:
        self.setup, self.form, self.executor = setup, form, _new_executor(setup)
        self.keys = itertools.count(ORIGIN + 1)
        self.places: dict[tuple[int, ...], Indices] = {}

    def start(self) -> None:
        setup, form = self.setup, self.form
        if form is None:
            b = setup.model.b
            jobs: Sequence[Job] = [BlockLoader(*pair) for pair in enumerate(setup.deferred or [])]
        else:
            b, blocks = form.model.b, enumerate(cut_blocks(form.model))
            jobs = [LoadedBlock(k, block, form.start.x[block.index]) for k, block in blocks]
        self.executor.start(jobs, b)
        self.profiles = sorted(self.executor.call(Shard.profiles), key=lambda block: block.number)
        if form is None:
            setup.model = outline(b, self.profiles)
        #: The problem that is iterated on. For deferred blocks it has no data.
        self.model = setup.model if form is None else form.model

    @cached_property
    def row_units(self) -> tuple[Array, Array]:
        """Each row's size and worth. Asking gives every shard its scaling."""
        return equilibrate(self.executor)

    def row_counts(self, without: frozenset[int] = frozenset()) -> Array:
        """How many of the blocks touch each row."""
        counts = np.zeros(self.model.b.size)
        for profile in self.profiles:
            counts[profile.rows] += profile.number not in without
        return counts

    def disjoint(self, candidates: Sequence[Profile]) -> frozenset[int]:
        """The numbers of blocks that share no row, picked in the order given."""
        taken, chosen = np.zeros(self.model.b.size, bool), []
        for profile in candidates:
            if taken[profile.rows].size and not taken[profile.rows].any():
                taken[profile.rows] = True
                chosen.append(profile.number)
        return frozenset(chosen)

    def map_updates(self, ask: Callable[[BlockUpdate], T]) -> list[T]:
        """ask(update) for each block in turn."""
        answers = dict(self.executor.call(Shard.map_updates, ask))
        return [answers[profile.number] for profile in self.profiles]

    def coupling(self, hessian: Callable[[BlockUpdate], Hessian], penalty: Array) -> float:
        """λ_max(R^½ Σ A_i M_i⁻¹ A_iᵀ R^½) over the first group, with M_i = hessian(update)."""
        roots, executor = np.sqrt(penalty), self.executor

        def product(v: Array) -> Array:
            return roots * executor.call(_coupling_product, hessian, roots * v)

        eigenvalue = largest_eigenvalue(product, roots.size, executor.tick)
        executor.call(_free_solvers)
        return eigenvalue

    def new_move(self) -> MoveHandle:
        return MoveHandle(next(self.keys), self.executor.forgotten)

    def rest(self, state: State | None) -> State:
        """A state, or the first point, with its products made afresh."""
        handle, b = self.new_move(), self.model.b
        images = self.executor.call(
            Shard.rest, handle.key, [(ORIGIN, 1.0, 1.0)] if state is None else state.blend
        )
        images[-1] -= b
        first = np.zeros(b.size) if self.form is None else self.form.start.y
        return State([(handle, 1.0, 1.0)], first if state is None else state.y, images, np.zeros(1))

    def placed(self, x: Array, y: Array) -> State:
        """The state (x, y)."""
        handle = self.new_move()
        self.executor.call(Shard.place, handle.key, x)
        return self.rest(State([(handle, 1.0, 1.0)], y, np.zeros(0), np.zeros(1)))

    def gather(self, state: State) -> tuple[Array, Array]:
        """x and u, in the terms of `model`."""
        whole = np.zeros((2, self.model.size))
        for numbers, values in self.executor.call(Shard.entries, state.blend):
            if numbers not in self.places:
                shares = (self.model.parts[number].index for number in numbers)
                self.places[numbers] = np.concatenate([NONE, *shares])
            whole[:, self.places[numbers]] = values
        return whole[0], whole[1]

    def point(self, state: State) -> Point:
        """A state in the user's terms. Only the end of a move has a subgradient."""
        x, u = self.gather(state)
        point = Point(x, state.y, u)
        point = point if self.form is None else self.form.restore(point)
        return point if state.moves[0][1:] == (1, 1) else replace(point, u=None)
