"""The cost of gradients, of the supervised variants, and of the default beside a network."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import imtl_jax as imtl
from experiments.reports.tables import markdown
from experiments.timing.measure import Size, duration, fastest, in_new_process, seconds
from third_party import dinov2


def supervised(size: Size) -> str:
    """After compiling, on the paper's simulation."""
    images, labels, _ = imtl.simulate(0, 2 * size.subjects, size=size.side)
    (X, X_val), (y, y_val) = np.split(images, 2), np.split(labels, 2)
    bases = imtl.fit(jax.random.key(0), X, rank=11).layers.bases

    def loss(bases: tuple[jax.Array, ...], images: jax.Array, penalty: jax.Array) -> jax.Array:
        return jnp.sum(jnp.sin(imtl.paper_features(imtl.encode(bases, images, penalty=penalty))))

    encodings = {
        name: functools.partial(jax.jit(function), bases, X, 1.0)
        for name, function in {"encoding": loss, "its gradient": jax.grad(loss, (0, 1, 2))}.items()
    }
    fits = {
        f"{variant or 'default'} fit": functools.partial(
            imtl.IMTLClassifier(supervision=variant).fit, X, y, X_val=X_val, y_val=y_val
        )
        for variant in (None, "joint", "sdr", "hierarchical")
    }
    rows = []
    for works in (encodings, fits):
        times = fastest(list(works.values()), 1 + size.rounds)  # The first round compiles.
        for name, time in zip(works, times, strict=True):
            rows.append([name, duration(time), f"{time / times[0]:.2f}"])
    return markdown([f"({size.subjects}, 4, {size.side}, {size.side})", "time", "ratio"], rows)


def probe(size: Size) -> str:
    """The default classifier beside the time that DINOv2-small needs only to embed the images."""
    fit, predict = in_new_process(_default, size)
    embed = in_new_process(_embedding, size)
    rows = [
        ["fit with tuning, compiling included", *map(duration, (fit, embed)), f"{embed / fit:.3g}"],
        [
            "predict, an image",
            *(duration(time / size.subjects) for time in (predict, embed)),
            f"{embed / predict:.3g}",
        ],
    ]
    shape = f"{size.subjects} images of 4 x {size.probe_side} x {size.probe_side}"
    return markdown([shape, "IMTL", "DINOv2 embedding", "times as fast"], rows)


def _default(size: Size) -> tuple[float, float]:
    images, labels, _ = imtl.simulate(0, size.subjects, size=size.probe_side)
    model = imtl.IMTLClassifier()
    fit = seconds(lambda: model.fit(images, labels))
    return fit, fastest([lambda: model.predict(images)], size.rounds)[0]


def _embedding(size: Size) -> float:
    images = imtl.simulate(0, size.subjects, size=size.probe_side).images
    dinov2.embed(images[:2])  # Loading the network does not count.
    return seconds(lambda: dinov2.embed(images))
