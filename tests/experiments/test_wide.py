"""The wide benchmark's splits, scores, rivals and report."""

import dense
import numpy as np
import pytest
import tiny_backbone
from sklearn.linear_model import RidgeClassifierCV
from sklearn.preprocessing import scale

import imtl_jax as imtl
from experiments import wide
from experiments.baselines import depths
from experiments.harness import records
from experiments.problems.wide import load, split

# A release whose answer shows that it, and not this one, was asked.
RELEASE = """
import numpy as np
class IMTLClassifier:
    def __init__(self, random_state): print("noise")
    def fit(self, X, y, groups): return self
    def predict_proba(self, X): return np.tile([1.0, 0, 0], (len(X), 1))
    def predict(self, X): return np.zeros(len(X))
IMTLRegressor = IMTLClassifier
"""


def test_training_is_balanced_and_never_sees_a_test_group():
    rng = np.random.default_rng(0)
    labels, groups = rng.integers(3, size=500), rng.integers(10, size=500)
    for seed in range(5):
        train, test = split(seed, labels, groups)
        assert np.bincount(labels[train]).tolist() == [20] * 3
        assert np.bincount(labels[test]).tolist() == [40] * 3
        assert len(set(groups[test]) - set(groups[train])) == len(set(groups[test])) == 4
    assert [len(set(part)) for part in split(0, rng.random(500), groups)] == [60, 120]
    with pytest.raises(ValueError, match="cannot draw 20 training"):
        split(0, labels, labels)


def test_classes_count_equally():
    scores = wide.score(np.array([0, 0, 0, 1]), np.tile([0.8, 0.2], (4, 1)))
    assert scores == pytest.approx({"score": 0.5, "brier": (0.2**2 + 0.8**2) / 2})
    assert wide.score(np.array([1.0, 3.0]), np.array([1.0, 2.0])) == {"score": 0.5}


def test_the_report_pairs_each_split_with_the_other_releases(tmp_path, monkeypatch):
    images, labels = dense.spotted(0, 150, classes=3)
    (tmp_path / "wide").mkdir()
    np.savez(tmp_path / "kinds.npz", images=images, labels=labels, groups=np.arange(150))
    np.savez(tmp_path / "wide/amount.npz", images=images, labels=labels / 2, groups=np.arange(150))
    (tmp_path / "imtl_jax").mkdir()
    (tmp_path / "imtl_jax/__init__.py").write_text(RELEASE, encoding="utf-8")
    monkeypatch.setattr(wide, "_PAIRS", [("summary", "release")])
    folders = [f"--{flag}={tmp_path}" for flag in ("data_dir", "output_dir", "release")]
    for methods, count in (("summary", 3), ("release", 2), ("summary,release", 3)):
        resuming = ["--report_only"] * ("," in methods)
        choice = "--sets=kinds,amount", f"--methods={methods}", f"--replications={count}"
        wide.EXPERIMENT.parse(*folders, *choice, *resuming)
        wide.main()
    scores = {record.key: record.metrics["score"] for record in records.read(tmp_path)}
    assert scores["kinds", "release", 1] == pytest.approx(1 / 3)
    assert scores["amount", "release", 0] < 0 < 0.5 < scores["amount", "summary", 0]
    a, b = (scores["kinds", "summary", i] - 1 / 3 for i in range(2))
    gains = (tmp_path / "table.md").read_text(encoding="utf-8").split("\n\n")[2].splitlines()
    assert f"{(a + b) / 2:.3f} ± {abs(a - b) / 2:.3f}" in gains[2]
    assert gains[-1].replace(" ", "") == "|Splits|2|"
    with pytest.raises(FileNotFoundError, match=r"no absent\.npz"):
        load(tmp_path, "absent")


def test_the_usual_probe_is_a_ridge_classifier_of_the_class_token_and_the_last_mean(tmp_path):
    tiny_backbone.write(tmp_path)
    images, labels = dense.spotted(0, classes=3)
    probe = depths.RidgeProbe(depths.USUAL, str(tmp_path), False).fit(images, labels)
    network = imtl.IMTLTransformer(1, features="backbone", backbone=tmp_path, individual=False)
    pools = network.fit_transform(images).reshape(len(images), -1, tiny_backbone.WIDTH)
    features = scale(np.hstack([pools[:, 0], pools[:, 4]]).astype(float))
    ridge = RidgeClassifierCV(np.logspace(-3, 1.5, 10) * 16).fit(features, labels)
    expected = ridge.decision_function(features)
    np.testing.assert_allclose(2 * probe.predict(images) - 1, expected, atol=1e-6)
    np.testing.assert_array_equal(probe.predict_proba(images).argmax(1), expected.argmax(1))
