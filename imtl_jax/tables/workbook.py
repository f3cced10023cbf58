"""The cells of an xlsx workbook as its author saw them."""

import io
import re
import warnings
import zipfile
from typing import IO, Any
from xml.etree import ElementTree

import openpyxl
from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

from imtl_jax.formats.stored import Refusal
from imtl_jax.tables.spreadsheet import Sheet, check_size, clean

_TRUE = ("1", "true")
_ESCAPED_SPACE = re.compile(r"_x000[DA]_|_x0009_$")  # No others: tile_x0012_y0003.tif is a name.


def read_workbook(content: bytes) -> list[Sheet]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
        check_size(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            raise Refusal("it is not an xlsx workbook; save it as .xlsx or CSV")
        settings = ElementTree.XML(archive.read("xl/workbook.xml")).iterfind("{*}calcPr")
        uncalculated = any(each.get("fullCalcOnLoad") in _TRUE for each in settings)
        warnings.simplefilter("ignore", UserWarning)  # About styles and other decoration.
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        return [_read_sheet(sheet, archive, uncalculated) for sheet in book.worksheets]


def _read_sheet(sheet: Any, archive: zipfile.ZipFile, uncalculated: bool) -> Sheet:
    sheet.reset_dimensions()  # Some writers state them wrongly.
    rows = {}
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        texts = (_ESCAPED_SPACE.sub(" ", c) if isinstance(c, str) else c for c in row)
        if any(cells := list(map(clean, texts))):
            rows[number] = cells
    with archive.open(sheet._worksheet_path) as xml:
        hidden, unsaved, ranges = _marks(xml, uncalculated)

    def put(number: int, index: int, text: str) -> None:
        cells = rows.setdefault(number, [])
        cells += [""] * (index + 1 - len(cells))
        cells[index] = text

    for number, index in unsaved:
        put(number, index, "")
    merged = set()
    for left, top, _, bottom in map(range_boundaries, ranges):
        for number in (n for n in range(top + 1, bottom + 1) if n in rows):
            merged.add((number, left - 1))
            put(number, left - 1, "".join(rows.get(top, [])[left - 1 : left]))
    return Sheet(
        dict(sorted(rows.items())),
        None,
        name=sheet.title,
        visible=sheet.sheet_state == "visible",
        hidden_rows=frozenset(hidden),
        unsaved=frozenset(unsaved),
        merged=frozenset(merged),
    )


def _marks(
    xml: IO[bytes], uncalculated: bool
) -> tuple[list[int], list[tuple[int, int]], list[str]]:
    """Hidden rows, formulas with no value and merged ranges, which openpyxl's fast mode omits."""
    hidden, unsaved, ranges, number = [], [], [], 0
    for _, element in ElementTree.iterparse(xml):
        if element.tag.endswith("}mergeCell"):
            ranges.append(element.attrib["ref"])
        elif element.tag.endswith("}row"):
            number = int(float(element.get("r", number + 1)))
            if element.get("hidden") in _TRUE:
                hidden.append(number)
            for place, cell in enumerate(element, 1):
                if cell.find("{*}f") is None:
                    continue
                value = cell.findtext("{*}v")
                absent = value is None or (not value and cell.get("t") != "str")
                if absent or (uncalculated and value in ("", "0")):
                    column = coordinate_to_tuple(cell.attrib["r"])[1] if cell.get("r") else place
                    unsaved.append((number, column - 1))
            element.clear()
    return hidden, unsaved, ranges
