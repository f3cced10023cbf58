"""The comparison, the ablation and the evidence study, on one tiny shape."""

import numpy as np
import pytest

import imtl_jax as imtl
from experiments import ablation, comparison, evidence
from experiments.harness import records

SIDE = 24


def run(binary, folder, *arguments):
    """Returns the report, and the last replication's metrics by setting and method."""
    common = (f"--output_dir={folder}", f"--side={SIDE}", "--split=32,16,16")
    binary.EXPERIMENT.parse(*common, "--replications=1", *arguments)
    binary.main()
    metrics = {record.key[:2]: record.metrics for record in records.read(folder)}
    return (folder / "table.md").read_text(encoding="utf-8"), metrics


@pytest.fixture
def data(tmp_path):
    """Two sets without masks."""
    for seed, name in enumerate(("first", "second")):
        images, labels, _ = imtl.simulate(seed, 160, size=SIDE)
        np.savez(tmp_path / name, images=images, labels=labels, groups=np.arange(160) % 8)
    return f"--data_dir={tmp_path}"


def test_comparison(tmp_path, data):
    report, metrics = run(comparison, tmp_path, data, "--sets=first,second", "--replications=2")
    assert set(metrics) == {(s, m) for s in ("first", "second") for m in ("summary", "imtl")}
    assert metrics["first", "imtl"]["brier"] < 0.1
    ours = [r.metrics["accuracy"] for r in records.read(tmp_path) if r.method == "imtl"]
    assert f"{np.mean(ours):.3f} ±" in report.splitlines()[-1].split("|")[3]


def test_the_ablation_starts_from_the_default_and_needs_the_layers(tmp_path):
    _, metrics = run(ablation, tmp_path / "a", "--sets=hidden_signal")
    _, default = run(comparison, tmp_path / "c", "--sets=hidden_signal", "--methods=imtl")
    scores = metrics["hidden_signal", "imtl"]
    assert scores["default"] == default["hidden_signal", "imtl"]["accuracy"]
    assert scores["without layers on pixels"] < -0.1


def test_evidence(tmp_path, data):
    """In one draw this small the shared layers may absorb training spots, and so draw the peaks."""
    run(evidence, tmp_path / "e", "--sets=hidden_signal", "--replications=4")
    found = records.read(tmp_path / "e")
    ours, chance = ([r.metrics["hit"] for r in found if r.method == m] for m in ("imtl", "chance"))
    assert np.mean(ours) > 10 * np.mean(chance)
    with pytest.raises(ValueError, match="masks"):
        run(evidence, tmp_path / "none", data, "--sets=first")


def test_pointing_is_scored_by_the_peak_and_the_positive_mass():
    maps = np.array([[[3.0, 1], [-9, 0]], [[1, 3], [0, 0]]])
    masks = np.array([[[1, 0], [1, 0]]] * 2)
    assert evidence.pointing(maps, masks) == {"hit": 0.5, "mass": 0.5}
