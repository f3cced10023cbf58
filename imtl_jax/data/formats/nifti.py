"""NIfTI-1 and NIfTI-2, turned to one orientation."""

import gzip
from pathlib import Path

import nibabel
import numpy as np
from nibabel import orientations

from imtl_jax.data.formats.stored import Refusal, Stored, check_header


def read_nifti(path: Path, compressed: bool) -> Stored:
    """Flips and swaps axes to the nearest RAS+ orientation. Nothing is resampled."""
    with gzip.open(path) if compressed else path.open("rb") as file:
        start = file.read(nibabel.Nifti2Header.sizeof_hdr)
        file.seek(0)
        kinds = (nibabel.Nifti1Image, nibabel.Nifti2Image)
        kind = next((k for k in kinds if k.header_class.may_contain_header(start)), None)
        if kind is None:
            raise Refusal("it does not begin with a NIfTI header")
        image = kind.from_file_map(kind.make_file_map({"image": file}), mmap=False)
        unscaled = (image.dataobj.slope, image.dataobj.inter) == (1, 0)
        check_header(image.shape, image.get_data_dtype())
        check_header(image.shape, image.get_data_dtype() if unscaled else np.float64)
        pixels = np.atleast_3d(np.asarray(image.dataobj))
        while file.read(2**20):  # gzip compares its checksum only at the end.
            pass
    pixels = orientations.apply_orientation(pixels, orientations.io_orientation(image.affine))
    return Stored(pixels, "XYZ".ljust(pixels.ndim, "?"))
