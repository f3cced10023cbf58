"""A contact sheet: a study's images side by side on one self-contained page."""

import base64
import collections
import io
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from imtl_jax.cli.pages import write_page
from imtl_jax.formats.stored import COLOURS, describe_shape
from imtl_jax.images.images import Images
from imtl_jax.images.survey import previews
from imtl_jax.notes import Faults
from imtl_jax.study.record import Study

MOST_IMAGES, MOST_MODALITIES = 400, 4
_SIDE = 160  # pixels
_IGNORED = (33, 102, 172)  # The tint of pixels that do not count.


class _Card(NamedTuple):
    name: str
    detail: str
    picture: str


def write_sheet(
    path: Path,
    title: str,
    study: Study,
    images: Images,
    rows: np.ndarray,
    facts: dict[str, str],
    faults: Faults,
    warnings: list[str],
) -> None:
    """All pictures share one scale of brightness, so that an odd export stands out.

    `images` are those that could be read, and `rows` are theirs in the study.
    """
    shown = np.linspace(0, len(images) - 1, min(len(images), MOST_IMAGES)).round().astype(int)
    labels = study.labels
    response = labels is not None and labels.dtype.kind == "f"
    if labels is not None:
        shown = shown[np.argsort(labels[rows[shown]], kind="stable")]
    colour = tuple(images.modalities or ()) == COLOURS
    small = [_shrink(fitting, n) for fitting in [previews(images)] for n in shown]
    limits = _limits([planes for planes, _ in small], colour)
    sections = collections.defaultdict(list)
    folders = (f"{folder}{os.sep}" for folder in Path(images.names[0]).parents)
    shared = next((f for f in folders if np.char.startswith(images.names, f).all()), "")
    for n, (planes, counted) in zip(shown, small, strict=True):
        row, details = rows[n], [describe_shape(images.shapes[n])]
        heading = (
            "Images"
            if labels is None
            else f"By {study.recipe.response}"
            if response
            else labels[row]
        )
        if row in faults.rows:
            heading = "With errors"
        else:
            details += [f"{labels[row]:g}"] if response and labels is not None else []
            details += [] if study.groups is None else [study.groups[row]]
        picture = _draw(planes, counted, limits, colour)
        sections[str(heading)].append(
            _Card(images.names[n].removeprefix(shared), " · ".join(details), picture)
        )
    write_page(
        path,
        "sheet.html",
        title=title,
        facts=facts,
        errors=faults.messages,
        warnings=warnings,
        sections=sections,
        shown=len(shown),
        total=len(images),
        panels=1 if colour else len(limits),
        modalities=images.modalities,
        volumes=images.shapes.shape[1] > 2,
        masked=images.has_masks or not images.present.all(),
    )


def _shrink(images: Images, n: int) -> tuple[np.ndarray, np.ndarray]:
    """A subject's planes (modalities, rows, columns), and how much each pixel counts.

    Of a volume it is the middle slice, or the middle one of its mask.
    """
    pixels, mask = images.read(n)
    if mask is None:
        mask = images.present[n].reshape(-1, *[1] * (pixels.ndim - 1))
    mask = np.broadcast_to(mask, pixels.shape)[:MOST_MODALITIES]
    while mask.ndim > 3:
        used = np.flatnonzero(mask.any(axis=(0, *range(2, mask.ndim))))
        middle = used[len(used) // 2] if len(used) else 0
        pixels, mask = pixels[:, middle], mask[:, middle]
    steps = images.spacings[n, -2:]
    extent = np.array(mask.shape[1:]) * (1 if np.isnan(steps).any() else steps)
    size = np.maximum(extent * _SIDE / extent.max(), 1).round().astype(int)[::-1].tolist()

    def resized(planes: np.ndarray) -> np.ndarray:
        finite = np.nan_to_num(planes.astype(np.float32), posinf=0, neginf=0)
        return np.array([Image.fromarray(p).resize(size, Image.Resampling.BOX) for p in finite])

    return resized(pixels[:MOST_MODALITIES]), resized(mask)


def _limits(subjects: list[np.ndarray], colour: bool) -> np.ndarray:  # (modalities, 2)
    """Nearly the darkest and the brightest value of most subjects."""
    each = np.array([np.quantile(planes, (0.001, 0.999), axis=(1, 2)) for planes in subjects])
    low, high = np.quantile(each[:, 0], 0.1, axis=0), np.quantile(each[:, 1], 0.9, axis=0)
    if colour:
        low[:], high[:] = min(low.min(), 0), high.max()
    return np.stack([low, np.where(high > low, high, low + 1)], axis=1)


def _draw(planes: np.ndarray, counted: np.ndarray, limits: np.ndarray, colour: bool) -> str:
    levels = np.array(
        [np.interp(p, ends, (0, 255)) for p, ends in zip(planes, limits, strict=True)]
    )
    if colour:
        picture, counts = np.moveaxis(levels, 0, -1), counted.min(axis=0)
    else:
        picture, counts = np.hstack(list(levels))[..., None], np.hstack(list(counted))
    tint = 0.55 * (1 - counts[..., None])
    encoded = io.BytesIO()
    pixels = (picture * (1 - tint) + tint * _IGNORED).round().astype(np.uint8)
    Image.fromarray(pixels).save(encoded, "JPEG", quality=85)
    return f"data:image/jpeg;base64,{base64.b64encode(encoded.getvalue()).decode()}"
