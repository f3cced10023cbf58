"""The solver's sections of the benchmark, at a tiny size. No time is asserted."""

import sys

import pytest

from experiments.timing import measure, solver


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmark reads memory from /proc")
@pytest.mark.filterwarnings("ignore:Selected no copy")
@pytest.mark.parametrize(
    ("section", "rows"),
    [("simulation", 4), ("large", 6), ("sparse", 2), ("nonnegative", 3), ("padded", 2)],
)
def test_a_section_gives_its_table(monkeypatch, section, rows):
    # New processes, or a new cache, would each compile everything again.
    monkeypatch.setattr(solver, "in_new_process", lambda function, *args: function(*args))
    monkeypatch.setattr(solver, "_use_cache", lambda _: None)
    monkeypatch.setattr(solver, "_RANK", 2)
    table = getattr(solver, section)(measure.TINY).splitlines()
    assert len(table) == 2 + rows and "nan" not in "".join(table)


def test_another_checkout_takes_the_packages_place(tmp_path, monkeypatch):
    (tmp_path / "imtl_jax").mkdir()
    (tmp_path / "imtl_jax/__init__.py").write_text("release = 1", encoding="utf-8")
    monkeypatch.setattr(sys, "path", [*sys.path])
    ours = {name: module for name, module in sys.modules.items() if name.startswith("imtl_jax")}
    try:
        assert measure.package(str(tmp_path)).release == 1
    finally:
        sys.modules.update(ours)
    with pytest.raises(FileNotFoundError, match="no checkout"):
        measure.package(str(tmp_path / "missing"))
