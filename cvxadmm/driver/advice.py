"""Say why a run stopped short, and what to try."""

import numpy as np

from cvxadmm.driver.certify import Report
from cvxadmm.model import Model
from cvxadmm.plan.summary import Plan


def divergence(plan: Plan, iteration: int) -> str:
    cure = "the default blocks, step and textbook" if plan.method == "sgs-admm" else "its defaults"
    return (
        f"{plan.method} diverged by iteration {iteration} ({plan.guarantee}). "
        f'method="sgs-admm" with {cure} converges on every convex problem that has a solution.'
    )


def stall(model: Model, plan: Plan, report: Report, limit: str) -> str:
    """Name the test that is furthest from passing."""
    if report.primal_error >= max(report.dual_error, 1):
        row = int(np.argmax(report.row_errors))
        named = (f"{n}, row {row - a}," for n, a, b in model.row_names if a <= row < b)
        lag = (
            f"{next(named, f'row {row} of the constraints')} lags: it is violated by "
            f"{abs(report.violation[row]):.2g}, {report.primal_error:.2g} times its tolerance. "
            "Check that it can be met, or try a larger rho"
        )
    elif report.dual_error > 1:
        entry = int(np.argmax(report.entry_errors))
        name = next(part.name for part in model.parts if entry in part.index)
        lag = (
            f"optimality in {name} lags, at {report.dual_error:.2g} times its tolerance. "
            "Check that the objective is bounded, or try a smaller rho"
        )
    else:
        lag = (
            f"the duality gap lags, at {report.gap_error:.2g} times its tolerance. Try polish=True"
        )
    other = "" if plan.guaranteed else ', or method="sgs-admm" at its defaults'
    return f"Stopped at {limit}; {lag}, a higher {limit}, a looser eps_rel{other}."
