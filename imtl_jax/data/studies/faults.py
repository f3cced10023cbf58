"""Stopping at a study's first fault, or gathering all of them."""

from collections.abc import Sequence

_NAMES_SHOWN = 3


class NoLabels(ValueError):
    """The images may be readable, but nothing says what they show."""


class Faults:
    """Raises each fault at once, unless `tolerant`. Then it keeps them, and the rows they spoil."""

    def __init__(self, tolerant: bool = False) -> None:
        self.tolerant = tolerant
        self.messages: list[str] = []
        self.rows: set[int] = set()

    def add(self, error: Exception, row: int | None = None) -> None:
        if not self.tolerant:
            raise error
        if str(error) not in self.messages:
            self.messages.append(str(error))
        if row is not None:
            self.rows.add(row)


def some(names: Sequence[object], most: int = _NAMES_SHOWN) -> str:
    """The first few, for a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more
