"""Write api.md from the signatures and docstrings: `python docs/make_api.py`."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import cvxadmm

INTRODUCTION = """# API

Every public name, from its docstring. `python docs/make_api.py` writes this page.
[Options](options.md) lists what `**options` may hold."""

#: Values have no docstrings.
VALUES = {
    "METHODS": "The methods by name: " + ", ".join(f"`{name}`" for name in cvxadmm.METHODS) + ".",
    "__version__": "The version of cvxadmm, as a string.",
}
#: Users get these or subclass them, and never call them.
NOT_CALLED = (cvxadmm.Comparison, cvxadmm.Iterate, cvxadmm.Method, cvxadmm.Result)


def signature(thing: Any) -> str:
    """Without the annotations, which are long and change with NumPy's version."""
    if not callable(thing) or thing in NOT_CALLED:
        return ""
    given = inspect.signature(thing).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    return str(inspect.Signature(bare))


def prose(thing: Any) -> str:
    """The docstring, with what Markdown would misread escaped outside code."""
    text = inspect.getdoc(thing)
    if not text:
        raise ValueError(f"{thing!r} is public, so it needs a docstring.")
    return re.sub(r"`[^`]*`|^ {4}.*|([*<])", lambda m: "\\" * bool(m[1]) + m[0], text, flags=re.M)


def members(kind: type) -> Iterator[str]:
    """A class's fields, and the documented methods that no public base class lists already."""
    fields = [name for name in inspect.get_annotations(kind) if not name.startswith("_")]
    if fields and kind in NOT_CALLED:
        yield "- Attributes: " + ", ".join(f"`{name}`" for name in fields)
    for name, member in vars(kind).items():
        is_method = inspect.isroutine(member) or isinstance(member, property | cached_property)
        is_inherited = any(hasattr(base, name) for base in kind.__bases__)
        if is_method and not name.startswith("_") and not is_inherited:
            member = getattr(kind, name)
            summary = f": {' '.join(prose(member).split())}" if member.__doc__ else ""
            yield f"- `{name}{signature(member)}`{summary}"


def entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### `{name}{signature(thing)}`"
    yield VALUES.get(name) or prose(thing)
    if inspect.isclass(thing) and (lines := list(members(thing))):
        yield "\n".join(lines)


def page() -> str:
    parts = [INTRODUCTION]
    for module, prefix in ((cvxadmm, ""), (cvxadmm.prox, "prox.")):
        parts.append(f"## `{module.__name__}`")
        for name in sorted(module.__all__, key=str.lower):
            parts += entry(prefix + name, getattr(module, name))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
