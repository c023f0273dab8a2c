"""Silence one thread's warnings.

`warnings.catch_warnings` swaps the filters of the whole process. It silences other threads too, and
two that overlap put back each other's filters for good.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import cast

_is_quiet = ContextVar("is_quiet", default=False)


class _WhileQuiet(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _is_quiet.get()


@contextmanager
def quietly() -> Iterator[None]:
    """Ignore the warnings raised here, by a filter that matches in this context alone."""
    category = cast(type[Warning], _WhileQuiet("Quiet", (Warning,), {}))
    warnings.filterwarnings("ignore", category=category)
    filters, token = warnings.filters, _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)
        for holder in (filters, warnings.filters):  # another thread may have swapped in a copy
            with suppress(ValueError):
                holder.remove(("ignore", None, category, None, 0))  # type: ignore[attr-defined]
