"""Make Ctrl-C stop a reference solver.

Clarabel and HiGHS notice it only when they have finished. OSQP, SCS and ECOS take the signal for
themselves, and at best turn it into a status, which CVXPY reports as a failure of the solver.
"""

import signal
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp

from cvxadmm.support.clock import interruptibly

OSQP_INTERRUPTED, SCS_INTERRUPTED, ECOS_INTERRUPTED = 10, -5, -4


def _was_interrupted(solver: str, answer: Any) -> bool:
    if solver == cp.OSQP:
        return bool(answer.info.status_val == OSQP_INTERRUPTED)
    if solver == cp.SCS:
        return bool(answer["info"]["status_val"] == SCS_INTERRUPTED)
    return solver == cp.ECOS and answer["info"]["exitFlag"] == ECOS_INTERRUPTED


def _heeding_ctrl_c(
    solver: str, solve: Callable[..., Any], *args: object, **options: object
) -> Any:
    handler, work = signal.getsignal(signal.SIGINT), partial(solve, *args, **options)
    # OSQP stops and says why, which is better than leaving it to run on. Only the main thread gets
    # signals.
    if solver == cp.OSQP or threading.current_thread() is not threading.main_thread():
        answer = work()
    else:
        answer = interruptibly(work, partial(_take_back, handler))
    if _was_interrupted(solver, answer):
        signal.raise_signal(signal.SIGINT)
    return answer


def _take_back(handler: Any) -> None:
    """Undo a solver's own handling: SCS forgets a signal during set-up, and ECOS near its end."""
    if handler is not None:
        signal.signal(signal.SIGINT, handler)


class Interruptible(cp.Problem):
    """A problem whose solver gives way to Ctrl-C."""

    def get_problem_data(self, *args: object, **options: object) -> tuple:
        data, chain, inverse = super().get_problem_data(*args, **options)
        chain.solve_via_data = partial(_heeding_ctrl_c, chain.solver.name(), chain.solve_via_data)
        return data, chain, inverse
