"""`imtl scan`: a map of a model's predictions over a large image."""

import argparse
import math
from pathlib import Path

import numpy as np

from imtl_jax.cli import flags, runtime
from imtl_jax.formats import heat_maps
from imtl_jax.formats.atomic import atomic_write
from imtl_jax.formats.image import split_series
from imtl_jax.formats.stored import MAX_IMAGE_BYTES
from imtl_jax.images.survey import previews
from imtl_jax.model.scanning import Scan, scan
from imtl_jax.notes import inform
from imtl_jax.plots.overlays import heatmap

_LARGE_SIDE = 2048  # A slide beyond it gets a pyramid, and is shrunk to it for its picture.


def run(arguments: argparse.Namespace) -> None:
    picture = arguments.picture or arguments.output.parent / f"{arguments.output.stem}.png"
    files = [split_series(path)[0] for path in arguments.image]
    runtime.check_outputs([arguments.output, picture], [*files, arguments.model, arguments.mask])
    runtime.start(arguments)
    model = flags.stored_model(arguments)
    found = scan(model, arguments.image, runtime.reading_from(arguments, False), arguments.stride)
    _write(arguments.output, found)
    overview, _ = previews(found.image, _LARGE_SIDE, slides_only=False).read(0)
    limits = None if model.classes is None else (0.0, 1.0)
    figure = heatmap(overview, found.heat.resized(overview.shape[1:]), found.names, limits=limits)
    with atomic_write(picture) as file:
        figure.savefig(file, format="png", dpi=150)
    inform(f"wrote {arguments.output} and {picture}")
    for name, column in zip(found.names, found.values.T, strict=True):
        print(
            f"{name}: score {column.mean():.4g}, the mean of {len(column):,} window(s) "
            f"(lowest {column.min():.4g}, highest {column.max():.4g})"
        )


def _write(path: Path, found: Scan) -> None:
    image, heat, names, _ = found
    name, spacing, [header] = (
        path.name.lower(),
        image.spacings[0].tolist(),
        np.asarray(image.headers),
    )
    huge = 4 * len(names) * math.prod(heat.size) > MAX_IMAGE_BYTES
    with atomic_write(path) as file:
        if name.endswith((".nii", ".nii.gz")) and len(heat.size) <= 3 and not huge:
            heat_maps.write_nifti(file, heat, header.affine, compressed=name.endswith(".gz"))
        elif huge or (header.lazy and max(heat.size) > _LARGE_SIDE) or ".ome.tif" in name:
            heat_maps.write_pyramid(file, heat, names, spacing)
        else:
            heat_maps.write_imagej(file, heat, names, spacing)
