"""The commands on small studies. Most use the paper's features, which compile fastest."""

import base64
import csv
import html.parser
import io
import re
import subprocess
import sys
from xml.etree import ElementTree

import jax
import nibabel
import numpy as np
import pytest
import tifffile

import imtl_jax as imtl
from imtl_jax.cli.main import main
from imtl_jax.heads.fitted import Scaling

QUICK = ["--features", "paper", "--rank", "2", "--penalty", "1"]
SUBJECTS = np.arange(24)
LEVELS = SUBJECTS % 2
NAMES = ["DAPI", "GFP"]


def draw(levels, size=(8, 10)):
    """A fixed pattern in both modalities, as bright as each subject's level, in faint noise."""
    rng = np.random.default_rng(0)
    pattern = np.multiply.outer([1.0, 2.0], np.broadcast_to(np.linspace(1, 2, size[-1]), size))
    images = np.multiply.outer(1.0 + np.asarray(levels), pattern)
    return (images + rng.normal(0, 0.05, images.shape)).astype(np.float32)


IMAGES = draw(LEVELS)


def save(path, image, names=NAMES):
    path.parent.mkdir(exist_ok=True)
    tifffile.imwrite(path, image, imagej=True, metadata={"axes": "CYX", "Labels": names})
    return path


def write_table(path, header, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])
    return path


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def chances(text, name="tumour"):
    return [float(row[f"probability_{name}"]) for row in rows_of(text)]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    for n in SUBJECTS:
        save(folder / "images" / f"{n}.tif", IMAGES[n])
    rows = [(f"images/{n}.tif", ["normal", "tumour"][LEVELS[n]], n // 2) for n in SUBJECTS]
    table = write_table(folder / "labels.csv", ["path", "label", "group"], rows)
    assert main(["fit", str(table), "--model", str(folder / "model"), *QUICK]) == 0
    return folder


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from imtl_jax.cli.main import main\n"
        "try: main(['fit', '--help'])\n"
        "finally: print({'jax', 'sklearn', 'numpy'} & set(sys.modules))"
    )
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert b"--checkpoint" in out
    assert out.strip().endswith(b"set()")


def test_predicting_does_not_wait_for_scikit_learn(study):
    code = (
        "import sys; from imtl_jax.cli.main import main\n"
        "print(main(), {'sklearn', 'matplotlib', 'scipy.optimize', 'optax'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, "predict", "images/1.tif", "--model", "model"]
    out = subprocess.run(command, cwd=study, capture_output=True, check=True).stdout
    assert b"images/1.tif,tumour" in out
    assert out.strip().endswith(b"0 set()")


def test_the_command_predicts_as_the_estimator_does(study, imtl_command):
    out, _ = imtl_command("predict", study / "labels.csv", "--model", study / "model")
    labels = np.array(["normal", "tumour"])[LEVELS]
    model = imtl.IMTLClassifier(2, penalty=1, features="paper")
    model.fit(IMAGES, labels, groups=(SUBJECTS // 2).astype(str))
    assert [row["path"] for row in rows_of(out)] == [f"images/{n}.tif" for n in SUBJECTS]
    assert [row["prediction"] for row in rows_of(out)] == labels.tolist()
    np.testing.assert_allclose(chances(out), model.predict_proba(IMAGES)[:, 1], rtol=1e-6)


def test_channels_match_by_name_and_sizes_on_request(study, tmp_path, imtl_command):
    swapped = save(tmp_path / "swapped.tif", IMAGES[1, ::-1], NAMES[::-1])
    framed = save(tmp_path / "framed.tif", np.pad(IMAGES[1], [(0, 0), (2, 2), (1, 1)]))
    files = [study / "images" / "1.tif", swapped, framed]
    out, _ = imtl_command("predict", *files, "--model", study / "model", "--size", "8x10")
    assert chances(out) == pytest.approx([chances(out)[0]] * 3, rel=1e-5)
    assert "framed.tif (12x12)" in imtl_command("predict", framed, "--model", study / "model")[1]


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("fit labels.csv", 2, "required: --model"),
        ("fit labels.csv --model m --memory 2", 2, "such as 500M"),
        ("fit labels.csv --model m --rank 0", 2, "'0' is not a whole number"),
        ("fit labels.csv --model m --processes 2", 2, "go together"),
        ("fit absent.csv --model m", 1, "no file or folder absent.csv"),
        ("fit labels.csv --model absent/m", 1, "no folder"),
        ("fit labels.csv --model labels.csv", 1, "would replace"),
        ("fit labels.csv --model m --label grade", 1, "no column 'grade'"),
        ("fit labels.csv --model m --positive cyst", 1, "must be normal or tumour"),
        ("fit labels.csv --model m --tile 9", 1, "a tile of 9x9 does not fit"),
        ("fit labels.csv --model m --size 4x4x4", 1, "have 2 spatial axes"),
        ("fit labels.csv --model m --mask odd/large.tif", 1, "the mask has"),
        ("evaluate images", 1, "gives no labels"),
        ("evaluate images/0.tif", 1, "gives no labels"),
        ("predict images --model labels.csv", 1, "labels.csv"),
        ("predict odd/large.tif --model model --size 9", 1, "must be the model's, 8x10"),
        ("predict odd/other.tif --model model", 1, "DAPI, RFP, where DAPI, GFP are expected"),
        ("predict odd/grey.tif --model model", 1, "grey.tif has 1 channel"),
        ("predict odd/grey.tif --model model", 1, "give a table with a column for each"),
        ("predict labels.csv --model model --output model", 1, "would replace"),
        ("scan odd/grey.tif --model model --output map.tif", 1, "grey.tif has 1 channel"),
        ("scan odd/large.tif --model model --output map.png", 1, "would replace"),
    ],
)
def test_a_mistake_gets_one_line(study, monkeypatch, imtl_command, line, code, cause):
    monkeypatch.chdir(study)
    save(study / "odd" / "large.tif", draw([0], (9, 12))[0])
    save(study / "odd" / "other.tif", IMAGES[0], ["DAPI", "RFP"])
    tifffile.imwrite(study / "odd" / "grey.tif", IMAGES[0, 0])
    before = sorted(study.iterdir())
    out, err = imtl_command(*line.split(), code=code)
    assert (out, err.count("\n")) == ("", 1)
    assert err.startswith("imtl: error: ")
    assert cause in err
    assert sorted(study.iterdir()) == before


def test_a_transformer_predicts_nothing(study, tmp_path, imtl_command):
    imtl.save(imtl.IMTLTransformer(2, features="paper").fit(IMAGES), tmp_path / "model")
    _, err = imtl_command("predict", study / "images", "--model", tmp_path / "model", code=1)
    assert "holds a transformer, which predicts nothing" in err


def test_an_interrupted_fit_leaves_the_old_model(study, monkeypatch, imtl_command):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(imtl.IMTLClassifier, "fit", interrupt)
    before = (study / "model").read_bytes()
    imtl_command("fit", study / "labels.csv", "--model", study / "model", code=130)
    assert (study / "model").read_bytes() == before


@pytest.mark.parametrize(
    "fault",
    [
        lambda *_: jax.lax.reduce([np.ones(2)], (0.0,), jax.lax.add, (0,)),  # From inside JAX.
        lambda *_: Scaling(*np.ones((2, 2))).apply(np.ones(3)),  # NumPy's ValueError, in our code.
        lambda *_: {}["key"],
    ],
)
@pytest.mark.parametrize("command", ["fit", "inspect"])
def test_our_own_fault_is_not_called_bad_input(study, monkeypatch, imtl_command, fault, command):
    monkeypatch.setattr("imtl_jax.images.survey.find_copies", fault)
    words = [command, study / "labels.csv", *["--model", study / "unused"] * (command == "fit")]
    _, err = imtl_command(*words, code=70)
    assert err.count("\n") == 1 and "a fault in imtl, not in your input" in err
    assert imtl_command("--version")[0].strip() in err and "IMTL_TRACEBACK=1" in err
    monkeypatch.setenv("IMTL_TRACEBACK", "1")
    with pytest.raises((ValueError, KeyError)):
        imtl_command(*words)


def test_the_versions_are_given(imtl_command):
    out, _ = imtl_command("--version")
    assert out.startswith(f"imtl {imtl.__version__}, Python {sys.version.split()[0]}, ")
    assert f"JAX {jax.__version__}," in out and f"NumPy {np.__version__}," in out


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.addresses = set(), "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    def plotted_text(self):
        drawings = [base64.b64decode(a.split(",")[1]) for a in self.addresses if "svg" in a[:20]]
        return " ".join(text for svg in drawings for text in ElementTree.XML(svg).itertext())


@pytest.mark.filterwarnings("ignore:Glyph.*missing:UserWarning:imtl_jax.cli.scan")  # In the PNG.
def test_users_text_stays_text(tmp_path, imtl_command):
    labels = ["=1+1", "<b>$^$</b>", "癌"]
    for n, image in enumerate(draw(SUBJECTS % 3)):
        save(tmp_path / f"=<i>{n}.tif", image, ["<script>", "$_"])
    rows = [(f"=<i>{n}.tif", labels[n % 3]) for n in SUBJECTS]
    table, model = write_table(tmp_path / "a.csv", ["path", "label"], rows), tmp_path / "model"
    report = ["--report", tmp_path / "a.html", "--folds", 2]
    out, err = imtl_command("fit", table, "--model", model, *report, *QUICK)
    assert "balanced accuracy" in out
    page = Page(tmp_path / "a.html")
    assert "could lie on both sides" in err
    assert "could lie on both sides" in page.text
    assert not page.tags & {"b", "i", "script"}
    assert all(address.startswith("data:") for address in page.addresses)
    for text in (*labels, "<script>"):
        assert text in page.text
        assert text in page.plotted_text()
    first = rows_of(imtl_command("predict", table, "--model", model)[0])[0]
    assert (first["path"], first["prediction"]) == ("'=<i>0.tif", "'=1+1")

    imtl_command("scan", tmp_path / "=<i>1.tif", "--model", model, "--output", tmp_path / "m.tif")
    assert tifffile.imread(tmp_path / "m.tif")[:, 0, 0].argmax() == sorted(labels).index(labels[1])


def test_regression_on_volumes_with_missing_modalities_and_a_mask(tmp_path, imtl_command):
    responses = SUBJECTS / 10
    volumes, mask = draw(responses, (4, 5, 6)), np.ones((4, 5, 6), np.uint8)
    mask[:, 0] = 0
    volumes[:, :, mask == 0] = np.nan

    def save_volume(name, volume):
        nibabel.Nifti1Image(volume.T, np.eye(4)).to_filename(tmp_path / name)
        return name

    rows = [
        [
            save_volume(f"{n}_{m}.nii.gz", volumes[n, m]) if (n % 5, m) != (0, 1) else ""
            for m in (0, 1)
        ]
        + [responses[n]]
        for n in SUBJECTS
    ]
    table, model = write_table(tmp_path / "a.csv", ["T1", "T2", "age"], rows), tmp_path / "model"
    fit = ["fit", table, "--label", "age", "--model", model, *QUICK]
    assert "0_0.nii.gz has NaN or infinite pixels in T1" in imtl_command(*fit, code=1)[1]
    fit += ["--mask", tmp_path / save_volume("mask.nii", mask)]
    # Eight folds are so near the whole in size that they share its compiled code.
    out, _ = imtl_command(*fit, "--report", tmp_path / "a.html", "--folds", 8)
    assert float(re.search(r"^R² +(\S+)", out, re.MULTILINE)[1]) > 0.9
    assert "slice" in Page(tmp_path / "a.html").plotted_text()

    # The model recalls its mask, and a column is found by name even if it is empty.
    new = write_table(tmp_path / "b.csv", ["t2", "T1"], [["", "5_0.nii.gz"], ["", "20_0.nii.gz"]])
    out, err = imtl_command("predict", new, "--model", model)
    assert "T2 is missing for 2 subject(s), such as 5_0.nii.gz" in err
    assert [float(row["prediction"]) for row in rows_of(out)] == pytest.approx([0.5, 2], abs=0.15)


def test_scan_averages_the_windows_over_each_pixel(study, tmp_path, imtl_command):
    image = np.block([[IMAGES[0], IMAGES[1]], [IMAGES[3], IMAGES[2]]])[:, :15, :19]
    words = [save(tmp_path / "a.tif", image), "--model", study / "model"]
    out, _ = imtl_command("scan", *words, "--output", tmp_path / "map.tif")
    corners = [(i, j) for i in (0, 4, 7) for j in (0, 5, 9)]
    windows = np.array([image[:, i : i + 8, j : j + 10] for i, j in corners])
    each = imtl.load(study / "model").predict_proba(windows)[:, 1]
    layers = np.full((9, 15, 19), np.nan)
    for layer, (i, j), chance in zip(layers, corners, each, strict=True):
        layer[i : i + 8, j : j + 10] = chance
    heat = tifffile.imread(tmp_path / "map.tif")
    np.testing.assert_allclose(heat, np.nanmean(layers, axis=0), atol=1e-5)
    assert heat[0, 0] < 0.5 < heat[0, -1]
    assert f"probability of tumour: score {each.mean():.4g}, the mean of 9 window(s)" in out
    assert imtl.read_image(tmp_path / "map.png").shape[0] == 3


def test_a_tiled_model_predicts_the_mean_over_an_images_tiles(tmp_path, imtl_command):
    for n in range(8):
        level = n % 2
        tiles = IMAGES[level == LEVELS][3 * (n // 2) :][:3]
        save(tmp_path / ["normal", "tumour"][level] / f"{n}.tif", np.block(list(tiles)))
    model = tmp_path / "model.imtl"
    _, err = imtl_command("fit", tmp_path, "--tile", "8x10", "--model", model, *QUICK)
    assert "24 tiles from 8 images in 8 groups" in err
    mixed = save(tmp_path / "mixed.tif", np.block([IMAGES[0], IMAGES[1]]))
    expected = imtl.load(model).predict_proba(IMAGES[:2])[:, 1].mean()
    out, _ = imtl_command("predict", mixed, "--model", model)
    assert chances(out) == pytest.approx([expected], rel=1e-5)


def test_the_memory_budget_reaches_the_estimator(study, tmp_path, imtl_command):
    words = ["fit", study / "labels.csv", "--model", tmp_path / "model", "--memory", "0.5K"]
    assert "memory budget is too small" in imtl_command(*words, code=1)[1]
