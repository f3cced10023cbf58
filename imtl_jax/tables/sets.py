"""A whole study in one .npz, HDF5 or Zarr store."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from imtl_jax.formats import npy, readers
from imtl_jax.formats.image import is_image
from imtl_jax.formats.stored import Refusal, check_header, check_real, describe_shape, naming
from imtl_jax.tables.labels import Column
from imtl_jax.tables.table import Table

MAX_LOADED_BYTES = 8 * 2**30  # For arrays that cannot be read in parts.

_KEYS = ("images", "observed", "labels", "groups", "modalities", "class_names")
_MOST_SUBJECTS = 10**8


def is_set(path: Path) -> bool:
    """An .npz file is a set if it has an array called `images`; otherwise it is one image."""
    if path.suffix.lower() == ".npz":
        with naming(path):
            return "images" in npy.npz_headers(path)
    return path.suffix.lower() in (".h5", ".hdf5", ".zarr") and not is_image(path)


def read_set(path: Path) -> tuple[Table, Any, Any, list[str] | None]:
    """Its table, its images, its mask, and the classes' names in their order if it has them.

    The images `(N, M, p_1, ..., p_D)` stay on disk, unless it is a compressed .npz. The mask is
    `(N, M)`, of the images' shape, or None.
    """
    with naming(path):
        arrays = _open(path)
        if "images" not in arrays:
            raise Refusal("it has no array called 'images'")
        images, observed = arrays["images"], arrays.get("observed")
        check_real(images.dtype)
        if len(images.shape) < 4 or not all(images.shape) or images.shape[0] > _MOST_SUBJECTS:
            raise Refusal(
                f"its images are {describe_shape(images.shape)}, not (subjects, modalities, then "
                "two or more spatial axes); for one modality, save images[:, None]"
            )
        check_header(images.shape[1:], images.dtype)
        if observed is not None and observed.shape not in (images.shape[:2], images.shape):
            raise Refusal("'observed' must be (subjects, modalities) or of the images' shape")
        subjects, count = images.shape[:2]
        labels, groups = (_text(arrays, key, subjects) for key in ("labels", "groups"))
        modalities, names = _text(arrays, "modalities", count), _text(arrays, "class_names", None)
        if labels is not None and names is not None:
            labels = _class_names(labels, names)

    def column(name: str, cells: list[str] | None) -> Column | None:
        gaps = name != "label" or names is None
        return None if cells is None else Column(str(path), name, cells, range(subjects), gaps=gaps)

    named = None if modalities is None else tuple(modalities)
    paths = [f"{path.name}[{n}]" for n in range(subjects)]
    table = Table(paths, [], named, column("label", labels), column("group", groups))
    if observed is not None and len(observed.shape) == 2:
        observed = np.asarray(observed[...], bool)
    return table, images, observed, names


def _open(path: Path) -> Mapping[str, Any]:
    if path.suffix.lower() == ".npz":
        headers = npy.npz_headers(path)
        return {key: _npz_array(path, key, headers[key]) for key in _KEYS if key in headers}
    if path.suffix.lower() == ".zarr":
        try:
            import zarr
        except ImportError:
            raise Refusal("reading Zarr needs the zarr package: pip install zarr") from None
        store: Any = zarr.open_group(path, mode="r")
    else:
        store = readers.adapter("hdf5").open_checked(path, _KEYS)
    return {key: store[key] for key in _KEYS if key in store}


def _npz_array(path: Path, key: str, header: npy.Header) -> np.ndarray:
    if header.dtype.hasobject:
        raise Refusal(f"{key!r} holds Python objects; save it as numbers or with dtype=str")
    if key in ("images", "observed") and (mapped := npy.map_member(path, key)) is not None:
        return mapped
    size = math.prod(header.shape) * header.dtype.itemsize
    if size > MAX_LOADED_BYTES:
        raise Refusal(
            f"{key!r} claims {size / 2**30:,.1f} GiB, and the limit for a compressed array is "
            f"{MAX_LOADED_BYTES >> 30} GiB; save the set with numpy.savez, or as HDF5 or Zarr"
        )
    return npy.read_member(path, key)


def _text(arrays: Mapping[str, Any], key: str, length: int | None) -> list[str] | None:
    if key not in arrays:
        return None
    shape = arrays[key].shape
    if not shape or math.prod(shape) != shape[0] or shape[0] != (length or min(shape[0], 10**6)):
        raise Refusal(f"{key!r} has the shape {shape}, not ({length or 'classes'},)")
    values = np.asarray(arrays[key][...]).ravel().tolist()
    return [(v.decode() if isinstance(v, bytes) else str(v)).strip() for v in values]


def _class_names(labels: list[str], names: list[str]) -> list[str]:
    if len(set(names)) < len(names):
        raise Refusal("two of its class_names are the same")
    lookup = {name: name for name in names}
    if not set(labels) <= set(names):
        lookup = {form: name for i, name in enumerate(names) for form in (str(i), f"{i}.0")}
        lookup |= dict(zip(("False", "True"), names, strict=False))
    if unknown := set(labels) - set(lookup):
        raise Refusal(f"the label {min(unknown)} is not an index into its {len(names)} class_names")
    return [lookup[label] for label in labels]
