"""Binaries as processes: the launcher, its accelerators, and how a failure is shown."""

import subprocess
import sys
from pathlib import Path

import pytest

from experiments import launch
from experiments.harness import accelerators, records

TOY = "tests.experiments.toy_binary"


@pytest.fixture(autouse=True)
def _at_the_root(monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[2])
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.syspath_prepend(".")


def python(*arguments):
    return subprocess.run([sys.executable, "-m", *arguments], capture_output=True, encoding="utf-8")


def test_the_launcher_gives_the_numbers_of_one_job(tmp_path):
    one = python(TOY, f"--output_dir={tmp_path / 'one'}")
    two = python("experiments.launch", "--jobs=2", TOY, "--", f"--output_dir={tmp_path / 'two'}")
    assert two.returncode == 0 and two.stdout == one.stdout and "±" in one.stdout


def test_each_shard_sees_only_its_own_gpu(tmp_path, monkeypatch):
    monkeypatch.setattr(accelerators, "find", lambda: ("cuda", 2))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,3")
    assert launch.launch(TOY, [f"--output_dir={tmp_path}"], jobs=2) == 0
    assert [record.metrics["gpu"] for record in records.read(tmp_path)] == [5, 3, 5, 3]


def test_a_binary_is_one_of_ours_or_a_module():
    assert launch.module_of("simulation") == "experiments.simulation"
    for name in ("nothing", "no.such.module", "../simulation", "os"):
        with pytest.raises(launch.app.UsageError, match="no binary"):
            launch.module_of(name)


def test_spare_jobs_share_gpus_but_not_tpus():
    three = accelerators.share("cuda", 2, 3, {"KEPT": "1"})
    assert [each["CUDA_VISIBLE_DEVICES"] for each in three] == ["0", "1", "0"]
    assert {(each["KEPT"], each["XLA_PYTHON_CLIENT_PREALLOCATE"]) for each in three} == {
        ("1", "false")
    }
    assert [each["TPU_VISIBLE_CHIPS"] for each in accelerators.share("tpu", 4, 2, {})] == ["0", "1"]
    with pytest.raises(ValueError, match="at most 4"):
        accelerators.share("tpu", 4, 5, {})
    assert accelerators.share("cpu", 1, 2, {"KEPT": "1"}) == [{"KEPT": "1"}] * 2


def test_a_failing_method_shows_its_traceback_and_bad_input_one_line(tmp_path):
    failed, refused = (
        python(TOY, f"--output_dir={tmp_path}", f"--methods={m}") for m in ("bad", "absent")
    )
    assert failed.returncode == refused.returncode == 1
    assert "in misshapen" in failed.stderr and "method bad, on x, with the seed 0" in failed.stderr
    assert refused.stderr.startswith("error: the method 'absent' is not registered")
    assert refused.stderr.count("\n") == 1
