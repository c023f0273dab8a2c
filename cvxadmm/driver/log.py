"""A run's history, its live log and its progress bar."""

import math
from typing import TYPE_CHECKING

import numpy as np

from cvxadmm.context.plan import Plan
from cvxadmm.context.setup import Setup
from cvxadmm.methods.base import Effort
from cvxadmm.support.arrays import Array
from cvxadmm.support.quiet import quietly
from cvxadmm.support.text import for_output
from cvxadmm.verify.optimality import Report

if TYPE_CHECKING:
    from tqdm import tqdm

PRINTED = ("iteration", "objective", "primal_residual", "dual_residual", "rho", "seconds")
COLUMNS = (*PRINTED, *Effort._fields)
SECONDS = COLUMNS.index("seconds")


class Log:
    def __init__(self, setup: Setup) -> None:
        self.options, self.clock = setup.options, setup.clock
        self.rows: list[tuple[float, ...]] = []
        self.printed_at = (0, 0.0)
        self.effort = Effort()
        self.bar: tqdm | None = None
        self.first_error: float | None = None

    def begin(self, plan: Plan) -> None:
        if self.options.verbose:
            print(plan)
            print("iteration    objective  primal res    dual res       rho  seconds", flush=True)
        if self.options.progress:
            # In a notebook with no widgets, tqdm warns and then draws a text bar, which will do.
            with quietly():
                from tqdm.auto import tqdm

            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            name = for_output(plan.method)
            self.bar = tqdm(total=100, desc=name, bar_format=layout, miniters=0)

    def say(self, text: str) -> None:
        if self.options.verbose and self.bar is not None:
            self.bar.write(for_output(text))
        elif self.options.verbose:
            print(for_output(text), flush=True)

    def count(self, effort: Effort) -> None:
        self.effort = Effort(self.effort[0] + effort[0], self.effort[1] + effort[1])

    def record(self, iteration: int, rho: float, report: Report) -> None:
        seconds = self.clock.seconds
        residuals = (report.primal_residual, report.dual_residual)
        self.rows.append((iteration, report.objective, *residuals, rho, seconds, *self.effort))
        last_iteration, last_seconds = self.printed_at
        if iteration >= 1.5 * last_iteration or seconds > last_seconds + 1:
            self._print_last()
        if self.bar is not None and math.isfinite(report.error):
            self._move_bar(self.bar, iteration, report.error)

    def _move_bar(self, bar: "tqdm", iteration: int, error: float) -> None:
        """The bar shows the share gained of the digits that were missing at first."""
        missing = math.log(max(error, 1.0))
        self.first_error = max(self.first_error or 0.0, missing, 1e-9)
        bar.set_postfix_str(f"iteration {iteration}", refresh=False)
        bar.update(max(0, int(100 * (1 - missing / self.first_error)) - bar.n))

    def _print_last(self) -> None:
        row = self.rows[-1]
        self.printed_at = (int(row[0]), row[SECONDS])
        if self.options.verbose:
            self.say("{:9.0f} {:12.5e} {:11.2e} {:11.2e} {:9.2e} {:8.2f}".format(*row))

    def end(self, status: str) -> None:
        if self.rows and self.printed_at[1] != self.rows[-1][SECONDS]:
            self._print_last()
        self.say(f"status: {status}, in {self.clock.seconds:.3f} s")

    def close(self, status: str | None = None) -> None:
        """Leave the bar full if the run reached a verdict, and say how it ended."""
        if self.bar is not None:
            if status in ("optimal", "infeasible", "unbounded"):
                self.bar.n = self.bar.total
            count = f", iteration {self.rows[-1][0]}" if self.rows else ""
            self.bar.set_postfix_str(f"{status or 'stopped'}{count}", refresh=False)
            self.bar.close()
            self.bar = None

    def history(self) -> dict[str, Array]:
        table = np.array(self.rows, dtype=float).reshape(-1, len(COLUMNS))
        history = dict(zip(COLUMNS, table.T, strict=True))
        history["iteration"] = history["iteration"].astype(int)
        return history
