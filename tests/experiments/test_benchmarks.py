"""The benchmark's machinery, at tiny sizes. No time is asserted."""

import sys

import numpy as np
import pytest

from experiments import benchmark
from experiments.timing import describing, growth, measure
from third_party.cp_peers import PEERS


@pytest.mark.filterwarnings("ignore:Selected no copy")
@pytest.mark.parametrize("name", PEERS)
def test_each_peer_fits_a_tensor_of_its_own_kind(name):
    factors = np.random.default_rng(0).normal(size=(4, 6, 2))
    images = np.einsum("nr,mr,ir,jr->nmij", *factors).astype(np.float32)
    np.testing.assert_allclose(PEERS[name](images, 2, 0)(), images, atol=0.02)


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmark reads memory from /proc")
@pytest.mark.parametrize(("section", "rows"), [("streaming", 2), ("describing", 1)])
def test_a_section_gives_its_table(monkeypatch, section, rows):
    for module in (describing, growth):  # New processes would each compile everything again.
        monkeypatch.setattr(module, "in_new_process", lambda function, *args: function(*args))
    table = benchmark.SECTIONS[section](measure.TINY).splitlines()
    assert len(table) == 2 + rows and "nan" not in "".join(table)


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmark reads memory from /proc")
def test_the_memory_gauge_sees_a_passing_allocation():
    measure.reset_peak()
    before = measure.memory("VmHWM")
    np.ones(10**7)
    assert measure.memory("VmHWM") - before > 7e7
