import io

import numpy as np
import pytest
import tifffile
from instruments import save_czi, save_svs, save_zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import imtl_jax as imtl
from imtl_jax.formats import heat_maps, readers, stored
from imtl_jax.formats.image import read_image
from imtl_jax.images import regions
from imtl_jax.images.cache import Cache

RNG = np.random.default_rng(0)
PICTURE = RNG.integers(0, 200, (200, 280, 3), np.uint8)
STACK = RNG.integers(0, 65536, (2, 11, 50, 70), np.uint16)  # C, Z, Y, X
TILED = {"tile": (32, 48), "compression": "zlib"}
OPAQUE = np.dstack([PICTURE, np.full((200, 280), 255, np.uint8)])
WRITERS = {
    "a.svs": lambda p: save_svs(p, PICTURE, compression="jpeg"),
    "alpha.tif": lambda p: tifffile.imwrite(p, OPAQUE, photometric="rgb", **TILED),
    "planar.tif": lambda p: tifffile.imwrite(
        p, np.moveaxis(PICTURE, -1, 0), photometric="rgb", planarconfig="separate", tile=(32, 32)
    ),
    "a.ome.tif": lambda p: tifffile.imwrite(
        p, STACK.swapaxes(0, 1), metadata={"axes": "ZCYX"}, byteorder=">", **TILED
    ),
    "a.zarr": lambda p: save_zarr(p, [STACK[None]], "tczyx", 1, chunks=(1, 1, 6, 40, 40)),
    "a.czi": lambda p: save_czi(p, [STACK]),
}


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(regions, "_BLOCK", 64)


def open_regions(path):
    return regions.open_regions(path, None, Cache(100_000))


@pytest.mark.parametrize("name", WRITERS)
def test_a_region_is_that_part_of_the_whole_whatever_the_limit(tmp_path, monkeypatch, name):
    WRITERS[name](tmp_path / name)
    whole, rng = read_image(tmp_path / name), np.random.default_rng(1)
    if name != "alpha.tif":
        monkeypatch.setattr(stored, "MAX_IMAGE_BYTES", whole.nbytes - 1)
    image = open_regions(tmp_path / name)
    assert (image.shape, image.dtype) == (whole.shape, whole.dtype)
    for _ in range(5):
        box = [slice(*sorted(rng.choice(n + 1, 2, replace=False))) for n in whole.shape[1:]]
        assert_array_equal(image[[1, 0], *box], whole[[1, 0], *box], strict=True)
    assert 0 < image.cache.nbytes <= 100_000


def test_a_tiled_tiff_that_must_be_turned_is_read_whole(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PICTURE, extratags=[(274, "H", 1, 6, False)], **TILED)
    assert open_regions(tmp_path / "a.tif") is None
    image, _ = imtl.read_study(tmp_path / "a.tif", tile=8).images.open(0)
    assert_array_equal(np.dstack(image[:]), np.rot90(PICTURE, -1))


@pytest.mark.parametrize(("microns", "level"), [(0.3, 1), (0.5, 1), (1.3, 1), (2.02, 4), (3, 4)])
def test_the_smallest_level_that_suits_is_resampled_without_seams(tmp_path, microns, level):
    save_svs(tmp_path / "a.svs", PICTURE)
    slide = imtl.read_study(tmp_path / "a.svs", tile=8).images
    resized = slide.resized(slide.sizes_at([microns / 1000] * 2))
    image, _ = resized.open(0)
    assert_allclose(resized.spacings, microns / 1000, rtol=0.02)
    assert (image.dtype == np.uint8) == (microns in (0.5, 2.02))
    plane = Image.fromarray(PICTURE[::level, ::level, 1].astype(np.float32))
    assert_allclose(image[1], plane.resize(image.size[::-1], Image.Resampling.BILINEAR), atol=0.01)
    with pytest.raises(ValueError, match="check the spacing"):
        slide.sizes_at([1e-6, 1e-6])


def test_a_shrunken_czi_region_lies_where_it_should(tmp_path):
    plane = np.kron(STACK[0, 0], np.ones((3, 3), np.uint16))
    save_czi(tmp_path / "a.czi", [plane[None, None]])
    czi = readers.adapter("czi")
    reader = czi.CziReader(str(tmp_path / "a.czi"))
    level = czi._Scene(reader, {"S": 0}, *czi._scenes(reader).values(), 3)
    box = np.s_[0:1, 0:1, 0:1, 7:50, 9:33]
    assert_array_equal(level[box], STACK[:1, None, :1][box])


def test_glass_is_skipped_but_no_speck_of_tissue(tmp_path):
    slide = RNG.integers(232, 250, (256, 256, 3), np.uint8)
    slide[70:76, 70:76], slide[:64, 192:], slide[160:] = (150, 60, 160), (245, 215, 235), 0
    corners = np.array([[0, 0], [48, 48], [0, 200], [200, 0], [100, 100]])
    tifffile.imwrite(tmp_path / "a.tif", slide, **TILED)
    assert open_regions(tmp_path / "a.tif").is_glass(corners, (48, 48)).tolist() == [1, 0, 0, 1, 1]
    tifffile.imwrite(tmp_path / "a.tif", slide // 2, **TILED)  # It is not bright-field.
    assert not open_regions(tmp_path / "a.tif").is_glass(corners, (48, 48)).any()
    tifffile.imwrite(tmp_path / "a.tif", slide)  # It is no slide, as it is not tiled.
    assert open_regions(tmp_path / "a.tif") is None


def test_a_pyramid_holds_the_mean_of_the_windows_on_the_images_own_grid(monkeypatch):
    monkeypatch.setattr(heat_maps, "_TILE", 32)
    corners, values = RNG.integers(0, 30, (20, 2)), RNG.random((20, 2))
    each = np.ma.masked_all((20, 2, 40, 50))
    for n, (y, x) in enumerate(corners):
        each[n, :, y : y + 10, x : x + 7] = values[n, :, None, None]
    mask = RNG.random((80, 150)) > 0.1
    truth = np.where(mask, np.kron(each.mean(0).filled(np.nan), np.ones((2, 3))), np.nan)
    heat, file = (
        heat_maps.HeatMap(values, corners, (10, 7), (40, 50), (80, 150), mask),
        io.BytesIO(),
    )
    heat_maps.write_pyramid(file, heat, ["a", "<b>"], (0.001, 0.002))
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        levels = tiff.series[0].levels
        assert [level.shape[1:] for level in levels] == [(80, 150), (40, 75), (20, 38), (10, 19)]
        assert tiff.is_ome and all(level.keyframe.is_tiled for level in levels)
        assert 'PhysicalSizeX="2.0"' in tiff.ome_metadata
        assert_allclose(levels[0].asarray(), truth, rtol=1e-6)
        assert_allclose(levels[1].asarray(), truth[:, 1::2, 1::2], rtol=1e-6)
