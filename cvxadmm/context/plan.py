"""What ran, as data. The words are made from it."""

import enum
from dataclasses import dataclass, field
from typing import Any, Literal

from cvxadmm.support.text import columns, for_output, printable

MOST_BLOCKS_SHOWN = 12

Acceleration = Literal["anderson", "halpern"]
ACCELERATED = {
    "anderson": "accelerated by safeguarded Anderson extrapolation",
    "halpern": "accelerated by restarted Halpern iteration",
}

#: Where a run began: at the variables' values, or at an earlier point with its multipliers.
WarmStart = Literal["values", "solution"]
STARTED = {
    "values": "warm start, from the variables' values",
    "solution": "warm start, from the last solution and its multipliers",
}


class Happening(enum.StrEnum):
    """A kind of event. Stored results hold these values."""

    HANDOVER = enum.auto()
    FINISH = enum.auto()
    NO_FINISH = enum.auto()
    REFIT = enum.auto()
    ENLARGEMENT = enum.auto()
    WORKER_LOST = enum.auto()
    CONES_SCALED = enum.auto()
    DIVERGENCE = enum.auto()


_WORDING = {
    Happening.HANDOVER: "began as a {subject}, left at iteration {iteration}: {detail}",
    Happening.FINISH: "Newton finish after iteration {iteration} ({subject}): {detail}",
    Happening.NO_FINISH: "no Newton finish: {detail}",
    Happening.REFIT: "origin and units fitted to the point at iteration {iteration}",
    Happening.ENLARGEMENT: "units enlarged to a far limit at iteration {iteration}",
    Happening.WORKER_LOST: "a worker was lost: its blocks were rebuilt, and started afresh",
    Happening.CONES_SCALED: "cones scaled to suit the iterate, from iteration {iteration}",
    Happening.DIVERGENCE: "diverged by iteration {iteration}",
}


@dataclass(frozen=True)
class Event:
    """Something that happened during a run, other than a step of its method."""

    kind: Happening
    iteration: int | None = None
    #: The route that was left, or the method that the finish used.
    subject: str = ""
    detail: str = ""

    def __str__(self) -> str:
        return _WORDING[self.kind].format(**vars(self))


@dataclass
class Plan:
    """How a problem was solved, and whether a theorem covers that."""

    method: str
    #: The form of the iteration, such as "merged" or "sweep in place".
    route: str
    #: (block, how it is updated)
    blocks: list[tuple[str, str]]
    #: Does the guarantee cover this problem with these options?
    guaranteed: bool
    #: The theorem that applies, or why none does.
    guarantee: str
    #: How the problem was rewritten. They are for people: no code reads them.
    remarks: list[str] = field(default_factory=list)
    equilibrated: bool = False
    acceleration: Acceleration | None = None
    #: Has the penalty moved from its first value?
    penalty_adapted: bool = False
    #: Proximal terms that grew are this many times their first weights.
    proximal_growth: float | None = None
    events: list[Event] = field(default_factory=list)
    #: Did the Newton finish give the answer?
    polished: bool = False
    warm_start: WarmStart | None = None
    #: By default one for each line of `blocks`. A route gives it if a line stands for many.
    block_count: int = 0
    #: Did the method leave its own iteration for a route that suits the problem?
    is_chosen: bool = False
    #: False for a plan that was stored before its aids and its count of blocks were data.
    is_complete: bool = True

    def __post_init__(self) -> None:
        self.block_count = self.block_count or len(self.blocks)
        self.blocks = [(printable(name), printable(update)) for name, update in self.blocks]
        self.guarantee = printable(self.guarantee)

    @classmethod
    def not_begun(cls, method: str) -> "Plan":
        return cls(method, "not begun", [], False, "the time ran out during set-up")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Format 1 stored all its notes as text."""
        vars(self).update(remarks=state.pop("notes", []), events=[])
        vars(self).update(is_complete="block_count" in state, block_count=len(state["blocks"]))
        vars(self).update(state)

    @property
    def aids(self) -> list[str]:
        """What helped the method's own steps toward the answer."""
        used = {
            "acceleration": self.acceleration,
            "finish": self.polished,
            "warm start": self.warm_start,
        }
        return [name for name, how in used.items() if how]

    @property
    def notes(self) -> list[str]:
        """Scaling, acceleration, changes of route and the like, in words."""
        growth = f"proximal terms grew to {self.proximal_growth or 1:g} times their first weights"
        return [
            *([STARTED[self.warm_start]] if self.warm_start else []),
            *["rows and entries scaled by equilibration"] * self.equilibrated,
            *self.remarks,
            *([ACCELERATED[self.acceleration]] if self.acceleration else []),
            *["penalty adapted, finitely often"] * self.penalty_adapted,
            *[growth] * (self.proximal_growth is not None),
            *map(str, self.events),
        ]

    def __str__(self) -> str:
        shown = self.blocks
        if len(shown) > MOST_BLOCKS_SHOWN:
            hidden = len(shown) - MOST_BLOCKS_SHOWN
            shown = [*shown[: MOST_BLOCKS_SHOWN - 2], ("…", f"{hidden} more"), *shown[-2:]]
        verdict = "proved to converge" if self.guaranteed else "not proved to converge"
        lines = [
            f"{self.method}: {self.route}",
            *(f"  {line}" for line in columns(shown, "<<")),
            f"{verdict}: {self.guarantee}",
            *self.notes,
        ]
        return "\n".join(map(for_output, lines))
