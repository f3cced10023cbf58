"""The benchmark's machinery and the supervision binary, at tiny sizes. No time is asserted."""

import sys

import numpy as np
import pytest

from experiments import benchmark, supervision
from experiments.harness import records
from experiments.timing import growth, measure, solver
from third_party.cp_peers import PEERS


@pytest.mark.filterwarnings("ignore:Selected no copy")
@pytest.mark.parametrize("name", PEERS)
def test_each_peer_fits_a_tensor_of_its_own_kind(name):
    factors = np.random.default_rng(0).normal(size=(4, 6, 2))
    images = np.einsum("nr,mr,ir,jr->nmij", *factors).astype(np.float32)
    np.testing.assert_allclose(PEERS[name](images, 2, 0)(), images, atol=0.02)


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmark reads memory from /proc")
@pytest.mark.parametrize(("section", "rows"), [("simulation", 4), ("large", 4), ("streaming", 2)])
def test_a_section_gives_its_table(monkeypatch, section, rows):
    for module in (solver, growth):  # New processes would each compile everything again.
        monkeypatch.setattr(module, "in_new_process", lambda function, *args: function(*args))
    monkeypatch.setattr(solver, "_first_fit", lambda *_: 1.0)
    monkeypatch.setattr(solver, "_RANK", 2)
    table = benchmark.SECTIONS[section](measure.TINY).splitlines()
    assert len(table) == 2 + rows and "nan" not in "".join(table)


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmark reads memory from /proc")
def test_the_memory_gauge_sees_a_passing_allocation():
    measure.reset_peak()
    before = measure.memory("VmHWM")
    np.ones(10**7)
    assert measure.memory("VmHWM") - before > 7e7


def test_supervision(tmp_path):
    arguments = ("--sets=planted", "--sizes=60", "--side=16", "--methods=two_stage,joint")
    supervision.EXPERIMENT.parse(f"--output_dir={tmp_path}", "--replications=1", *arguments)
    supervision.main()
    scores = {
        r.method: r.metrics["accuracy"] for r in records.read(tmp_path) if "weak" in r.setting
    }
    gain = scores["joint"] - scores["two_stage"]
    assert gain > 0.1 and f"{gain:.3f}" in (tmp_path / "table.md").read_text(encoding="utf-8")
