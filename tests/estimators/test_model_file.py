import io
import json
import os
import zipfile

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import imtl_jax as imtl


@pytest.fixture(scope="module")
def saved(classifier, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.imtl"
    imtl.save(classifier, path)
    return path


@pytest.mark.parametrize(
    "model",
    [
        imtl.IMTLClassifier(rank=2, head="svm"),
        imtl.IMTLClassifier(rank=range(2, 3), head=("l1", "l2"), features="paper"),
        imtl.IMTLRegressor(rank=np.int64(2), verbose=True),
        imtl.IMTLTransformer(rank=2),
    ],
)
def test_a_loaded_model_is_the_saved_one(model, study, tmp_path):
    X, y, X_new, _ = study
    labels = np.array(["=1+1", "größer"], object)[y] if hasattr(model, "predict_proba") else y
    model.fit(X, labels, modalities=["a", "b"]).metadata_["size"] = [12, None, float("inf")]
    imtl.save(model, tmp_path / "model")
    loaded = imtl.load(tmp_path / "model")
    rank = [2] if isinstance(model.rank, range) else 2
    assert loaded.get_params() == model.get_params() | {"verbose": False, "rank": rank}
    assert vars(loaded).keys() == vars(model).keys()
    assert loaded.metadata_ == model.metadata_
    np.testing.assert_array_equal(loaded.get_feature_names_out(), model.get_feature_names_out())
    for method in ("transform", "predict", "predict_proba"):
        if hasattr(model, method):
            np.testing.assert_array_equal(*(getattr(m, method)(X_new) for m in (loaded, model)))


def test_truncated_or_altered_bytes_give_an_error_or_the_same_model(saved, tmp_path):
    data, rng, path = saved.read_bytes(), np.random.default_rng(0), tmp_path / "bad.imtl"
    refused = 0
    for trial in range(300):
        place, bad = rng.integers(len(data)), bytearray(data)
        if trial % 3:
            bad[place if trial % 2 else -(place % 2000)] ^= 1 << rng.integers(8)
        else:
            del bad[place:]
        path.write_bytes(bad)
        try:
            model = imtl.load(path)
        except ValueError as error:
            assert "bad.imtl is damaged" in str(error)
            refused += 1
        else:
            imtl.save(model, path)
            assert path.read_bytes() == data
    assert refused > 200


def rewritten(saved, path, edit):
    with zipfile.ZipFile(saved) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    index = json.loads(members["index.json"])
    edit(index, members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (members | {"index.json": json.dumps(index)}).items():
            archive.writestr(name, data)
    return path


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda index, _: index.update(version=4), "version 4.*upgrade"),
        (lambda index, _: index.update(format="imtl checkpoint"), "is no imtl model"),
        (lambda index, _: index["content"]["dict"]["head"].update(record="eval"), "damaged"),
        (lambda index, _: index["content"]["dict"].pop("classes"), "damaged"),
        (lambda index, _: index["content"]["dict"].update(x={"array": "0.npy"}), "named twice"),
        (lambda _, members: members.update({"0.npy": npy(np.array([{}]))}), "array of object"),
        (lambda _, members: members.update({"0.npy": npy(np.ones((2, 12, 5)))}), "damaged"),
        (lambda _, members: members.update({"2.npy": npy(np.ones(1, "f"))}), "damaged"),
        (lambda _, members: members.update({"0.npy": npy(np.full((2, 12, 2), np.nan))}), "finite"),
    ],
)
def test_edited_files_are_refused(saved, tmp_path, edit, message):
    with pytest.raises(ValueError, match=message):
        imtl.load(rewritten(saved, tmp_path / "edited", edit))


def test_a_file_cannot_set_the_machines_options(saved, tmp_path):
    def edit(index, _):
        index["content"]["dict"]["options"]["dict"].update(checkpoint="x", devices=3, memory=1)

    model = imtl.load(rewritten(saved, tmp_path / "edited", edit))
    assert model.checkpoint is model.devices is model.memory is None


def test_a_failed_save_leaves_the_old_file(classifier, study, tmp_path, monkeypatch):
    (path := tmp_path / "model").write_bytes(b"old")
    own = imtl.IMTLClassifier(rank=2, head=LogisticRegression()).fit(*study[:2])
    with pytest.raises(ValueError, match="use pickle"):
        imtl.save(own, path)

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        imtl.save(classifier, path)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]
