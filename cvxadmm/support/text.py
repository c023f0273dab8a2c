"""Text that is safe to show, whatever a user's names hold and however the output is encoded."""

import sys
import unicodedata
from collections.abc import Iterable, Sequence
from html import escape

#: Plain spellings of symbols, for an output that lacks them.
SPELLINGS = {
    "‖": "||",
    "−": "-",
    "ᵀ": "'",
    "ᵏ": "^k",
    "²": "^2",
    "½": "(1/2)",
    "×": "x",
    "·": "*",
    "Σ": "sum",
    "∞": "inf",
    "≥": ">=",
    "≤": "<=",
    "≻": ">",
    "⪰": ">=",
    "→": "->",
    "§": "section ",
    "λ": "lambda",
}


def printable(name: object) -> str:
    """One line with no control characters, which a terminal would obey and XML forbids."""
    text = str(name)
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def shortened(name: object, width: int = 40) -> str:
    """A printable name of at most this many letters."""
    text = " ".join(printable(name).split())
    return text if len(text) <= width else text[: width - 1] + "…"


def _can_print(text: str) -> bool:
    try:
        text.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except (UnicodeError, LookupError):
        return False
    return True


def _in_ascii(letter: str) -> str:
    if letter in SPELLINGS:
        return SPELLINGS[letter]
    if (name := unicodedata.name(letter, "")).startswith("GREEK SMALL LETTER "):
        return name.split()[3].lower()
    bare = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore")
    return (bare or letter.encode("ascii", "backslashreplace")).decode()


def for_output(line: object) -> str:
    """A printable line, with whatever standard output cannot encode spelled out: ρ as rho."""
    text = printable(line)
    return text if _can_print(text) else "".join(c if _can_print(c) else _in_ascii(c) for c in text)


def columns(rows: Iterable[Sequence[str]], alignments: str) -> list[str]:
    """The lines of a table for standard output. Each column's alignment is < or >."""
    table = [[for_output(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    layouts = [f"{side}{width}" for side, width in zip(alignments, widths, strict=False)]
    return ["  ".join(map(format, row, layouts)).rstrip() for row in table]


def html_table(
    headings: Sequence[str],
    rows: Iterable[Sequence[str]],
    above: Sequence[str] = (),
    below: Sequence[str] = (),
    markup: str = "",
) -> str:
    """A table for a notebook, after the `markup`, with lines of text above and below it."""

    def tagged(tag: str, lines: Sequence[str]) -> str:
        inner = "<br>".join(escape(printable(line)) for line in lines)
        return f"<{tag}>{inner}</{tag}>" if lines else ""

    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(tagged(tag, [cell]) for cell in cells) + "</tr>"

    head, body = row("th", headings), "".join(row("td", cells) for cells in rows)
    table = f"<table>{tagged('caption', above)}<thead>{head}</thead><tbody>{body}</tbody></table>"
    # The classes keep MathJax away from dollar signs in names.
    return f'<div class="tex2jax_ignore mathjax_ignore">{markup}{table}{tagged("p", below)}</div>'
