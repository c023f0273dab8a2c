"""Do again only those steps of a decomposition whose inputs have changed.

A step only ever adds to the builder. If it would read the very same objects as last time, and finds
as many entries and rows before it, it would add the same again, so that is put back as it
was. Any other step runs in full, through the same code as in a first solve. Hence no value of a
Parameter, be it a zero, a new sign or an infinite bound, needs a rule of its own here.
"""

import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar, cast

from cvxadmm.decomposer.affine.builder import ModelBuilder

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class _Step:
    inputs: Sequence[object]
    sizes_before: tuple[int, int, int]
    #: What it added to each list and each dict that grew, by that one's number.
    items: list[tuple[int, list[Any]]]
    pairs: list[tuple[int, dict[Any, Any]]]
    constant: float
    sizes_after: tuple[int, int, int]
    result: object


class Journal:
    """The steps of one decomposition, given those of the one before."""

    def __init__(self, earlier: "Journal | None" = None) -> None:
        self._earlier = earlier._steps if earlier else {}
        self._steps: dict[Hashable, _Step] = {}

    def close(self) -> None:
        self._earlier = {}

    def run(
        self,
        name: Hashable,
        builder: ModelBuilder,
        inputs: Sequence[object],
        work: Callable[[], T],
        caches: Sequence[dict[Any, Any]] = (),
    ) -> T:
        """The result of `work`, which reads only `inputs` and adds to the builder and `caches`."""
        sizes = builder.size, builder.zero.size, builder.nonpositive.size
        lists, dicts, step = builder.lists, (builder.defined, *caches), self._earlier.get(name)
        if (
            step is not None
            and (step.sizes_before, len(step.inputs)) == (sizes, len(inputs))
            and all(map(operator.is_, step.inputs, inputs))
        ):
            for k, items in step.items:
                lists[k].extend(items)
            for k, pairs in step.pairs:
                dicts[k].update(pairs)
            builder.size, builder.zero.size, builder.nonpositive.size = step.sizes_after
            builder.constant += step.constant
        else:
            lengths, counts = list(map(len, lists)), list(map(len, dicts))
            constant, builder.constant = builder.constant, 0.0
            result = work()
            step = _Step(
                inputs,
                sizes,
                [(k, lists[k][n:]) for k, n in enumerate(lengths) if len(lists[k]) > n],
                [(k, _after(dicts[k], n)) for k, n in enumerate(counts) if len(dicts[k]) > n],
                builder.constant,
                (builder.size, builder.zero.size, builder.nonpositive.size),
                result,
            )
            builder.constant += constant
        self._steps[name] = step
        return cast(T, step.result)


def listed(*lists: Sequence[object]) -> list[object]:
    """The inputs of a step that reads these lists."""
    return [item for items in lists for item in (None, *items)]


class NoJournal(Journal):
    """Runs every step and keeps nothing, for a problem that may never be solved again."""

    def run(
        self,
        name: Hashable,
        builder: ModelBuilder,
        inputs: Sequence[object],
        work: Callable[[], T],
        caches: Sequence[dict[Any, Any]] = (),
    ) -> T:
        return work()


def _after(pairs: dict[Any, Any], count: int) -> dict[Any, Any]:
    return dict(islice(reversed(pairs.items()), len(pairs) - count))
