"""Which adapter reads a file. Its content decides, as suffixes lie.

An adapter is a module of this package, imported only when a file needs it. It has either
`read(path, variable)`, for a format of one image, or `read(path, series)` and `count(path)`. One
whose pixels can stay on disk also has `levels(path, series)`.
"""

import importlib
import re
import sys
import zipfile
from pathlib import Path
from typing import Any

from imtl_jax.formats.stored import Refusal

DICOM_SUFFIXES = (".dcm", ".dicom", ".ima")
ZARR_METADATA = ("zarr.json", ".zattrs")
_OTHER_PICTURES = (".bmp", ".gif", ".webp", ".pgm", ".ppm", ".pbm", ".pnm")
SUFFIXES = (
    *(".tif", ".tiff", ".png", ".jpg", ".jpeg", ".nii", ".nii.gz", ".mat", ".npy", ".npz"),
    *_OTHER_PICTURES,
    *(".dcm", ".dicom", ".ima", ".nrrd", ".nhdr", ".mha", ".mhd"),
    *(".czi", ".lsm", ".nd2", ".lif", ".svs", ".btf", ".zarr.zip", ".ozx"),
)
FORMATS = (
    "TIFF, PNG, JPEG, BMP, GIF, WebP, Netpbm, NIfTI, MATLAB, .npy, .npz, DICOM, NRRD, MetaImage, "
    "CZI, LSM, ND2, LIF, OME-Zarr or SVS"
)

_BY_START = {
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "npy": (b"\x93NUMPY", b"PK"),
    "pictures": (b"\x89PNG", b"\xff\xd8\xff"),
    "matlab": (b"MATLAB",),
    "itk": (b"NRRD", b"ObjectType"),
    "czi": (b"ZISRAWFILE",),
    "nikon": (b"\xda\xce\xbe\n",),
}
_BY_SUFFIX = {
    "matlab": (".mat",),
    "pictures": _OTHER_PICTURES,
    "nifti": (".nii", ".nii.gz"),
    "dicom": DICOM_SUFFIXES,
    "itk": (".mha", ".mhd"),
    "nikon": (".nd2",),
    "leica": (".lif",),
}
_LIBRARIES = {  # The format, its library, and the extra that brings it.
    "dicom": ("DICOM", "pydicom", "medical"),
    "itk": ("NRRD or MetaImage", "SimpleITK", "medical"),
    "czi": ("CZI", "pylibCZIrw", "microscopy"),
    "nikon": ("ND2", "nd2", "microscopy"),
    "leica": ("LIF", "liffile", "microscopy"),
    "ome_zarr": ("OME-Zarr", "zarr", "microscopy"),
    "hdf5": ("HDF5", "h5py", None),
    "matlab_hdf5": ("MATLAB v7.3", "h5py", None),
}
_NO_WHEEL_FROM = {"pylibCZIrw": (3, 14), "h5py": (3, 15)}  # There we do not install them.
_PICTURE_START = re.compile(rb"GIF8[79]a|BM.{4}\0{4}|RIFF.{4}WEBP|P[1-6]\s+[#\d]", re.DOTALL)
_OME_KEYS = re.compile(rb'"(multiscales|plate|well|bioformats2raw\.layout)"\s*:')


def adapter_for(path: Path) -> Any:
    try:
        return adapter(_file_kind(path))
    except OSError:
        if not path.is_dir():
            raise
    return adapter(_folder_kind(path))


def adapter(name: str) -> Any:
    try:
        return importlib.import_module(f"{__package__}.{name}")
    except ImportError as error:
        if name not in _LIBRARIES:
            raise
        kind, library, extra = _LIBRARIES[name]
        cure = f"pip install {library}"
        if sys.version_info >= _NO_WHEEL_FROM.get(library, (4,)):
            cure += (
                f", or if it has no build for Python 3.{sys.version_info.minor}, use an older one"
            )
        elif extra:
            cure += (
                f', or in a clone of imtl-jax, pip install ".[{extra}]" for the whole extra '
                f"imtl-jax[{extra}]"
            )
        raise Refusal(f"reading {kind} needs {library} ({error}): {cure}") from None


def is_dicom(file: Path) -> bool:
    """Not the index of a disc, which is DICOM but no image."""
    if file.name.upper() == "DICOMDIR" or not file.is_file():
        return False
    if file.name.lower().endswith(SUFFIXES):
        return file.suffix.lower() in DICOM_SUFFIXES
    with file.open("rb") as handle:
        start = handle.read(132)
    # A numbered file that ends before its mark is a slice cut short, and must not be skipped.
    cut = re.fullmatch(r"[A-Za-z_-]*\d[\d._-]*", file.name) and not start.strip(b"\0")
    return start[128:] == b"DICM" or bool(cut and len(start) < 132)


def visible_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith("."))


def is_ome_zarr(folder: Path) -> bool:
    files = (folder / name for name in ZARR_METADATA)
    return any(file.is_file() and _OME_KEYS.search(file.read_bytes()) for file in files)


def _folder_kind(folder: Path) -> str:
    if any((folder / name).is_file() for name in ZARR_METADATA):
        return "ome_zarr"
    if any(map(is_dicom, visible_files(folder))):
        return "dicom"
    raise IsADirectoryError("it is a folder, but neither a DICOM series nor an OME-Zarr image")


def _file_kind(path: Path) -> str:
    with path.open("rb", buffering=0) as file:
        start = file.read(132)
    name = path.name.lower()
    if not start:
        raise Refusal("the file is empty")
    if start[128:] == b"DICM":  # What comes before may look like a TIFF.
        return "dicom"
    if start.startswith(b"PK") and not name.endswith(".npz"):
        with zipfile.ZipFile(path) as archive:
            if any(member.endswith(ZARR_METADATA) for member in archive.namelist()):
                return "ome_zarr"
    for kind, starts in _BY_START.items():
        if start.startswith(starts):
            return kind
    if _PICTURE_START.match(start):
        return "pictures"
    for kind, suffixes in _BY_SUFFIX.items():
        if name.endswith(suffixes):
            return kind
    if name.endswith((".hdr", ".img", ".img.gz")):
        raise Refusal(".hdr and .img pairs are not read; save the scan as one .nii file")
    raise Refusal(f"it is not a {FORMATS} file")
