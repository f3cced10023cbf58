"""NumPy's .npy and .npz, never with pickles."""

import struct
import zipfile
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from numpy.lib import format as npy

from imtl_jax.formats.stored import Stored, check_header, choose_variable


class Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype


def read(path: Path, variable: str | None) -> Stored:
    with path.open("rb") as file:
        if file.read(2) == b"PK":
            return _read_npz(path, variable)
        file.seek(0)
        header = _read_header(file)
        check_header(header.shape, header.dtype)
        file.seek(0)
        pixels = _read_to_end(file)
    return Stored(pixels, "?" * pixels.ndim)


def _read_npz(path: Path, variable: str | None) -> Stored:
    headers = npz_headers(path)
    name = choose_variable({name: header.shape for name, header in headers.items()}, variable)
    check_header(headers[name].shape, headers[name].dtype)
    pixels = read_member(path, name)
    return Stored(pixels, "?" * pixels.ndim)


def npz_headers(path: Path) -> dict[str, Header]:
    headers = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    headers[name.removesuffix(".npy")] = _read_header(file)
    return headers


def read_member(path: Path, name: str) -> np.ndarray:
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
        return _read_to_end(file)


def map_member(path: Path, name: str) -> np.ndarray | None:
    """A memory map of an array that `numpy.savez` stored; None for a compressed one."""
    with zipfile.ZipFile(path) as archive:
        member = archive.getinfo(f"{name}.npy")
        if member.compress_type != zipfile.ZIP_STORED:
            return None
        with archive.open(member) as file:
            while file.read(2**24):  # Compares the checksum.
                pass
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)  # Where a ZIP entry gives its two fields' lengths.
        file.seek(sum(struct.unpack("<HH", file.read(4))), 1)
        shape, fortran_order, dtype = _read_header(file)
        return np.memmap(path, dtype, "r", file.tell(), shape, "F" if fortran_order else "C")


def _read_header(file: IO[bytes]) -> Header:
    first_version = npy.read_magic(file) == (1, 0)
    return Header(
        *(npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(file)
    )


def _read_to_end(file: IO[bytes]) -> np.ndarray:
    array = npy.read_array(file, allow_pickle=False)
    if file.read(1):
        raise ValueError("it holds more data than its header describes")
    return array
