"""Nested records of arrays and plain values as one zip file of JSON and `.npy`, with no pickle."""

import io
import json
import math
import os
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from imtl_jax.formats.atomic import atomic_write

_INDEX = "index.json"
_PLAIN_KINDS = "biufU"


def write_archive(path: str | os.PathLike[str], kind: str, version: int, content: Any) -> None:
    """Writes named tuples, tuples, lists, dicts, arrays and JSON values, atomically."""
    arrays: dict[str, np.ndarray] = {}

    def pack(value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list | range):
            return [pack(item) for item in value]
        if hasattr(value, "_asdict"):
            fields = {name: pack(item) for name, item in value._asdict().items()}
            return {"record": type(value).__name__, "fields": fields}
        if isinstance(value, tuple):
            return {"tuple": pack(list(value))}
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            return {"dict": {key: pack(item) for key, item in value.items()}}
        if hasattr(value, "__array__") and np.asarray(value).dtype.kind in _PLAIN_KINDS:
            arrays[name := f"{len(arrays)}.npy"] = np.asarray(value)
            return {"array": name}
        raise ValueError(f"cannot write {path}: {value!r} is neither an array nor a plain value")

    index = json.dumps({"format": kind, "version": version, "content": pack(content)}, indent=1)
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_INDEX), index)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def read_archive(
    path: str | os.PathLike[str], kind: str, version: int, records: Mapping[str, Callable]
) -> Any:
    """Reads a file of this `kind`, up to this `version`, building only the given `records`."""
    data = Path(path).read_bytes()
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
                raise ValueError("it has compressed members")
            index = json.loads(archive.read(_INDEX))
            if index["format"] != kind:
                raise ValueError(f"it says that it is an {index['format']}")
            if index["version"] <= version:
                _check_extent(archive, len(data))
                return _unpack(index["content"], archive, records, set(archive.namelist()))
    except Exception as error:  # Damage can surface as any error of zipfile, json or NumPy.
        raise ValueError(f"{path} is damaged or is no {kind}: {error}") from error
    raise ValueError(
        f"{path} has format version {index['version']}, but this release reads up to version "
        f"{version}: upgrade imtl_jax"
    )


def _check_extent(archive: zipfile.ZipFile, size: int) -> None:
    """Members that overlap would take more memory than the file."""
    if sum(member.file_size for member in archive.infolist()) > size:
        raise ValueError("its members claim more bytes than it has")


def _unpack(
    value: Any, archive: zipfile.ZipFile, records: Mapping[str, Callable], unread: set[str]
) -> Any:
    def each(items: Mapping[str, Any]) -> dict[str, Any]:
        return {key: _unpack(item, archive, records, unread) for key, item in items.items()}

    match value:
        case {"record": name, "fields": fields}:
            return records[name](**each(fields))
        case {"tuple": items}:
            return tuple(_unpack(items, archive, records, unread))
        case {"dict": items}:
            return each(items)
        case {"float": text}:
            return float(text)
        case {"array": name}:
            if name not in unread:
                raise ValueError(f"its index names {name!r}, which is missing or named twice")
            unread.remove(name)
            return _read_array(archive.read(name))  # `read` verifies the checksum.
        case dict():
            raise ValueError(f"it has an unknown entry with the keys {list(value)}")
        case list():
            return [_unpack(item, archive, records, unread) for item in value]
    return value


def _read_array(data: bytes) -> np.ndarray:
    """Takes no more memory than the bytes hold, whatever their header claims."""
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in _PLAIN_KINDS:
        raise ValueError(f"it holds an array of {dtype}")
    array = np.frombuffer(data, dtype, offset=stream.tell())
    return array.reshape(shape, order="F" if fortran else "C").copy(order="K")
