"""Studies as labs have them, from files to tables. All use the paper's features on one grid."""

import csv
import io
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import openpyxl
import pytest
import tifffile
from numpy.testing import assert_allclose
from PIL import Image

import imtl_jax as imtl
from imtl_jax.cli.main import main

QUICK = ["--features", "paper", "--rank", "2", "--penalty", "1"]
LEVELS = np.arange(24) % 2
LABELS = np.array(["normal", "tumour"])[LEVELS]
# The classes overlap, so that a misreading would move the probabilities.
_rng = np.random.default_rng(0)
_BRIGHTNESS = 1 + 0.2 * LEVELS + _rng.normal(0, 0.1, 24)
_PATTERN = np.multiply.outer([30, 60], np.broadcast_to(np.linspace(1, 2, 10), (8, 10)))
IMAGES = (np.multiply.outer(_BRIGHTNESS, _PATTERN) + _rng.uniform(0, 20, (24, 2, 8, 10))).astype(
    np.uint8
)
NAMES = ["DAPI", "GFP"]


def write_table(path, rows, **options):
    with path.open("w", newline="", encoding=options.pop("encoding", "utf-8")) as file:
        csv.writer(file, **options).writerows(rows)
    return path


def columns_of(text):
    header, *rows = csv.reader(io.StringIO(text))
    return dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))


def chances(text):
    return np.array(columns_of(text)["probability_tumour"], float)


def save_stack(path, image, rng, first):
    """The first file's order of channels becomes the model's."""
    order, image = rng.permutation(2), image.astype(rng.choice(["uint8", "uint16", "float32"]))
    order, way = ([0, 1], 1) if first else (order, rng.integers(4))
    names = [NAMES[m] for m in order]
    if way == 0:
        np.save(path := path.with_suffix(".npy"), image)
    elif way == 1:
        metadata = {"axes": "CYX", "Labels": names}
        tifffile.imwrite(
            path := path.with_suffix(".tif"), image[order], imagej=True, metadata=metadata
        )
    elif way == 2:
        options = {"metadata": {"axes": "CYX", "Channel": {"Name": names}}, "compression": "zlib"}
        tifffile.imwrite(path := path.with_suffix(".ome.tiff"), image[order], **options)
    else:
        tifffile.imwrite(path := path.with_suffix(".TIF"), image, byteorder=">")
    return path


def save_plane(path, plane, rng):
    way = rng.choice(["L.png", "RGB.png", "RGBA.png", "LA.png", "P.png", "RGB.tif", "F.tif", "nii"])
    if way == "nii":
        nibabel.Nifti1Image(plane.T.astype(np.int16), np.eye(4)).to_filename(
            path := path.with_suffix(".nii.gz")
        )
    else:
        mode, suffix = way.split(".")
        Image.fromarray(plane).convert(mode).save(path := path.with_suffix(f".{suffix}"))
    return path


def save_study(folder, layout, rng):
    """Gives DATA and the flags that it needs. Subjects are read in the order of IMAGES' classes."""
    order = np.argsort(LEVELS, kind="stable")
    if layout == "set":
        np.savez(folder / "set.npz", images=IMAGES[order], labels=LABELS[order], modalities=NAMES)
        return [folder / "set.npz"]
    rows = [{"ids": ["ID"], "planes": NAMES}.get(layout, ["File name"])]
    for n in order:
        place = folder / (LABELS[n] if layout == "folders" else "scans é")
        place.mkdir(exist_ok=True)
        if layout == "planes":
            files = [save_plane(place / f"{n}-{m}", IMAGES[n, m], rng) for m in range(2)]
        else:
            files = [save_stack(place / f"{n:03}", IMAGES[n], rng, first=n == 0)]
        spellings = [
            [f.name, f"{place.name}/{f.name}", f".\\{place.name}\\{f.name}", f] for f in files
        ]
        rows.append([n] if layout == "ids" else [str(rng.choice(each)) for each in spellings])
    if layout == "folders":
        return [folder, "--modalities", "DAPI,GFP"]
    rows = [[*row, label] for row, label in zip(rows, ["Outcome", *LABELS[order]], strict=True)]
    if rng.integers(3):
        encoding, delimiter = rng.choice(["utf-8-sig", "utf-16"]), rng.choice(list(",;\t"))
        table = write_table(folder / "t.csv", rows, encoding=encoding, delimiter=str(delimiter))
    else:
        book = openpyxl.Workbook()
        for row in [["A title"], [], *rows]:
            book.active.append(row)
        book.save(table := folder / "t.xlsx")
    return [table, "--label", "outcome"]


@pytest.fixture(scope="module")
def expected():
    order = np.argsort(LEVELS, kind="stable")
    model = imtl.IMTLClassifier(2, penalty=1, features="paper").fit(IMAGES[order], LABELS[order])
    return model.predict_proba(IMAGES[order])[:, 1]


@pytest.mark.parametrize("seed", range(10))
def test_a_study_saved_in_any_way_gives_the_same_predictions(
    tmp_path, imtl_command, expected, seed
):
    """The model is fitted on one layout, and predicts for the next."""
    rng, layouts = np.random.default_rng(seed), ["folders", "stacks", "ids", "planes", "set"]
    data = []
    for k in range(2):
        (tmp_path / str(k)).mkdir()
        data.append(save_study(tmp_path / str(k), layouts[(seed + k * (1 + seed // 5)) % 5], rng))
    imtl_command("fit", *data[0], "--model", tmp_path / "model", *QUICK)
    out, _ = imtl_command("predict", data[1][0], "--model", tmp_path / "model")
    assert len(np.unique(expected.round(2))) > 10
    assert_allclose(chances(out), expected, atol=1e-4)


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Twelve patients of two images, with a model of single images and one of bags."""
    folder = tmp_path_factory.mktemp("cohort")
    rows = [["path", "label", "patient", "age", "sex", "note"]]
    for n, image in enumerate(IMAGES):
        patient = n // 4 * 2 + n % 2
        (folder / "images" / f"p{patient}").mkdir(parents=True, exist_ok=True)
        np.save(folder / (path := f"images/p{patient}/{n}.npy"), image)
        age = "" if patient == 3 else 40 + patient * 5 % 7
        rows.append([path, LABELS[n], f"p{patient}", age, "FM"[patient % 3 % 2], f"=A{n}"])
    fit = ["fit", str(write_table(folder / "t.csv", rows)), "--group", "patient", *QUICK]
    assert main([*fit, "--model", str(folder / "single"), "--covariates", "age,sex"]) == 0
    assert main([*fit, "--model", str(folder / "bags"), "--per-group"]) == 0
    return folder


def changed(cohort, old, new):
    path = cohort / "changed.csv"
    path.write_text((cohort / "t.csv").read_text().replace(old, new, 1))
    return path


def test_predict_keeps_the_users_columns_after_its_own(cohort, imtl_command):
    table = changed(cohort, "label", "prediction")
    found = columns_of(imtl_command("predict", table, "--model", cohort / "single")[0])
    own = ["path", "prediction", "probability_normal", "probability_tumour", "unusual"]
    assert list(found) == [*own, "prediction_input", "patient", "age", "sex", "note"]
    assert found["prediction_input"] == LABELS.tolist()
    assert (found["note"][0], set(found["unusual"])) == ("'=A0", {"0"})


def test_covariates_reach_the_model_and_are_asked_for(cohort, imtl_command):
    model = ["--model", cohort / "single"]
    out, _ = imtl_command("predict", cohort / "t.csv", *model)
    cells = columns_of(out)
    covariates = {"age": [float(age or "nan") for age in cells["age"]], "sex": cells["sex"]}
    assert_allclose(
        chances(out),
        imtl.load(model[1]).predict_proba(IMAGES, covariates=covariates)[:, 1],
        rtol=1e-5,
    )
    assert (
        "no column 'sex'" in imtl_command("predict", changed(cohort, "sex", "x"), *model, code=1)[1]
    )
    assert (
        "also takes 'age', 'sex'" in imtl_command("predict", cohort / "images", *model, code=1)[1]
    )
    assert (
        "row 2 has 'old'"
        in imtl_command("predict", changed(cohort, ",40,", ",old,"), *model, code=1)[1]
    )
    assert (
        "row 2 has 'X' under 'sex'"
        in imtl_command("predict", changed(cohort, ",F,", ",X,"), *model)[1]
    )


def test_a_model_of_bags_gives_one_answer_a_group(cohort, imtl_command):
    model, patients = ["--model", cohort / "bags"], np.arange(24) // 4 * 2 + LEVELS
    each = imtl.load(model[1]).predict_proba(IMAGES, bags=patients)[:, 1]
    wanted = each[np.unique(patients, return_index=True)[1]]
    out, _ = imtl_command("predict", cohort / "t.csv", *model)
    assert_allclose(chances(out), wanted, rtol=1e-5)
    assert columns_of(out)["patient"] == [f"p{n}" for n in range(12)]
    assert set(columns_of(out)["note"]) == {""}
    out, _ = imtl_command("predict", cohort / "images", *model, "--prevalence", "10%")
    assert [Path(path).name for path in columns_of(out)["path"]] == [f"p{n}" for n in range(12)]
    assert_allclose(chances(out), wanted / (wanted + 9 * (1 - wanted)), rtol=1e-4)
    assert (
        "no column 'patient'"
        in imtl_command("predict", changed(cohort, "patient", "x"), *model, code=1)[1]
    )


def test_an_images_tiles_can_be_its_bag(tmp_path, imtl_command):
    for n in range(12):
        (tmp_path / LABELS[n]).mkdir(exist_ok=True)
        np.save(tmp_path / LABELS[n] / f"{n}.npy", np.block([IMAGES[n], IMAGES[n + 12]]))
    model = ["--model", tmp_path / "m.imtl"]
    assert "needs groups" in imtl_command("fit", tmp_path, "--per-group", *model, code=1)[1]
    _, err = imtl_command("fit", tmp_path, "--per-group", "--tile", "8x10", *model, *QUICK)
    assert "24 tiles from 12 images in 12 groups, with one answer each" in err
    out, _ = imtl_command("predict", tmp_path / "tumour", *model)
    each = imtl.load(model[1]).predict_proba(IMAGES, bags=np.arange(24) % 12)[1:12:2, 1]
    assert_allclose(chances(out), each, rtol=1e-5)
    tiles = columns_of(imtl_command("features", tmp_path / "tumour", *model)[0])["tile"]
    assert tiles == ["0", "1"] * 6


@pytest.mark.parametrize(
    ("old", "new", "flags", "cause"),
    [
        ("normal", "tumour", "--per-group", "'tumour' in row 2 and 'normal' in row 4"),
        (",40,", ",41,", "--per-group --covariates age", "two values of 'age': 41.0 in row 2"),
        ("", "", "--covariates Label", "the covariate 'Label' is the label"),
        ("", "", "--batch site", "no column 'site'"),
        ("", "", "--prevalence cyst=0.1", "prevalence must be"),
    ],
)
def test_bad_columns_are_named(cohort, imtl_command, old, new, flags, cause):
    words = [changed(cohort, old, new), "--group", "patient", *flags.split()]
    assert cause in imtl_command("evaluate", *words, code=1)[1]


def test_an_image_of_another_range_is_unusual(cohort, tmp_path, imtl_command):
    for name, image in {"a": IMAGES[0], "b": IMAGES[1].astype(np.uint16) * 257}.items():
        (tmp_path / name).mkdir()
        np.save(tmp_path / name / "0.npy", image)
    out, err = imtl_command("predict", tmp_path, "--model", cohort / "bags")
    assert columns_of(out)["unusual"] == ["0", "1"]
    assert "range" in err


def test_features_are_the_models(cohort, imtl_command):
    learned = imtl.IMTLTransformer(2, penalty=1, features="paper").fit(IMAGES)
    for flags, model in (
        (QUICK, learned),
        (["--model", cohort / "bags"], imtl.load(cohort / "bags")),
    ):
        found = columns_of(imtl_command("features", cohort / "t.csv", *flags)[0])
        names = model.get_feature_names_out().tolist()
        assert list(found) == ["path", *names, "label", "patient", "age", "sex", "note"]
        assert_allclose(
            np.array([found[n] for n in names], float).T,
            model.transform(IMAGES),
            rtol=1e-4,
            atol=1e-4,
        )


def test_copies_are_named_and_their_groups_joined(cohort, tmp_path, imtl_command):
    tifffile.imwrite(cohort / "again.tif", IMAGES[0].astype(np.float32))
    table = changed(cohort, "images/p1/1.npy", "again.tif")
    _, err = imtl_command("fit", table, "--group", "patient", "--model", tmp_path / "m", *QUICK)
    assert "images/p0/0.npy = again.tif, with different labels" in err
    assert err.startswith("imtl: 24 images in 11 groups")
    assert err.count("copies") == 1


def test_inspect_lists_every_problem_without_jax(cohort, tmp_path, imtl_command):
    assert imtl_command("inspect", cohort / "t.csv", "--group", "patient")[0].endswith(
        "\nNo problems.\n"
    )
    assert "gives no labels" in imtl_command("inspect", cohort / "images" / "p0")[0]
    np.save(cohort / "nan.npy", np.full((2, 9, 9), np.nan))
    np.save(cohort / "<b>.npy", IMAGES[0] * [[[1]], [[0]]])
    extra = ["nan.npy,normal", "gone.npy,normal", "./images/p0/0.npy,normal", "<b>.npy,"]
    table = changed(cohort, "note\n", "note\n" + "".join(f"{row},p0,,,\n" for row in extra))
    script = "import sys; from imtl_jax.cli.main import main; print(main(), 'jax' in sys.modules)"
    words = ["inspect", table, "--report", tmp_path / "sheet.html"]
    out = subprocess.run(
        [sys.executable, "-c", script, *words], capture_output=True, text=True
    ).stdout
    page = (tmp_path / "sheet.html").read_text(encoding="utf-8")
    for cause in (
        "row 5 has an empty",
        "gone.npy",
        "nan.npy has NaN",
        "= images/p0/0.npy",
        "2 is blank",
        "is not used",
        "8x10 (26), 9x9 (1)",
    ):
        assert cause in out
        assert cause in page
    assert out.endswith("1 False\n")
    assert (page.count("<img"), page.count("<b>")) == (27, 0)
