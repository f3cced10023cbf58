"""The decomposition beside TensorLy and pyttb, and beside release 1 if its folder is given."""

import functools
import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import imtl_jax as imtl
from experiments.reports.tables import markdown
from experiments.timing import measure
from experiments.timing.measure import Size, duration, fastest, in_new_process, seconds
from third_party.cp_peers import PEERS, tensorly_nonnegative, tensorly_robust

_RANK, _LARGE_RANK, _ITERATIONS = 11, 10, 11
_SLOW_ROUNDS = 2  # for work that takes seconds
_MODELS = {"population layers": False, "whole model": True}


class _Entry(NamedTuple):
    """A row of a table: a peer, or one of our models."""

    name: str
    individual: "bool | imtl.Individual" = True  # Quoted, so as to leave room for another release.
    folder: str | None = None  # Another release's checkout.


def simulation(size: Size, release_1: str | None = None) -> str:
    """Whole fits of the paper's simulation, from NumPy arrays, each at its default tolerance."""
    entries, found = _entries(release_1), []
    for entry in entries:
        with tempfile.TemporaryDirectory() as cache:
            cold, times, errors = in_new_process(_fits, entry, size, cache, size.draws)
            rounds = range(min(size.rounds, _SLOW_ROUNDS))
            warm = min(in_new_process(_fits, entry, size, cache, 0)[0] for _ in rounds)
        found.append((cold, warm, np.array(times), np.mean(errors)))
    rows = []
    for entry, (cold, warm, times, error) in zip(entries, found, strict=True):
        fit = [duration(np.median(times)), _spread(found[0][2] / times), f"{error:.4f}"]
        rows.append([entry.name, *fit, duration(cold), duration(warm)])
    columns = ["fit", "times as fast", "relative error", "first fit", "first fit, cache warm"]
    return markdown([_title(size.subjects, size.side, _RANK), *columns], rows)


def large(size: Size, release_1: str | None = None) -> str:
    """One iteration on a large array, and the peak memory of a fit."""
    kinds = imtl.Sparse(), imtl.LowRank(3)
    entries = _entries(release_1) + [_Entry(f"IMTL, {kind!r}", kind) for kind in kinds]
    results = [in_new_process(_iteration, entry, size) for entry in entries]
    read = min(read for _, read, _ in results)
    rows = [
        [name, duration(step), f"{results[0][0] / step:.3g}", f"{step / read:.3g}", f"{peak:.2f}"]
        for (name, _, _), (step, _, peak) in zip(entries, results, strict=True)
    ]
    columns = ["iteration", "times as fast", "reads of the array", "peak memory / images"]
    return markdown([_title(*size.large, _LARGE_RANK), *columns], rows)


def sparse(size: Size) -> str:
    """Whole fits of the paper's simulation that set its spots apart, once compiled."""
    images = imtl.simulate(0, size.subjects, size=size.side).images
    ours = functools.partial(imtl.fit, jax.random.key(0), rank=_RANK, individual=imtl.Sparse())
    [slow] = fastest([lambda: tensorly_robust(images)], min(size.rounds, _SLOW_ROUNDS))
    [fast] = fastest([lambda: ours(images)], size.rounds + 1)
    times = {"TensorLy, robust_pca": slow, "IMTL, Sparse()": fast}
    rows = [[name, duration(time), f"{slow / time:.3g}"] for name, time in times.items()]
    return markdown([_title(size.subjects, size.side, _RANK), "fit", "times as fast"], rows)


def nonnegative(size: Size, release_1: str | None = None) -> str:
    """The time to an equal error on planted non-negative layers. Release 1 has no constraints.

    The error is a thousandth above the worst at which any of the three ends. Each is timed for
    just the iterations that it needs to get there.
    """
    times, errors = [], []
    for seed in range(min(size.draws, 3)):
        rng = np.random.default_rng(seed)
        factors = [rng.random((n, _RANK)) ** 3 for n in (size.subjects, 4, size.side, size.side)]
        clean = np.einsum("nr,mr,ir,jr->nmij", *factors, optimize=True)
        images = np.maximum(rng.normal(clean, 0.1 * clean.std()), 0).astype(np.float32)
        key, energy = jax.random.key(seed), np.sum(images**2, dtype=float)
        ours = [functools.partial(_nonnegative_fit, key, x) for x in (images[:, None], images)]
        path = tensorly_nonnegative(images, _RANK, seed)
        error = 1.001 * max(path[-1], *((run(0.0).objective / energy) ** 0.5 for run in ours))
        sweeps = 1 + int(np.argmax(path <= error))
        peer = functools.partial(tensorly_nonnegative, images, _RANK, seed, 0, sweeps)
        works = [functools.partial(run, float(error**2 * energy)) for run in ours]
        times.append(
            [*fastest([peer], min(size.rounds, _SLOW_ROUNDS)), *fastest(works, size.rounds)]
        )
        errors.append(error)
    names = ["TensorLy, HALS", "IMTL, on the stacked tensor", "IMTL, population layers"]
    rows = [
        [name, duration(np.median(column)), _spread(np.array(times)[:, 0] / column)]
        for name, column in zip(names, np.transpose(times), strict=True)
    ]
    reach = f"to a relative error of {np.mean(errors):.3f}"
    return markdown([_title(size.subjects, size.side, _RANK), reach, "times as fast"], rows)


def padded(size: Size, release_1: str | None = None) -> str:
    """The whole model where up to a quarter of each side is padding, beside complete images."""
    runs: list[tuple[str, str | None, bool]] = [("complete", None, False), ("padded", None, True)]
    runs += [("padded, release 1", release_1, True)] * bool(release_1)
    rows = [[name, *in_new_process(_masked, size, *run)] for name, *run in runs]
    columns = ["fit, an iteration", "working memory / images", "encoding"]
    return markdown([_title(size.subjects, size.side, _RANK), *columns], rows)


def _entries(release_1: str | None) -> list[_Entry]:
    releases = {"IMTL": None} | ({"release 1": release_1} if release_1 else {})
    return [_Entry(name) for name in PEERS] + [
        _Entry(f"{release}, {model}", individual, folder)
        for release, folder in releases.items()
        for model, individual in _MODELS.items()
    ]


def _use_cache(folder: str) -> None:
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _fits(entry: _Entry, size: Size, cache: str, draws: int) -> tuple[float, list, list]:
    """The first fit's seconds, with tracing and compiling but no imports; then each draw's."""
    _use_cache(cache)
    data = [imtl.simulate(n, size.subjects, size=size.side).images for n in range(draws or 1)]
    package, peer = measure.package(entry.folder), PEERS.get(entry.name)

    def fitter(seed: int) -> Callable[[], Any]:
        if peer is not None:
            return functools.partial(peer, data[seed], _RANK, seed)
        options = {"rank": _RANK, "individual": entry.individual}
        return functools.partial(package.fit, jax.random.key(seed), data[seed], **options)

    if peer is not None:
        peer(np.ones((2, 2, 2, 2), np.float32), 1, 0, sweeps=1)
    first, times, errors = seconds(fitter(0)), [], []
    for seed in range(draws):
        run = fitter(seed)
        rebuilt = run()() if peer is not None else package.reconstruct(run().layers)
        errors.append(float(np.linalg.norm(rebuilt - data[seed]) / np.linalg.norm(data[seed])))
        times += [*fastest([run], size.rounds)]
    return first, times, errors


def _iteration(entry: _Entry, size: Size) -> tuple[float, float, float]:
    """Seconds an iteration, seconds to sum the array, and peak memory in units of the array.

    An iteration is the difference between a long fit and a short one, over the extra count, or
    for an `Individual` kind one `step`. Memory
    counts the images themselves, but not the runtime and its compiler.
    """
    images, peer = measure.noisy_layers(*size.large), PEERS.get(entry.name)
    if peer is not None:
        peer(images[:2, :, :2, :2], 1, 0, sweeps=1)
    else:
        options = {"rank": _LARGE_RANK, "individual": entry.individual, "max_iter": _ITERATIONS}
        fit = functools.partial(measure.package(entry.folder).fit, **options)
        program = jax.jit(lambda x, tol: fit(jax.random.key(0), x, tol=tol))
        compiled = program.lower(images, 0.0).compile()
    measure.reset_peak()
    others = measure.memory("VmRSS") - images.nbytes
    if peer is not None:
        run = functools.partial(peer, images, _LARGE_RANK, 0, 1e-30)
        run(1)  # The first touch of its memory would swamp the difference.
        counts, rounds = (1, 3), min(size.rounds, _SLOW_ROUNDS)
        works = [functools.partial(run, count) for count in counts]
    elif not isinstance(entry.individual, bool):  # Its start and end would swamp that too.
        placed, rounds, counts = jax.device_put(images), size.rounds, (0, 1)
        jax.block_until_ready(compiled(placed, 0.0))
        state = imtl.begin(jax.random.key(0), placed, rank=_LARGE_RANK, individual=entry.individual)
        works = [functools.partial(int), functools.partial(jax.jit(imtl.step), state, placed)]
    else:
        placed, rounds = jax.device_put(images), min(size.rounds, 3)
        counts = int(compiled(placed, 1e9).iterations), int(compiled(placed, 0.0).iterations)
        works = [functools.partial(compiled, placed, tol) for tol in (1e9, 0.0)]
    short, long = fastest(works, rounds)
    peak = (measure.memory("VmHWM") - others) / images.nbytes
    [read] = fastest([functools.partial(jax.jit(jax.numpy.sum), jax.device_put(images))], 10)
    return (long - short) / (counts[1] - counts[0]), read, peak


@jax.jit
def _nonnegative_fit(key: jax.Array, images: jax.Array, objective: float) -> Any:
    """Population layers, until they reach the objective or converge."""
    state = imtl.begin(key, images, rank=_RANK, individual=False, constraint="nonnegative")
    step = functools.partial(imtl.step, images=images)
    state = jax.lax.while_loop(lambda s: s.running & (s.objective > objective), step, state)
    return imtl.finish(state, images)


def _masked(size: Size, folder: str | None, pad: bool) -> list[str]:
    """A whole fit's time over its iterations, its buffers by the compiler, and an encoding."""
    images = imtl.simulate(0, size.subjects, size=size.side).images
    kept = size.side - np.random.default_rng(0).integers(
        0, size.side // 4, (2, len(images), 1, 1, 1)
    )
    rows, columns = np.indices(images.shape[2:])
    mask = np.broadcast_to((rows < kept[0]) & (columns < kept[1]), images.shape) if pad else None
    package, given = measure.package(folder), jax.device_put((images, mask))
    fit = jax.jit(lambda x, seen: package.fit(jax.random.key(0), x, rank=_RANK, observed=seen))
    compiled = fit.lower(*given).compile()
    result = compiled(*given)
    encode = jax.jit(lambda bases, x, seen: package.encode(bases, x, observed=seen))
    encoder = encode.lower(result.layers.bases, *given).compile()
    works = [lambda: compiled(*given), lambda: encoder(result.layers.bases, *given)]
    fitting, encoding = fastest(works, min(size.rounds, _SLOW_ROUNDS))
    memory = compiled.memory_analysis().temp_size_in_bytes / images.nbytes  # type: ignore[union-attr]
    return [duration(fitting / int(result.iterations)), f"{memory:.2f}", duration(encoding)]


def _title(subjects: int, side: int, rank: int) -> str:
    return f"({subjects}, 4, {side}, {side}), R = {rank}"


def _spread(ratios: np.ndarray) -> str:
    return f"{np.median(ratios):.3g} ({ratios.min():.3g} to {ratios.max():.3g})"
