"""Which files a table or a folder means."""

import unicodedata
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from imtl_jax.notes import Faults
from imtl_jax.study import reading as studies
from imtl_jax.tables.reading import Reading

PIXELS = np.random.default_rng(0).integers(0, 2, (9, 6, 7), np.uint8) * 255


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(*names):
    for name, pixels in zip(names, PIXELS, strict=False):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(name)


def read(table=None, faults=None, **reading):
    if table:
        Path("t.csv").write_text(table, encoding="utf-8")
    return studies.read([Path("t.csv" if table else ".")], Reading(**reading), faults)


def which(study):
    """The index in PIXELS of each subject's image."""
    return [
        (study.images.read(n)[0] == PIXELS).all(axis=(1, 2)).argmax()
        for n in range(len(study.paths))
    ]


@pytest.mark.parametrize(
    "cell",
    ["a.png", "a", "A.PNG", "scans/a.png", "set/SCANS/a.png", r"D:\old\set\scans\a.png", "./a.png"],
)
def test_a_name_that_is_unique_beneath_the_table_is_found(cell):
    write("b.png", "set/scans/a.png", "set/masks/a.png")
    assert which(read(f"filename,label\nb.png,x\n{cell},y")) == [0, 1]


def test_converted_files_are_taken_with_a_warning(said):
    write("b.png", "scans/a.png")
    assert which(read("image_path,label\nb.png,x\na.dcm,y")) == [0, 1]
    assert "a.png for a.dcm" in said()
    assert read("image_path,label\nb.png,x").images.modalities is None


def test_no_other_file_stands_in():
    write("p1/t1.png", "p1/a.png", "p2/a.png")
    with pytest.raises(FileNotFoundError, match=r"p2.t1\.png"):
        read("path,label\np2/t1.png,x")
    with pytest.raises(ValueError, match=r"row 2 has 'a\.png' .* could be p1.a\.png, p2.a\.png"):
        read("path,label\na.png,x")


@pytest.mark.parametrize(("folder", "name"), [("NFC", "NFD"), ("NFD", "NFC"), ("NFD", "NFD")])
def test_accents_are_found_in_either_form(folder, name):
    write("0.png", f"{unicodedata.normalize(folder, 'é')}/{unicodedata.normalize(name, 'ü')}.png")
    for form in ("NFC", "NFD"):
        assert which(read(unicodedata.normalize(form, "path,label\né/ü.png,x"))) == [1]


def test_ids_are_matched_to_stems():
    write("scans/007.png", "scans/1.png", "scans/002.png", "scans/007_mask.png")
    table = "Cohort B\nrow,id,outcome\n1,2,0\n2,7,1\n7,1,1"
    study = read(table, label="outcome")
    assert (which(study), study.labels.tolist()) == ([2, 0, 1], [0, 1, 1])
    assert Path(study.paths[0]) == Path("scans/002.png")
    assert which(read(table, labelled=False)) == [2, 0, 1]
    with pytest.raises(ValueError, match="only 'row', 'id', 'outcome'; name one with label="):
        read(table)
    with pytest.raises(ValueError, match="each of 'row', 'number' could name the images"):
        read(table.replace("id", "number"), label="outcome")
    assert which(read("case,outcome\n2,none\n7,response\n1,none", labelled=False)) == [2, 0, 1]
    with pytest.raises(FileNotFoundError, match="9"):
        read(table + "\n8,9,0", label="outcome")


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("a.png", "a_mask.png"),
        ("a.png", "a_Annotation.tif"),
        ("a (1).png", "a (1)_mask_1.png"),
        ("img_3.png", "mask_3.png"),
        ("images/a.png", "masks/a.png"),
    ],
)
def test_masks_beside_images_are_left_out_or_used(said, image, mask):
    write(f"x/{image}", f"x/{mask}", f"y/{image}", f"y/{mask}")
    assert which(read()) == [0, 2]
    assert Path(mask).name in said()
    assert read().groups is None
    assert len(read(masks="images").paths) == 4
    for study in (read(masks="use"), read(f"path,label\nx/{image},x\ny/{image},y", masks="use")):
        assert_array_equal([study.images.read(n)[1][0] for n in (0, 1)], PIXELS[[1, 3]] > 0)


def test_a_class_may_be_called_mask_or_na(said):
    write("mask/1.png", "no_mask/1.png", "NA/1.png", "null/1.png")
    assert read().labels.tolist() == ["mask", "NA", "no_mask", "null"]
    assert not said()


def test_splits_are_not_taken_for_classes_in_silence(said):
    write("train/x/1.png", "test/y/1.png")
    read()
    assert "if they are splits, give one of them, such as train" in said()


@pytest.mark.parametrize(
    ("names", "warned"), [("a_dapi a_gfp", True), ("t1 t2", True), ("field1 field2", False)]
)
def test_one_file_a_modality_is_not_misread_in_silence(said, names, warned):
    write(*(f"{'xy'[n % 2]}/p{n}/{name}.png" for n in range(4) for name in names.split()))
    read()
    assert ("a table with a column for each" in said()) == warned


def test_a_column_of_masks(said):
    write("a.png", "m.png", "b.png")
    for heading in ("path", "T1"):
        table = f"{heading},mask,label\na.png,m.png,x\nb.png,,y"
        grids = read(table).images
        assert_array_equal(
            [grids.read(0)[1][0], grids.read(1)[1][0]], [PIXELS[1] > 0, PIXELS[1] >= 0]
        )
        assert not read(table, masks="skip").images.has_masks
    assert "1 image(s) have no mask" in said()
    assert read(table, masks="images").images.modalities == ("T1", "mask")
    assert read(table, expected_modalities=["T1", "mask"]).images.present.shape == (2, 2)


@pytest.mark.parametrize(
    ("heading", "cell", "mm"),
    [
        ("size", "0.5", [0.5, 0.5]),
        ("pixel size(mm)", "0.5", [0.5, 0.5]),
        ("µm/px", "0,5", [5e-4, 5e-4]),
        ("spacing_um", "2x1", [2e-3, 1e-3]),
        ("PixelSizeNm", "250", [2.5e-4, 2.5e-4]),
        ("column", "0.2 cm", [2, 2]),
        ("PixelSpacing", "[0.7, 0.8]", [0.7, 0.8]),
    ],
)
def test_a_column_of_spacings(heading, cell, mm):
    write("a.png", "b.png")
    study = read(f"path;label;{heading}\na.png;x;{cell}\nb.png;y;", spacing=heading)
    assert_allclose(study.images.spacings, [mm, [np.nan] * 2])


def test_one_spacing_for_all_and_bad_ones():
    write("x/a.png", "y/b.png")
    assert_allclose(read(spacing="0.5um").images.spacings, np.full((2, 2), 5e-4))
    for heading, cell, cause in [
        ("s", "0", "row 2 has '0' under 's', but a pixel's size is above zero"),
        ("s", "1x1x1", "3 sizes, but the images have 2 axes"),
        ("s", "fine", "row 2 has 'fine'"),
        ("pixels per mm", "4", "counts pixels"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read(f"path,label,{heading}\nx/a.png,x,{cell}", spacing=heading)


def test_tolerant_reading_gathers_every_fault():
    write("a.png", "b.png", "c.png", "d.png")
    Path("b.png").write_bytes(b"")
    rows = ["a.png,x,1", "b.png,y,2", "c.png,,3", "d.png,y,old", "e.png,y,5", ",x,6"]
    faults = Faults(tolerant=True)
    read("\n".join(["path,label,age", *rows]), faults, covariates=["age"], batch="site")
    causes = [
        "no column 'site'",
        "row 7 names no",
        "row 4 has an",
        "row 5 has 'old'",
        "b.png",
        "e.png",
    ]
    assert all(cause in text for cause, text in zip(causes, faults.messages, strict=True))
    assert faults.rows == {1, 2, 3, 4, 5}
