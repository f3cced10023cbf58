import gzip
import json
import struct
import zlib

import h5py
import imagecodecs
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, ImageOps

from imtl_jax.formats.image import read_image, read_named_image


def pixels(*shape, dtype=np.uint16):
    return np.random.default_rng(0).integers(0, 65536, shape).astype(dtype)


def save_matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array.T, fletcher32=True)
            file[name].attrs["MATLAB_class"] = np.bytes_(array.dtype.name)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


def test_every_real_file_gives_its_recorded_array(shared):
    manifest = json.loads((shared / "formats" / "MANIFEST.json").read_text())
    for name, entry in manifest.items():
        image = read_image(shared / "formats" / name, variable=entry.get("variable"))
        truth = entry.get("as_rgb") or entry.get("full_depth") or entry
        lengths = {"C": 1} | dict(zip(truth["axes"].replace("S", "C"), truth["shape"], strict=True))
        assert image.shape == tuple(lengths[axis] for axis in "CTZYX" if axis in lengths), name
        assert image.dtype == truth["dtype"], name
        assert image.sum(dtype=np.float64) == pytest.approx(truth["sum"], rel=1e-9), name
        if "matlab_row1_col2" in entry:
            assert image[0, 0, 1] == entry["matlab_row1_col2"], name
    assert read_named_image(shared / "formats" / "imagej_cyx_uint16.tif").modalities is None


@pytest.mark.filterwarnings("ignore:.*stored as RGB:DeprecationWarning")
@pytest.mark.parametrize("planes", [2, 3, 4, 5])
@pytest.mark.parametrize("how", ["default", "grey", "bare", "one by one", "imagej"])
def test_grey_stacks_follow_one_rule(tmp_path, planes, how):
    stack, path = pixels(planes, 9, 11), tmp_path / "a.tif"
    if how == "one by one":
        for plane in stack:
            tifffile.imwrite(path, plane, append=True)
    else:
        options = {
            "default": {},
            "grey": {"photometric": "minisblack"},
            "bare": {"photometric": "minisblack", "metadata": None},
            "imagej": {"imagej": True},
        }
        tifffile.imwrite(path, stack, **options[how])
    image = read_named_image(path)
    assert_array_equal(image.pixels, stack)
    assert image.modalities is None
    assert_array_equal(read_image(path, axes="zyx"), stack[None])


def test_planar_and_interleaved_colour_agree(tmp_path):
    picture = pixels(3, 9, 11)
    tifffile.imwrite(tmp_path / "a.tif", picture, photometric="rgb", planarconfig="separate")
    tifffile.imwrite(tmp_path / "b.tif", np.moveaxis(picture, 0, -1), photometric="rgb")
    assert_array_equal(read_image(tmp_path / "a.tif"), picture)
    assert_array_equal(read_image(tmp_path / "b.tif"), picture)


def test_the_order_of_axes_comes_from_the_file_or_the_user(tmp_path):
    stack = pixels(2, 5, 9, 11)
    swapped = stack.swapaxes(0, 1)
    tifffile.imwrite(tmp_path / "a.ome.tif", stack, metadata={"axes": "CZYX"})
    tifffile.imwrite(tmp_path / "b.tif", swapped, imagej=True, metadata={"axes": "ZCYX"})
    tifffile.imwrite(tmp_path / "c.tif", swapped)
    np.save(tmp_path / "c.npy", swapped)
    assert_array_equal(read_image(tmp_path / "a.ome.tif"), stack)
    assert_array_equal(read_image(tmp_path / "b.tif"), stack)
    for name in ("c.tif", "c.npy"):
        with pytest.raises(ValueError, match=f"{name}.*5x2x9x11.*axes=.ZCYX"):
            read_image(tmp_path / name)
        assert_array_equal(read_image(tmp_path / name, axes="ZCYX"), stack)


@pytest.mark.parametrize(
    ("shape", "axes", "cause"),
    [
        ((9, 11, 3), None, "axes=.YXC"),
        ((20, 30, 30), None, "axes=.ZYX"),
        ((8, 8, 8), None, "axes=.ZYX"),
        ((9,), None, "two or more spatial"),
        ((0, 9), None, "no pixels"),
        ((9, 11), "CYX", "do not fit"),
        ((9, 11), "YY", "at most once"),
    ],
)
def test_unusable_axes_are_explained(tmp_path, shape, axes, cause):
    np.save(tmp_path / "a.npy", pixels(*shape))
    with pytest.raises(ValueError, match=cause):
        read_image(tmp_path / "a.npy", axes=axes)


def test_channel_names_come_from_the_metadata(tmp_path):
    stack, names = pixels(2, 9, 11), ["DAPI", "GFP <b>"]
    tifffile.imwrite(
        tmp_path / "a.ome.tif", stack, metadata={"axes": "CYX", "Channel": {"Name": ["DAPI", "µ"]}}
    )
    tifffile.imwrite(tmp_path / "b.tif", stack, imagej=True, metadata={"Labels": names})
    assert read_named_image(tmp_path / "a.ome.tif").modalities == ("DAPI", "µ")
    assert read_named_image(tmp_path / "b.tif").modalities == tuple(names)


def test_a_palette_is_colour_except_in_imagej(tmp_path):
    indices, palette = pixels(9, 11, dtype=np.uint8), pixels(3, 256)
    picture = Image.fromarray(indices)
    picture.putpalette(palette.T.astype(np.uint8).tobytes())
    picture.save(tmp_path / "a.png")
    tifffile.imwrite(tmp_path / "b.tif", indices, colormap=palette)
    tifffile.imwrite(tmp_path / "c.tif", indices, colormap=palette, imagej=True)
    assert_array_equal(read_image(tmp_path / "a.png"), palette.astype(np.uint8)[:, indices])
    assert_array_equal(read_image(tmp_path / "b.tif"), palette[:, indices])
    assert_array_equal(read_image(tmp_path / "c.tif"), indices[None])


def test_png_keeps_sixteen_bits_and_any_alpha_that_varies(tmp_path):
    picture, path = pixels(9, 11, 4), tmp_path / "a.png"
    path.write_bytes(imagecodecs.png_encode(picture))
    assert_array_equal(read_image(path), np.moveaxis(picture, -1, 0))
    picture[..., 3] = 65535
    path.write_bytes(imagecodecs.png_encode(picture))
    assert_array_equal(read_image(path), np.moveaxis(picture, -1, 0)[:3])


def test_jpeg_is_upright_whatever_its_suffix(tmp_path):
    ramp = np.add.outer(np.arange(16), 8 * np.arange(24)).astype(np.uint8)
    exif = Image.Exif()
    exif[0x0112] = 6  # To be turned a quarter clockwise.
    Image.fromarray(np.rot90(ramp)).save(tmp_path / "a.png", "JPEG", quality=98, exif=exif)
    np.testing.assert_allclose(read_image(tmp_path / "a.png"), ramp[None], atol=2)


@pytest.mark.parametrize("orientation", range(10))
@pytest.mark.parametrize("name", ["L.png", "RGB.png", "RGBA.png", "L.jpg", "RGB.jpg"])
def test_pictures_are_turned_as_pillow_turns_them(tmp_path, name, orientation):
    path, exif = tmp_path / name, Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(pixels(9, 11, 4, dtype=np.uint8)).convert(path.stem).save(path, exif=exif)
    with Image.open(path) as picture:
        shown = np.atleast_3d(ImageOps.exif_transpose(picture))
    assert_array_equal(np.dstack(read_image(path)), shown)


def test_a_twelve_bit_jpeg_is_refused_rather_than_cut_to_eight(tmp_path):
    (tmp_path / "a.jpg").write_bytes(imagecodecs.jpeg8_encode(pixels(9, 11) >> 4, bitspersample=12))
    with pytest.raises(ValueError, match=r"a\.jpg.*12-bit"):
        read_image(tmp_path / "a.jpg")


def test_white_is_zero_and_big_endian_tiffs_give_native_intensities(tmp_path):
    plane = pixels(9, 11)
    tifffile.imwrite(tmp_path / "a.tif", 65535 - plane, photometric="miniswhite", byteorder=">")
    np.save(tmp_path / "b.npy", plane.astype(">u2"))
    for name in ("a.tif", "b.npy"):
        assert_array_equal(read_image(tmp_path / name), plane[None], strict=True)


def test_matlab_versions_agree(tmp_path):
    array = pixels(3, 9, 11)
    scipy.io.savemat(tmp_path / "5.mat", {"a": array, "scale": 2.0, "note": "text"})
    scipy.io.savemat(tmp_path / "7.mat", {"a": array}, do_compression=True)
    save_matlab_73(tmp_path / "73.mat", a=array)
    for name in ("5.mat", "7.mat", "73.mat"):
        assert_array_equal(read_image(tmp_path / name), array, strict=True)


def test_one_of_several_arrays_must_be_chosen(tmp_path):
    arrays = {"a": pixels(9, 11), "b": pixels(11, 9)}
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    save_matlab_73(tmp_path / "b.mat", **arrays)
    np.savez(tmp_path / "c.npz", **arrays)
    for name in ("a.mat", "b.mat", "c.npz"):
        with pytest.raises(ValueError, match=r"\(a, b\).*variable="):
            read_image(tmp_path / name)
        assert_array_equal(read_image(tmp_path / name, variable="b")[0], arrays["b"])


@pytest.mark.parametrize("codes", ["RAS", "LAS", "LPI", "SRA", "PIL"])
def test_nifti_scans_get_one_orientation(tmp_path, codes):
    volume = pixels(5, 6, 7, 2)
    turn = nibabel.orientations.axcodes2ornt
    scan = nibabel.Nifti1Image(volume, np.eye(4)).as_reoriented(
        nibabel.orientations.ornt_transform(turn("RAS"), turn(codes))
    )
    scan.to_filename(tmp_path / "a.nii.gz")
    assert_array_equal(read_image(tmp_path / "a.nii.gz"), volume.T)


def test_nifti_scaling_is_applied(tmp_path):
    scan = nibabel.Nifti2Image(pixels(5, 6), np.eye(4))
    scan.header.set_slope_inter(0.5, -3)
    scan.to_filename(tmp_path / "a.nii")
    assert_array_equal(read_image(tmp_path / "a.nii")[0], pixels(5, 6).T * 0.5 - 3)


@pytest.mark.parametrize("array", [np.ones((4, 4), complex), np.full((4, 4), None)])
def test_complex_numbers_and_pickles_are_refused(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match="not real numbers"):
        read_image(tmp_path / "a.npy")


def test_matlab_values_of_an_unknown_or_complex_type_are_refused(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"scale": 2.0, "a_long_name": pixels(9, 11)})
    known, unknown = (struct.pack("<II", code, 2 * 9 * 11) for code in (4, 236))
    path.write_bytes(path.read_bytes().replace(known, unknown))
    with pytest.raises(ValueError, match="unknown type"):
        read_image(path)
    scipy.io.savemat(path, {"a": 1j * pixels(9, 11)}, do_compression=True)
    with pytest.raises(ValueError, match="not real numbers"):
        read_image(path)


def test_a_tiff_of_several_different_images_is_refused(tmp_path):
    for shape in [(9, 11), (12, 12)]:
        tifffile.imwrite(tmp_path / "a.tif", pixels(*shape), append=True)
    with pytest.raises(ValueError, match="2 separate images"):
        read_image(tmp_path / "a.tif")


def test_a_header_that_claims_too_much_is_refused(tmp_path):
    side = 60_000
    tifffile.imwrite(tmp_path / "a.tif", pixels(9, 11), metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages[0].tags[tag].overwrite(side)
    png = bytearray(imagecodecs.png_encode(pixels(9, 11)))
    png[16:24] = struct.pack(">II", side, side)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    (tmp_path / "a.png").write_bytes(png)
    jpeg = imagecodecs.jpeg8_encode(pixels(9, 11, dtype=np.uint8))
    claim = jpeg.replace(struct.pack(">HH", 9, 11), struct.pack(">HH", side, side), 1)
    (tmp_path / "a.jpg").write_bytes(claim)
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (side, side)}
        np.lib.format.write_array_header_1_0(file, header)
    header = nibabel.Nifti1Header()
    header.set_data_shape((2000, 2000, 2000))
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(4)))
    scipy.io.savemat(tmp_path / "a.mat", {"a": pixels(9, 11)})
    mat = (tmp_path / "a.mat").read_bytes()
    claim = mat.replace(struct.pack("<ii", 9, 11), struct.pack("<ii", side, side))
    (tmp_path / "a.mat").write_bytes(claim)
    with h5py.File(tmp_path / "b.mat", "w") as file:
        file.create_dataset("a", (side, side), "f4", chunks=True)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"{path.name}.*the limit is 2 GiB"):
            read_image(path)


STACK = pixels(3, 9, 11)
WRITERS = {
    "plain.tif": lambda p: tifffile.imwrite(p, STACK, photometric="minisblack", metadata=None),
    "zlib.tif": lambda p: tifffile.imwrite(p, STACK, photometric="minisblack", compression="zlib"),
    "imagej.tif": lambda p: tifffile.imwrite(p, STACK, imagej=True),
    "a.ome.tif": lambda p: tifffile.imwrite(p, STACK, metadata={"axes": "CYX"}),
    "a.png": lambda p: p.write_bytes(imagecodecs.png_encode(np.moveaxis(STACK, 0, -1).copy())),
    "a.jpg": lambda p: Image.fromarray(STACK[0].astype(np.uint8)).save(p),
    "a.nii": lambda p: nibabel.Nifti1Image(STACK, np.eye(4)).to_filename(p),
    "a.nii.gz": lambda p: nibabel.Nifti1Image(STACK, np.eye(4)).to_filename(p),
    "5.mat": lambda p: scipy.io.savemat(p, {"a": STACK}),
    "7.mat": lambda p: scipy.io.savemat(p, {"a": STACK}, do_compression=True),
    "73.mat": lambda p: save_matlab_73(p, a=STACK),
    "a.npy": lambda p: np.save(p, STACK),
    "a.npz": lambda p: np.savez(p, STACK),
}
WITH_CHECKSUMS = {"a.png", "a.nii.gz", "7.mat", "a.npz"}


def read_or_refuse(path, content):
    path.write_bytes(content)
    try:
        return read_image(path)
    except ValueError as error:
        assert path.name in str(error)
        assert "\n" not in str(error)
        return None


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_refused_or_still_right(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    whole, content = read_image(path), path.read_bytes()
    for length in [0, *np.random.default_rng(1).integers(1, len(content), 60)]:
        image = read_or_refuse(path, content[:length])
        assert image is None or np.array_equal(image, whole), length


@pytest.mark.parametrize("name", WRITERS)
def test_an_altered_file_is_refused_or_read_and_checksums_are_heeded(tmp_path, name):
    path, rng = tmp_path / name, np.random.default_rng(2)
    WRITERS[name](path)
    whole, content = read_image(path), path.read_bytes()
    for position in rng.integers(0, len(content), 60):
        altered = bytearray(content)
        altered[position] ^= int(rng.integers(1, 256))
        image = read_or_refuse(path, altered)
        if image is not None:
            assert image.ndim >= 3
            assert name not in WITH_CHECKSUMS or np.array_equal(image, whole), position
