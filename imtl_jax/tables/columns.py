"""Where a file's table begins, and its columns by name."""

from collections.abc import Sequence
from pathlib import Path

from imtl_jax.formats.image import is_image_name
from imtl_jax.formats.stored import Refusal, naming
from imtl_jax.notes import some, warn
from imtl_jax.tables.labels import Column, folded
from imtl_jax.tables.numbers import is_number
from imtl_jax.tables.spreadsheet import Sheet, check_size, read_text

_HEADER_WITHIN = 50  # rows
_UNSAVED = "a formula with no stored value; open the workbook in a spreadsheet and save it first"


class Spreadsheet:
    """The columns under a table's header, found by name whatever its case."""

    def __init__(self, path: Path, known: Sequence[str], content: bytes | None = None) -> None:
        """The header is the likeliest row, of any sheet and delimiter, by the `known` names."""
        self.path = path
        content = content or read_bytes(path)
        with naming(path):
            self._sheet, header = _find_table(
                path, _read_sheets(path, content), set(map(folded, known))
            )
        self.names = self._sheet.rows[header]
        rows = self._sheet.rows.items()
        self._rows = {n: row for n, row in rows if n > header and row != self.names}
        if not self._rows:
            raise self.fault("it has a header but no rows")
        for number, row in self._rows.items():
            if self._sheet.delimiter and any(row[len(self.names) :]):
                raise self.fault(
                    f"row {number} has more cells than the header; "
                    f"put quotes round any cell that holds {self._sheet.delimiter!r}"
                )
        if hidden := [number for number in self._rows if number in self._sheet.hidden_rows]:
            warn(f"{path}: hidden rows are read like the others: {some(hidden, 8)}")

    def __str__(self) -> str:
        return ", ".join(repr(name) for name in self.names if name)

    def fault(self, cause: str) -> ValueError:
        return ValueError(f"{self.path}: {cause}")

    def find(self, names: Sequence[str]) -> Column | None:
        """The column of the first of `names` that the header has."""
        for name in names:
            found = [i for i, own in enumerate(self.names) if folded(own) == folded(name)]
            if len(found) > 1:
                raise self.fault(f"it has {len(found)} columns called {name!r}")
            if found:
                self.check_saved(found)
                for number, row in self._rows.items():
                    # A workbook leaves out a row's last empty cells; cut text must not.
                    if self._sheet.delimiter and len(row) <= found[0]:
                        raise self.fault(f"row {number} ends before the column {name!r}")
                return self._column(found[0])
        return None

    def require(self, name: str) -> Column:
        column = self.find([name])
        if column is None:
            raise self.fault(f"it has no column {name!r}, only {self}")
        return column

    def all(self) -> list[Column]:
        """Every column, with or without a name, and unchecked."""
        width = max(map(len, [self.names, *self._rows.values()]))
        return [self._column(index) for index in range(width)]

    def check_saved(self, indices: Sequence[int]) -> None:
        for number, index in sorted(self._sheet.unsaved):
            if number in self._rows and index in indices:
                raise self.fault(f"row {number} has, under {self.names[index]!r}, {_UNSAVED}")

    def merged_rows(self) -> set[int]:
        """Those in which some cell continues the one above it."""
        return {number for number, _ in self._sheet.merged}

    def _column(self, index: int) -> Column:
        name, *cells = (
            "".join(row[index : index + 1]) for row in [self.names, *self._rows.values()]
        )
        return Column(str(self.path), name, cells, list(self._rows), self._sheet.delimiter == ";")


def read_bytes(path: Path) -> bytes:
    with naming(path):
        check_size(path.stat().st_size)
        return path.read_bytes()


def _read_sheets(path: Path, content: bytes) -> list[Sheet]:
    if not content.startswith(b"PK\x03\x04"):
        return read_text(path, content)
    from imtl_jax.tables.workbook import read_workbook  # Slow to import, and seldom needed.

    return read_workbook(content)


def _find_table(path: Path, sheets: Sequence[Sheet], known: set[str]) -> tuple[Sheet, int]:
    """The sheet, or the delimiter, that gives the most convincing header; and that header's row."""
    headed = [(sheet, row) for sheet in sheets if (row := _header_row(sheet, known)) is not None]
    found = [(sheet, row) for sheet, row in headed if sheet.visible]
    if not found:
        faults = [sheet.fault for sheet in sheets if sheet.fault]
        faults += [f"it has {_UNSAVED}" for sheet in sheets if sheet.unsaved]
        raise Refusal(faults[0] if faults else "it has no header row such as 'path,label'")
    merits = [(_known_names(s.rows[row], known), _lists_images(s)) for s, row in found]
    best = [pair for pair, merit in zip(found, merits, strict=True) if merit == max(merits)]
    sheet, row = max(best, key=lambda pair: len(pair[0].rows[pair[1]]))
    if sheet.fault:
        raise Refusal(sheet.fault)
    if sheet.delimiter is None:
        if best[1:]:
            names = some([repr(each.name) for each, _ in best])
            raise Refusal(
                f"more than one of its sheets looks like a label table ({names}); keep one"
            )
        tables = (s for s, n in headed if _known_names(s.rows[n], known) or _lists_images(s))
        if others := [repr(each.name) for each in tables if each is not sheet]:
            warn(f"{path}: the sheet {sheet.name!r} is read, and not {some(others)}")
    return sheet, row


def _header_row(sheet: Sheet, known: set[str]) -> int | None:
    """The row with the most known names above the first image's path; the lowest, in a tie.

    With no such path, the first with the most known names, or else the first full row of words.
    """
    above: list[int] = []
    for number, row in list(sheet.rows.items())[:_HEADER_WITHIN]:
        if not any(map(is_image_name, row)):
            above.append(number)
        elif above:
            return max(reversed(above), key=lambda n: _known_names(sheet.rows[n], known))
    if not above:
        return None
    known = known - {"response"} | {"id"}  # Here a row of data must not pass for the header.
    filled = {n: [cell for cell in sheet.rows[n] if cell] for n in above}
    best = max(above, key=lambda n: (_known_names(filled[n], known), len(filled[n])))
    words = filled[best] and best != above[-1] and not all(map(is_number, filled[best]))
    return best if _known_names(filled[best], known) or words else None


def _known_names(row: Sequence[str], known: set[str]) -> int:
    return len(set(map(folded, row)) & known)


def _lists_images(sheet: Sheet) -> bool:
    rows = list(sheet.rows.values())[:_HEADER_WITHIN]
    return sheet.delimiter is None and any(is_image_name(cell) for row in rows for cell in row)
