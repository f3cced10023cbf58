"""NIfTI-1 and NIfTI-2, turned to one orientation."""

import gzip
import logging
from pathlib import Path

import numpy as np
from nibabel import Nifti1Header, Nifti2Header
from nibabel.arrayproxy import ArrayProxy

from imtl_jax.formats.geometry import turned_to_ras
from imtl_jax.formats.stored import Refusal, Stored, check_header
from imtl_jax.notes import warn

_CIFTI = range(3000, 3100)  # Intent codes.
_MILLIMETRES = {1: 1e3, 3: 1e-3}  # By the header's code for metres and microns.
_SILENT = logging.Logger("nibabel", logging.CRITICAL + 1)


def read(path: Path, variable: str | None) -> Stored:
    """Flips and swaps axes to the nearest RAS+ orientation. Nothing is resampled."""
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    with gzip.open(path) if compressed else path.open("rb") as file:
        header = _header(file.read(Nifti2Header.sizeof_hdr))
        data = ArrayProxy(file, header, mmap=False)
        check_header(data.shape, data.dtype)
        check_header(data.shape, data.dtype if (data.slope, data.inter) == (1, 0) else np.float64)
        pixels = np.atleast_3d(np.asarray(data))
        while file.read(2**20):  # gzip compares its checksum only at the end.
            pass
    if not header["sform_code"] and not header["qform_code"]:
        warn(f"{path} records no orientation; it is taken to be LAS")
    stored = Stored(pixels, "XYZ".ljust(pixels.ndim, "?"))
    return turned_to_ras(stored, _affine(header, pixels.shape))


def _header(start: bytes) -> Nifti1Header:
    kind = next((k for k in (Nifti1Header, Nifti2Header) if k.may_contain_header(start)), None)
    if kind is None:
        raise Refusal("it does not begin with a NIfTI header")
    header = kind(start[: kind.sizeof_hdr], check=False)
    if header["magic"] == kind.pair_magic:
        raise Refusal("its header is that of a .hdr and .img pair; save the scan as one .nii file")
    if header["intent_code"] in _CIFTI:
        raise Refusal("it is a CIFTI file, which holds values on a brain's surface, not an image")
    if header["vox_offset"] == 0:  # nibabel would take the header itself for voxels.
        header["vox_offset"] = kind.single_vox_offset
    header.check_fix(_SILENT)  # It raises on what it cannot mend.
    return header


def _affine(header: Nifti1Header, shape: tuple[int, ...]) -> np.ndarray:  # (4, 4) in mm
    affine = header.get_best_affine()
    if shape[2] == 1 and not affine[:3, 2].any():  # A lone slice may have no thickness.
        affine[:3, 2] = np.cross(affine[:3, 0], affine[:3, 1])
    affine[:3] *= _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0)
    return affine
