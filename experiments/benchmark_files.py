"""Times reading beside each format's own library, and `imtl scan` by area.

    python -m experiments.benchmark_files --instruments ../shared/formats/instruments

Prints Markdown tables. Peak memory comes from `wait4`, so this needs Linux or macOS.
"""

import functools
import json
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
from experiments.timing import libraries

_TABLES = flags.DEFINE_list("tables", "tiffs,formats,scans,slide", "Which tables to print.")
_FILES = flags.DEFINE_integer("tiffs", 1000, "How many small TIFFs to read.")
_INSTRUMENTS = flags.DEFINE_string("instruments", None, "A folder of files with a MANIFEST.json.")
_SIDES = flags.DEFINE_list("scan_sides", "900,1800,3600", "Sides of the images to scan.")
_TILE = flags.DEFINE_integer("scan_tile", 100, "The side of the model's window.")
_SLIDE = flags.DEFINE_integer("slide_side", 20_000, "The side of the tiled slide to scan.")
_TISSUE = flags.DEFINE_float("slide_tissue", 0.01, "The share of the slide that is not glass.")

_SLIDE_TILE = 512
_REPEATS = 7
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
        bare, ours = _fastest(readers)
        yield f"| {kind} | {bare:.2f} s | {ours:.2f} s | {ours / bare:.2f} |"


def formats_table(folder: Path, side: int, instruments: Path | None = None) -> Iterator[str]:
    """On files written here, with planes of `side` x `side`, and on any real ones."""
    yield "| file | array | its library | `read_image` | ratio |"
    yield "|---|---|---|---|---|"
    paths = libraries.write_samples(folder, side)
    if instruments is not None:
        paths += map(instruments.joinpath, json.loads((instruments / "MANIFEST.json").read_text()))
    for path in paths:
        readers = [
            functools.partial(libraries.read, path),
            functools.partial(imtl.read_image, path, series=0),
        ]
        theirs, image = (read() for read in readers)
        if theirs.size != image.size:
            raise ValueError(
                f"{path} gives {theirs.shape} values one way, and {image.shape} another"
            )
        bare, ours = _fastest(readers)
        yield (
            f"| {path.name} | {' x '.join(map(str, image.shape))} | {1e3 * bare:.1f} ms "
            f"| {1e3 * ours:.1f} ms | {ours / bare:.2f} |"
        )


def _fastest(readers: Sequence[Callable[[], np.ndarray]]) -> np.ndarray:
    """The least CPU seconds of each, over runs that take turns."""
    seconds = np.empty((_REPEATS, len(readers)))
    for run, n in np.ndindex(seconds.shape):
        start = time.process_time()
        readers[n]()
        seconds[run, n] = time.process_time() - start
    return seconds.min(axis=0)


def slide_table(folder: Path, side: int, tile: int, tissue: float) -> Iterator[str]:
    """One level of JPEG tiles, with no pyramid: blank glass but for a square of tissue."""
    yield "| `imtl scan` of a tiled TIFF | tissue | CPU time | peak memory |"
    yield "|---|---|---|---|"
    rng = np.random.default_rng(0)
    labels = np.arange(60) % 2
    images = rng.normal(120, 20 + 10 * labels[:, None, None, None], (60, 3, tile, tile))
    np.savez(folder / "set.npz", images=images.clip(0, 255).astype(np.uint8), labels=labels)
    model, slide = folder / "model.imtl", folder / "slide.tif"
    _command("fit", folder / "set.npz", "--model", model)
    glass, stained = (
        rng.normal(mean, spread, (_SLIDE_TILE, _SLIDE_TILE, 3)).clip(0, 255).astype(np.uint8)
        for mean, spread in ((240, 2), (120, 30))
    )
    count = -(-side // _SLIDE_TILE)
    covered = max(1, round(count * tissue**0.5))
    tiles = (stained if max(place) < covered else glass for place in np.ndindex(count, count))
    layout: dict = {"shape": (side, side, 3), "dtype": np.uint8, "tile": (_SLIDE_TILE, _SLIDE_TILE)}
    tifffile.imwrite(slide, tiles, compression="jpeg", **layout)
    seconds, peak = _command("scan", slide, "--model", model, "--output", folder / "heatmap.tif")
    yield (
        f"| 3 x {side:,} x {side:,}, uint8 | {(covered / count) ** 2:.0%} | {seconds:.0f} s "
        f"| {peak / 1e9:.2f} GB |"
    )


def scanning_table(folder: Path, sides: Sequence[int], tile: int) -> Iterator[str]:
    yield "| `imtl scan` of | CPU time | a megapixel | peak memory |"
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
    """The CPU seconds and peak resident bytes of one whole run of `imtl`, start-up included."""
    words = [sys.executable, "-m", "imtl_jax", *map(str, arguments)]
    with subprocess.Popen(words, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), words)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return usage.ru_utime + usage.ru_stime, peak


def main(argv: Sequence[str]) -> None:
    if len(argv) > 1:
        raise app.UsageError(f"unexpected arguments: {argv[1:]}")
    instruments = Path(_INSTRUMENTS.value) if _INSTRUMENTS.value else None
    tables: dict[str, Callable[[Path], Iterator[str]]] = {  # Scans first, while this is small.
        "scans": lambda to: scanning_table(to, list(map(int, _SIDES.value)), _TILE.value),
        "slide": lambda to: slide_table(to, _SLIDE.value, _TILE.value, _TISSUE.value),
        "tiffs": lambda to: reading_table(to, _FILES.value),
        "formats": lambda to: formats_table(to, 512, instruments),
    }
    if unknown := set(_TABLES.value) - set(tables):
        raise app.UsageError(f"--tables takes {', '.join(tables)}, not {', '.join(unknown)}")
    for name in filter(_TABLES.value.__contains__, tables):
        with tempfile.TemporaryDirectory() as folder:
            print(*tables[name](Path(folder)), sep="\n", end="\n\n", flush=True)


if __name__ == "__main__":
    app.run(main)
