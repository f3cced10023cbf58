"""NIfTI-1 and NIfTI-2, turned to one orientation."""

import gzip
import logging
from pathlib import Path

import numpy as np
from nibabel import Nifti1Header, Nifti2Header, orientations
from nibabel.arrayproxy import ArrayProxy

from imtl_jax.data.formats.stored import Refusal, Stored, check_header

_log = logging.getLogger(__name__)
_SILENT = logging.Logger("nibabel", logging.CRITICAL + 1)


def read_nifti(path: Path, compressed: bool) -> Stored:
    """Flips and swaps axes to the nearest RAS+ orientation. Nothing is resampled."""
    with gzip.open(path) if compressed else path.open("rb") as file:
        header = _header(file.read(Nifti2Header.sizeof_hdr))
        data = ArrayProxy(file, header, mmap=False)
        check_header(data.shape, data.dtype)
        check_header(data.shape, data.dtype if (data.slope, data.inter) == (1, 0) else np.float64)
        pixels = np.atleast_3d(np.asarray(data))
        while file.read(2**20):  # gzip compares its checksum only at the end.
            pass
    if not header["sform_code"] and not header["qform_code"]:
        _log.warning("%s records no orientation; it is taken to be LAS", path)
    pixels = orientations.apply_orientation(pixels, _orientation(header, pixels.shape))
    return Stored(pixels, "XYZ".ljust(pixels.ndim, "?"))


def _header(start: bytes) -> Nifti1Header:
    kind = next((k for k in (Nifti1Header, Nifti2Header) if k.may_contain_header(start)), None)
    if kind is None:
        raise Refusal("it does not begin with a NIfTI header")
    header = kind(start[: kind.sizeof_hdr], check=False)
    if header["magic"] == kind.pair_magic:
        raise Refusal("its header is that of a .hdr and .img pair; save the scan as one .nii file")
    if header["vox_offset"] == 0:  # nibabel would take the header itself for voxels.
        header["vox_offset"] = kind.single_vox_offset
    header.check_fix(_SILENT)  # It raises on what it cannot mend.
    return header


def _orientation(header: Nifti1Header, shape: tuple[int, ...]) -> np.ndarray:  # (3, 2)
    affine = header.get_best_affine()
    if np.isfinite(affine[:3, :3]).all():
        if shape[2] == 1 and not affine[:3, 2].any():  # A lone slice may have no thickness.
            affine[:3, 2] = np.cross(affine[:3, 0], affine[:3, 1])
        orientation = orientations.io_orientation(affine)
        if not np.isnan(orientation).any():
            return orientation
    raise Refusal("its affine is singular or not finite, so its orientation is unknown")
