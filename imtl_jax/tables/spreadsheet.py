"""The cells of a CSV or TSV file as people save them, and CSV that is safe to open."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from imtl_jax.formats.atomic import atomic_write
from imtl_jax.formats.image import is_image_name
from imtl_jax.formats.stored import Refusal
from imtl_jax.notes import warn

MAX_TABLE_BYTES = 2**28

_DELIMITERS = ",;\t|"
_BOMS = (  # UTF-32's marks begin with UTF-16's, so they come first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u202a\u202c\x1a"))


class Sheet(NamedTuple):
    """One way to read a file: a workbook's sheet, or text split at one delimiter."""

    rows: dict[int, list[str]]  # Trimmed cells by row number, without the empty rows.
    delimiter: str | None  # None for a workbook.
    fault: str | None = None  # Why the rows end early.
    name: str = ""
    visible: bool = True
    hidden_rows: frozenset[int] = frozenset()
    unsaved: frozenset[tuple[int, int]] = frozenset()  # Row and index of formulas with no value.
    merged: frozenset[tuple[int, int]] = frozenset()  # And of cells that continue the one above.


def read_text(path: Path, content: bytes) -> list[Sheet]:
    """The text of a file, split at each delimiter that it holds."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise Refusal("it is an old or encrypted Excel workbook; save it as .xlsx or CSV")
    text = _decode(path, content)
    return [_split(text, delimiter) for delimiter in _DELIMITERS if delimiter in text + ","]


def write_csv(path: str | os.PathLike[str] | None, rows: Iterable[Sequence[object]]) -> None:
    """Writes UTF-8 CSV atomically, or to standard output for None.

    Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text.
    """
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in rows)
    if path is None:
        print(text.getvalue(), end="")
        return
    with atomic_write(path) as file:
        file.write(text.getvalue().encode(errors="backslashreplace"))


def _as_text(cell: object) -> object:
    if not isinstance(cell, str) or re.fullmatch(r"-[0-9]+([.,][0-9]+)?([eE][-+]?[0-9]+)?", cell):
        return cell
    return f"'{cell}" if re.match(r"[\t\r]|\s*[-=+@]", cell) else cell


def check_size(size: int) -> None:
    if size > MAX_TABLE_BYTES:
        raise Refusal(
            f"it holds {size >> 20:,} MiB; a table's limit is {MAX_TABLE_BYTES >> 20} MiB"
        )


def _decode(path: Path, content: bytes) -> str:
    for mark, encoding in _BOMS:
        if content.startswith(mark):
            return content.decode(encoding)
    even, odd = content[0:200:2], content[1:200:2]
    if max(even.count(0), odd.count(0)) > len(odd) / 2:  # UTF-16 without its mark.
        return content.decode("utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be")
    if b"\0" in content:
        raise Refusal("it holds zero bytes: it is damaged, or not a CSV, TSV or xlsx table")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        if content.startswith(codecs.BOM_UTF8):
            raise
    warn(
        f"{path} is not UTF-8 and was read as Western European (Windows-1252); if names "
        "look wrong, save it as 'CSV UTF-8'"
    )
    return content.decode("cp1252", errors="replace")


def _split(text: str, delimiter: str) -> Sheet:
    # Spaces after a closing quote are harmless, but the strict reader would stop at them.
    text = re.sub(rf'" +(?=[{re.escape(delimiter)}\r\n]|$)', '"', text.lstrip("\ufeff"))
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    rows: dict[int, list[str]] = {}
    number = above = 0
    try:
        for number, row in enumerate(reader, 1):
            if any(_swallows_cells(cell, delimiter, len(row), above) for cell in row):
                cause = 'quotes that run on over other cells; remove any ditto or inch marks (")'
                return Sheet(rows, delimiter, f"row {number} has {cause}")
            if any(cells := [clean(cell) for cell in row]):
                rows[number], above = cells, len(cells)
    except csv.Error as error:
        return Sheet(rows, delimiter, f"row {number + 1} has unbalanced quotes ({error})")
    return Sheet(rows, delimiter)


def _swallows_cells(cell: str, delimiter: str, width: int, above: int) -> bool:
    """Whether two stray quotes, such as ditto or inch marks, have joined what lies between them."""
    _, *lines = cell.splitlines() or [""]
    if not cell.strip(delimiter):
        return bool(cell) and width < above
    if cell[0] in delimiter + "\r\n" and cell[-1] in delimiter + "\r\n":
        return bool(lines) and delimiter in cell
    pieces = (
        piece.strip() for line in lines if delimiter in line for piece in line.split(delimiter)
    )
    return cell.count(delimiter) >= max(1, width - 1) and any(map(is_image_name, pieces))


def clean(cell: object) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = str(cell)
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.strip()
