"""The decomposition beside TensorLy and pyttb."""

import functools
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import imtl_jax as imtl
from experiments.reports.tables import markdown
from experiments.timing import measure
from experiments.timing.measure import Size, duration, fastest, in_new_process, seconds
from third_party.cp_peers import PEERS

_RANK, _LARGE_RANK, _ITERATIONS = 11, 10, 11
_OURS = {"IMTL, population layers": False, "IMTL, whole model": True}


def simulation(size: Size) -> str:
    """Whole fits of the paper's simulation, from NumPy arrays, each at its default tolerance."""
    names = [*PEERS, *_OURS]
    times, errors = np.zeros((2, size.draws, len(names)))
    for seed in range(size.draws):
        images = imtl.simulate(seed, size.subjects, size=size.side).images
        for column, name in enumerate(names):
            run = _fitter(name, images, seed)
            rebuilt = run()() if name in PEERS else imtl.reconstruct(run().layers)
            errors[seed, column] = np.linalg.norm(rebuilt - images) / np.linalg.norm(images)
            # Not in turns: a peer's BLAS threads spin on for longer than our whole fit takes.
            [times[seed, column]] = fastest([run], size.rounds)
    with tempfile.TemporaryDirectory() as folder:
        cold, *later = (
            [in_new_process(_first_fit, name, size, f"{folder}/{name}") for name in names]
            for _ in range(1 + size.rounds)
        )
    rows = []
    for column, name in enumerate(names):
        ratios = times[:, 0] / times[:, column]
        speed = f"{np.median(ratios):.3g} ({ratios.min():.3g} to {ratios.max():.3g})"
        fit = [duration(np.median(times[:, column])), speed, f"{errors[:, column].mean():.4f}"]
        rows.append([name, *fit, duration(cold[column]), duration(np.min(later, axis=0)[column])])
    shape = f"({size.subjects}, 4, {size.side}, {size.side}), R = {_RANK}"
    columns = ["fit", "times as fast", "relative error", "first fit", "first fit, cache warm"]
    return markdown([shape, *columns], rows)


def large(size: Size) -> str:
    """One iteration on a large array, and the peak memory of a fit."""
    names = [*PEERS, *_OURS]
    results = [in_new_process(_iteration, name, size) for name in names]
    read = min(read for _, read, _ in results)
    rows = [
        [name, duration(step), f"{results[0][0] / step:.3g}", f"{step / read:.3g}", f"{peak:.2f}"]
        for name, (step, _, peak) in zip(names, results, strict=True)
    ]
    shape = f"({size.large[0]}, 4, {size.large[1]}, {size.large[1]}), R = {_LARGE_RANK}"
    columns = ["iteration", "times as fast", "reads of the array", "peak memory / images"]
    return markdown([shape, *columns], rows)


def _fitter(name: str, images: np.ndarray, seed: int) -> Callable[[], Any]:
    if name in PEERS:
        return functools.partial(PEERS[name], images, _RANK, seed)
    key = jax.random.key(seed)
    return functools.partial(imtl.fit, key, images, rank=_RANK, individual=_OURS[name])


def _first_fit(name: str, size: Size, cache: str) -> float:
    """Tracing and compiling count; imports do not."""
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if name in PEERS:
        PEERS[name](np.ones((2, 2, 2, 2), np.float32), 1, 0, sweeps=1)
    return seconds(_fitter(name, imtl.simulate(0, size.subjects, size=size.side).images, 0))


def _iteration(name: str, size: Size) -> tuple[float, float, float]:
    """Seconds an iteration, seconds to sum the array, and peak memory in units of the array.

    An iteration is the difference between a long fit and a short one, over the extra count. Memory
    counts the images themselves, but not the runtime and its compiler.
    """
    images = measure.noisy_layers(*size.large)
    if name in PEERS:
        PEERS[name](images[:2, :, :2, :2], 1, 0, sweeps=1)
    else:
        fit = functools.partial(imtl.fit, rank=_LARGE_RANK, individual=_OURS[name])
        ours = jax.jit(lambda x, tol: fit(jax.random.key(0), x, tol=tol, max_iter=_ITERATIONS))
        program = ours.lower(images, 0.0).compile()
    measure.reset_peak()
    others = measure.memory("VmRSS") - images.nbytes
    if name in PEERS:
        run = functools.partial(PEERS[name], images, _LARGE_RANK, 0, 1e-30)
        run(1)  # The first touch of its memory would swamp the difference.
        counts = (1, 4)
        works = [functools.partial(run, count) for count in counts]
    else:
        placed = jax.device_put(images)
        counts = int(program(placed, 1e9).iterations), int(program(placed, 0.0).iterations)
        works = [functools.partial(program, placed, tol) for tol in (1e9, 0.0)]
    short, long = fastest(works, size.rounds)
    peak = (measure.memory("VmHWM") - others) / images.nbytes
    [read] = fastest([functools.partial(jax.jit(jax.numpy.sum), jax.device_put(images))], 10)
    return (long - short) / (counts[1] - counts[0]), read, peak
