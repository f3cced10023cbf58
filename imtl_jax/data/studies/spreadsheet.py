"""The cells of a CSV, TSV or xlsx file as people save them, and CSV that is safe to open."""

import codecs
import csv
import io
import logging
import os
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from imtl_jax.data.atomic import atomic_write
from imtl_jax.data.formats.stored import Refusal

MAX_TABLE_BYTES = 2**28

_DELIMITERS = ",;\t|"
_BOMS = (  # UTF-32's marks begin with UTF-16's, so they come first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u202a\u202c\x1a"))
_log = logging.getLogger(__name__)


class Sheet(NamedTuple):
    """One way to read a file: a workbook's sheet, or text split at one delimiter."""

    rows: dict[int, list[str]]  # Trimmed cells by row number, without the empty rows.
    delimiter: str | None  # None for a workbook.
    fault: str | None = None  # Why the rows end early.


def read_sheets(path: Path) -> list[Sheet]:
    _check_size(path.stat().st_size)
    content = path.read_bytes()
    if content.startswith(b"PK\x03\x04"):
        return _read_workbook(content)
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
    return f"'{cell}" if isinstance(cell, str) and re.match(r"[\t\r]|\s*[-=+@]", cell) else cell


def _check_size(size: int) -> None:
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
    _log.warning(
        "%s is not UTF-8 and was read as Western European (Windows-1252); "
        "if names look wrong, save it as 'CSV UTF-8'",
        path,
    )
    return content.decode("cp1252", errors="replace")


def _split(text: str, delimiter: str) -> Sheet:
    # Spaces after a closing quote are harmless, but the strict reader would stop at them.
    text = re.sub(rf'" +(?=[{re.escape(delimiter)}\r\n]|$)', '"', text.lstrip("\ufeff"))
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    rows: dict[int, list[str]] = {}
    number = 0
    try:
        for number, row in enumerate(reader, 1):
            if any(cells := [_clean(cell) for cell in row]):
                rows[number] = cells
    except csv.Error as error:
        return Sheet(rows, delimiter, f"row {number + 1} has unbalanced quotes ({error})")
    return Sheet(rows, delimiter)


def _read_workbook(content: bytes) -> list[Sheet]:
    import openpyxl  # Slow to import, and most tables are text.

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            raise Refusal("it is not an xlsx workbook; save it as .xlsx or CSV")
    sheets = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # About styles and other decoration.
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in book.worksheets:
            if sheet.sheet_state == "visible":
                sheet.reset_dimensions()  # Some writers state them wrongly.
                rows = ([_clean(cell) for cell in row] for row in sheet.iter_rows(values_only=True))
                sheets.append(Sheet({n: r for n, r in enumerate(rows, 1) if any(r)}, None))
    return sheets


def _clean(cell: object) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = str(cell)
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.strip()
