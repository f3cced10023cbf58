import json
import shutil
import sys

import numpy as np
import pytest
import SimpleITK as sitk
import zarr
from instruments import create_czi, save_czi, save_lif, save_lsm, save_nd2, save_svs, save_zarr
from numpy.testing import assert_allclose, assert_array_equal

from imtl_jax.formats import stored
from imtl_jax.formats.image import count_series, is_image, read_image, read_named_image

SCENES = np.random.default_rng(0).integers(0, 65536, (3, 2, 4, 9, 11), np.uint16)  # S, C, Z, Y, X
BYTES = SCENES.astype(np.uint8)
PICTURE = np.random.default_rng(1).integers(0, 256, (70, 90, 3), np.uint8)
NAMES, RGB = ("DAPI", "GFP"), ("red", "green", "blue")
# The manifest has these as stored. Their X and Y point left and backwards, so RAS+ flips both.
FLIPPED = ("ct_series", "ct_lung.mha", "mr_enhanced_multiframe.dcm")


@pytest.mark.parametrize("czi", [False, True])
def test_every_real_file_gives_its_recorded_reading(shared, czi):
    if czi:
        pytest.importorskip("pylibCZIrw", reason="pylibCZIrw has no wheel for this Python")
    folder = shared / "formats" / "instruments"
    for name, entry in json.loads((folder / "MANIFEST.json").read_text()).items():
        if name.endswith(".czi") != czi:
            continue
        assert is_image(folder / name)
        assert count_series(folder / name) == entry["images"], name
        for n, truth in enumerate(entry.get("series", [entry])):
            image = read_named_image(folder / name, series=n)
            pixels = image.pixels[..., ::-1, ::-1] if name in FLIPPED else image.pixels
            if entry.get("photometric") == "MONOCHROME1":
                slope, intercept = entry["rescale"].values()
                pixels = 4095 * slope + 2 * intercept - pixels
            assert list(pixels.shape) == truth["shape"], name
            means = pixels.reshape(len(pixels), -1).mean(1, dtype=float)
            assert_allclose(means, truth["mean"], 1e-6, err_msg=name)
            assert_allclose(pixels[:, *truth["probe"]["index"]], truth["probe"]["values"], 1e-6)
            assert list(image.modalities or ()) in (truth["channel_names"] or [], list(RGB)), name
            if size := truth["pixel_size"]:
                spacing = np.array([size.get(axis, np.nan) for axis in truth["axes"][1:]])
                assert_allclose(
                    image.spacing, spacing / (1000 if size["unit"] == "um" else 1), 1e-5
                )
            else:
                assert image.spacing is None, name


def save_plate(path):
    for n, scene in enumerate(SCENES):
        save_zarr(path / f"A/{n // 2}/{n}", [scene], "czyx", [1, 2, 0.3, 0.2], 2, NAMES)
    for well, fields in enumerate(["01", "2"]):
        group = zarr.open_group(path / f"A/{well}", zarr_format=2)
        group.attrs["well"] = {"images": [{"path": field} for field in fields]}
    zarr.open_group(path, zarr_format=2).attrs["plate"] = {
        "wells": [{"path": "A/0"}, {"path": "A/1"}]
    }


SEVERAL = {  # The writer, the scenes, their channels' names and their spacing in µm.
    "a.czi": (lambda p: save_czi(p, SCENES, NAMES), SCENES, NAMES, (2, 0.3, 0.2)),
    "a.lsm": (
        lambda p: save_lsm(p, np.concatenate(SCENES.swapaxes(1, 2)), NAMES, positions=3),
        *(SCENES, NAMES, (2, 0.3, 0.2)),
    ),
    "a.nd2": (
        lambda p: save_nd2(p, np.moveaxis(SCENES, 1, -1), NAMES),
        SCENES,
        NAMES,
        (2, 0.25, 0.25),
    ),
    "a.lif": (
        lambda p: save_lif(p, [(BYTES[0], "CZYX"), (BYTES[1:].swapaxes(0, 2).copy(), "ZCMYX")]),
        *(BYTES, None, (0.5, 0.5, 0.5)),
    ),
    "a.zarr": (save_plate, SCENES, NAMES, (2, 0.3, 0.2)),
}


@pytest.mark.parametrize("name", SEVERAL)
def test_scenes_are_never_mixed_or_cut_to_the_first(tmp_path, name):
    (write, scenes, names, microns), path = SEVERAL[name], tmp_path / name
    write(path)
    assert is_image(path) and is_image(f"{path}#2")
    assert (count_series(path), count_series(f"{path}#2")) == (3, 1)
    for n, scene in enumerate(scenes):
        image = read_named_image(f"{path}#{n}")
        assert_array_equal(image.pixels, scene, strict=True)
        assert_array_equal(read_image(path, series=n), scene)
        assert image.modalities == names
        assert_allclose(image.spacing, np.divide(microns, 1000))
    with pytest.raises(ValueError, match=f"{name}: it holds 3 .*#0 to #2"):
        read_image(path)
    for series in (3, -1):
        with pytest.raises(ValueError, match=f"no series {series}"):
            read_image(path, series=series)


def test_a_file_may_really_end_in_a_number_sign(tmp_path):
    np.save(tmp_path / "a.npy", SCENES[0, 0, 0])
    shutil.copy(tmp_path / "a.npy", tmp_path / "b#3")
    assert_array_equal(read_image(tmp_path / "b#3"), read_image(tmp_path / "a.npy#0"))
    with pytest.raises(ValueError, match="no series 3: it holds one image"):
        read_image(tmp_path / "a.npy#3")


COLOUR = {
    "a.czi": lambda p: save_czi(p, PICTURE[None, None, None, ..., ::-1]),
    "a.nd2": lambda p: save_nd2(p, PICTURE[None, None, ..., ::-1].astype(np.uint16), ["camera"]),
    "a.lif": lambda p: save_lif(p, [(PICTURE[..., ::-1].copy(), "YXS")]),
    "a.svs": lambda p: save_svs(p, PICTURE, compression="zlib"),
}


@pytest.mark.parametrize("name", COLOUR)
def test_colours_come_as_red_green_blue(tmp_path, name):
    COLOUR[name](tmp_path / name)
    image = read_named_image(tmp_path / name)
    assert_array_equal(np.dstack(image.pixels), PICTURE)
    assert image.modalities == RGB


def test_an_lsm_palette_is_for_display(tmp_path):
    save_lsm(tmp_path / "a.lsm", SCENES[0, 0, :, None], ["Ch1"])
    assert_array_equal(read_image(tmp_path / "a.lsm"), SCENES[0, :1])


def test_a_czi_mosaic_is_put_together(tmp_path):
    plane = SCENES[0, 0, 0]
    with create_czi(tmp_path / "a.czi") as file:
        for x in (0, 11):
            file.write(plane + x, (x - 5, 3), {"Z": 4})
    assert_array_equal(read_image(tmp_path / "a.czi")[0], np.hstack([plane, plane + 11]))


def test_planes_that_were_never_taken_are_not_zeros(tmp_path):
    save_nd2(tmp_path / "a.nd2", np.moveaxis(SCENES, 1, -1), NAMES, written=10)
    with pytest.raises(ValueError, match="10 of its 12 frames"):
        read_image(tmp_path / "a.nd2#2")
    with create_czi(tmp_path / "a.czi") as file:
        for c, z in [(0, 0), (0, 1), (1, 0)]:
            file.write(SCENES[0, c, z], plane={"C": c, "Z": z})
    with pytest.raises(ValueError, match="a plane is missing"):
        read_image(tmp_path / "a.czi")


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_is_read_from_a_folder_or_any_zip_of_it(tmp_path, version):
    scene, folder = SCENES[0], tmp_path / "a.ome.zarr"
    levels = [scene.swapaxes(0, 1), scene.swapaxes(0, 1)[..., ::2, ::2]]
    save_zarr(folder, levels, "zcyx", [2, 1, 0.3, 0.2], version, NAMES)
    save_zarr(folder / "labels/cells", [scene[0]], "zyx", [1, 1, 1], version)
    inside = shutil.make_archive(tmp_path / "b.zarr", "zip", folder)
    around = shutil.make_archive(tmp_path / "c.zarr", "zip", tmp_path, folder.name)
    for path in (folder, inside, around):
        assert is_image(path)
        image = read_named_image(path)
        assert_array_equal(image.pixels, scene)
        assert image.modalities == NAMES
        assert_allclose(image.spacing, [2e-3, 3e-4, 2e-4])
    metadata = folder / "s2" / {2: ".zarray", 3: "zarr.json"}[version]
    metadata.write_text(metadata.read_text().replace('"blosc"', '"odd"').replace('"zstd"', '"odd"'))
    with pytest.raises(ValueError, match="no decoder"):
        read_image(folder)
    zarr.open_group(tmp_path / "set.zarr").create_array("images", data=SCENES)
    assert not is_image(tmp_path / "set.zarr")


def save_nrrd(path, header, data):
    path.write_bytes(f"NRRD0004\ntype: uint8\n{header}\n\n".encode() + data.tobytes())
    return path


def test_nrrd_units_vectors_and_compressions(tmp_path):
    path = tmp_path / "a.nrrd"
    header = (
        "dimension: 4\nsizes: 2 11 9 4\nkinds: vector domain domain domain\nspace: RAS\n"
        'space directions: none (2,0,0) (0,3,0) (0,0,4)\nspace units: "um" "um" "um"\nencoding: '
    )
    image = read_named_image(save_nrrd(path, header + "raw", np.moveaxis(BYTES[0], 0, -1)))
    assert_array_equal(image.pixels, BYTES[0])
    assert_allclose(image.spacing, [4e-3, 3e-3, 2e-3])
    with pytest.raises(ValueError, match="no decoder"):
        read_image(save_nrrd(path, header + "bzip2", BYTES))
    with pytest.raises(ValueError, match=r"data file .* is missing"):
        read_image(save_nrrd(path, header + "raw\ndata file: gone.raw", BYTES))
    with pytest.raises(ValueError, match="cut short") as error:
        read_image(save_nrrd(path, "Zebedee Quill\n" + header + "raw", BYTES))
    assert "Zebedee" not in str(error.value)


def save_itk(path):
    sitk.WriteImage(sitk.GetImageFromArray(SCENES[0, 0]), path, True)


WRITERS = COLOUR | {"a.lsm": SEVERAL["a.lsm"][0], "a.nrrd": save_itk, "a.mha": save_itk}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_short_is_refused_or_still_right(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    whole, content = read_image(path, series=0), path.read_bytes()
    for length in np.linspace(1, len(content) - 1, 25).astype(int):
        path.write_bytes(content[:length])
        try:
            image = read_image(path, series=0)
        except ValueError as error:
            assert name in str(error) and "\n" not in str(error)
            assert "cut short" in str(error) or length < 10
        else:
            assert_array_equal(image, whole)


@pytest.mark.parametrize("name", ["a.nrrd", "a.mha"])
def test_a_compressed_scan_that_ends_in_zeros_is_refused(tmp_path, name):
    save_itk(tmp_path / name)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-99] + bytes(99))
    with pytest.raises(ValueError, match="ends in zeros"):
        read_image(tmp_path / name)


@pytest.mark.parametrize("name", [*WRITERS, "a.zarr"])
def test_the_limit_holds_for_every_format(tmp_path, monkeypatch, name):
    WRITERS.get(name, save_plate)(tmp_path / name)
    monkeypatch.setattr(stored, "MAX_IMAGE_BYTES", 100)
    with pytest.raises(ValueError, match="its header claims"):
        read_image(tmp_path / name, series=0)


@pytest.mark.parametrize(
    ("name", "start", "adapter", "library", "extra"),
    [
        ("a", bytes(128) + b"DICM", "dicom", "pydicom", "medical"),
        ("a.nrrd", b"NRRD0004", "itk", "SimpleITK", "medical"),
        ("a.nd2", b"\xda\xce\xbe\n", "nikon", "nd2", "microscopy"),
        ("a.lif", b"p", "leica", "liffile", "microscopy"),
    ],
)
def test_a_missing_library_gives_its_install_line(
    tmp_path, monkeypatch, name, start, adapter, library, extra
):
    (tmp_path / name).write_bytes(start)
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"imtl_jax.formats.{adapter}", raising=False)
    with pytest.raises(ValueError, match=rf'pip install {library},.*pip install "\.\[{extra}\]"'):
        read_image(tmp_path / name)
