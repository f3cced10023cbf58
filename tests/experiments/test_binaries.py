"""Each binary once, at a tiny size. They share one shape of data, and so their compilations."""

import functools

import numpy as np
import pytest
from PIL import Image

import imtl_jax as imtl
from experiments import layers, real_data, simulation, sweeps, theory
from experiments.baselines.cnn import CNN, Architecture
from experiments.baselines.hocpd import HOCPD
from experiments.harness import methods, records, recovery, scoring

SIDE, SUBJECTS = 12, 40
LAYERS = ("--rank=11", "--penalty=1")


@pytest.fixture(autouse=True)
def small_grids(monkeypatch):
    """Every candidate is a compilation, so leave one."""
    cnn = functools.partial(CNN, [Architecture(1, 8, "max")], rounds=[20])
    monkeypatch.setattr(methods, "CNN", cnn)
    monkeypatch.setattr(methods, "HOCPD", functools.partial(HOCPD, [3]))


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
    arguments = (f"--sizes={SUBJECTS}", f"--side={SIDE}", *LAYERS)
    report, metrics = run(simulation, tmp_path, *arguments, pictures=["simulation"])
    assert capsys.readouterr().out == report
    assert {method for _, method in metrics} == {*methods.TABLE, "imtl_printed"}
    assert metrics[f"N={SUBJECTS}", "imtl"]["accuracy"] >= 0.9
    assert metrics[f"N={SUBJECTS}", "imtl_printed"]["auc"] >= 0.8
    assert "published" not in report


def test_both_readings_of_the_papers_setting_show_its_values(tmp_path):
    arguments = ("--sizes=60", "--methods=vpl", "--readings=ours,literal")
    report, metrics = run(simulation, tmp_path, *arguments, pictures=["simulation"])
    assert report.count("*0.593 (0.051)*") == 2
    assert metrics["N=60", "vpl"] != metrics["N=60, literal", "vpl"]


def test_the_options_of_the_layers_reach_every_imtl_method(monkeypatch):
    def stop(model, task):
        raise StopIteration(model.get_params())

    monkeypatch.setattr(scoring, "fit", stop)
    layered = [method for method in methods.ALL if method.layered]
    assert [m.name for m in layered] == [n for n in methods.BY_NAME if n.startswith("imtl")]
    for method in layered:
        with pytest.raises(StopIteration) as stopped:
            method.run(None, 7, rank=5, penalty=0.5)
        assert stopped.value.value.items() >= {"rank": 5, "penalty": 0.5, "random_state": 7}.items()


def test_sweeps(tmp_path):
    arguments = (f"--sizes={SUBJECTS}", f"--subjects={SUBJECTS}", f"--side={SIDE}")
    points = ("--densities=5,40", "--heights=8", "--methods=cnn,summary")
    _, metrics = run(sweeps, tmp_path, *arguments, *points, pictures=["sweeps"])
    assert len(metrics) == 4 * 2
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
        *LAYERS,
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
