import dense
import numpy as np

from experiments import bags
from experiments.harness import records
from experiments.problems.tasks import Sample


def test_test_bags_come_from_unseen_groups_and_hold_one_positive():
    ids = np.arange(200)
    train, test = bags.draw_bags(0, Sample(ids, ids % 2, ids % 10), [8, 6], 5, 1)
    assert {*(train.images % 10)}.isdisjoint(test.images % 10)
    assert np.bincount(test.groups, test.images % 2).tolist() == [0, 1] * 3
    assert test.labels[::5].tolist() == [0, 1] * 3


def test_the_binary(tmp_path):
    images, labels = dense.spotted(0, 240)
    np.savez(tmp_path / "spots.npz", images=images, labels=labels, groups=np.arange(240) % 10)
    data = (f"--data_dir={tmp_path}", "--sets=spots", "--positives=1", "--size=4", "--bags=24,12")
    bags.EXPERIMENT.parse(*data, "--methods=bags", "--replications=1", f"--output_dir={tmp_path}/o")
    bags.main()
    assert [record.metrics["accuracy"] >= 0.9 for record in records.read(tmp_path / "o")] == [True]
