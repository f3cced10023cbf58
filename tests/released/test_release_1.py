"""Files that release 1 (commit 4a12a0d) wrote. They stand for users' own: never write them anew."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import imtl_jax as imtl

RELEASED = Path(__file__).with_name("release_1")
EXPECTED = dict(np.load(RELEASED / "expected.npz"))
IMAGES = EXPECTED["images"]
SAVEABLE = ["classifier", "regressor", "paper", "transformer", "joint", "sdr", "hierarchical"]


def opened(name):
    return pickle.loads((RELEASED / f"{name}.pickle").read_bytes())


def answer(model):
    methods = ("predict_proba", "predict", "transform")
    return next(getattr(model, name) for name in methods if hasattr(model, name))(IMAGES)


@pytest.mark.parametrize("name", [*SAVEABLE, "own_head"])
def test_an_old_estimator_answers_as_it_did(name):
    model = opened(name)
    np.testing.assert_allclose(answer(model), EXPECTED[name], rtol=5e-3, atol=2e-3)
    assert len(model.get_feature_names_out()) == model.transform(IMAGES).shape[1]
    assert clone(model).get_params().keys() == type(model)().get_params(deep=False).keys()


@pytest.mark.parametrize("name", SAVEABLE)
def test_an_old_estimator_can_be_stored_again(name, tmp_path):
    model = opened(name)
    imtl.save(model, tmp_path / "model")
    for again in (imtl.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(answer(again), answer(model))


@pytest.mark.parametrize("name", ["classifier", "paper"])
def test_old_evidence_is_what_it_was(name):
    expected = EXPECTED[f"{name}_evidence"]
    found = opened(name).evidence(IMAGES)
    np.testing.assert_allclose(found, expected, atol=0.01 * np.abs(expected).max())


def test_the_other_old_objects_open(tmp_path, monkeypatch):
    found = opened("blend").predict_proba(IMAGES.reshape(len(IMAGES), -1)[:, :5])
    np.testing.assert_allclose(found, EXPECTED["blend"], atol=1e-6)
    rebuilt = imtl.reconstruct(opened("fit_result").layers)
    np.testing.assert_allclose(rebuilt, EXPECTED["fit_result"], atol=1e-4)
    monkeypatch.chdir(tmp_path)
    for n in range(2):
        np.save(f"{n}.npy", IMAGES[n])
    np.testing.assert_array_equal(opened("files")[:], IMAGES[:2])
    found = opened("classifier").predict_proba(opened("files"))
    np.testing.assert_allclose(found, EXPECTED["classifier"][:2], atol=2e-3)


@pytest.mark.parametrize("name", ["hierarchical", "sdr_svm", "paper_regressor"])
def test_version_1_files_still_predict_what_they_did(name):
    expected = np.load(RELEASED.with_name("version_1") / "expected.npz")
    model = imtl.load(RELEASED.with_name("version_1") / f"{name}.imtl")
    predict = getattr(model, "predict_proba", model.predict)
    np.testing.assert_allclose(predict(expected["images"]), expected[name], atol=2e-3)
    np.testing.assert_allclose(
        model.transform(expected["images"]), expected[f"{name}_features"], rtol=5e-3, atol=5e-3
    )
