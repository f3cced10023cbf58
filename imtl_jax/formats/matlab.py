"""MATLAB v5 to v7.3, in MATLAB's own index order. Arrays in structs and cells have their path."""

import io
import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from imtl_jax.formats import readers
from imtl_jax.formats.stored import Refusal, Stored, check_header, choose_variable

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
DTYPES = {"double": "float64", "single": "float32", "logical": "bool"} | {n: n for n in _INTEGERS}
DEEPEST = 8
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"

# Codes of the level-5 format.
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMERIC_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_TEXT_TYPES = {16, 17, 18}
_CONTAINER_CLASSES, _NUMERIC_CLASSES = (1, 2), range(6, 16)
_COMPLEX_FLAG = 0x800


def read(path: Path, variable: str | None) -> Stored:
    with path.open("rb") as file:
        start = file.read(520)
    is_hdf5 = _HDF5_SIGNATURE in (start[:8], start[512:])  # MATLAB puts its own header before it.
    pixels = (readers.adapter("matlab_hdf5").read_array if is_hdf5 else _read_level5)(
        path, variable
    )
    return Stored(pixels, "?" * pixels.ndim)


def choose_array(shapes: Mapping[str, tuple[int, ...]], variable: str | None) -> str:
    """An array in a struct is no rival to a larger one outside it, such as its image."""
    if variable is None:
        outer = {name for name in shapes if not set(name) & set(".{")}
        sizes = [math.prod(shapes[n]) for n in outer if sum(p > 1 for p in shapes[n]) >= 2]
        least = max(sizes, default=0)
        shapes = {
            n: shape for n, shape in shapes.items() if n in outer or math.prod(shape) >= least
        }
    return choose_variable(shapes, variable)


def _read_level5(path: Path, variable: str | None) -> np.ndarray:
    outer: dict[str, tuple[tuple[int, ...], str, io.BytesIO]] = {}
    inner: dict[str, np.ndarray] = {}
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] != 1:
            raise Refusal("it is not a MATLAB file of version 5 to 7.3")
        variables = scipy.io.matlab.varmats_from_mat(file)
    for name, part in variables:
        head, tag = _element(part, 64)
        kind = tag.unpack_from(head, 2 * tag.size)[0] & 0xFF
        if name and kind in _NUMERIC_CLASSES:
            outer[name] = (*scipy.io.whosmat(part)[0][1:], part)
        elif kind in _CONTAINER_CLASSES and variable not in outer:
            inner.update(_arrays_in(name, _load(part, name, mat_dtype=True)))
    shapes = {n: entry[0] for n, entry in outer.items()} | {n: a.shape for n, a in inner.items()}
    name = choose_array(shapes, variable)
    if name in inner:
        check_header(inner[name].shape, inner[name].dtype)
        return inner[name]
    shape, class_name, part = outer[name]
    check_header(shape, DTYPES[class_name])
    pixels = _load(part, name)
    check_header(shape, pixels.dtype)
    return pixels.astype(DTYPES[class_name], copy=False)  # Doubles may be stored in fewer bits.


def _element(part: io.BytesIO, length: int) -> tuple[bytes, struct.Struct]:
    """The first bytes of a file's one variable, uncompressed, and the layout of its tags."""
    content = part.getbuffer()
    tag = struct.Struct("<II" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">II")
    element = content[_HEADER_BYTES:]
    if tag.unpack_from(element)[0] == _COMPRESSED:
        return zlib.decompressobj().decompress(element[tag.size :], length), tag
    return bytes(element[:length]), tag


def _load(part: io.BytesIO, name: str, mat_dtype: bool = False) -> np.ndarray:
    head, tag = _element(part, 4096)
    length = tag.unpack_from(head)[1]
    check_header((length,), np.uint8)
    element = _element(part, length + tag.size)[0] if mat_dtype else head
    has_complex = _check_types(memoryview(element), tag)
    # Asked for MATLAB's own types, SciPy would drop imaginary parts.
    return scipy.io.loadmat(part, mat_dtype=mat_dtype and not has_complex)[name]


def _check_types(content: memoryview, tag: struct.Struct) -> bool:
    """An unknown type code crashes the process inside SciPy. Says whether anything is complex."""
    offset, has_complex = 0, False
    while offset + tag.size <= len(content):
        code, length = tag.unpack_from(content, offset)
        offset += tag.size
        if code == _MATRIX and length:
            has_complex |= bool(tag.unpack_from(content, offset + tag.size)[0] & _COMPLEX_FLAG)
        elif code != _MATRIX:  # A matrix's own elements follow at once.
            if code & 0xFFFF not in _NUMERIC_TYPES | _TEXT_TYPES:
                raise ValueError("its values are of an unknown type")
            offset += 0 if code >> 16 else length + -length % 8  # Small ones are inline.
    return has_complex


def _arrays_in(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if type(value) is not np.ndarray:  # A sparse matrix, a string or another object.
        return
    if value.dtype.kind in "buifc":
        yield name, value
    for n, item in enumerate(value.ravel("F") if value.dtype.kind in "OV" else (), 1):
        if value.dtype.kind == "O":
            yield from _arrays_in(f"{name}{{{n}}}", item)
        for field in value.dtype.names or ():
            yield from _arrays_in(f"{name}{f'({n})' * (value.size > 1)}.{field}", item[field])
