import numpy as np
import pytest

from experiments import recovery


def test_scores_of_a_layer_with_one_spot_right_and_two_wrong():
    signal, layers = np.zeros((1, 3, 3)), np.zeros((1, 2, 3, 3))
    signal[0, 0, :2] = 2
    layers[0, :, 0, 0], layers[0, :, 2, 1:] = 2, 1
    expected = {"found": 0.5, "recall": 0.5, "precision": 1 / 3, "R²": 1 - 6 / 8}
    assert recovery.scores(layers, signal) == pytest.approx(expected)


def test_sparse_finds_the_spots_that_the_papers_layer_misses(tmp_path):
    words = ["--replications=1", "--subjects=20", "--side=32", "--methods=paper,sparse,cp"]
    recovery.EXPERIMENT.parse(*words, f"--output_dir={tmp_path}")
    recovery.main()
    lines = (tmp_path / "table.md").read_text(encoding="utf-8").splitlines()
    paper, sparse = ([float(cell) for cell in line.split("|")[2:5]] for line in lines[2:4])
    assert paper[0] < 0.4 and min(sparse) > 0.95
