"""OME-Zarr 0.1 to 0.5, in a folder or a zip, through zarr. Each field of a plate is an image."""

import itertools
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from imtl_jax.formats.geometry import millimetres
from imtl_jax.formats.readers import ZARR_METADATA
from imtl_jax.formats.stored import Refusal, Stored, choose_series, no_decoder, whole

_TYPES = {"channel": "C", "time": "T"}


def count(path: Path) -> int:
    return len(_images(_root(path)))


def read(path: Path, series: int | None) -> Stored:
    return whole(levels(path, series, most=1)[0])


def levels(path: Path, series: int | None, most: int | None = None) -> list[Stored]:
    images = _images(_root(path))
    if not images:
        raise Refusal("it is a Zarr store, but no OME-Zarr image: it has no multiscales")
    group, member = images[choose_series(len(images), series, "fields or series")]
    group = group[member] if member else group
    metadata = _metadata(group)
    pyramid = metadata["multiscales"][0]  # Any others are other ways to shrink the same image.
    datasets = pyramid["datasets"][:most]
    arrays = [_array(group, dataset["path"]) for dataset in datasets]
    stated = pyramid.get("axes") or "tczyx"[-arrays[0].ndim :]
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in stated]
    letters = "".join(map(_letter, axes))
    scale = np.ones(len(axes))
    for part in (pyramid, datasets[0]):
        for step in part.get("coordinateTransformations") or ():
            scale *= step.get("scale", 1)
    spacing: dict[str, float] = {}
    for letter, axis, length in zip(letters, axes, scale, strict=True):
        spacing |= millimetres({letter: length}, axis.get("unit"))
    channels = metadata.get("omero", {}).get("channels", ())
    names = tuple(str(channel.get("label") or "").strip() for channel in channels)
    return [Stored(array, letters, names, spacing) for array in arrays]


def _root(path: Path) -> Any:
    if path.is_dir():
        return zarr.open_group(zarr.storage.LocalStore(path, read_only=True), mode="r")
    with zipfile.ZipFile(path) as archive:  # The folder itself may have been zipped.
        members = [name.rpartition("/") for name in archive.namelist()]
    top = min((folder for folder, _, name in members if name in ZARR_METADATA), key=len)
    return zarr.open_group(zarr.storage.ZipStore(path, mode="r"), path=top, mode="r")


def _metadata(group: Any) -> Any:
    return group.attrs.get("ome", group.attrs)


def _images(group: Any) -> list[tuple[Any, str]]:
    """A group and a path in it for each image. `labels` holds segmentations, not images."""
    metadata = _metadata(group)
    if "multiscales" in metadata:
        return [(group, "")]
    if "plate" in metadata:
        wells = metadata["plate"]["wells"]
        return [image for well in wells for image in _images(group[well["path"]])]
    if "well" in metadata:
        return [(group, field["path"]) for field in metadata["well"]["images"]]
    numbered = itertools.takewhile(group.__contains__, map(str, itertools.count()))
    return [(group, name) for name in numbered] if "bioformats2raw.layout" in metadata else []


def _array(group: Any, path: str) -> Any:
    try:
        return group[path]
    except (KeyError, ValueError) as error:
        if "codec" in f"{type(error).__name__} {error}".lower():
            raise no_decoder(str(error)[:100]) from None
        raise


def _letter(axis: dict[str, str]) -> str:
    name = axis["name"].upper()
    return _TYPES.get(axis.get("type", ""), name if name in set("CTZYX") else "*")
