"""Say why a run stopped short, and what to try."""

import numpy as np

from cvxadmm.context.options import Options
from cvxadmm.context.plan import Plan
from cvxadmm.driver.table import METHODS
from cvxadmm.model import Model
from cvxadmm.support.text import printable
from cvxadmm.verify.optimality import Report

LIKELY = (
    "The certificate rules out points of ordinary size, but could not be made firm. "
    "If the solution may be huge, rescale the variables."
)
NO_FEASIBLE_POINT = "There is a ray of descent, but no feasible point was confirmed."
NOT_BEGUN = "Stopped at time_limit while reading the problem. Try a higher time_limit."


def one_block(options: Options, plan: Plan, blocks: int, rows: int) -> str:
    """A warning, if a textbook run of a multi-block method got one block without asking for it.

    `blocks` and `rows` are the problem's own, before any copies that the method made.
    """
    unasked = options.blocks is None or isinstance(options.blocks, str)
    if not (options.textbook and unasked and METHODS[plan.method].needs_blocks):
        return ""
    if plan.block_count == 1:
        effect = "an inner solver does the work in place of the method"
    elif blocks == 1 and not rows:
        effect = "the method made its own copies, whose residual and multiplier are not shown"
    else:
        return ""
    return (
        f"This textbook run was given only one block, so {effect}. "
        'Pass blocks="terms" for a block for each term, or blocks=N to cut the variables.'
    )


def divergence(plan: Plan, iteration: int) -> str:
    cure = "the default blocks, step and textbook" if plan.method == "sgs-admm" else "its defaults"
    return (
        f"{plan.method} diverged by iteration {iteration} ({plan.guarantee}). "
        f'method="sgs-admm" with {cure} converges on every convex problem that has a solution.'
    )


def _times(error: float) -> str:
    factor = f"{float(f'{error:.2g}'):,.0f}" if 10 <= error < 1e9 else f"{error:.2g}"
    return f"{factor} times its tolerance"


def _worst_row(model: Model, report: Report) -> str:
    row = int(np.argmax(report.row_errors))
    named = (
        name if stop - start == 1 else f"{name} (row {row - start})"
        for name, start, stop in model.row_names
        if start <= row < stop
    )
    return (
        f"{printable(next(named, f'row {row} of the constraints'))} is violated by "
        f"{abs(report.violation[row]):.2g}, {_times(report.primal_error)}"
    )


def stall(model: Model, plan: Plan, report: Report | None, limit: str) -> str:
    """Name the test that is furthest from passing, and the worst constraint if any is violated."""
    if limit == "callback":
        return "The callback stopped the run before the point was optimal."
    if report is None:
        return f"Stopped at {limit} before the first iterate was measured. Try a higher {limit}."
    remedies = [f"a higher {limit}", "a looser eps_rel"]
    if report.primal_error > 1 and report.primal_error >= report.dual_error:
        lag = f"Feasibility lags: {_worst_row(model, report)}. Check that it can be met."
        remedies.append("a larger rho")
    elif report.dual_error > 1:
        entry = int(np.argmax(report.entry_errors))
        name = next(part.name for part in model.parts if entry in part.index)
        lag = f"Optimality lags in {printable(name)}, at {_times(report.dual_error)}"
        lag += f", and {_worst_row(model, report)}." if report.primal_error > 1 else "."
        remedies.append("a smaller rho")
    else:
        lag = f"The constraints are met, but the duality gap lags, at {_times(report.gap_error)}."
    if not plan.guaranteed:
        remedies.append('method="sgs-admm" at its defaults')
    return f"Stopped at {limit}. {lag} Try {', '.join(remedies[:-1])} or {remedies[-1]}."
