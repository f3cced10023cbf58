"""What a user of the command waits for, from its start to its exit."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import imtl_jax as imtl
from experiments.reports.tables import markdown
from experiments.timing.measure import Size, duration


def commands(size: Size, release_1: str | None, study: Path) -> str:
    """Fits `study/train`, which has a folder for each class, and predicts `study/new`."""
    new = sorted(path for path in (study / "new").rglob("*") if path.suffix in (".jpg", ".png"))
    if not new:
        raise FileNotFoundError(f"no JPEG or PNG in {study / 'new'}; see --study")
    fit = ["fit", study.resolve() / "train", "--size", size.study_side, "--model", "model.imtl"]
    predict = ["predict", "--model", "model.imtl", "--output", "predictions.csv"]
    warm = {
        "`imtl fit`, cache warm": fit,
        f"`imtl predict` on {len(new)} images": [*predict, study.resolve() / "new"],
        "`imtl predict` on one image": [*predict, new[0].resolve()],
    }
    sources = [Path(imtl.__file__).parents[1], *([Path(release_1).resolve()] if release_1 else [])]
    times = []
    for source in sources:
        with tempfile.TemporaryDirectory() as folder:
            _run(["fit", "--help"], source, folder)
            cold = _run(fit, source, folder)
            rounds = range(min(size.rounds, 2))
            times.append(
                [cold, *(min(_run(x, source, folder) for _ in rounds) for x in warm.values())]
            )
    rows = [
        [name, *map(duration, each), *(f"{old / each[0]:.2f}" for old in each[1:])]
        for name, *each in zip(["`imtl fit`, no cache", *warm], *times, strict=True)
    ]
    columns = ["wait", *(["release 1", "times as fast"] if release_1 else [])]
    return markdown([f"{study.name}, `--size {size.study_side}`", *columns], rows)


def _run(arguments: list, source: Path, folder: str) -> float:
    """Seconds for one command of the package in `source`, with its compile cache in `folder`."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    environment |= {"PYTHONPATH": str(source), "XDG_CACHE_HOME": folder}
    command = [sys.executable, "-m", "imtl_jax", *map(str, arguments)]
    start = time.perf_counter()
    outcome = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if outcome.returncode:
        raise RuntimeError(f"imtl {arguments[0]} failed: {outcome.stderr}")
    return time.perf_counter() - start
