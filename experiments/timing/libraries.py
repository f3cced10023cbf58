"""Each instrument format's own library: its shortest way to a first image's pixel values.

The libraries are extras, so each is imported where it is used.
"""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile

_SLICES = 32


def read(path: Path) -> np.ndarray:
    """In whatever order of axes the library gives, without names or spacing."""
    if path.name.endswith((".zarr", ".zarr.zip")):
        return _zarr(path)
    readers: dict[str, Any] = {".czi": _czi, ".nd2": _nd2, ".lif": _lif, ".svs": tifffile.imread}
    readers |= {".lsm": tifffile.imread, ".nrrd": _itk, ".mha": _itk}
    return readers.get(path.suffix, _dicom)(path)


def _dicom(path: Path) -> np.ndarray:
    from pydicom import dcmread, pixels

    def values(dataset: Any) -> np.ndarray:
        if dataset.PhotometricInterpretation == "PALETTE COLOR":
            return pixels.apply_color_lut(dataset.pixel_array, dataset)
        return pixels.apply_modality_lut(dataset.pixel_array, dataset)

    if not path.is_dir():
        return values(dcmread(path))
    slices = sorted(map(dcmread, path.iterdir()), key=lambda d: d.ImagePositionPatient[2])
    return np.stack(list(map(values, slices)))


def _itk(path: Path) -> np.ndarray:
    import SimpleITK as sitk

    return sitk.GetArrayFromImage(sitk.ReadImage(path))


def _czi(path: Path) -> np.ndarray:
    from pylibCZIrw import czi

    with czi.open_czi(str(path)) as file:
        counts = [file.total_bounding_box[axis][1] for axis in "CTZ"]
        planes = (dict(zip("CTZ", index, strict=True)) for index in np.ndindex(*counts))
        return np.stack([file.read(plane=plane, scene=0) for plane in planes])


def _nd2(path: Path) -> np.ndarray:
    import nd2

    return nd2.imread(path)


def _lif(path: Path) -> np.ndarray:
    import liffile

    with liffile.LifFile(path) as file:
        image = file.images[0]
        pixels = image.asarray()
        return pixels.take(0, image.dims.index("M")) if "M" in image.dims else pixels


def _zarr(path: Path) -> np.ndarray:
    import zarr

    store = path if path.is_dir() else zarr.storage.ZipStore(path, mode="r")
    group: Any = zarr.open_group(store, mode="r")
    return group[group.attrs["ome"]["multiscales"][0]["datasets"][0]["path"]][:]


def write_samples(folder: Path, side: int) -> list[Path]:
    """A noisy volume of a scanner's size, in each format that its library can write."""
    import pydicom
    import SimpleITK as sitk
    import zarr
    from pylibCZIrw import czi

    volume = np.random.default_rng(0).poisson(1000, (_SLICES, side, side)).astype(np.uint16)
    names = ("series", "raw.nrrd", "gzip.nrrd", "raw.mha", "stack.czi", "stack.ome.zarr")
    series, *scans, stack, store = paths = [folder / name for name in names]
    series.mkdir()
    for z, plane in enumerate(volume):
        dataset = pydicom.Dataset()
        dataset.SOPClassUID, dataset.SeriesInstanceUID = pydicom.uid.CTImageStorage, "1.2"
        dataset.ImagePositionPatient, dataset.PixelSpacing = [0, 0, 2 * z], [0.7, 0.7]
        dataset.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
        dataset.RescaleSlope, dataset.RescaleIntercept = 1, -1024
        dataset.set_pixel_data(plane, "MONOCHROME2", 16)
        dataset.save_as(series / str(z), enforce_file_format=True)
    for path in scans:
        sitk.WriteImage(sitk.GetImageFromArray(volume), path, path.stem == "gzip")
    with czi.create_czi(str(stack)) as file:
        for z, plane in enumerate(volume):
            file.write(plane, plane={"Z": z})
    pyramid: Any = {"axes": [{"name": axis} for axis in "zyx"], "datasets": [{"path": "0"}]}
    group = zarr.create_group(store, attributes={"ome": {"multiscales": [pyramid]}})
    group.create_array("0", data=volume, chunks=(1, side, side))
    return paths
