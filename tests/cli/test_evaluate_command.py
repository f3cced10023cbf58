"""`evaluate` with all its checks, on twelve patients of two images, of which one may be bright."""

import csv
import html
import re

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import imtl_jax as imtl
from imtl_jax.cli import report
from imtl_jax.evaluation.cases import Cases
from imtl_jax.evaluation.held_out import hold_out
from imtl_jax.study.given import as_study

pytestmark = pytest.mark.usefixtures("said")  # Results carry their own warnings.

QUICK = {"features": "paper", "rank": 2, "penalty": 1}
N = np.arange(24)
PATIENTS, ILL = N // 2, N // 2 % 2
LABELS = np.array(["normal", "tumour"])[ILL]
BRIGHT = ILL * (N % 2 == N // 4 % 2)
RNG = np.random.default_rng(0)
PATTERN = np.multiply.outer([1.0, 2.0], np.tile(np.linspace(1, 2, 10), (8, 1)))
NOISE = RNG.normal(0, 0.05, (24, 2, 8, 10))
IMAGES = np.float32((PATTERN + NOISE) * (1 + 3 * BRIGHT[:, None, None, None]))
AGES = RNG.integers(40, 80, 12)[PATIENTS]
SITES = np.array(["<b>north", "=south"])[N // 12]


def evaluate(images=IMAGES, **options):
    model = imtl.IMTLClassifier(**QUICK, prevalence=0.25)
    return imtl.evaluate(model, images, LABELS, bags=PATIENTS, folds=2, **options)


@pytest.fixture(scope="module")
def result():
    return evaluate(covariates={"age": AGES}, batch=SITES, permutations=99)


def test_the_parts_score_as_they_would_on_their_own(result):
    plain = evaluate()
    assert result.covariates.images_alone["AUC"] == plain.scores["AUC"]
    assert plain.scores["AUC"].value > 0.8
    gain = result.scores["AUC"].value - result.covariates.alone["AUC"].value
    assert result.covariates.gain.value == pytest.approx(gain)
    assert gain > 0
    assert result.p_value <= 0.05
    test = result.folds == 0
    given = {"bags": PATIENTS[test], "covariates": {"age": AGES[test]}}
    assert_allclose(
        result.probabilities[test], result.models[0].predict_proba(IMAGES[test], **given)
    )


def test_the_permutation_tests_features_owe_nothing_to_the_labels():
    model, folds = imtl.IMTLClassifier(**QUICK), [(np.arange(6), np.arange(6, 12))]
    true, other = (
        hold_out(model, Cases(as_study(IMAGES), y, bags=PATIENTS), folds, look_inside=True)[
            0
        ].features
        for y in (ILL, N // 6 % 2)
    )
    assert_allclose(true, other)


def test_a_pipeline_is_tested_on_its_transformers_features_at_any_size():
    transformer = imtl.IMTLTransformer(2, features="paper", resize="scale")
    images = [IMAGES[0].repeat(2, 1).repeat(2, 2), *IMAGES[1:]]
    model = make_pipeline(transformer, SelectKBest(k=1), LogisticRegression())
    result = imtl.evaluate(model, images, BRIGHT, groups=N, folds=2, permutations=19)
    assert (result.p_value, result.chance.quick) == (0.05, True)
    assert result.scores["AUC"].value == result.summary_scores["AUC"].value == 1
    assert "shrunk up to 2.0 times" in result.warnings[0]


def test_images_add_nothing_to_a_covariate_that_tells_all():
    marker, ward = AGES + 100 * ILL, np.where(PATIENTS == 3, "rare", "usual")
    blind = np.float32(PATTERN + NOISE)
    result = evaluate(blind, covariates={"marker": marker, "ward": ward}, permutations=19)
    assert result.covariates.alone["AUC"].value == 1
    assert result.covariates.gain.low <= 0
    assert result.p_value > 0.05  # It is about the images.
    assert (
        "'ward' has 1 value(s) that their fold never trains on, such as 'rare'"
        in result.warnings[0]
    )
    with pytest.raises(ValueError, match="the covariate 'ill' equals the label"):
        evaluate(covariates={"ill": ILL})


def test_the_command_prints_writes_and_reports_the_same(
    result, tmp_path, imtl_command, monkeypatch
):
    monkeypatch.setattr(report, "_EXAMPLES", 2)
    with (tmp_path / "a.csv").open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["path", "label", "group", "age", "site"])
        for n in N:
            tifffile.imwrite(
                tmp_path / f"{n}.tif", IMAGES[n], imagej=True, metadata={"axes": "CYX"}
            )
            table.writerow([f"{n}.tif", LABELS[n], f"p{PATIENTS[n]:02}", AGES[n], SITES[n]])
    flags = [f"--{name}={value}" for name, value in QUICK.items()]
    flags += [
        "--per-group",
        "--covariates",
        "age",
        "--batch",
        "site",
        "--permutations",
        "99",
        "--prevalence",
        "0.25",
    ]
    files = ["--output", tmp_path / "b.csv", "--report", tmp_path / "c.html"]
    out, _ = imtl_command("evaluate", tmp_path / "a.csv", "--folds", 2, *flags, *files)
    assert out.split() == str(result).replace("bags", "groups").split()

    rows = list(csv.DictReader((tmp_path / "b.csv").read_text().splitlines()))
    assert [row["group"] for row in rows] == [f"p{p:02}" for p in range(12)]
    assert [int(row["fold"]) for row in rows] == (result.folds[::2] + 1).tolist()
    chances = [float(row["probability_tumour"]) for row in rows]
    assert_allclose(chances, result.probabilities[::2, 1], rtol=1e-4)
    assert rows[-1]["batch"] == "'=south"

    page = (tmp_path / "c.html").read_text(encoding="utf-8")
    assert "<b>" not in page
    text = html.unescape(page)
    for line in out.splitlines():
        assert line in text or not line.endswith(".")
    for words in ("Calibration", "<b>north", "rank = 2", f"NumPy {np.__version__}"):
        assert words in text
    [(patient, shown)] = re.findall(
        r'class="success".*?<h3>p(\d+)</h3>.*?<li>(\d+)\.tif', page, re.S
    )[1:]
    assert (PATIENTS[int(shown)], BRIGHT[int(shown)]) == (int(patient), 1)
