"""What release 2 (commit fda4312) wrote still opens, and says what it said. See `frozen.py`."""

import contextlib
import csv
import io
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import frozen
import numpy as np
import pytest
import tifffile
from sklearn.base import clone

import imtl_jax as imtl

RELEASED = Path(__file__).with_name("release_2")
EXPECTED = dict(np.load(RELEASED / "expected.npz"))
X, _, X_NEW = frozen.arrays(EXPECTED["images"])
SAVEABLE = ["classifier", "bagged", "regressor", "transformer", "supervised"]

# The pixel summary holds scikit-learn's own objects, which warn under any other version of it.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture(scope="module")
def studies(tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("studies")):
        frozen.write_studies(EXPECTED["images"])
    return folder


@pytest.fixture(autouse=True)
def _among_the_studies(studies, monkeypatch):
    monkeypatch.chdir(studies)
    monkeypatch.setenv("IMTL_BACKBONE_WEIGHTS", str(RELEASED / "weights"))


def opened(name):
    return pickle.loads((RELEASED / f"{name}.pickle").read_bytes())


def assert_same_table(found, expected):
    found, expected = (list(csv.DictReader(io.StringIO(text))) for text in (found, expected))
    assert [list(row) for row in found] == [list(row) for row in expected]
    for new, old in zip(found, expected, strict=True):
        for column, cell in old.items():
            if column.startswith("probability") or (column == "prediction" and "." in cell):
                assert float(new[column]) == pytest.approx(float(cell), abs=1e-3)
            else:
                assert new[column] == cell


@pytest.mark.parametrize("name", frozen.FITS)
def test_a_model_file_predicts_what_it_did_and_can_be_saved_again(name, tmp_path, imtl_command):
    if name == "backbone":
        pytest.importorskip("safetensors")
    imtl.save(imtl.load(RELEASED / f"{name}.imtl"), tmp_path / "again.imtl")
    for model in (RELEASED / f"{name}.imtl", tmp_path / "again.imtl"):
        out, _ = imtl_command("predict", f"{frozen.FITS[name][0]}/new.csv", "--model", model)
        assert_same_table(out, (RELEASED / f"{name}.csv").read_text(encoding="utf-8"))


def test_the_frozen_models_cover_each_family():
    families = {
        f for name in frozen.FITS for f in imtl.load(RELEASED / f"{name}.imtl").feature_families_
    }
    assert {family.split()[0] for family in families} == {"descriptors", "maps", "backbone"}


def test_a_scan_is_what_it_was(tmp_path, imtl_command):
    model, output = RELEASED / "tiled.imtl", tmp_path / "scan.tif"
    imtl_command("scan", "large/33.tif", "--model", model, "--output", output)
    np.testing.assert_allclose(tifffile.imread(output), EXPECTED["scan"], atol=1e-3)


@pytest.mark.parametrize("name", [*SAVEABLE, "summary"])
def test_a_pickled_estimator_answers_as_it_did(name, tmp_path):
    models = [opened(name), pickle.loads(pickle.dumps(opened(name)))]
    if name in SAVEABLE:
        imtl.save(models[0], tmp_path / "model")
        models.append(imtl.load(tmp_path / "model"))
    for model in models:
        found = frozen.answers(name, model, X_NEW)
        assert found.keys() == {key for key in EXPECTED if key.startswith(f"{name} ")}
        for key, values in found.items():
            scale = np.abs(EXPECTED[key]).max(axis=0 if key.endswith("transform") else None)
            assert (np.abs(values - EXPECTED[key]) <= 2e-3 * scale + 1e-3).all(), key
    assert clone(model).get_params().keys() == type(model)().get_params().keys()


def test_a_pickled_evaluation_is_whole():
    result = opened("evaluation")
    assert f"{result}\n" == (RELEASED / "evaluation.txt").read_text(encoding="utf-8")
    found = result.models[0].predict_proba(X_NEW, **frozen.facts(frozen.NEW))
    np.testing.assert_allclose(found, EXPECTED["evaluation"], atol=1e-3)


def test_pickled_image_files_are_read():
    files = opened("files")
    np.testing.assert_array_equal(files[:], X_NEW)
    assert (files.modalities, files.observed) == (("DNA", "GFP"), None)
    found = opened("classifier").predict_proba(files)
    np.testing.assert_allclose(found, EXPECTED["classifier predict_proba"], atol=1e-3)


def test_the_cores_pickles_open_and_the_solver_goes_on():
    found = imtl.reconstruct(opened("fit_result").layers)[:2]
    np.testing.assert_allclose(found, EXPECTED["fit_result"], atol=1e-3)
    found = imtl.finish(imtl.step(opened("state"), X), X).objective
    np.testing.assert_allclose(found, EXPECTED["state"], rtol=1e-3)


def test_a_checkpoint_resumes(tmp_path, monkeypatch):
    folder = shutil.copytree(RELEASED / "checkpoint", tmp_path / "state")
    monkeypatch.delattr("imtl_jax.core.solver.begin")  # So a fresh start would fail.
    history = imtl.IMTLTransformer(**frozen.CHECKPOINTED, checkpoint=folder).fit(X).history_
    np.testing.assert_allclose(history[:5], EXPECTED["checkpoint"][:5], rtol=1e-4)
    np.testing.assert_allclose(history[-1], EXPECTED["checkpoint"][-1], rtol=1e-3)


def test_every_pickle_opens_in_a_new_process():
    """There the old modules' names are asked for before the package has been imported."""
    code = "import pickle, sys; [pickle.load(open(name, 'rb')) for name in sys.argv[1:]]"
    files = [path for path in RELEASED.parent.glob("*/*.pickle") if path.stem != "own_head"]
    for first in ("files", "classifier"):
        ordered = sorted(files, key=lambda path: path.stem != first)
        subprocess.run([sys.executable, "-W", "ignore", "-c", code, *ordered], check=True)


def test_a_users_own_metadata_is_not_taken_for_the_commands(monkeypatch):
    monkeypatch.setattr(
        imtl.IMTLClassifier, "__setstate__", lambda self, state: vars(self).update(state)
    )
    state = vars(opened("classifier")) | {"metadata_": {"resized": True, "size": 16}}
    monkeypatch.undo()
    model = imtl.IMTLClassifier.__new__(imtl.IMTLClassifier)
    model.__setstate__(state)
    assert model.metadata_ == {"resized": True, "size": 16}
    np.testing.assert_allclose(
        model.predict_proba(X_NEW), EXPECTED["classifier predict_proba"], atol=1e-3
    )
