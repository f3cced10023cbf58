"""Times DINOv2-small here and in PyTorch, on the same pictures at 224 pixels.

Needs the `backbone` and `dinov2` extras, and a quiet machine.
"""

import os
import time
from collections.abc import Callable, Sequence

import numpy as np
from absl import app, flags

import imtl_jax as imtl
from experiments.reports.tables import markdown
from third_party import dinov2


def compare(count: int, rounds: int) -> str:
    """The two take turns. Each round has new pictures, so that neither can remember them."""
    os.environ.pop("IMTL_BACKBONE_CACHE", None)
    rng = np.random.default_rng(0)
    first, *others = rng.integers(256, size=(1 + rounds, count, 3, 96, 96), dtype=np.uint8)
    ours = imtl.IMTLTransformer(1, features="backbone", individual=False, tol=0.5).fit(first)
    theirs = dinov2.embed(first)[:, :384]
    difference = np.abs(ours.transform(first)[:, :384] - theirs).max()
    times = [[_seconds(f, images) for f in (ours.transform, dinov2.embed)] for images in others]
    rows = [
        [clock, *(f"{1000 * each / count:.0f} ms" for each in (jax, torch)), f"{torch / jax:.2f}"]
        for clock, (jax, torch) in zip(("elapsed", "processor"), np.min(times, 0).T, strict=True)
    ]
    table = markdown(["Time for a picture", "JAX", "PyTorch", "times as fast"], rows)
    return f"{table}\n\nThe class tokens differ by at most {difference:.1g}."


def _seconds(function: Callable[[np.ndarray], object], images: np.ndarray) -> np.ndarray:
    start = np.array([time.perf_counter(), time.process_time()])
    function(images)
    return np.array([time.perf_counter(), time.process_time()]) - start


def main(argv: Sequence[str]) -> None:
    if len(argv) > 1:
        raise app.UsageError(f"unexpected argument {argv[1]!r}")
    print(compare(flags.FLAGS.pictures, flags.FLAGS.rounds))


if __name__ == "__main__":
    flags.DEFINE_integer("pictures", 16, "In each round.", lower_bound=2)
    flags.DEFINE_integer("rounds", 3, "The quickest counts.", lower_bound=1)
    app.run(main)
