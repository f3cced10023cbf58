"""How time and memory grow with the data, in memory and streamed."""

import functools
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import imtl_jax as imtl
from experiments.reports.tables import markdown
from experiments.timing import measure
from experiments.timing.measure import Size, duration, fastest, in_new_process

_ITERATIONS = 5


def growth(size: Size) -> str:
    """Ten times the subjects, and ten times the pixels, at a fixed number of iterations."""
    cases = {
        "base": (size.subjects, size.side),
        "subjects": (10 * size.subjects, size.side),
        "pixels": (size.subjects, round(size.side * 10**0.5)),
    }
    peaks = [in_new_process(_peaks, *case) for case in cases.values()]
    times = in_new_process(_times, list(cases.values()), size.rounds)
    base, *larger = np.stack([times, peaks], axis=-1)
    rows = []
    for k, stage in enumerate(["fit", "features", "predict"]):
        ratios = [f"{ratio:.1f}" for other in larger for ratio in other[k] / base[k]]
        rows.append([stage, duration(base[k, 0]), f"{base[k, 1] / 1e6:.0f} MB", *ratios])
    columns = [f"10 x {what}: {cost}" for what in list(cases)[1:] for cost in ("time", "memory")]
    shape = f"({size.subjects}, 4, {size.side}, {size.side})"
    return markdown([shape, "time", "memory", *columns], rows)


def streaming(size: Size) -> str:
    """A memory-mapped set with its file cached, beside a part of it that is held in memory."""
    with tempfile.TemporaryDirectory() as folder:
        path, side = Path(folder) / "images.npy", size.large[1]
        shape = (size.streamed, 4, side, side)
        mapped = np.lib.format.open_memmap(path, "w+", np.float32, shape)
        measure.noisy_layers(size.streamed, side, mapped)
        mapped.flush()
        part = size.streamed // 8
        budget = min(2**30, mapped.nbytes // 2 + 64 * mapped[0].nbytes)
        cases = {"in memory": (part, 1e12), "streamed": (size.streamed, budget)}
        results = [in_new_process(_iteration, path, *case, size.rounds) for case in cases.values()]
    rows = []
    for (name, (count, _)), (step, peak) in zip(cases.items(), results, strict=True):
        cells = [duration(step / count), f"{step / count / (results[0][0] / part):.2f}"]
        rows.append([name, f"{count * 16 * side**2 / 1e9:.2f} GB", *cells, f"{peak / 1e9:.2f} GB"])
    columns = ["images", "iteration, a subject", "ratio", "peak memory"]
    return markdown([f"4 x {side} x {side}, R = 10", *columns], rows)


def shapes(size: Size) -> str:
    """One process that fits and transforms images of one new shape after another."""
    counts = in_new_process(_memory_maps, size.shapes)
    steps = sorted({1, *(max(1, size.shapes * k // 4) for k in (1, 2, 3, 4))})
    rows = [["memory maps, of Linux's 65,530", *(str(counts[n - 1]) for n in steps)]]
    return markdown(["image shapes met", *map(str, steps)], rows)


def _memory_maps(shapes: int) -> list[int]:
    warnings.simplefilter("ignore", ConvergenceWarning)
    counts = []
    for extra in range(shapes):
        images = measure.noisy_layers(12, 32 + extra)[..., :32]
        imtl.IMTLTransformer(2, max_iter=2).fit_transform(images)
        counts.append(Path("/proc/self/maps").read_bytes().count(b"\n"))
    return counts


def _stages(subjects: int, side: int) -> tuple[list[Callable[[], Any]], int]:
    """Fit, features and predict, compiled; and the bytes of their images."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    images, labels = measure.noisy_layers(subjects, side), np.arange(subjects) % 2
    model = imtl.IMTLClassifier(tol=0, max_iter=_ITERATIONS).fit(images, labels)
    stages = (functools.partial(model.fit, y=labels), model.transform, model.predict)
    return [functools.partial(stage, images) for stage in stages], images.nbytes


def _times(cases: list[tuple[int, int]], rounds: int) -> np.ndarray:  # (cases, stages)
    works = [stage for case in cases for stage in _stages(*case)[0]]
    return fastest(works, rounds).reshape(len(cases), -1)


def _peaks(subjects: int, side: int) -> list[int]:
    """Each stage's peak bytes: the images' and its own."""
    stages, images = _stages(subjects, side)
    peaks = []
    for stage in stages:
        measure.reset_peak()
        others = measure.memory("VmRSS") - images
        stage()
        peaks.append(measure.memory("VmHWM") - others)
    return peaks


def _iteration(path: Path, subjects: int, budget: float, rounds: int) -> tuple[float, int]:
    """Seconds an iteration, and the whole process's peak bytes without the mapped file's."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    images = np.load(path, mmap_mode="r")[:subjects]
    model = imtl.IMTLTransformer(10, features="paper", memory=budget, max_iter=2 * _ITERATIONS)
    with measure.sampling("RssAnon") as readings:
        model.set_params(tol=1e9).fit(images)
    short, long = (clone(model).set_params(tol=tol) for tol in (1e9, 0))
    times = fastest([functools.partial(each.fit, images) for each in (short, long)], rounds)
    readings.append(measure.memory("RssAnon"))
    return (times[1] - times[0]) / (long.n_iter_ - short.n_iter_), max(readings)
