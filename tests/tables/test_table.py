import csv
import re
import zipfile

import numpy as np
import openpyxl
import pytest

from imtl_jax.notes import Faults
from imtl_jax.tables import table as tables
from imtl_jax.tables.labels import (
    Column,
    default_positive,
    parse_covariate,
    parse_groups,
    parse_labels,
)
from imtl_jax.tables.reading import Reading
from imtl_jax.tables.spreadsheet import write_csv

CLEAN = "path,label,group\nd/a.tif,1.5,p1\nd/é b.tif,-2,p1\nd/c.tif,0.125,p2\n"
SEMICOLONS = CLEAN.replace(",", ";").replace("1.5", "1,5").replace("0.125", "0,125")
SAVED = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").replace("/", "\\").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": SEMICOLONS.encode(),
    "excel's hint": f"sep=;\n{SEMICOLONS}".encode(),
    "title": f"Study 4, second batch; from plate.tif\n\n{CLEAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n").encode(),
    "empty columns": CLEAN.replace("\n", ",,\n").encode(),
    "capitals": CLEAN.replace("path,label,group", "Path,LABEL,Group").encode(),
    "spaces": CLEAN.replace(",", " ,\u00a0").encode(),
    "quotes": CLEAN.replace("d/", ' "d/').replace(".tif", '.tif" ').encode(),
    "decomposed accents": CLEAN.replace("é", "e\u0301").encode(),
    "repeated header": CLEAN.replace("d/c", "path,label,group\nd/c").encode(),
}


def read_table(path, **options):
    return tables.read_table(path, Reading(**options), Faults())


def contents(path, **options):
    table = read_table(path, **options)
    files = [file.as_posix().removeprefix(f"{path.parent.as_posix()}/") for file in table.files]
    groups = table.groups and parse_groups(table.groups).tolist()
    return files, parse_labels(table.labels).tolist(), groups


EXPECTED = (["d/a.tif", "d/é b.tif", "d/c.tif"], [1.5, -2, 0.125], ["p1", "p1", "p2"])


@pytest.mark.parametrize("form", SAVED)
def test_tables_as_people_save_them(tmp_path, form, said):
    (tmp_path / "a.csv").write_bytes(SAVED[form])
    assert contents(tmp_path / "a.csv") == EXPECTED
    assert ("Windows-1252" in said()) == (form == "windows")


def save_workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the study"])
    sheet = book.create_sheet()
    for row in [["Study 4"], [], [None, " Path", "Label", "group"]]:
        sheet.append(row)
    for row in zip(*EXPECTED, strict=True):
        sheet.append([None, *row])
    book.save(path)
    return book


def test_a_workbook_gives_its_one_table(tmp_path):
    book = save_workbook(tmp_path / "a.xlsx")
    assert contents(tmp_path / "a.xlsx") == EXPECTED
    book.copy_worksheet(book.worksheets[1])
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="more than one of its sheets"):
        read_table(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    ("second", "group", "warned"), [(1, None, 1), (2, None, 0), (1, "Well ID", 0)]
)
def test_an_unused_column_of_groups_is_pointed_out(tmp_path, said, second, group, warned):
    (tmp_path / "t.csv").write_text(f"path,label,Well ID\na.tif,x,1\nb.tif,y,{second}")
    read_table(tmp_path / "t.csv", group=group)
    assert said().count("'Well ID' is not used") == warned


def test_one_column_a_modality(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("id,T1,FLAIR,Age,site\n1,a.nii,b.nii.gz,30,x\n2,,d.NII,41.5,y\n")
    table = read_table(path, label="age", group="Site")
    assert table.modalities == ("T1", "FLAIR")
    assert table.files[1] == [None, tmp_path / "d.NII"]
    assert (table.labels.cells, table.groups.cells) == (["30", "41.5"], ["x", "y"])
    assert read_table(path, modalities=["t1w", "t2w"], labelled=False).modalities == ("t1w", "t2w")
    assert read_table(path, modalities=["flair"], labelled=False).paths == ["b.nii.gz", "d.NII"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no header row"),
        ("path,label\n", "no rows"),
        ("a.tif,x\nb.tif,y\n", "no header row"),
        ("path,diagnosis\na.tif,x\n", "only 'path', 'diagnosis'; name one with label="),
        ("path,label,Label\na.tif,x,y\n", "2 columns called 'label'"),
        ("path,label\na.tif,1,5\n", "row 2 has more cells"),
        ("path,label\na.tif,x\nb.tif", "row 3 ends before"),
        ('path,label\na.tif,x\nb.tif,"y\nc.tif,x\n', "row 3 has unbalanced quotes"),
        ("path,label\na.tif,x\n,y\n", "row 3 names no image"),
        ("path,label\na.tif,x\na.tif,y\n", "rows 2 and 3 both name a.tif"),
        ("path,label\na.tif,x\nb.tif,\n", "row 3 has an empty cell under 'label'"),
        ("path,label\na.tif,1\nb.tif,#N/A\n", "row 3 has '#N/A'"),
        ("path,label,group\na.tif,x,1\nb.tif,y,\n", "row 3 has an empty cell under 'group'"),
        ("path,label\na.tif,tumour.\nb.tif,tumour\n", "spell them alike"),
        ("path,label\na.tif,Tumour\nb.tif,tumour\n", "row 3 has 'tumour'.*'Tumour'"),
        ('path,label\na.tif,"1,234"\nb.tif,987\n', "may mark thousands"),
        ("path;label\na.tif;1.234\nb.tif;9,5\n", "no thousands separators"),
        ("path;label\na.tif;987\nb.tif;1.234\nc.tif;2.050", "the point may mark thousands"),
        ("path;label\na.tif;1.234,5\nb.tif;1,234.5\n", "row 3 .* the other decimal mark"),
        ('path\tlabel\tnote\na.tif\tx\t"\nb.tif\ty\t"\nc.tif\ty\t\n', "row 2 has quotes"),
        ('path\tnote\tlabel\na.tif\t"big\tx\nb.tif\t5"\ty\n', "row 2 has quotes"),
        ('path,a,b,label,c\na.tif,",",x,y\n', "row 2 has quotes"),
    ],
)
def test_a_faulty_table_names_the_cause(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=rf"a\.csv: .*{cause}"):
        contents(tmp_path / "a.csv")


def column(cells):
    return Column("a.csv", "label", list(map(str, cells)), range(len(cells)))


@pytest.mark.parametrize(
    ("cells", "task", "kind"),
    [
        (["a", "b", "3"], None, "U"),
        ([0, 1.0, 1], None, "i"),
        (range(10), None, "i"),
        (range(11), None, "f"),
        ([0.5, 2, 0.5], None, "U"),
        ([0.5, 2, 3], None, "f"),
        ([0, 1, 2], "regression", "f"),
        (range(11), "classification", "i"),
    ],
)
def test_the_rule_for_classes_and_responses(cells, task, kind):
    assert parse_labels(column(cells), task).dtype.kind == kind


def test_one_stray_word_does_not_turn_a_response_into_classes():
    with pytest.raises(ValueError, match=r"row 20 has '<0\.1'"):
        parse_labels(column([*range(20), "<0.1"]))


@pytest.mark.parametrize(
    ("classes", "positive"),
    [
        ([0, 1], 1),
        (["cancer", "normal"], "cancer"),
        (["lesion", "no_lesion"], "lesion"),
        (["control", "treated"], "treated"),
        (["cyst", "nodule"], "nodule"),
        (["+", "-"], "+"),
        (["a", "b", "c"], None),
    ],
)
def test_the_positive_class(classes, positive):
    assert default_positive(np.array(classes)) == positive


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    write_csv(tmp_path / "a.csv", [["=1+1", "@a", "-x", "<b>,é", -1.5]])
    with (tmp_path / "a.csv").open(encoding="utf-8") as file:
        assert list(csv.reader(file)) == [["'=1+1", "'@a", "'-x", "<b>,é", "-1.5"]]


def contents_or_refusal(path, content):
    path.write_bytes(content)
    try:
        return contents(path)
    except ValueError as error:
        assert path.name in str(error)
        return None


@pytest.mark.parametrize("form", ["clean", "utf-16", "decimal commas", "quotes"])
def test_a_truncated_table_is_refused_or_gives_its_first_rows(tmp_path, form):
    """Text has no checksum, so only the last cell that was reached may be wrong."""
    for length in range(len(SAVED[form])):
        if result := contents_or_refusal(tmp_path / "a.csv", SAVED[form][:length]):
            rows = len(result[0])
            assert result[0] == EXPECTED[0][:rows]
            assert list(map(float, result[1])) == EXPECTED[1][:rows]
            assert result[2][:-1] == EXPECTED[2][: rows - 1]


def test_an_altered_table_is_refused_or_keeps_its_other_rows(tmp_path):
    rng = np.random.default_rng(0)
    for position in rng.integers(CLEAN.index("\n") + 1, CLEAN.index("\nd/é"), 200):
        altered = bytearray(SAVED["clean"])
        altered[position] = rng.integers(0, 128)
        if result := contents_or_refusal(tmp_path / "a.csv", altered):
            assert result[0][-2:] == EXPECTED[0][1:]
            assert list(map(float, result[1][-2:])) == EXPECTED[1][1:]


def test_a_damaged_workbook_is_refused_or_still_right(tmp_path):
    path, rng = tmp_path / "a.xlsx", np.random.default_rng(0)
    save_workbook(path)
    content = path.read_bytes()
    for position in rng.integers(0, len(content), 60):
        altered = bytearray(content)
        altered[position] ^= 0x55
        assert contents_or_refusal(path, altered) in (None, EXPECTED)
        assert contents_or_refusal(path, content[:position]) is None


@pytest.mark.parametrize(
    "cells",
    [
        ("1,489.26", "987", "2,050", "1,200,000"),
        ("1.489,26", "987", "2.050", "1.200.000"),
        ("1 489,26", "987", "2\u202f050", "1\u00a0200\u00a0000"),
        ("1’489.26", "987", "2'050", "1'200'000"),
        ("1,489.26", "987.0", "2050", "12,00,000"),
    ],
)
@pytest.mark.parametrize("delimiter", ",;\t")
def test_grouped_thousands(tmp_path, cells, delimiter):
    rows = [("path", "label"), *((f"{n}.tif", cell) for n, cell in enumerate(cells))]
    with (tmp_path / "a.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)
    assert contents(tmp_path / "a.csv")[1] == [1489.26, 987, 2050, 1200000]


@pytest.mark.parametrize("error", ["#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#WERT!", "Err:502"])
def test_a_formulas_error_is_a_gap(error):
    for parse in (parse_labels, parse_groups):
        with pytest.raises(ValueError, match=r"row 1 has .* a value is needed"):
            parse(column(["a", error]))


def test_leading_zeros_do_not_split_a_patient(said):
    cells = ["007", "7", "P01", "p1", "70", "1.01", "1.1"]
    assert parse_groups(column(cells)).tolist() == ["007", "007", "P01", "P01", *cells[4:]]
    assert "'007' and '7'" in said()


def test_covariates_are_numbers_or_categories_with_gaps():
    np.testing.assert_array_equal(
        parse_covariate(column([61, "NA", "-", 7.5])), [61, np.nan, np.nan, 7.5]
    )
    assert parse_covariate(column(["M", "", "m", "F"])).tolist() == ["M", None, "M", "F"]
    assert parse_covariate(column(["1", "f"]), ["F", "1"]).tolist() == ["1", "F"]
    with pytest.raises(ValueError, match="row 2 has '>90'"):
        parse_covariate(column([61, 70, ">90"]))


def test_a_note_of_several_lines_is_no_ditto_mark(tmp_path):
    (tmp_path / "a.csv").write_text('path,label,note\na.tif,x,"one, two,\nlike b.tif"\nb.tif,y,')
    assert contents(tmp_path / "a.csv")[1] == ["x", "y"]


def workbook(path, rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(path)
    return path


@pytest.mark.parametrize("placeholder", [b"<v />", b"<v>0</v>"])
def test_formulas_that_were_never_calculated_are_refused(tmp_path, placeholder):
    def saved(*rows):
        with zipfile.ZipFile(workbook(tmp_path / "b.xlsx", rows)) as old:
            parts = {name: old.read(name) for name in old.namelist()}
        with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new:
            for name, part in parts.items():
                new.writestr(name, re.sub(rb"<v ?/>|<v></v>", placeholder, part))
        return tmp_path / "a.xlsx"

    with pytest.raises(ValueError, match=r"row 2 has, under 'label', a formula .* save it first"):
        read_table(saved(["path", "label"], ["a.tif", "=1+1"]))
    with pytest.raises(ValueError, match="under 'T2', a formula"):
        read_table(saved(["T1", "T2", "label"], ["a.tif", '="b"&".tif"', 1]))
    assert contents(saved(["path", "label", "unused"], ["a.tif", 0, "=1+1"]))[1] == [0]


def test_a_workbook_is_read_as_its_author_saw_it(tmp_path, said):
    def change(sheet):
        sheet.merge_cells("D2:D3")
        sheet.merge_cells("A3:A4")
        sheet.row_dimensions[4].hidden = True
        sheet.parent.create_sheet("Spare").append(["path"])

    rows = [
        ["T1", "T2", "label", "group"],
        ["t_x0012_.tif", "b.tif", 0, "p1"],
        ["c.tif", "d.tif", 1],
        [None, "e.tif", 1, "p1_x000D_"],
    ]
    table = read_table(workbook(tmp_path / "a.xlsx", rows, change))
    assert table.paths == ["t_x0012_.tif", "c.tif", "c.tif"]
    assert table.groups.cells == ["p1"] * 3
    assert "hidden rows are read like the others: 4" in said()
    assert "the sheet 'Sheet' is read, and not 'Spare'" in said()
