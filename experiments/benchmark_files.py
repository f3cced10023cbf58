"""Times the reading of small TIFFs beside a bare tifffile loop, and `imtl scan` by area.

    python -m experiments.benchmark_files

Prints two Markdown tables. Peak memory comes from `wait4`, so this needs Linux or macOS.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import tifffile
from absl import app, flags

import imtl_jax as imtl
from experiments.timing.measure import fastest

_FILES = flags.DEFINE_integer("tiffs", 1000, "How many small TIFFs to read.")
_SIDES = flags.DEFINE_list("scan_sides", "900,1800,3600", "Sides of the images to scan.")
_TILE = flags.DEFINE_integer("scan_tile", 100, "The side of the model's window.")

_REPEATS = 5
_KINDS: dict[str, dict] = {
    "plain": {"photometric": "minisblack"},
    "ImageJ": {"imagej": True},
    "OME": {"ome": True, "metadata": {"axes": "CYX", "Channel": {"Name": list("abcd")}}},
}


def reading_table(folder: Path, count: int) -> Iterator[str]:
    yield f"| {count:,} TIFFs of 4 x 64 x 64, uint16 | tifffile loop | `ImageFiles` | ratio |"
    yield "|---|---|---|---|"
    images = np.random.default_rng(0).integers(2**16, size=(count, 4, 64, 64), dtype=np.uint16)
    paths = [folder / f"{n}.tif" for n in range(count)]
    for kind, options in _KINDS.items():
        for path, image in zip(paths, images, strict=True):
            tifffile.imwrite(path, image, **options)
        readers: list[Callable[[], np.ndarray]] = [
            lambda: np.stack([tifffile.imread(path) for path in paths]),
            lambda: imtl.ImageFiles(paths)[:],
        ]
        for read in readers:
            np.testing.assert_array_equal(read(), images)
        bare, ours = fastest(readers, _REPEATS)
        yield f"| {kind} | {bare:.2f} s | {ours:.2f} s | {ours / bare:.2f} |"


def scanning_table(folder: Path, sides: Sequence[int], tile: int) -> Iterator[str]:
    yield "| `imtl scan` of | time | time a megapixel | peak memory |"
    yield "|---|---|---|---|"
    simulation = imtl.simulate(0, 60, size=tile)
    np.savez(folder / "set.npz", images=simulation.images, labels=simulation.labels)
    model, image = folder / "model.imtl", folder / "image.tif"
    _command("fit", folder / "set.npz", "--model", model)
    mosaic = np.concatenate(simulation.images, axis=-1)
    for side in sides:
        # Kept lean: a child's peak memory, as Linux counts it, is at least its parent's.
        strip = mosaic.take(np.arange(side), axis=2, mode="wrap")
        tifffile.imwrite(image, strip.take(np.arange(side), axis=1, mode="wrap"), imagej=True)
        scan = ("scan", image, "--model", model, "--output", folder / "heatmap.tif")
        if side == sides[0]:
            _command(*scan)  # Fills the compile cache.
        seconds, peak = _command(*scan)
        yield (
            f"| 4 x {side} x {side}, float32 | {seconds:.1f} s | {1e6 * seconds / side**2:.1f} s "
            f"| {peak / 1e9:.2f} GB |"
        )


def _command(*arguments: object) -> tuple[float, int]:
    """The seconds and the peak resident bytes of one whole run of `imtl`, start-up included."""
    start = time.perf_counter()
    words = [sys.executable, "-m", "imtl_jax", *map(str, arguments)]
    with subprocess.Popen(words, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), words)
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def main(argv: Sequence[str]) -> None:
    if len(argv) > 1:
        raise app.UsageError(f"unexpected arguments: {argv[1:]}")
    with tempfile.TemporaryDirectory() as folder:
        print(*reading_table(Path(folder), _FILES.value), sep="\n", end="\n\n", flush=True)
        print(*scanning_table(Path(folder), list(map(int, _SIDES.value)), _TILE.value), sep="\n")


if __name__ == "__main__":
    app.run(main)
