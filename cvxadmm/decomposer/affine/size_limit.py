"""Refuse what cannot fit, before anything is allocated."""

from cvxadmm.linsolve.system import memory_limit

#: Bytes that an entry of a form takes on its way into the model: a triplet, and a copy or two.
ENTRY = 60
#: The same for an entry of an array: a value, an offset and their indices.
ARRAY_ENTRY = 32


class TooLarge(ValueError):
    """Whoever knows the expression at fault names it, with `naming`."""

    def __init__(self, needed: float, culprit: str | None = None) -> None:
        self.needed, self.culprit = needed, culprit
        super().__init__(
            f"{culprit or 'An expression'} would need about {needed / 1e9:.3g} GB of memory, and "
            f"there is {_available() / 1e9:.3g} GB. Write it with smaller or sparse factors."
        )

    def __reduce__(self) -> tuple[type, tuple[float, str | None]]:
        return TooLarge, (self.needed, self.culprit)

    def naming(self, culprit: str) -> "TooLarge":
        return self if self.culprit else TooLarge(self.needed, culprit)


def _available() -> float:
    return 3 * memory_limit()  # that limit is one factorisation's third


def require_memory(entries: float, each: int = ENTRY, culprit: str | None = None) -> None:
    if entries * each > _available():
        raise TooLarge(entries * each, culprit)
