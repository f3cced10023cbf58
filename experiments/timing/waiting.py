"""What a user of the command waits for, from its start to its exit."""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import imtl_jax as imtl
from experiments.reports.tables import markdown
from experiments.timing.measure import Size, duration, fastest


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
    with contextlib.ExitStack() as stack:
        places = [(each, stack.enter_context(tempfile.TemporaryDirectory())) for each in sources]

        def least(arguments: list, rounds: int) -> np.ndarray:
            runs = [functools.partial(_run, arguments, *place) for place in places]
            return fastest(runs, min(size.rounds, rounds))

        least(["fit", "--help"], 1)
        times = [least(fit, 1), *(least(each, 3) for each in warm.values())]
    rows = [
        [name, *map(duration, each), *(f"{old / each[0]:.2f}" for old in each[1:])]
        for name, each in zip(["`imtl fit`, no cache", *warm], times, strict=True)
    ]
    columns = ["wait", *(["release 1", "times as fast"] if release_1 else [])]
    return markdown([f"{study.name}, `--size {size.study_side}`", *columns], rows)


def _run(arguments: list, source: Path, folder: str) -> None:
    """One command of the package in `source`, with its compile cache in `folder`."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    environment |= {"PYTHONPATH": str(source), "XDG_CACHE_HOME": folder}
    command = [sys.executable, "-m", "imtl_jax", *map(str, arguments)]
    outcome = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if outcome.returncode:
        raise RuntimeError(f"imtl {arguments[0]} failed: {outcome.stderr}")
