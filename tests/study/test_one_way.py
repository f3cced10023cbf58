"""The command, a study, a list of paths and `ImageFiles` are one way from a file to an answer."""

import collections
import contextlib
import csv
import io
import pickle
import subprocess
import sys
from pathlib import Path

import frozen
import numpy as np
import pandas as pd
import pytest
import sklearn
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import imtl_jax as imtl
from imtl_jax.cli.main import main
from imtl_jax.images import decoding
from imtl_jax.model import predicting
from imtl_jax.study.preparing import for_training

IMAGES = frozen.simulate()
X, Y, _ = frozen.arrays(IMAGES)
QUICK = {"rank": 2, "penalty": 1.0, "features": "paper", "head": "l2"}
FLAGS = [f"--{name}={value}" for name, value in QUICK.items()]
NEW = range(frozen.TRAINING, frozen.TRAINING + frozen.NEW)

pytestmark = pytest.mark.usefixtures("said")


@pytest.fixture(autouse=True, scope="module")
def _among_the_studies(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("studies")):
        frozen.write_studies(IMAGES)
        yield


def fitted(study, *flags):
    assert main(["fit", f"{study}/train.csv", "--model", "model", *FLAGS, *flags]) == 0
    return imtl.load("model")


def commands(imtl_command, data):
    out, _ = imtl_command("predict", data, "--model", "model")
    chances = [float(row["probability_ill"]) for row in csv.DictReader(io.StringIO(out))]
    assert len(np.unique(np.round(chances, 4))) > 2  # So a misreading would show.
    return chances


def test_all_four_agree_on_a_study_with_spacings_and_masks(imtl_command):
    paths = [f"spaced_masked/{n}.tif" for n in NEW]
    for path in paths:  # One size, for `ImageFiles`, at two spacings.
        image, zoom = tifffile.imread(path)[:, :32, :16], 1 + ("3" in path[-5:] or "6" in path)
        facts = {"axes": "CYX", "Labels": ["DNA", "GFP"], "unit": "um"}
        tifffile.imwrite(path, image, imagej=True, metadata=facts, resolution=(2 * zoom,) * 2)
        mask = path.replace(".tif", "_mask.tif")
        tifffile.imwrite(mask, tifffile.imread(mask)[:32, :16])
    model, masks = fitted("spaced_masked"), [p.replace(".tif", "_mask.tif") for p in paths]
    expected = commands(imtl_command, "spaced_masked/new.csv")
    observed = np.array([tifffile.imread(mask) for mask in masks])
    for given in (
        [imtl.read_study("spaced_masked/new.csv")],
        [paths],
        [imtl.ImageFiles(paths)],
        [paths, observed],
        [pickle.loads(pickle.dumps(imtl.ImageFiles(paths))), observed],
        [pd.DataFrame({"path": paths, "mask": masks})],
    ):
        assert_allclose(model.predict_proba(*given)[:, 0], expected, rtol=1e-5)
    unspaced = model.predict_proba(imtl.ImageFiles(paths)[:], observed[:, None].repeat(2, 1))
    assert np.abs(unspaced[:, 0] - expected).max() > 1e-3


@pytest.mark.parametrize(
    ("study", "flags", "keywords"),
    [
        ("large", "--tile 16", {"tile": 16}),
        ("uneven", "--size 16", {"size": 16}),
        ("plain", "--mask plain/mask.tif", {"mask": "plain/mask.tif"}),
    ],
)
def test_python_fits_and_predicts_as_the_command_does(imtl_command, study, flags, keywords):
    model, new = fitted(study, *flags.split()), imtl.read_study(f"{study}/new.csv")
    expected = commands(imtl_command, f"{study}/new.csv")
    own = imtl.IMTLClassifier(**QUICK).fit(imtl.read_study(f"{study}/train.csv", **keywords))
    for each in (model, own):
        assert_allclose(each.predict_proba(new)[:, 0], expected, rtol=1e-5)
    assert model.score(new) == np.mean(model.predict(new) == new.labels)
    assert [m.shape for m in model.evidence(new)] == [tuple(s) for s in new.images.shapes]
    assert model.novelty(new).shape == (len(new),)


def test_a_study_brings_its_bags_and_covariates(imtl_command):
    model = fitted("plain", "--group", "patient", "--per-group", "--covariates", "age,sex")
    expected = commands(imtl_command, "plain/new.csv")
    found = model.predict_proba(imtl.read_study("plain/new.csv"))[:, 0]
    assert_allclose(found, np.array(expected)[[0, 1, 0, 1, 2, 3, 2, 3]], rtol=1e-5)


def test_evaluate_prints_what_the_command_does_and_keeps_its_warnings(imtl_command):
    out, err = imtl_command("evaluate", "large/train.csv", "--tile=16", "--folds=2", *FLAGS)
    study = imtl.read_study("large/train.csv", tile=16)
    result = imtl.evaluate(imtl.IMTLClassifier(**QUICK), study, folds=2)
    assert f"{result}\n" == out and "64 tiles" in out
    [warning] = result.warnings
    assert warning.endswith('give group="patient"') and "give --group patient" in err


def test_notes_reach_pythons_warnings_at_the_callers_line():
    code = "import imtl_jax; imtl_jax.read_study('plain/train.csv')"
    err = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "<string>:1: StudyWarning: the column 'patient' is not used" in err


@pytest.fixture
def decoded(monkeypatch):
    counts, read = collections.Counter(), decoding.read_named_image
    monkeypatch.setattr(
        decoding, "read_named_image", lambda f, **k: counts.update([f]) or read(f, **k)
    )
    return counts


def test_an_image_is_decoded_once_if_it_fits_and_the_budget_holds_if_not(decoded):
    study = imtl.read_study("plain/train.csv")
    imtl.IMTLClassifier(**QUICK).fit(study).predict(study)
    imtl.evaluate(imtl.IMTLClassifier(**QUICK), study, folds=2)
    assert set(decoded.values()) == {1}
    paths, memory = study.images.headers, 12 * X[0].nbytes
    decoded.clear()
    imtl.IMTLTransformer(2, features="paper", memory=memory).fit([h.files[0] for h in paths])
    once = sum(count == 1 for count in decoded.values())
    assert 0 < once * X[0].size <= memory / 2 < len(X) * X[0].size  # A pixel has one byte.


def test_fit_transform_describes_once(monkeypatch):
    model = imtl.IMTLTransformer(2, features="paper")
    expected = model.fit(X).transform(X)
    monkeypatch.delattr(predicting, "describe_all")
    assert_allclose(model.fit_transform(X), expected, atol=1e-5)


def test_nothing_under_a_mask_reaches_a_tile(tmp_path):
    def tiles(hidden, tiled_file, **options):
        mask = np.ones((64, 64), np.uint8)
        mask[5:22, 9:30] = 0
        tifffile.imwrite(tmp_path / "mask.tif", mask)
        rows = ["path,label,mm,mask"]
        for n, mm in enumerate([1, 1, 0.5]):
            image = np.where(mask, np.float32(IMAGES[n, 0].repeat(2, 0).repeat(2, 1)), hidden)
            tifffile.imwrite(tmp_path / f"{n}.tif", image, tile=(32, 32) if tiled_file else None)
            rows.append(f"{n}.tif,{n % 2},{mm},mask.tif")
        (tmp_path / "t.csv").write_text("\n".join(rows))
        images = for_training(
            imtl.read_study(tmp_path / "t.csv", tile=16, spacing="mm", **options)
        ).images
        assert_allclose(images.spacings, 1)
        return np.multiply(*images.batch(range(len(images))))

    for tiled_file in (False, True):
        for options in ({}, {"masks": "skip", "mask": tmp_path / "mask.tif"}):
            assert_array_equal(tiles(0, tiled_file, **options), tiles(1e6, tiled_file, **options))


class Inverting(imtl.IMTLClassifier):
    def fit(self, X, y, **options):
        return super().fit(X, 1 - y, **options)


def test_a_subclass_is_fitted_by_its_own_fit_with_or_without_permutations():
    plain, tested = (
        imtl.evaluate(
            Inverting(**QUICK), X + 50 * Y[:, None, None, None], Y, folds=2, permutations=count
        )
        for count in (0, 9)
    )
    assert plain.scores == tested.scores and plain.scores["AUC"].value < 0.2


def test_no_stored_key_is_shown():
    model = imtl.load(Path(frozen.__file__).with_name("released") / "release_2" / "maps.imtl")
    assert set(model.feature_families_) == {"descriptors", "maps"}
    assert not any("descriptors 2" in str(row) for row in model.tuning_)


def test_the_pixel_summary_takes_bags_under_pandas_output_and_masks_in_its_score():
    with sklearn.config_context(transform_output="pandas"):
        model = imtl.PixelSummaryClassifier().fit(X, Y, bags=(bags := frozen.facts(32)["bags"]))
        assert model.score(X, Y, bags=bags) > 0.5
    observed = np.ones(X.shape[:2], bool)
    assert imtl.PixelSummaryRegressor().fit(X, Y).score(X, Y, observed=observed) > 0


def test_a_backbone_without_its_extra_gives_the_install_line(imtl_command, monkeypatch):
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    monkeypatch.delenv("IMTL_BACKBONE_WEIGHTS", raising=False)
    words = ["fit", "plain/train.csv", "--model", "unused", "--backbone", "dinov2-small"]
    assert "pip install" in imtl_command(*words, code=1)[1].splitlines()[-1]


PATHS = [f"plain/{n}.tif" for n in range(frozen.TRAINING)]


def test_a_copy_among_files_in_bags_joins_their_bags(said):
    paths = [*PATHS[:4], PATHS[0], *PATHS[5:]]
    imtl.IMTLClassifier(**QUICK).fit(paths, Y, bags=frozen.facts(32)["bags"])
    result = imtl.evaluate(imtl.PixelSummaryClassifier(), paths, Y, folds=2)
    assert "plain/0.tif = plain/0.tif" in said() and "no groups were given" in said()
    assert result.folds[0] == result.folds[4] and "kept whole" not in result.method


def test_a_file_that_all_subjects_share_hides_no_true_copy(tmp_path):
    for n in range(17):
        np.save(tmp_path / f"{n}.npy", X[n, 0])
    rows = [[tmp_path / f"{n % 16}.npy", tmp_path / "16.npy"] for n in range(32)]
    result = imtl.evaluate(imtl.PixelSummaryClassifier(), rows, Y)
    assert_array_equal(result.folds[:16], result.folds[16:])


def test_a_study_is_what_was_read_whatever_becomes_of_its_table():
    model, table = fitted("plain"), Path("plain/changing.csv")
    table.write_text("\n".join(["path", *(f"{n}.tif" for n in range(4))]))
    study = imtl.read_study(table)
    table.write_text("\n".join(["path", *(f"{n}.tif" for n in range(5, 9))]))
    for each in (study, pickle.loads(pickle.dumps(study))):
        assert_allclose(model.predict_proba(each), model.predict_proba(X[:4]), rtol=1e-5)


def test_a_remembered_mask_holds_for_arrays_too():
    model = fitted("plain", "--mask", "plain/mask.tif")
    assert_allclose(model.predict_proba(X), model.predict_proba(PATHS), rtol=1e-5)


def test_a_subclass_of_image_files_keeps_its_own_pixels():
    class Halved(imtl.ImageFiles):
        def __getitem__(self, key):
            return super().__getitem__(key) / 2

    model = fitted("plain")
    assert_allclose(model.transform(Halved(PATHS)), model.transform(X / 2), rtol=1e-5)


def test_a_pipeline_may_cache_its_steps(tmp_path):
    steps = imtl.IMTLTransformer(2, features="paper"), StandardScaler(), LogisticRegression()
    cached, plain = (
        imtl.evaluate(make_pipeline(*steps, memory=folder), X, Y, folds=2)
        for folder in (str(tmp_path), None)
    )
    assert_allclose(cached.probabilities, plain.probabilities, atol=1e-4)
