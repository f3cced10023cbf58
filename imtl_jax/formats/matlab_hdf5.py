"""MATLAB v7.3, which is HDF5."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from imtl_jax.formats.hdf5 import check_sources
from imtl_jax.formats.matlab import DEEPEST, DTYPES, choose_array
from imtl_jax.formats.stored import check_header


def read_array(path: Path, variable: str | None) -> np.ndarray:
    with h5py.File(path, "r") as file:
        datasets = dict(_datasets_in("", file, DEEPEST))
        dataset = datasets[choose_array({name: d.shape for name, d in datasets.items()}, variable)]
        check_header(dataset.shape[::-1], dataset.dtype)
        check_sources(dataset)
        pixels = dataset[()].T  # HDF5 lists MATLAB's axes backwards.
        return pixels.astype(bool) if _class(dataset) == "logical" else pixels


def _datasets_in(name: str, item: Any, depth: int) -> Iterator[tuple[str, h5py.Dataset]]:
    if item is None or not depth or {"MATLAB_sparse", "MATLAB_empty"} & set(item.attrs):
        return
    if isinstance(item, h5py.Group):
        for field, member in item.items():
            if not field.startswith("#"):  # MATLAB's own stores.
                yield from _datasets_in(f"{name}.{field}" if name else field, member, depth - 1)
    elif h5py.check_ref_dtype(item.dtype):  # A cell, or one field of an array of structs.
        parent, _, field = name.rpartition(".")
        for n, reference in enumerate(item[()].flat, 1):
            path = f"{name}{{{n}}}" if _class(item) == "cell" else f"{parent}({n}).{field}"
            yield from _datasets_in(path, item.file[reference] if reference else None, depth - 1)
    elif _class(item) in DTYPES:
        yield name, item


def _class(dataset: h5py.Dataset) -> str:
    return np.bytes_(dataset.attrs.get("MATLAB_class", "double")).decode()
