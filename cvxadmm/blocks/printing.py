"""A problem as its formulas and a table of its blocks, for a terminal or a notebook."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape

import numpy as np

from cvxadmm.blocks.block import Block, DeferredBlock, label
from cvxadmm.blocks.naming import function_name, matrix_name, multiple_of_identity, prox_name
from cvxadmm.operators import Operator, Stacked
from cvxadmm.support.arrays import Array
from cvxadmm.support.text import columns, for_output, html_table, shortened

# A table of more blocks than these two together shows only its first and last ones.
FIRST_SHOWN, LAST_SHOWN = 12, 4
# Sums of more blocks are written with Σ, and more constraints as one. Each is at most 9.
MOST_WRITTEN, MOST_CONSTRAINTS = 8, 8
HEADINGS = ("block", "size", "f", "prox", "A")
SUBSCRIPTS = str.maketrans("0123456789i", "₀₁₂₃₄₅₆₇₈₉ᵢ")


@dataclass(frozen=True)
class Symbol:
    """A piece of a formula, of one of MathML's kinds: mi (a name), mn (a number), mo (a sign)."""

    kind: str
    text: str
    index: str = ""

    def __str__(self) -> str:
        spaced = {"+": " + ", "−": " − ", "=": " = ", "Σ": "Σ "} if self.kind == "mo" else {}
        return spaced.get(self.text, self.text) + self.index.translate(SUBSCRIPTS)

    def mathml(self) -> str:
        rigid = ' stretchy="false"' * (self.kind == "mo")
        base = f"<{self.kind}{rigid}>{escape(self.text)}</{self.kind}>"
        return f"<msub>{base}<mn>{self.index}</mn></msub>" if self.index else base


Formula = list[Symbol]
PLUS, MINUS, EQUALS, TIMES, OPEN, CLOSE, SUM = (Symbol("mo", sign) for sign in "+−=·()Σ")


def _size(blocks: list[Block]) -> int | None:
    """The number of entries, unless a block would have to be loaded to tell."""
    deferred = any(isinstance(block, DeferredBlock) for block in blocks)
    return None if deferred else sum(block.size for block in blocks)


def summary(blocks: list[Block], rows: int) -> str:
    counts = {"block": len(blocks), "variable": _size(blocks), "constraint": rows}
    return ", ".join(f"{n:,} {noun}{'s' * (n != 1)}" for noun, n in counts.items() if n is not None)


def _number(value: float) -> Symbol:
    return Symbol("mn", f"{value + 0.0:g}".replace("-", "−", int(value < 0)))


def _is_constant(b: Array) -> bool:
    return bool((b == b[0]).all())


class Display:
    """`constraints` are the runs of rows that the user, or a copy, added together."""

    def __init__(
        self, blocks: list[Block], b: Array, H: Operator | None, constraints: Sequence[slice] = ()
    ) -> None:
        self.blocks, self.b, self.H = blocks, b, H
        self.is_written = 0 < len(blocks) <= MOST_WRITTEN and _size(blocks) is not None
        apart = self.is_written and 1 < len(constraints) <= MOST_CONSTRAINTS
        self.constraints = list(constraints) if apart else [slice(0, b.size)] * bool(b.size)

    def _shares(self, block: Block) -> list[Operator]:
        """The block's matrix in each constraint."""
        if len(self.constraints) < 2:
            return [block.A] * len(self.constraints)
        A, every = (
            block.A if isinstance(block.A, Stacked) else Stacked.of(block.A),
            np.arange(self.b.size),
        )
        return [A.take(every[rows]).simplified() for rows in self.constraints]

    @cached_property
    def _names(self) -> list[Symbol]:
        return [Symbol("mi", shortened(label(x, k), 16)) for k, x in enumerate(self.blocks)]

    def _objective(self) -> Formula:
        terms = [[SUM, Symbol("mi", "f", "i"), OPEN, Symbol("mi", "x", "i"), CLOSE]]
        if self.is_written:
            terms = [
                [Symbol("mi", "f", str(k)), OPEN, x, CLOSE] for k, x in enumerate(self._names, 1)
            ]
        if self.H is not None:
            terms.append([Symbol("mn", "½"), *(Symbol("mi", name) for name in ("xᵀ", "H", "x"))])
        return [symbol for term in terms for symbol in (PLUS, *term)][1:]

    def _left_side(self, shares: Sequence[Operator], row: str) -> Formula:
        left: Formula = []
        for number, (A, x) in enumerate(zip(shares, self._names, strict=True), 1):
            if (factor := multiple_of_identity(A)) is None:
                left += [PLUS, Symbol("mi", "A", f"{row}{number}"), TIMES, x]
            elif factor:
                scale = [_number(abs(factor)), TIMES] * (abs(factor) != 1)
                left += [PLUS if factor > 0 else MINUS, *scale, x]
        return left[left[0] == PLUS :] if left else [_number(0)]

    def _equations(self) -> list[Formula]:
        shares = [self._shares(block) for block in self.blocks] if self.is_written else []
        equations = []
        for k, rows in enumerate(self.constraints):
            row, b = str(k + 1) * (len(self.constraints) > 1), self.b[rows]
            left = [SUM, Symbol("mi", "A", "i"), Symbol("mi", "x", "i")]
            if shares:
                left = self._left_side([own[k] for own in shares], row)
            right = _number(b[0]) if _is_constant(b) else Symbol("mi", "b", row)
            equations.append([*left, EQUALS, right])
        return equations

    def _formulas(self) -> list[tuple[str, Formula]]:
        words = ["minimise", "subject to", *[""] * len(self.constraints)]
        return list(zip(words, [self._objective(), *self._equations()], strict=False))

    def _facts(self) -> str:
        """The sizes, and the data that the formulas only name."""
        facts = [summary(self.blocks, self.b.size)]
        for k, rows in enumerate(self.constraints, 1):
            if not _is_constant(b := self.b[rows]):
                shown = [str(_number(float(f"{value:.3g}"))) for value in b[:4]] + ["…"] * (
                    b.size > 4
                )
                name = Symbol("mi", "b", str(k) * (len(self.constraints) > 1))
                facts.append(f"{name} = ({', '.join(shown)})")
        if self.H is not None:
            facts.append(f"H is {matrix_name(self.H)}, on all the blocks")
        return "; ".join(facts)

    def _row(self, number: int) -> tuple[str, ...]:
        block = self.blocks[number]
        name = shortened(label(block, number))
        if isinstance(block, DeferredBlock):
            return name, "", f"deferred: {block.call}", "", ""
        kinds = [matrix_name(share) for share in self._shares(block)]
        A = f"[{'; '.join(kinds)}]" if len(kinds) > 1 else "".join(kinds) or "none"
        return (
            name,
            f"{block.size:,}",
            function_name(block.f, name, block.size),
            prox_name(block.f),
            A,
        )

    def _table(self) -> list[tuple[str, ...]]:
        numbers, hidden = range(len(self.blocks)), self.blocks[FIRST_SHOWN:-LAST_SHOWN]
        if len(hidden) < 2:
            return list(map(self._row, numbers))
        size = _size(hidden)
        gap = (f"… {len(hidden):,} more", "" if size is None else f"{size:,}", "", "", "")
        return [*map(self._row, numbers[:FIRST_SHOWN]), gap, *map(self._row, numbers[-LAST_SHOWN:])]

    def text(self) -> str:
        formulas = [(word, "".join(map(str, line)).strip()) for word, line in self._formulas()]
        table = columns([HEADINGS, *self._table()], "<><<<")
        return "\n".join([*columns(formulas, "<<"), for_output(self._facts()), "", *table])

    def html(self) -> str:
        """The formulas are MathML, which a browser typesets with no script."""
        cell = '<mtd style="text-align: left" columnalign="left">{}</mtd>'.format
        lines = (
            cell(f"<mtext>{word}</mtext>") + cell("".join(s.mathml() for s in line))
            for word, line in self._formulas()
        )
        rows = "".join(f"<mtr>{line}</mtr>" for line in lines)
        formulas = f'<math style="font-size: 120%"><mtable>{rows}</mtable></math>'
        return html_table(HEADINGS, self._table(), below=[self._facts()], markup=formulas)
