"""Numbers as people write them, with a point or a comma, and with or without grouped thousands."""

import re
import unicodedata

_PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(  # Indian usage groups by twos before the last three digits.
    r"[-+]?[1-9]\d{0,2}(?P<mark>[., '])(?:(?:\d{3}(?P=mark))*|(?:(?<=,)\d\d,)+)\d{3}"
    r"(?:(?!(?P=mark))(?P<point>[.,])\d*)?",
    re.ASCII,
)
_OTHER = {".": ",", ",": "."}


class Unclear(ValueError):
    """The cell at `index` has no one reading."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index


def is_number(cell: str) -> bool:
    cell = _tidy(cell)
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def read_numbers(cells: list[str], decimal_comma: bool) -> list[float]:
    """Reads cells that are all `is_number`. One such as 1,234 is read as the others show.

    Args:
        cells: One column's.
        decimal_comma: Whether the table's own form suggests one, as semicolons do.
    """
    cells = list(map(_tidy, cells))
    points: dict[str, int] = {}  # The first cell to show that a mark is the decimal one.
    either: dict[str, int] = {}  # The first in which it could also mark thousands.
    grouping = False
    for index, cell in enumerate(cells):
        grouped, marks = _GROUPED.fullmatch(cell), re.findall("[.,]", cell)
        if grouped and _PLAIN.fullmatch(cell):
            either.setdefault(marks[0], index)
        elif marks:
            points.setdefault(
                marks[-1] if not grouped or grouped["point"] else _OTHER[marks[0]], index
            )
            grouping |= bool(grouped)
    if not grouping and len(both := either | points) > 1:
        raise Unclear(both[","], "among numbers with a point; use no thousands separators")
    if len(points) > 1:
        raise Unclear(max(points.values()), "but an earlier row has the other decimal mark")
    point = next(iter(points), "," if decimal_comma else ".")
    if not points and _OTHER[point] in either:
        mark, cure = ("point", "comma") if decimal_comma else ("comma", "point")
        raise Unclear(
            either[_OTHER[point]],
            f"where the {mark} may mark thousands; use a decimal {cure}, or no mark",
        )
    return [float(re.sub(f"[ '{_OTHER[point]}]", "", cell).replace(",", ".")) for cell in cells]


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'")
