"""The ways to start a run on a `BlockProblem`."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxadmm.blocks import BlockProblem
from cvxadmm.context.memory import WORTH_KEEPING, Memory
from cvxadmm.context.options import Options
from cvxadmm.context.plan import Plan
from cvxadmm.context.setup import Setup
from cvxadmm.driver import advice
from cvxadmm.driver.log import COLUMNS
from cvxadmm.driver.loop import Run
from cvxadmm.driver.parallel import ParallelRun, deferred_setup
from cvxadmm.driver.reading import read_options
from cvxadmm.driver.result import Iterate, Result
from cvxadmm.driver.slices import can_slice, solve_in_slices
from cvxadmm.driver.starting import starting_point
from cvxadmm.driver.table import METHODS
from cvxadmm.model import Point
from cvxadmm.operators import Dense
from cvxadmm.support import blas
from cvxadmm.support.arrays import Array
from cvxadmm.support.clock import TimeUp
from cvxadmm.support.machine import free_cores
from cvxadmm.verify.claims import Audit

# A smaller matrix stays in the cache, where threads gain little and may have to be waited for.
THREADED_ENTRIES = 3.5e6


def not_begun(name: str, seconds: float) -> Result:
    """The result when the time ran out before there was a model."""
    history, nothing = {column: np.zeros(0) for column in COLUMNS}, Point(np.zeros(0), np.zeros(0))
    plan = Plan.not_begun(name)
    return Result("user_limit", math.nan, 0, seconds, plan, history, nothing, [], advice.NOT_BEGUN)


def _blas_threads(method: str, problem: BlockProblem, options: Options) -> int:
    """One, unless the user asks for more, or a dense matrix is huge and cores are free."""
    if METHODS[method].parallel:
        return 1
    model = problem.model
    operators = (piece.operator for M in (model.A, model.C, model.P) for piece in M.pieces)
    is_huge = any(isinstance(o, Dense) and o.cost >= THREADED_ENTRIES for o in operators)
    return options.threads or (free_cores() if is_huge else 1)


def new_run(
    problem: BlockProblem,
    method: str,
    options: Options,
    guess: Array | None,
    memory: Memory,
    audit: Audit | None = None,
) -> Run:
    if problem.is_deferred and options.client is not None:
        setup = deferred_setup(problem, options, memory)
    else:
        setup = Setup(problem.model, options, clock=memory.clock, memory=memory)
        if (
            not (METHODS[method].parallel or options.textbook)
            and problem.model.size <= WORTH_KEEPING
        ):
            setup.recall_units()
    setup.start = starting_point(setup, guess)
    return (ParallelRun if METHODS[method].parallel else Run)(method, setup, audit)


def run(
    problem: BlockProblem,
    method: str,
    options: Options,
    guess: Array | None = None,
    memory: Memory | None = None,
    began: float | None = None,
    audit: Audit | None = None,
) -> Result:
    """Solve with checked options. `guess` has NaN where nothing is known."""
    memory = memory or Memory()
    memory.clock.reset(options.time_limit, began)
    if problem.is_deferred and options.client is None:
        try:
            problem._load(memory.clock.tick)
        except TimeUp:
            return not_begun(method, memory.clock.seconds)
    with blas.limited(_blas_threads(method, problem, options)):
        if METHODS[method].may_slice and guess is None and can_slice(problem.model, options):
            if sliced := solve_in_slices(problem.model, method, options, memory, audit):
                return sliced
        run = new_run(problem, method, options, guess, memory, audit)
        result = run.complete()
    diverged = result.status == "user_limit" and not result.plan.guaranteed
    memory.point = None if diverged or run.no_solution else result.point
    memory.units = run.setup.scaling.entry
    return result


def solve(problem: BlockProblem, method: str, /, **options: object) -> Result:
    """Check the options, then solve."""
    return run(problem, method, read_options(method, options))


def iterate(
    problem: BlockProblem, method: str, options: Options, guess: Array | None = None
) -> Iterator[Iterate]:
    """Every iterate of a run, until it would stop. There is no Newton finish."""
    memory = Memory()
    memory.clock.reset(options.time_limit, None)
    run = new_run(problem, method, replace(options, polish=False), guess, memory)
    try:
        run.begin()
        while run.status is None:
            with blas.limited(_blas_threads(method, problem, options)):
                step = run.advance(every=True)
            if step is not None:
                yield step
                if options.callback and options.callback(step):
                    return
    except TimeUp:
        return
    finally:
        run.close()
