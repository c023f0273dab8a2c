"""A problem's blocks as a table, for a terminal or a notebook."""

from cvxadmm.blocks.block import Block, DeferredBlock, label
from cvxadmm.support.text import columns, for_output, html_table, shortened

# A table of more blocks than these two together shows only its first and last ones.
FIRST_SHOWN, LAST_SHOWN = 12, 4
HEADINGS = ("block", "size", "f", "A")


def _size(blocks: list[Block]) -> int | None:
    """The number of entries, unless a block would have to be loaded to tell."""
    deferred = any(isinstance(block, DeferredBlock) for block in blocks)
    return None if deferred else sum(block.size for block in blocks)


def summary(blocks: list[Block], rows: int) -> str:
    counts = {"block": len(blocks), "variable": _size(blocks), "constraint": rows}
    return ", ".join(f"{n:,} {noun}{'s' * (n != 1)}" for noun, n in counts.items() if n is not None)


def _formula(coupled: bool) -> str:
    return f"minimise Σ f_i(x_i){' + ½xᵀHx' * coupled}  subject to  Σ A_i x_i = b"


def _table(blocks: list[Block]) -> list[tuple[str, str, str, str]]:
    def row(number: int) -> tuple[str, str, str, str]:
        block = blocks[number]
        name = shortened(label(block, number))
        if isinstance(block, DeferredBlock):
            return name, "", f"deferred: {block.call}", ""
        return name, f"{block.size:,}", repr(block.f), repr(block.A)

    numbers, hidden = range(len(blocks)), blocks[FIRST_SHOWN:-LAST_SHOWN]
    if len(hidden) < 2:
        return list(map(row, numbers))
    size = _size(hidden)
    gap = (f"… {len(hidden):,} more", "" if size is None else f"{size:,}", "", "")
    return [*map(row, numbers[:FIRST_SHOWN]), gap, *map(row, numbers[-LAST_SHOWN:])]


def as_text(blocks: list[Block], rows: int, coupled: bool) -> str:
    lines = columns([HEADINGS, *_table(blocks)], "<><<")
    return "\n".join([for_output(_formula(coupled)), summary(blocks, rows), "", *lines])


def as_html(blocks: list[Block], rows: int, coupled: bool) -> str:
    return html_table(HEADINGS, _table(blocks), above=[_formula(coupled), summary(blocks, rows)])
