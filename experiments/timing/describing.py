"""The descriptors alone, beside scikit-image's multiscale features."""

import functools
import warnings

import numpy as np
from skimage.feature import multiscale_basic_features
from sklearn.exceptions import ConvergenceWarning

from experiments.reports.tables import markdown
from experiments.timing import measure
from experiments.timing.measure import Size, duration, fastest, in_new_process


def describing(size: Size, release_1: str | None = None) -> str:
    """Describing is what `transform` takes beyond `encode`. The memory is all of `transform`'s."""
    rows = []
    first: dict[str, float] = {}
    for name, folder in ({"IMTL": None} | ({"release 1": release_1} if release_1 else {})).items():
        shapes = size.described[:3] if folder else size.described  # It is too slow for the rest.
        results = in_new_process(_describe, folder, shapes, size.rounds)
        for shape, (whole, encoding, memory, *peer) in zip(shapes, results, strict=True):
            time = whole - encoding
            pixel = time / np.prod(shape)
            first.setdefault(name, pixel)
            cells = [duration(time), f"{1e9 * pixel:.0f} ns", f"{pixel / first[name]:.2f}"]
            cells += [f"{peer[0] / time:.1f}" if peer else "", duration(whole), f"{memory:.1f}"]
            rows.append([f"{name}, {' x '.join(map(str, shape))}", *cells])
    columns = ["describing", "a pixel", "against the first", "times as fast as scikit-image"]
    return markdown(["an image", *columns, "with its encoding", "working memory / image"], rows)


def _describe(
    folder: str | None, shapes: tuple[tuple[int, ...], ...], rounds: int
) -> list[tuple[float, ...]]:
    """For each shape: seconds to transform and to encode an image, memory, and the peer's time."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    imtl, results = measure.package(folder), []
    for shape in shapes:
        count = 32 if np.prod(shape) < 2**16 else 4
        rng = np.random.default_rng(0)
        images = rng.standard_normal((count, *shape), np.float32)
        model = imtl.IMTLTransformer(features="descriptors", max_iter=2).fit(images)
        for image in images:  # A clear individual layer keeps the encoding, and its noise, short.
            image += functools.reduce(np.multiply.outer, map(rng.standard_normal, shape[1:]))
        works = [functools.partial(work, images) for work in (model.transform, model.encode)]
        times = fastest(works + [functools.partial(_peer, images[0])] * (len(shape) == 3), rounds)
        measure.reset_peak()
        before = measure.memory("VmRSS")
        model.transform(images[:1])
        memory = (measure.memory("VmHWM") - before) / images[0].nbytes
        results.append((*times[:2] / count, memory, *times[2:]))
    return results


def _peer(image: np.ndarray) -> np.ndarray:
    features = multiscale_basic_features(image, sigma_min=1, sigma_max=8, channel_axis=0)
    return features.mean((0, 1))
