"""MATLAB v5 to v7.3, in MATLAB's own index order."""

import struct
import zlib
from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np
import scipy.io

from imtl_jax.data.formats.stored import Refusal, Stored, check_header, choose_variable

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_DTYPES = {"double": "float64", "single": "float32", "logical": "bool"} | {n: n for n in _INTEGERS}

# Codes of the level-5 format.
_COMPRESSED = 15
_NUMERIC_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_COMPLEX_FLAG = 0x800


def read_matlab(path: Path, variable: str | None) -> Stored:
    pixels = (_read_hdf5 if h5py.is_hdf5(path) else _read_level5)(path, variable)
    return Stored(pixels, "?" * pixels.ndim)


def _read_level5(path: Path, variable: str | None) -> np.ndarray:
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] != 1:
            raise Refusal("it is not a MATLAB file of version 5 to 7.3")
        arrays = {
            name: (shape, kind, position)
            for position, (name, shape, kind) in enumerate(scipy.io.whosmat(file))
        }
        shapes = {name: shape for name, (shape, kind, _) in arrays.items() if kind in _DTYPES}
        name = choose_variable(shapes, variable)
        shape, kind, position = arrays[name]
        check_header(shape, _DTYPES[kind])
        _check_storage(file, position)
        pixels = scipy.io.loadmat(file, variable_names=[name])[name]
    return pixels.astype(_DTYPES[kind], copy=False)  # MATLAB may store doubles in a narrower type.


def _check_storage(file: BinaryIO, position: int) -> None:
    """Checks a variable's type code, because an unknown one crashes the process inside SciPy."""
    file.seek(126)
    tag = struct.Struct("<II" if file.read(2) == b"IM" else ">II")
    for _ in range(position):
        file.seek(tag.unpack(file.read(tag.size))[1], 1)
    head = file.read(4096)
    if tag.unpack_from(head)[0] == _COMPRESSED:
        head = zlib.decompressobj().decompress(head[tag.size :], 4096)
    if tag.unpack_from(head, 2 * tag.size)[0] & _COMPLEX_FLAG:
        raise Refusal("it holds complex values, not real numbers")
    offset = 3 * tag.size  # Past the variable's own tag, and its flags.
    for _ in ("dimensions", "name"):
        code, length = tag.unpack_from(head, offset)
        offset += tag.size + (0 if code >> 16 else length + -length % 8)  # Small ones are inline.
    if tag.unpack_from(head, offset)[0] & 0xFFFF not in _NUMERIC_TYPES:
        raise ValueError("its values are of an unknown type")


def _read_hdf5(path: Path, variable: str | None) -> np.ndarray:
    with h5py.File(path, "r") as file:
        kinds = {
            name: np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
            for name, item in file.items()
            if isinstance(item, h5py.Dataset)
        }
        shapes = {name: file[name].shape for name, kind in kinds.items() if kind in _DTYPES}
        name = choose_variable(shapes, variable)
        check_header(shapes[name][::-1], file[name].dtype)
        pixels = file[name][()].T  # HDF5 lists MATLAB's axes backwards.
    return pixels.astype(bool) if kinds[name] == "logical" else pixels
