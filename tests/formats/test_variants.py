"""One picture saved in many ways, and files whose parts could be taken for one another."""

import re
import shutil
import struct

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, PngImagePlugin

from imtl_jax.formats.image import count_series, read_image, read_named_image

RNG = np.random.default_rng(0)
STACK = RNG.integers(0, 65536, (3, 2, 16, 24), np.uint16)  # Z, C, Y, X
PALETTE, INDICES = RNG.integers(0, 256, (256, 3), np.uint8), STACK[0, 0].astype(np.uint8)
PICTURE = PALETTE[INDICES]
OPAQUE = np.dstack([PICTURE, np.full_like(INDICES, 255)])
INKS = np.dstack([~PICTURE, np.zeros_like(INDICES)])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def paletted():
    picture = Image.fromarray(INDICES)
    picture.putpalette(PALETTE.tobytes())
    return picture


def planar(path, picture, **options):
    tifffile.imwrite(path, np.moveaxis(picture, -1, 0), planarconfig="separate", **options)


WAYS = {
    "palette png": lambda p: paletted().save(p, "PNG"),
    "unused transparency": lambda p: paletted().save(
        p, "PNG", transparency=int(np.setdiff1d(range(256), INDICES)[0])
    ),
    "bmp": lambda p: Image.fromarray(PICTURE).save(p, "BMP"),
    "palette bmp": lambda p: paletted().save(p, "BMP"),
    "gif": lambda p: paletted().save(p, "GIF"),
    "webp": lambda p: Image.fromarray(OPAQUE).save(p, "WEBP", lossless=True),
    "ppm": lambda p: Image.fromarray(PICTURE).save(p, "PPM"),
    "shifted palette": lambda p: paletted().save(p),
    "stretched palette": lambda p: tifffile.imwrite(
        p, INDICES, colormap=PALETTE.T * np.uint16(257)
    ),
    "palette and alpha": lambda p: paletted().convert("PA").save(p),
    "alpha": lambda p: tifffile.imwrite(p, OPAQUE, photometric="rgb"),
    "planar alpha": lambda p: planar(p, OPAQUE, photometric="rgb"),
    "bare planar alpha": lambda p: planar(p, OPAQUE, photometric="rgb", metadata=None),
    "cmyk": lambda p: Image.fromarray(PICTURE).convert("CMYK").save(p),
    "planar cmyk": lambda p: planar(p, INKS, photometric="separated"),
}


@pytest.mark.parametrize("way", WAYS)
def test_one_picture_gives_one_array(path, way):
    WAYS[way](path)
    assert_array_equal(np.dstack(read_image(path)), PICTURE, strict=True)


@pytest.mark.parametrize("way", ["bmp", "gif", "webp", "ppm"])
def test_half_a_picture_is_refused(path, way):
    WAYS[way](path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match="cut short"):
        read_image(path)


def test_no_bits_or_frames_of_a_picture_are_lost(path):
    path.write_bytes(b"P5 24 16 65535\n" + STACK[0, 0].astype(">u2").tobytes())
    assert_array_equal(read_image(path), STACK[0, :1], strict=True)
    path.write_bytes(b"P6\n# 8 bits?\n24 16\n65535\n" + STACK[:, 0].tobytes())
    with pytest.raises(ValueError, match="more than 8 bits"):
        read_image(path)
    paletted().save(path, "GIF", save_all=True, append_images=[Image.fromarray(INDICES)])
    with pytest.raises(ValueError, match="animated"):
        read_image(path)


def test_black_ink_and_a_palettes_transparency_count(path):
    inks = Image.frombytes("CMYK", (24, 16), np.dstack([PICTURE, INDICES]).tobytes())
    inks.save(path)
    assert_array_equal(np.dstack(read_image(path)), inks.convert("RGB"))
    paletted().save(path, "PNG", transparency=bytes(range(256)))
    assert_array_equal(np.dstack(read_image(path)), np.dstack([PICTURE, INDICES]))


def test_white_is_zero_in_every_sample_type_but_not_in_alpha(path):
    signed, real = STACK[0, 0].view(np.int16), INDICES / 256
    for plane, negative in [(signed, ~signed), (real, 1 - real)]:
        tifffile.imwrite(path, negative, photometric="miniswhite")
        assert_array_equal(read_image(path)[0], plane)
    pair = np.dstack([~INDICES, INDICES // 2])
    tifffile.imwrite(path, pair, photometric="miniswhite", extrasamples=["unassalpha"])
    assert_array_equal(read_image(path), [INDICES, INDICES // 2])
    tifffile.imwrite(path, 9 * real, photometric="miniswhite")
    with pytest.raises(ValueError, match="black-is-zero"):
        read_image(path)


@pytest.mark.parametrize("metadata", [{}, None])
@pytest.mark.parametrize(
    "pages",
    [
        [{"colormap": np.full((3, 256), n, np.uint16)} for n in (1, 2)],
        [{"photometric": "minisblack"}, {"photometric": "miniswhite"}],
        [{}, {"extratags": [(274, "H", 1, 3, False)]}],
    ],
)
def test_pages_that_are_shown_differently_are_refused(path, pages, metadata):
    for options in pages:
        tifffile.imwrite(path, INDICES, append=True, metadata=metadata, **options)
    with pytest.raises(ValueError, match="pages differ in palette, inversion or orientation"):
        read_image(path)


def ome(*names, **more):
    return {"axes": "CYX", "Channel": {"Name": list(names)}, **more}


@pytest.mark.parametrize("thumbnail", [{"subfiletype": 1}, {}])
def test_an_ome_image_has_its_own_names(path, thumbnail):
    with tifffile.TiffWriter(path, ome=True) as tiff:
        name = "small" if thumbnail else "thumbnail"
        tiff.write(STACK[0, :, :5, :7], metadata=ome("a", "b", Name=name), **thumbnail)
        tiff.write(STACK[0], metadata=ome("GFP", "DAPI", PhysicalSizeX=2))
    xml = tifffile.tiffcomment(path)
    empty = re.sub("<TiffData.*?>", "", re.findall("<Image.*?</Image>", xml)[1]).replace("GFP", "c")
    tifffile.tiffcomment(path, xml.replace("<Image", empty + "<Image", 1))
    image = read_named_image(path)
    assert_array_equal(image.pixels, STACK[0])
    assert image.modalities == ("GFP", "DAPI")


def test_each_image_of_an_ome_file_is_a_series(path):
    with tifffile.TiffWriter(path, ome=True) as tiff:
        tiff.write(STACK[0], metadata=ome("GFP", "DAPI"))
        tiff.write(STACK[1], metadata=ome("DAPI", "GFP"))
    assert count_series(path) == 2
    image = read_named_image(path, series=1)
    assert_array_equal(image.pixels, STACK[1])
    assert image.modalities == ("DAPI", "GFP")


@pytest.mark.parametrize("names", [("GFP", "GFP"), ("GFP", "")])
def test_names_that_do_not_tell_channels_apart_get_one_warning(path, said, names):
    tifffile.imwrite(path, STACK[0], ome=True, metadata=ome(*names))
    assert [read_named_image(path).modalities for _ in range(2)] == [None, None]
    assert said().count("do not tell the channels apart") == 1


def description(planes="<TiffData/>"):
    return (
        '<?xml version="1.0"?><OME xmlns="ome"><Image><Pixels Type="uint16" DimensionOrder="XYCZT" '
        f'SizeX="24" SizeY="16" SizeC="2" SizeZ="3" SizeT="1">{planes}</Pixels></Image></OME>'
    )


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_renamed_ome_file_gives_its_own_pixels(tmp_path, compression):
    xml = description('<TiffData><UUID FileName="a.tif">urn:uuid:1</UUID></TiffData>')
    for name, stack in {"a.tif": ~STACK, "b.tif": STACK}.items():
        tifffile.imwrite(
            tmp_path / name, stack, description=xml, metadata=None, compression=compression
        )
    assert_array_equal(read_image(tmp_path / "b.tif"), STACK.swapaxes(0, 1))
    tifffile.tiffcomment(tmp_path / "b.tif", xml.replace("<OME", '<OME UUID="urn:uuid:2"'))
    with pytest.raises(ValueError, match=r"begins in a\.tif"):
        read_image(tmp_path / "b.tif")


@pytest.mark.parametrize(
    "text", [description(), description(""), "ImageJ=1.54\nchannels=2\nslices=3\n"]
)
@pytest.mark.parametrize("metadata", [{}, None])
def test_a_description_states_the_axes_however_it_was_written(path, text, metadata):
    for stack in (STACK, STACK.reshape(6, 16, 24)):
        tifffile.imwrite(path, stack, description=text, metadata=metadata)
        assert_array_equal(read_image(path), STACK.swapaxes(0, 1))


def test_a_description_that_does_not_fit_asks_for_the_axes(path):
    planes = STACK.reshape(6, 16, 24)
    elsewhere = '<OME xmlns="ome"><BinaryOnly MetadataFile="a.companion.ome" UUID="u"/></OME>'
    for text, stack, metadata in [(description(), planes[:5], {}), (elsewhere, planes, None)]:
        tifffile.imwrite(path, stack, description=text, metadata=metadata)
        with pytest.raises(ValueError, match="axes="):
            read_image(path)
        assert_array_equal(read_image(path, axes="ZYX")[0], stack)
    tifffile.imwrite(path, STACK[0, :, :9], description=description())  # Projected and cropped.
    assert_array_equal(read_image(path), STACK[0, :, :9])


@pytest.mark.parametrize("metadata", [{}, None])
def test_a_mask_page_is_no_second_image(path, metadata):
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(PICTURE, metadata=metadata)
        tiff.write(INDICES > 99, subfiletype=4, photometric="mask", metadata=metadata)
    assert_array_equal(np.dstack(read_image(path)), PICTURE)


def test_a_cameras_unmarked_thumbnail_is_no_second_image(path):
    for picture in (PICTURE, PICTURE[::8, ::8]):
        tifffile.imwrite(path, picture, metadata=None, append=True)
    assert_array_equal(np.dstack(read_image(path)), PICTURE)


def test_a_tiff_compression_without_a_decoder_is_named(path):
    tifffile.imwrite(path, INDICES, compression="zlib")
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags["Compression"].overwrite(34661)
    with pytest.raises(ValueError, match=r"no decoder.*JBIG"):
        read_image(path)


@pytest.mark.parametrize("how", ["baseline", "progressive", "tiff"])
def test_a_jpeg_whose_tail_is_zeroed_is_refused(path, how):
    if how == "tiff":
        tifffile.imwrite(path, PICTURE, compression="jpeg")
    else:
        Image.fromarray(PICTURE).save(path, "JPEG", progressive=how == "progressive")
    whole, content = read_image(path), path.read_bytes()
    path.write_bytes(content + bytes(999))
    assert_array_equal(read_image(path), whole)
    path.write_bytes(content[:-60] + bytes(999))
    with pytest.raises(ValueError, match="no end mark"):
        read_image(path)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_png_may_hold_much_text(path, compressed):
    notes = PngImagePlugin.PngInfo()
    notes.add_text("protocol", "x" * 2**21, zip=compressed)
    Image.fromarray(PICTURE).save(path, "PNG", pnginfo=notes, dpi=(254, 254))
    image = read_named_image(path)
    assert_array_equal(np.dstack(image.pixels), PICTURE)
    assert_allclose(image.spacing, 0.1)


def test_a_matlab_image_in_a_struct_or_a_cell_is_asked_for(tmp_path):
    plane, cell = STACK[0, 0], np.empty(2, object)
    cell[:] = "text", ~plane
    content = {"scan": {"img": plane, "id": "a"}, "more": cell, "affine": np.eye(4)}
    scipy.io.savemat(tmp_path / "5.mat", content)
    scipy.io.savemat(tmp_path / "7.mat", content, do_compression=True)
    with h5py.File(tmp_path / "73.mat", "w") as file:
        file["scan/img"], file["affine"], file["#refs#/a"] = plane.T, np.eye(4), ~plane.T
        file["more"] = np.array([h5py.Reference(), file["#refs#/a"].ref], h5py.ref_dtype)
        file["more"].attrs["MATLAB_class"] = np.bytes_("cell")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"several arrays.*scan\.img.*variable="):
            read_image(path)
        assert_array_equal(read_image(path, variable="scan.img")[0], plane, strict=True)
        assert_array_equal(read_image(path, variable="more{2}")[0], ~plane)


def test_other_matlab_variables_do_not_disturb(tmp_path):
    path, sparse = tmp_path / "a.mat", scipy.sparse.csc_array(np.eye(30, dtype=bool))
    scipy.io.savemat(path, {"links": sparse, "notes": {"affine": np.eye(4)}, "a": INDICES})
    texts = (struct.pack("<II8s", 1, len(text), text) for text in (b"name", b"MCOS", b"string"))
    string = struct.pack("<4I", 6, 8, 17, 0) + b"".join(texts) + struct.pack("<II", 14, 0)
    path.write_bytes(path.read_bytes() + struct.pack("<II", 14, len(string)) + string)
    assert_array_equal(read_image(path)[0], INDICES)


def test_a_virtual_dataset_needs_its_source(tmp_path):
    with h5py.File(tmp_path / "source.h5", "w") as file:
        file["a"] = INDICES.T
    layout = h5py.VirtualLayout((24, 16), np.uint8)
    layout[:] = h5py.VirtualSource("source.h5", "a", (24, 16))
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file.create_virtual_dataset("a", layout)
    assert_array_equal(read_image(tmp_path / "a.mat")[0], INDICES)
    shutil.move(tmp_path / "source.h5", tmp_path / "moved.h5")
    with pytest.raises(ValueError, match=r"source\.h5, is missing"):
        read_image(tmp_path / "a.mat")


def test_cifti_is_refused(tmp_path):
    cifti = nibabel.cifti2
    axes = cifti.SeriesAxis(0, 1, 16), cifti.BrainModelAxis.from_mask(np.ones(24), "cortex_left")
    cifti.Cifti2Image(INDICES, axes).to_filename(tmp_path / "a.dtseries.nii")
    with pytest.raises(ValueError, match="CIFTI"):
        read_image(tmp_path / "a.dtseries.nii")
