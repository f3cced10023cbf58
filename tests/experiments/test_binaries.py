"""Each binary once, at a tiny size. They share one shape of data, and so their compilations."""

import functools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import imtl_jax as imtl
from experiments import layers, real_data, simulation, sweeps, theory
from experiments.baselines.cnn import CNN, Architecture
from experiments.baselines.hocpd import HOCPD
from experiments.harness import methods, records, recovery

SIDE, SUBJECTS = 12, 40


@pytest.fixture(autouse=True)
def small_grids(monkeypatch):
    """Every candidate is a compilation, so leave one."""
    cnn = functools.partial(CNN, [Architecture(1, 8, "max")], rounds=[20])
    monkeypatch.setattr(methods, "CNN", cnn)
    monkeypatch.setattr(methods, "HOCPD", functools.partial(HOCPD, [3]))
    monkeypatch.setattr(imtl, "IMTLClassifier", functools.partial(imtl.IMTLClassifier, rank=11))


def run(binary, folder, *arguments, pictures):
    """Returns the report, and the metrics by setting and method."""
    binary.EXPERIMENT.parse(f"--output_dir={folder}", "--replications=1", *arguments)
    binary.main()
    for name in pictures:
        with Image.open(folder / f"{name}.png") as picture:
            assert np.asarray(picture.convert("L")).std() > 10
    metrics = {record.key[:2]: record.metrics for record in records.read(folder)}
    return (folder / "table.md").read_text(encoding="utf-8"), metrics


def test_simulation(tmp_path, capsys):
    arguments = (f"--sizes={SUBJECTS}", f"--side={SIDE}")
    report, metrics = run(simulation, tmp_path, *arguments, pictures=["simulation"])
    assert capsys.readouterr().out == report
    assert {method for _, method in metrics} == set(methods.TABLE)
    assert metrics[f"N={SUBJECTS}", "imtl"]["accuracy"] >= 0.9
    assert "published" not in report


def test_the_papers_setting_shows_its_values(tmp_path):
    report, _ = run(simulation, tmp_path, "--sizes=60", "--methods=vpl", pictures=["simulation"])
    assert "*0.593 (0.051)*" in report


def test_sweeps(tmp_path):
    arguments = (f"--sizes={SUBJECTS}", f"--subjects={SUBJECTS}", f"--side={SIDE}")
    points = ("--densities=5,40", "--heights=8")
    _, metrics = run(sweeps, tmp_path, *arguments, *points, pictures=["sweeps"])
    assert len(metrics) == 4 * 4
    assert metrics["spots=5", "summary"]["auc"] < 0.8 < metrics["spots=40", "summary"]["auc"]


def test_real_data(tmp_path):
    images, labels, _ = imtl.simulate(0, 240, size=SIDE)
    names = ["$a_$", "b", "c", "d"]
    np.savez(
        tmp_path / "toy.npz",
        images=images,
        labels=labels,
        groups=np.arange(240) % 3,
        modalities=names,
    )
    report, metrics = run(
        real_data,
        tmp_path / "out",
        f"--data_dir={tmp_path}",
        f"--split={SUBJECTS},{SUBJECTS},{SUBJECTS}",
        "--methods=mpca,summary,imtl_stacked",
        pictures=["real_data", "modalities", "stacked"],
    )
    assert "not its Table 2 reproduced" in report
    assert metrics["toy, $a_$ only", "summary"]["accuracy"] >= 0.9
    assert metrics["toy", "imtl_stacked"]["auc"] >= 0.8
    assert len(metrics) == 5


def test_layers(tmp_path):
    arguments = (f"--subjects={SUBJECTS}", f"--side={SIDE}")
    _, metrics = run(layers, tmp_path, *arguments, pictures=["samples", "layers"])
    shares = metrics["simulation", "imtl"]
    assert min(shares.values()) > 0.05
    assert sum(shares.values()) == pytest.approx(1, abs=0.1)  # The parts are nearly orthogonal.


def test_theory(tmp_path):
    arguments = ("--sizes=40,640", "--modalities=4")
    report, metrics = run(theory, tmp_path, *arguments, pictures=["theory"])
    few, many = metrics["N=40 M=4", "imtl"], metrics["N=640 M=4", "imtl"]
    assert many["bases"] == pytest.approx(few["bases"] / 4, rel=0.25)
    assert many["individual"] == pytest.approx(few["individual"], rel=0.1)
    assert many["signal"] == pytest.approx(recovery.expected_signal_error(640, 4, 16, 3), rel=0.03)
    assert "cannot shrink with N" in report


def test_the_launcher_gives_the_numbers_of_one_job(tmp_path):
    arguments = ["--sizes=20", f"--side={SIDE}", "--methods=vpl", "--replications=2"]
    report, _ = run(simulation, tmp_path / "one", *arguments, pictures=[])
    launcher = [sys.executable, "-m", "experiments.launch", "--jobs=2", "simulation", "--"]
    printed = subprocess.check_output(
        [*launcher, *arguments, f"--output_dir={tmp_path / 'two'}"],
        cwd=Path(simulation.__file__).parents[1],
        encoding="utf-8",
    )
    assert printed == report
