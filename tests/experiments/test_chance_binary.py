import numpy as np

from experiments import chance


def test_a_groups_images_share_their_noise_and_their_label():
    images, labels, groups = chance.noise(0, groups=20, each=2, side=12)
    assert (labels[::2] == labels[1::2]).all()
    assert (labels.sum(), len(set(groups))) == (20, 20)
    likeness = np.corrcoef(images.reshape(40, -1))
    assert likeness[groups == groups[:, None]].min() > 0.3
    assert abs(likeness[groups != groups[:, None]].mean()) < 0.02


def test_the_binary_tabulates_its_studies(tmp_path):
    words = ["--replications=2", "--seed=8", "--permutations=9"]
    chance.EXPERIMENT.parse(*words, f"--output_dir={tmp_path}")
    chance.main()
    table = (tmp_path / "table.md").read_text(encoding="utf-8")
    assert "| of 2 studies |" in table
    assert "| p ≤ 0.05 | 0.0% |" in table  # Nine shuffles cannot give less than 0.1.
    assert "(the median of 1)" in table
