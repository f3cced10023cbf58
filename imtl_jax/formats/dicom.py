"""DICOM files and series folders, through pydicom. No text of a header reaches a message."""

import collections
import contextlib
import logging
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pydicom
from pydicom import Dataset, uid

from imtl_jax.formats import dicom_frames, dicom_pixels
from imtl_jax.formats.dicom_frames import field
from imtl_jax.formats.geometry import millimetres, turned_if_volume
from imtl_jax.formats.readers import is_dicom, visible_files
from imtl_jax.formats.stored import (
    COLOURS,
    Refusal,
    Stored,
    check_header,
    choose_series,
    damaged,
    join_channels,
)

_DEFERRED_BYTES = 2**20  # Larger pixel data are read only once their size has been checked.
_SAMPLED_FILES = 32
_PLACE = ("ImagePositionPatient", "TemporalPositionIdentifier", "TriggerTime")
_SYNTAXES = {  # By whether the encoding is implicit, and little-endian.
    (True, True): uid.ImplicitVRLittleEndian,
    (False, True): uid.ExplicitVRLittleEndian,
    (False, False): uid.ExplicitVRBigEndian,
}
_hushing = threading.RLock()


def count(path: Path) -> int:
    """The series of one folder are as a rule different scans of one patient, not more subjects."""
    return 1


def is_series(folder: Path) -> bool:
    """Whether most of a folder's DICOM files are slices that lie beside others of their series."""
    places, files = collections.defaultdict(set), collections.Counter[str]()
    for file in filter(is_dicom, visible_files(folder)):
        with contextlib.suppress(Refusal), _discreetly():  # Reading it will name the damage.
            header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
            series = str(header.get("SeriesInstanceUID"))
            places[series].add(str([header.get(keyword) for keyword in _PLACE]))
            files[series] += 1
            if "PerFrameFunctionalGroupsSequence" in header and len(visible_files(folder)) == 1:
                return True  # The whole series is in its one file.
        if files.total() == _SAMPLED_FILES:
            break
    return 2 * sum(n for series, n in files.items() if len(places[series]) > 1) > files.total()


def read(path: Path, series: int | None) -> Stored:
    in_folder = path.is_dir()
    found = collections.defaultdict(list)
    for file in filter(is_dicom, visible_files(path)) if in_folder else [path]:
        with _discreetly(file.name if in_folder else None):
            if (dataset := _open(file)) is not None:
                found[str(field(dataset, "SeriesInstanceUID")) if in_folder else ""].append(dataset)
    datasets = list(found.values())[choose_series(len(found), series, "DICOM series")]
    with _discreetly():
        scans = [d for d in datasets if not datasets[1:] or "LOCALIZER" not in _image_type(d)]
        return _assemble(scans or datasets, in_folder)


@contextlib.contextmanager
def _discreetly(name: str | None = None) -> Iterator[None]:
    """pydicom quotes a header's values in its errors, its warnings and its log."""
    log, where = logging.getLogger("pydicom"), f"in {name}, " if name else ""
    with _hushing, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        propagate, log.propagate = log.propagate, False
        try:
            yield
        except (FileNotFoundError, PermissionError):
            raise
        except Refusal as error:
            raise Refusal(f"{where}{error}") from None
        except Exception:
            cause = damaged("its pixel data are incomplete, or do not fit its header")
            raise Refusal(f"{where}{cause}") from None
        finally:
            log.propagate = propagate


def _open(file: Path) -> Dataset | None:
    """None for what is no image, such as a report or a treatment plan."""
    dataset = pydicom.dcmread(file, defer_size=_DEFERRED_BYTES, force=True)
    if not any(f"{kind}PixelData" in dataset for kind in ("", "Float", "DoubleFloat")):
        kind = field(dataset, "SOPClassUID")
        intact = kind and kind == dataset.file_meta.get("MediaStorageSOPClassUID", kind)
        if not intact or "Rows" in dataset or "Image" in kind.name:
            raise damaged("it has no pixel data")
        return None
    if "TotalPixelMatrixColumns" in dataset:
        raise Refusal("it is a slide in DICOM tiles; convert it to OME-TIFF or OME-Zarr")
    if "MOSAIC" in _image_type(dataset):
        raise Refusal("its slices lie side by side in a mosaic; convert the series to NIfTI")
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = _SYNTAXES[dataset.original_encoding]  # type: ignore[index]
    return dataset


def _image_type(dataset: Dataset) -> list[str]:
    return field(dataset, "ImageType") or []


def _assemble(datasets: list[Dataset], in_folder: bool) -> Stored:
    files = [dicom_frames.frames_of(dataset) for dataset in datasets]
    shapes = {dicom_pixels.frame_shape(dataset) for dataset in datasets}
    if len(shapes) > 1:
        raise Refusal("its slices differ in size or in colour")
    shape, frames = shapes.pop(), [frame for file in files for frame in file]
    dtype = dicom_pixels.value_type(datasets, frames)
    check_header((len(frames), *shape), dtype)
    stack = dicom_frames.stack(frames)
    pixels = np.empty((len(frames), *shape), dtype)
    slots = iter(np.argsort(stack.order, axis=None))
    for dataset, file in zip(datasets, files, strict=True):
        with _discreetly(Path(str(dataset.filename)).name if in_folder else None):
            for frame, values in zip(file, dicom_pixels.decode(dataset, len(file)), strict=True):
                dicom_pixels.rescale(values, frame, out=pixels[next(slots)])
        dataset.clear()  # Lets go of its encoded pixels.
    pixels = pixels.reshape(*stack.order.shape, *shape)
    stored = Stored(pixels, stack.axes + "YXC", COLOURS if shape[2] == len(COLOURS) else None)
    if stack.affine is not None:
        stored = turned_if_volume(stored, stack.affine)
    if frames[0].spacing is None:
        return join_channels(stored._replace(spacing={}, affine=None))
    if stack.affine is None:
        lengths = dict(zip("YXZ", (*frames[0].spacing, frames[0].step), strict=True))
        stored = stored._replace(spacing=millimetres(lengths, "mm"))
    return join_channels(stored)
