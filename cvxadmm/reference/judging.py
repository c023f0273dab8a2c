"""Set answers against the best reference's."""

import math

import cvxpy as cp
import numpy as np
from cvxpy import settings

from cvxadmm.reference.answers import Answer
from cvxadmm.reference.comparison import Comparison, Row
from cvxadmm.support.arrays import Array


def _baseline(answers: list[Answer]) -> Answer | None:
    """The first reference with a firm answer; failing that, a feasible one; or any."""
    answered = [answer for answer in answers if answer.is_reference and answer.claim]
    return min(answered, key=lambda a: (not a.is_firm, bool(a.violated)), default=None)


def _distance(found: Array, wanted: Array) -> float:
    """‖found − wanted‖∞ / max(1, ‖wanted‖∞)."""
    if found.shape != wanted.shape:
        return math.nan
    return float(np.abs(found - wanted).max(initial=0.0) / np.abs(wanted).max(initial=1.0))


def _dual_distance(answer: Answer, baseline: Answer) -> float:
    pairs = [
        (found, wanted)
        for found, wanted in zip(answer.duals, baseline.duals, strict=False)
        if found is not None and wanted is not None and found.shape == wanted.shape
    ]
    return _distance(*map(np.concatenate, zip(*pairs, strict=True))) if pairs else math.nan


def _objection(answer: Answer, baseline: Answer, error: float, tolerance: float) -> str:
    """Why the answer does not agree, or nothing if it does."""
    claims = {answer.claim, baseline.claim}
    vague = settings.INFEASIBLE_OR_UNBOUNDED in claims and not claims & {None, cp.OPTIMAL}
    if len(claims) > 1 and not vague:
        return f"its status is {answer.status}, but that of {baseline.name} is {baseline.status}"
    if answer.violated:
        return f"its point violates {answer.violated}"
    if answer.claim == cp.OPTIMAL and not error <= tolerance:
        return (
            f"its objective is {answer.objective:.7g}, "
            f"but that of {baseline.name} is {baseline.objective:.7g}"
        )
    return ""


def _row(answer: Answer, baseline: Answer | None, tolerance: float) -> Row:
    error = in_variables = in_duals = math.nan
    agrees, objection = None, ""
    if baseline is not None:
        if math.isfinite(answer.objective) and math.isfinite(baseline.objective):
            error = abs(answer.objective - baseline.objective) / baseline.objective_scale
        in_variables = _distance(answer.variables, baseline.variables)
        in_duals = _dual_distance(answer, baseline)
        # A reference that is itself in doubt is shown, but does not overrule a better one.
        in_doubt = answer.is_reference and answer.status != answer.claim and answer is not baseline
        if not in_doubt:
            objection = _objection(answer, baseline, error, tolerance)
            agrees = not objection
    return Row(
        answer.name,
        answer.status,
        answer.objective,
        error,
        answer.violation,
        in_variables,
        in_duals,
        answer.iterations,
        answer.seconds,
        agrees,
        ". ".join(filter(None, [objection * (answer.status != "unsupported"), answer.note])),
        answer.is_reference,
        answer.result,
    )


def judge(answers: list[Answer], tolerance: float) -> Comparison:
    baseline = _baseline(answers)
    rows = [_row(answer, baseline, tolerance) for answer in answers]
    return Comparison(rows, None if baseline is None else baseline.name, tolerance)
