"""What ran, in words."""

from dataclasses import dataclass, field

from cvxadmm.support.text import columns, for_output, printable

MOST_BLOCKS_SHOWN = 12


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
    #: Scaling, acceleration, changes of route and the like.
    notes: list[str] = field(default_factory=list)
    #: Did the Newton finish give the answer?
    polished: bool = False

    def __post_init__(self) -> None:
        self.blocks = [(printable(name), printable(update)) for name, update in self.blocks]
        self.guarantee = printable(self.guarantee)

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
