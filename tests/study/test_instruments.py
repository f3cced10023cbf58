import numpy as np
import pytest
import scipy.io
import tifffile
from instruments import save_series
from numpy.testing import assert_array_equal
from PIL import Image

import imtl_jax as imtl
from imtl_jax.study.preparing import for_training

pytestmark = pytest.mark.filterwarnings("ignore::imtl_jax.CopiesWarning")

WRITERS = {
    ".npy": np.save,
    ".mat": lambda path, array: scipy.io.savemat(path, {"x": array}),
    ".tif": lambda path, array: tifffile.imwrite(path, array, photometric="minisblack"),
}


def read(folder, image, suffix, axes, mask):
    for name in ("a", "b"):
        (folder / "data" / name).mkdir(parents=True)
        WRITERS[suffix](folder / "data" / name / f"image{suffix}", image)
    return training(folder / "data", axes=axes, mask=mask)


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
    assert_array_equal(dataset.images.read(0)[1], dataset.images.read(0)[0] == 1)


def test_a_mask_of_another_format_keeps_its_own_axes(tmp_path):
    picture = np.random.default_rng(0).integers(2, size=(6, 6), dtype=np.uint8)
    Image.fromarray(picture).save(tmp_path / "mask.png")
    dataset = read(tmp_path, picture.T, ".npy", "XY", tmp_path / "mask.png")
    assert_array_equal(dataset.images.read(0)[1][0], picture == 1)


def training(data, **options):
    return for_training(imtl.read_study(data, **options))


def test_slides_are_tiled_on_disk_at_one_spacing_and_without_their_glass(tmp_path):
    rng = np.random.default_rng(0)
    slides = np.full((3, 128, 192, 3), 240, np.uint8)
    slides[:, :64, :128] = rng.integers(0, 200, (3, 8, 16, 3)).repeat(8, axis=1).repeat(8, axis=2)
    for name, slide, zoom in zip(["a/0", "a/1", "b/2"], slides, (1, 1, 2), strict=True):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        metadata = {"PhysicalSizeX": 0.5 / zoom, "PhysicalSizeY": 0.5 / zoom}
        picture = slide.repeat(zoom, axis=0).repeat(zoom, axis=1)
        tifffile.imwrite(tmp_path / f"{name}.ome.tif", picture, tile=(32, 32), metadata=metadata)
    dataset = training(tmp_path, tile=32)
    # Beside tissue, a shrunk view of glass is not quite blank.
    assert 3 * 8 <= len(dataset.paths) <= 3 * 15
    np.testing.assert_allclose(dataset.images.spacings, 5e-4)
    first = dataset.images.batch(np.unique(dataset.sources, return_index=True)[1])[0]
    assert np.abs(first - slides[:, :32, :32].transpose(0, 3, 1, 2)).mean(axis=(1, 2, 3)).max() < 5


def test_a_series_is_one_image_and_a_file_of_scenes_a_group(tmp_path):
    volumes = np.random.default_rng(0).integers(0, 999, (4, 3, 6, 7), np.uint16)
    for n, volume in enumerate(volumes):
        save_series(tmp_path / "scans" / "ab"[n // 2] / f"p{n}", volume)
    table = tmp_path / "t.csv"
    table.write_text("T1,T2,label\nscans/a/p0,scans/a/p1,a\nscans/b/p2,scans/b/p3,b")
    folders, pairs = training(tmp_path / "scans"), training(table)
    assert (folders.labels.tolist(), folders.groups) == ([*"aabb"], None)
    assert_array_equal(pairs.images.read(1)[0], [folders.images.read(n)[0][0] for n in (2, 3)])
    table.write_text("id,label\np3,b\np0,a")
    assert_array_equal(training(table).images.read(0)[0], folders.images.read(3)[0])

    with tifffile.TiffWriter(tmp_path / "plate.ome.tif") as file:
        for plane in volumes[:2, 0]:
            file.write(plane)
    tifffile.imwrite(tmp_path / "well.tif", volumes[2, 0])
    table.write_text("path,label\nplate.ome.tif,a\nwell.tif,b")
    scenes = training(table)
    assert scenes.paths.tolist() == ["plate.ome.tif#0", "plate.ome.tif#1", "well.tif"]
    assert scenes.groups.tolist() == ["plate.ome.tif", "plate.ome.tif", "well.tif"]
    assert_array_equal([scenes.images.read(n)[0][0] for n in range(3)], volumes[:3, 0])
    table.write_text("path,label\nplate.ome.tif#1,a\nplate.ome.tif#0,b")
    assert_array_equal(training(table).images.read(0)[0][0], volumes[1, 0])
