import numpy as np
import pytest
import scipy.io
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from imtl_jax.cli.arguments import parse_arguments
from imtl_jax.cli.inputs import read_training

WRITERS = {
    ".npy": np.save,
    ".mat": lambda path, array: scipy.io.savemat(path, {"x": array}),
    ".tif": lambda path, array: tifffile.imwrite(path, array, photometric="minisblack"),
}


def read(folder, image, suffix, axes, mask):
    for name in ("a", "b"):
        (folder / "data" / name).mkdir(parents=True)
        WRITERS[suffix](folder / "data" / name / f"image{suffix}", image)
    words = ["evaluate", folder / "data", "--axes", axes, "--mask", mask]
    return read_training(parse_arguments(list(map(str, words))))[0]


@pytest.mark.parametrize(
    ("axes", "shape", "suffix", "mask_suffix", "plane"),
    [
        ("YXZ", (6, 6, 6), ".mat", ".mat", ...),
        ("XYZ", (7, 6, 5), ".tif", ".tif", ...),
        ("XYC", (6, 6, 2), ".npy", ".npy", ...),
        ("XYC", (6, 6, 1), ".mat", ".npy", (..., 0)),
        ("CXY", (1, 6, 6), ".tif", ".npy", 0),
    ],
)
def test_a_mask_is_laid_out_like_its_images(tmp_path, axes, shape, suffix, mask_suffix, plane):
    image = np.random.default_rng(0).integers(2, size=shape, dtype=np.uint8)
    WRITERS[mask_suffix](mask := tmp_path / f"mask{mask_suffix}", image[plane])
    dataset = read(tmp_path, image, suffix, axes, mask)
    assert_array_equal(dataset.observed[0], dataset.images[0] == 1)


def test_a_mask_of_another_format_keeps_its_own_axes(tmp_path):
    picture = np.random.default_rng(0).integers(2, size=(6, 6), dtype=np.uint8)
    Image.fromarray(picture).save(tmp_path / "mask.png")
    dataset = read(tmp_path, picture.T, ".npy", "XY", tmp_path / "mask.png")
    assert_array_equal(dataset.observed[0, 0], picture == 1)
