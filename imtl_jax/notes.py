"""All that the package tells its user beside a result: notes, warnings, and faults in a study.

Code anywhere calls `warn` or `inform`, which make a `Note`. It goes to whoever is `listening`. By
default that raises a Python warning; the command prints it; and `gathered` keeps it, as a study
and an evaluation do.
"""

import contextlib
import contextvars
import logging
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

_NAMES_SHOWN = 3


class StudyWarning(UserWarning):
    """The data can be used, but may not be what was meant. The other warnings are kinds of it."""


class CopiesWarning(StudyWarning):
    """Some images are copies of one another."""


class GridWarning(StudyWarning):
    """Images were shrunk or cropped, or are of a size or spacing that the model has not met."""


class UnusualImagesWarning(StudyWarning):
    """Some images are unlike those that the model was trained on."""


class DividedGroupWarning(StudyWarning):
    """Tuning had to put subjects of one group on both sides of its folds."""


class UnseenCategoryWarning(StudyWarning):
    """A covariate holds a category that no training subject had."""


class Note(NamedTuple):
    text: str
    kind: type[Warning] | None  # None for plain information.


def _as_python_warning(note: Note) -> None:
    """Attributes the warning to the first caller outside the package."""
    if note.kind is None:
        logging.getLogger(__package__).info("%s", note.text)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith((__package__, "sklearn")):
        frame, level = frame.f_back, level + 1
    warnings.warn(note.text, note.kind, stacklevel=level)


_listener = contextvars.ContextVar[Callable[[Note], None]]("listener", default=_as_python_warning)
in_a_command = contextvars.ContextVar("in_a_command", default=False)


def warn(text: str, kind: type[Warning] = StudyWarning) -> None:
    tell([Note(text, kind)])


def inform(text: str) -> None:
    tell([Note(text, None)])


def tell(notes: Iterable[Note]) -> None:
    for note in notes:
        _listener.get()(note)


@contextlib.contextmanager
def listening(hear: Callable[[Note], None]) -> Iterator[None]:
    """Gives this thread's notes to `hear`, and to no one else."""
    token = _listener.set(hear)
    try:
        yield
    finally:
        _listener.reset(token)


@contextlib.contextmanager
def gathered(
    hold: bool = False, drop: Callable[[Note], bool] = lambda _: False
) -> Iterator[list[Note]]:
    """Lists each distinct note that is not dropped, and passes it on unless told to `hold` it."""
    notes: list[Note] = []
    pass_on = _listener.get()

    def hear(note: Note) -> None:
        if note not in notes and not drop(note):
            notes.append(note)
            if not hold:
                pass_on(note)

    with listening(hear):
        yield notes


def warnings_in(notes: Iterable[Note]) -> list[str]:
    return list(dict.fromkeys(note.text for note in notes if note.kind is not None))


def option(name: str, value: object = None, python: str | None = None) -> str:
    """How the user gives an option: `--axes ZYX` to the command, and `axes="ZYX"` in Python.

    `python` replaces the whole of the second form, where the argument has another name.
    """
    if in_a_command.get():
        return f"--{name.replace('_', '-')}{'' if value is None else f' {value}'}"
    return python or f"{name}=" + ("" if value is None else f'"{value}"')


def some(names: Sequence[object], most: int = _NAMES_SHOWN) -> str:
    """The first few, for a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more


class NoLabels(ValueError):
    """The images may be readable, but nothing says what they show."""


class Faults:
    """Raises each fault at once, unless `tolerant`. Then it keeps them, and the rows they spoil."""

    def __init__(self, tolerant: bool = False) -> None:
        self.tolerant = tolerant
        self.messages: list[str] = []
        self.rows: set[int] = set()
        self.unreadable: set[int] = set()  # Those of `rows` whose images cannot be read.

    def add(self, error: Exception, row: int | None = None) -> None:
        if not self.tolerant:
            raise error
        if str(error) not in self.messages:
            self.messages.append(str(error))
        if row is not None:
            self.rows.add(row)
