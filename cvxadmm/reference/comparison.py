"""A comparison, as text, HTML, CSV, a data frame and a chart."""

import csv
import io
import math
import os
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cvxadmm.context.plan import Plan
from cvxadmm.driver import Result
from cvxadmm.reference.aids import aids_in_words, unevenness, what_ran
from cvxadmm.support import canvas
from cvxadmm.support.text import columns, for_output, html_table, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Each numeric column's heading and format.
NUMBERS = {
    "objective": ("objective", ".7g"),
    "objective_error": ("error", ".1e"),
    "violation": ("violation", ".1e"),
    "variable_distance": ("x dist", ".1e"),
    "dual_distance": ("dual dist", ".1e"),
    "iterations": ("iterations", "d"),
    "seconds": ("seconds", ".3f"),
}
WHAT_RAN = ("route", "blocks", "aids")
HEADINGS = ("solver", "status", *(heading for heading, _ in NUMBERS.values()), "agrees", *WHAT_RAN)
COLUMNS = ("name", "status", *NUMBERS, "agrees", "note", "is_reference", *WHAT_RAN)


@dataclass(frozen=True)
class Row:
    """One solver's answer. Errors and distances are from the baseline; NaN means not known."""

    name: str
    #: One of CVXPY's statuses, "not_installed" or "unsupported".
    status: str
    objective: float
    objective_error: float
    #: The largest violation of a constraint or an attribute by this row's own point.
    violation: float
    variable_distance: float
    dual_distance: float
    iterations: int | None
    seconds: float
    #: None if the row was not judged: a reference with no firm answer, or no baseline.
    agrees: bool | None
    note: str
    is_reference: bool
    #: The run of one of our methods.
    result: Result | None = field(default=None, repr=False, compare=False)

    @property
    def _plan(self) -> Plan | None:
        return None if self.result is None else self.result.plan

    @property
    def route(self) -> str | None:
        """The form of the iteration. Like `blocks` and `aids`, it is None for a reference."""
        return self._plan.route if self._plan else None

    @property
    def blocks(self) -> int | None:
        return self._plan.block_count if self._plan else None

    @property
    def aids(self) -> str | None:
        """Those of "acceleration", "finish" and "warm start" that the run had, or "none"."""
        return aids_in_words(self._plan) if self._plan else None

    def _shown(self, column: str) -> str:
        value = getattr(self, column)
        return "-" if value is None or math.isnan(value) else format(value, NUMBERS[column][1])

    def _cells(self) -> list[str]:
        verdict = {True: "yes", False: "NO", None: "-"}[self.agrees]
        ran = (str(getattr(self, column)) if self._plan else "-" for column in WHAT_RAN)
        return [self.name, self.status, *map(self._shown, NUMBERS), verdict, *ran]


def _inert(value: str | float | None) -> str | float:
    """A cell that a spreadsheet will not run as a formula."""
    if not isinstance(value, str):
        return "" if value is None or math.isnan(value) else value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@＝＋－＠")) else text


@dataclass(frozen=True, repr=False)
class Comparison:
    """A row for each method, then one for each reference. `comparison[name]` is that row."""

    rows: list[Row]
    #: The reference that the rows are measured from, or None if none answered.
    baseline: str | None
    tolerance: float

    @property
    def agree(self) -> bool:
        """Did a reference answer, and do all agree in status, objective and feasibility?"""
        return self.baseline is not None and all(row.agrees is not False for row in self.rows)

    def __getitem__(self, name: str) -> Row:
        for row in self.rows:
            if name == row.name or (row.is_reference and str(name).upper() == row.name):
                return row
        raise KeyError(f"No row {name!r}; there are {', '.join(row.name for row in self.rows)}.")

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def _unevenness(self) -> str:
        return unevenness([row._plan for row in self.rows if row._plan])

    def _remarks(self) -> list[str]:
        if self.baseline is None:
            verdict = "No reference answered, so nothing is confirmed."
        elif self.agree:
            verdict = f"The answers agree to {self.tolerance:g}, measured from {self.baseline}."
        else:
            verdict = f"The answers disagree, measured from {self.baseline}."
        notes = (f"{row.name}: {row.note}" for row in self.rows if row.note)
        return [*filter(None, [self._unevenness()]), verdict, *notes]

    def __repr__(self) -> str:
        table = [HEADINGS, *(row._cells() for row in self.rows)]
        lines = columns(table, "<<" + ">" * (len(NUMBERS) + 1) + "<><")
        width = max(100, len(self._unevenness()), *map(len, lines))
        for remark in self._remarks():
            lines.append(textwrap.fill(for_output(remark), width, subsequent_indent="  "))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return html_table(HEADINGS, (row._cells() for row in self.rows), below=self._remarks())

    def _records(self) -> list[list[str | float | None]]:
        return [[getattr(row, column) for column in COLUMNS] for row in self.rows]

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """The rows as CSV, also written to `path` if given. Text that a spreadsheet would run as a
        formula gets a leading apostrophe."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([COLUMNS, *(map(_inert, record) for record in self._records())])
        if path is not None:
            Path(path).write_text(text.getvalue(), encoding="utf-8")
        return text.getvalue()

    def to_pandas(self) -> Any:
        """The rows as a data frame."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError('to_pandas needs pandas: pip install ".[all]" in a clone.') from error
        frame = pandas.DataFrame(self._records(), columns=list(COLUMNS))
        return frame.astype({"iterations": "Int64", "blocks": "Int64", "agrees": "boolean"})

    def plot(self, column: str = "seconds", *, ax: "Axes | None" = None) -> "Axes":
        """A bar for each row, of any numeric column. Returns the Matplotlib axes."""
        if column not in NUMBERS:
            raise ValueError(f"column must be one of {', '.join(NUMBERS)}, not {column!r}.")
        ax = canvas.axes(ax, (8.0, 1.6 + 0.5 * len(self.rows)))
        values = [getattr(row, column) or 0.0 for row in self.rows]
        values = [value if math.isfinite(value) else 0.0 for value in values]
        methods = (row._plan.method if row._plan else "" for row in self.rows)
        colours = [canvas.colour_of(method) for method in methods]
        hatches = ["//" * (row.agrees is False) for row in self.rows]
        ax.barh(range(len(values)), values, 0.65, color=colours, hatch=hatches, edgecolor="white")
        ax.margins(x=0.5)
        sizes, start = [value for value in values if value > 0], 0.0
        if column != "objective" and sizes and max(sizes) > 100 * min(sizes):
            start = min(sizes) / 10
            ax.set_xscale("log")
            ax.set_xlim(left=start)
        for place, (row, value) in enumerate(zip(self.rows, values, strict=True)):
            remark = row.status if row.status != "optimal" else "disagrees" * (row.agrees is False)
            label = "  ".join(filter(None, [row._shown(column).rstrip("-"), remark]))
            at = (max(value, start), place)
            ax.annotate(label, at, (4, 0), textcoords="offset points", va="center")
        names = [
            canvas.literal(row.name)
            + (f"\n{canvas.literal(what_ran(row._plan), 70)}" if row._plan else "")
            for row in self.rows
        ]
        ax.set_yticks(range(len(values)), names, fontsize="small")
        canvas.footnote(ax, [self._unevenness()], width=60)
        ax.set(ylim=(len(values) - 0.4, -0.6), xlabel=column.replace("_", " "))
        ax.spines[["top", "right"]].set_visible(False)
        return ax
