"""HDF5 gives zeros for data that it cannot find. This refuses them instead."""

from collections.abc import Iterable
from pathlib import Path

import h5py

from imtl_jax.formats.stored import Refusal

_DEEPEST = 8


def open_checked(path: Path, keys: Iterable[str]) -> h5py.File:
    """The file, after `check_sources` of these members. It closes with its last array."""
    file = h5py.File(path, "r")
    for key in keys:
        if isinstance(file.get(key), h5py.Dataset):
            check_sources(file[key])
    return file


def check_sources(dataset: h5py.Dataset, depth: int = 0) -> None:
    """Every part of a virtual dataset must still exist, in its own file or in another."""
    if not dataset.is_virtual:
        return
    own = Path(dataset.file.filename)
    for name, member in {(s.file_name, s.dset_name) for s in dataset.virtual_sources()}:
        # HDF5 looks in these places, in this order.
        places = [own.parent / name, Path(name), own.parent / Path(name).name]
        source = own if name == "." else next(filter(h5py.is_hdf5, places), None)
        if source is not None and depth < _DEEPEST:
            with h5py.File(source, "r") as file:
                if isinstance(file.get(member), h5py.Dataset):
                    check_sources(file[member], depth + 1)
                    continue
        raise Refusal(f"it is a virtual dataset whose source, {member} in {name}, is missing")
