"""Solve a huge problem whose entries are all independent, a slice of them at a time.

A run holds some forty vectors. For a slice those fit in the cache, and for the whole they may not
fit in memory. Each slice passes the usual tests; then the gaps' sum and the audit are checked.
"""

from dataclasses import replace

import numpy as np

from cvxadmm.context.memory import Memory
from cvxadmm.context.options import Options
from cvxadmm.context.setup import Setup
from cvxadmm.driver.loop import Run
from cvxadmm.driver.result import Result
from cvxadmm.model import Model, Part, Point
from cvxadmm.operators import Stacked
from cvxadmm.prox import Piecewise, Term
from cvxadmm.verify.claims import Audit, Claim

# Entries in a slice: fewer stay in a nearer cache, and each slice costs a run's overhead.
SLICE = 32_768
# With fewer slices than this, one run is about as quick.
LEAST_SLICES = 8


def can_slice(model: Model, options: Options) -> bool:
    """Are the entries many and independent, and is nobody watching the iterates?"""
    if model.size < LEAST_SLICES * SLICE or model.b.size or model.d.size or model.P.pieces:
        return False
    if (
        options.textbook
        or options.blocks
        or options.callback
        or options.verbose
        or options.progress
    ):
        return False
    diagonal = model.P.is_zero or bool((model.P.entry_rows == model.P.indices).all())
    return diagonal and all(
        isinstance(term.function, Piecewise) and (term.index[1:] > term.index[:-1]).all()
        for term in model.terms
    )


def _slice(model: Model, start: int, stop: int) -> Model:
    n, terms, P = stop - start, [], model.P
    for term in model.terms:
        if (inside := np.arange(*term.index.searchsorted([start, stop]))).size:
            function = term.function.restrict(inside, term.index.size)
            terms.append(Term(function, term.index[inside] - start))
    first, last = P.indptr[start], P.indptr[stop]
    own = P.data[first:last], P.indices[first:last] - start, P.indptr[start : stop + 1] - first
    none, q, parts = Stacked((0, n)), model.q[start:stop], [Part("slice", np.arange(n))]
    return Model(none, model.b, Stacked((n, n), own), none, model.d, q, 0.0, terms, parts)


def solve_in_slices(
    model: Model, method: str, options: Options, memory: Memory, audit: Audit | None
) -> Result | None:
    """The optimal result, or None to leave the problem to one run over all of it."""
    x, u, units, sizes = (np.empty(model.size) for _ in range(4))
    value, gap, results = 0.0, 0.0, []
    for start in range(0, model.size, SLICE):
        at = slice(start, stop := min(start + SLICE, model.size))
        run = Run(method, Setup(_slice(model, start, stop), options, clock=memory.clock))
        result, report = run.complete(), run.best
        if result.status != "optimal" or report is None:
            return None
        x[at], u[at], units[at], sizes[at] = (
            result.point.x,
            report.u,
            run.setup.scaling.entry,
            report.sizes,
        )
        value, gap = value + result.value, gap + report.gap_error * report.gap_tolerance
        results.append(replace(result, point=Point(model.b, model.b), _blocks=[]))
    # The slices' objectives may cancel, so their gaps must also be small beside the sum.
    (_, eps_rel), total = options.tolerances, value + model.constant
    allowed = eps_rel * min(abs(value), abs(total))
    if gap > allowed or (
        audit and audit(Claim(x, sizes, max(options.tolerances), (total, allowed)))
    ):
        return None
    memory.point, memory.units = Point(x, model.b, u), units
    longest = max(results, key=lambda result: result.iterations)
    remark = f"{len(results)} independent slices; the plan and history are the longest run's"
    longest.plan.remarks.append(remark)
    blocks, seconds = [part.index for part in model.parts], memory.clock.seconds
    return replace(longest, value=total, seconds=seconds, point=memory.point, _blocks=blocks)
