import json

import numpy as np
import pytest
from absl import flags

from experiments.harness import records, scoring
from experiments.harness.protocol import Experiment, Method
from experiments.problems.tasks import Setting
from experiments.reports import tables


class Toy:
    """An experiment whose metrics are random numbers, and which logs its fits."""

    def __init__(self):
        self.experiment = Experiment("toy", methods=["a", "b"], replications=4, scope=["sizes"])
        self.experiment.define_numbers("sizes", [1], "Only chooses settings.", minimum=1)
        flags.DEFINE_float("noise", 1.0, "Changes results.", flag_values=self.experiment.flags)
        self.fits = []
        self.stop_after = None

    def measure(self, data, seed):
        if len(self.fits) == self.stop_after:
            raise KeyboardInterrupt
        self.fits.append(seed)
        return {"accuracy": data, "auc": np.nan}

    def run(self, folder, *arguments, digest=""):
        self.experiment.parse(f"--output_dir={folder}", *arguments)
        setting = Setting("x/y", lambda seed: np.random.default_rng(seed).random(), digest)
        return self.experiment.run([setting], [Method(n, n.upper(), self.measure) for n in "ab"])


def numbers(results):
    return [(record.key, record.metrics) for record in results.records]


def test_a_stopped_run_resumes_with_the_numbers_of_a_whole_one(tmp_path):
    whole, toy = Toy().run(tmp_path / "whole"), Toy()
    toy.stop_after = 3
    with pytest.raises(KeyboardInterrupt):
        toy.run(tmp_path)
    toy.stop_after = None
    assert numbers(toy.run(tmp_path)) == numbers(whole)
    assert toy.fits == [0, 0, 1, 1, 2, 2, 3, 3]


def test_methods_and_replications_can_be_added_later(tmp_path):
    toy = Toy()
    toy.run(tmp_path, "--methods=A", "--replications=2", "--seed=10")
    partial = toy.run(tmp_path, "--report_only", "--seed=10", "--sizes=5")
    assert tables.by_setting(partial).splitlines()[-1].replace(" ", "") == "|Replications|2|0|"
    assert len(toy.run(tmp_path, "--seed=10").records) == len(toy.fits) == 8
    assert sorted(toy.fits) == [10, 10, 11, 11, 12, 12, 13, 13]


def test_merged_shards_equal_one_job(tmp_path):
    toy = Toy()
    for shard in range(3):
        toy.run(tmp_path / str(shard), "--shards=3", f"--shard={shard}")
    merged = toy.run(tmp_path / "all", "--merge=" + ",".join(str(tmp_path / n) for n in "012"))
    assert len(toy.fits) == len(records.read(tmp_path / "all")) == 8
    assert numbers(merged) == numbers(Toy().run(tmp_path / "one"))


@pytest.mark.parametrize(
    ("arguments", "digest", "message"),
    [(["--seed=1"], "", "seed=0, not 1"), (["--noise=2"], "", "noise"), ([], "new", "other data")],
)
def test_other_flags_or_data_are_refused(tmp_path, arguments, digest, message):
    Toy().run(tmp_path / "old")
    with pytest.raises(ValueError, match=message):
        Toy().run(tmp_path / "old", *arguments, digest=digest)
    with pytest.raises(ValueError, match=message):
        Toy().run(tmp_path / "new", f"--merge={tmp_path / 'old'}", *arguments, digest=digest)
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    "argument",
    ["--methods=c", "--methods=", "--replications=0", "--seed=-1", "--shard=1", "--sizes=1.5"],
)
def test_a_bad_flag_fails_at_parsing(argument):
    with pytest.raises(flags.IllegalFlagValueError):
        Toy().experiment.parse(argument)


@pytest.mark.parametrize("argument", ["--report_only", "--merge=nowhere"])
def test_asking_for_records_that_are_not_there_fails(tmp_path, argument):
    with pytest.raises(FileNotFoundError, match="no records"):
        Toy().run(tmp_path, argument)


def test_rank_and_penalty_reach_only_the_methods_that_take_them(tmp_path):
    experiment, given = Experiment("toy", methods=["ours", "rival"], replications=1), []
    experiment.define_layer_flags()

    def measure(data, seed, **options):
        given.append(options)
        return {}

    def run(folder, *arguments, layered=True):
        experiment.parse(f"--output_dir={tmp_path / folder}", *arguments)
        methods = [Method("ours", "", measure, layered), Method("rival", "", measure)]
        return experiment.run([Setting("x", int)], methods)

    assert run("plain").records[0].flags == {"binary": "toy", "seed": 0}
    run("chosen", "--rank=3,12", "--penalty=0.5")
    assert given == [{}, {}, {"rank": [3, 12], "penalty": 0.5}, {}]
    with pytest.raises(ValueError, match="rank=None, not 3"):
        run("plain", "--rank=3")
    with pytest.raises(ValueError, match="no method of toy takes --rank"):
        run("none", "--rank=3", layered=False)


def test_a_record_is_strict_json_with_flags_and_versions(tmp_path):
    Toy().run(tmp_path, "--replications=1", "--methods=a")
    (path,) = tmp_path.rglob("*.json")
    record = json.loads(path.read_text())
    assert record["metrics"]["auc"] is None
    assert record["flags"] == {"binary": "toy", "seed": 0, "noise": 1.0}
    assert record["versions"]["numpy"] == np.__version__
    path.write_text("{")
    with pytest.raises(ValueError, match=r"0000\.json is not a record"):
        Toy().run(tmp_path)


def test_scores_of_a_worked_example():
    metrics = scoring.score(np.array([1, 1, 0, 0, 0]), np.array([0.9, 0.4, 0.6, 0.2, 0.1]))
    expected = {"accuracy": 3 / 5, "sensitivity": 1 / 2, "specificity": 2 / 3, "auc": 5 / 6}
    assert metrics == pytest.approx({**expected, "brier": (0.01 + 0.36 + 0.36 + 0.04 + 0.01) / 5})
    assert np.isnan(scoring.score(np.zeros(2, int), np.zeros(2))["sensitivity"])


def test_pairing_uses_only_common_replications(tmp_path):
    toy = Toy()
    toy.run(tmp_path, "--methods=a")
    toy.run(tmp_path, "--methods=b", "--replications=2")
    first, second, gain, count = tables.paired(
        toy.run(tmp_path, "--report_only"), ("x/y", "a"), ("x/y", "b")
    )
    assert (first, gain, count) == (second, "0.000 ± 0.000", "2")


def test_cells_show_spread_or_error_and_stay_text():
    values = np.array([0.0, 0.0, 0.0, 1.0])
    assert tables.mean_and_spread(values) == "0.250 (0.500)"
    assert tables.mean_and_error(values) == "0.250 ± 0.250"
    assert tables.markdown(["set"], [["a|<b>"]]).splitlines()[-1] == r"| a\|\<b> |"
