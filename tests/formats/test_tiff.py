import json
import logging
import struct

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, ImageOps

from imtl_jax.formats.image import read_image, read_named_image

STACK = np.random.default_rng(0).integers(0, 65536, (10, 16, 24), np.uint16)
PLANE = STACK[0]
PICTURE = np.dstack(STACK[:3]).astype(np.uint8)
RGB = ("red", "green", "blue")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.fixture
def no_logging():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


def save_bare(path, array, **options):
    tifffile.imwrite(path, array, metadata=None, append=True, **options)


def save_ome(path, planes, layout, channels=2, uuid="0"):
    description = (
        f'<?xml version="1.0"?><OME xmlns="ome" UUID="urn:uuid:{uuid}"><Image><Pixels Type="uint16"'
        f' DimensionOrder="XYCZT" SizeX="24" SizeY="16" SizeC="{channels}" SizeZ="1" SizeT="1">'
        f"{layout}</Pixels></Image></OME>"
    )
    tifffile.imwrite(path, planes, description=description, metadata=None)


def save_micro_manager(path, planes, axis):
    """A stack along `axis`, whose display settings and comments were never written."""
    counts = {"Channels": 1, "Slices": 1, "Frames": 1, "Positions": 1} | {axis: len(planes)}
    summary = json.dumps({"MicroManagerVersion": "2.0", **counts}).ljust(200).encode()
    (height, width), index, body = planes.shape[1:], b"", b""
    for n, plane in enumerate(planes):
        start = 240 + len(body)
        end = start + 162 + plane.nbytes
        tags = {256: width, 257: height, 258: 16, 259: 1, 262: 1, 273: start + 162, 277: 1}
        tags |= {278: height, 279: plane.nbytes}
        entries = b"".join(struct.pack("<HHII", code, 4, 1, value) for code, value in tags.items())
        entries += struct.pack("<HHII", 51123, 2, 200, 40)
        directory = struct.pack("<H120sI", 10, entries, end if n + 1 < len(planes) else 0)
        body += directory.ljust(162, b"\0") + plane.tobytes()
        index += struct.pack("<5I", *(n * (name == axis) for name in counts), start)
    head = struct.pack("<9I", 240, 54773648, end, 483765892, 0, 99384722, 0, 2355492, 200)
    tail = struct.pack("<II", 3453623, len(planes)) + index
    path.write_bytes(b"II*\0" + head + summary + body + tail)


@pytest.mark.parametrize("metadata", [{}, None])
def test_a_boolean_mask_keeps_its_sense(path, metadata):
    mask = PLANE > 50_000
    tifffile.imwrite(path, mask, metadata=metadata)
    assert_array_equal(read_image(path)[0], mask)
    tifffile.imwrite(path, ~mask, photometric="miniswhite", software="scanner", metadata=None)
    assert_array_equal(read_image(path)[0], mask)


def test_white_is_zero_in_every_plane_but_only_where_stated(path):
    for plane in STACK[:2]:
        tifffile.imwrite(path, ~plane, photometric="miniswhite", append=True)
    assert_array_equal(read_image(path), STACK[:2])
    tifffile.imwrite(path, PLANE)
    photometric, other = (struct.pack("<HHI", code, 3, 1) for code in (262, 263))
    path.write_bytes(path.read_bytes().replace(photometric, other))
    assert_array_equal(read_image(path)[0], PLANE)


@pytest.mark.parametrize(("alpha", "names"), [(255, RGB), (7, (*RGB, "alpha"))])
def test_alpha_is_read_as_in_a_png(path, alpha, names):
    picture = Image.fromarray(PICTURE)
    picture.putalpha(alpha)
    for kind in ("TIFF", "PNG"):
        picture.save(path, kind)
        image = read_named_image(path)
        assert image.modalities == names
        assert_array_equal(np.dstack(image.pixels), np.array(picture)[..., : len(names)])


def test_labelled_planes_stored_as_colour_are_not_colour(path):
    stack = STACK[:8].reshape(2, 4, 16, 24)
    tifffile.imwrite(
        path, stack, photometric="rgb", planarconfig="separate", metadata={"axes": "CZYX"}
    )
    image = read_named_image(path)
    assert_array_equal(image.pixels, stack)
    assert image.modalities is None


@pytest.mark.parametrize("mode", ["YCbCr", "LAB"])
def test_coded_colours_are_refused_unless_jpeg_decodes_them(path, mode):
    Image.new(mode, (24, 16)).save(path)
    with pytest.raises(ValueError, match="save it as RGB"):
        read_image(path)
    tifffile.imwrite(path, np.full((16, 24, 3), (200, 90, 30), np.uint8), compression="jpeg")
    np.testing.assert_allclose(read_image(path)[:, 0, 0], (200, 90, 30), atol=2)


@pytest.mark.parametrize("kind", ["ome", "imagej"])
def test_each_sample_of_each_channel_is_a_modality(path, kind):
    planes = STACK[:6].astype(np.uint8)
    stored = np.moveaxis(planes.reshape(2, 3, 16, 24), 1, -1)
    tifffile.imwrite(path, stored, photometric="rgb", metadata={"axes": "CYXS"}, **{kind: True})
    assert_array_equal(read_image(path), planes)


def test_the_suggested_axes_can_be_used(path):
    tifffile.imwrite(path, np.dstack(STACK[:5]))
    with pytest.raises(ValueError, match=r"axes=.YXC"):
        read_image(path)
    assert_array_equal(read_image(path, axes="YXC"), STACK[:5])
    tifffile.imwrite(path, STACK[:2].astype(np.uint8), colormap=np.ones((3, 256), np.uint16))
    with pytest.raises(ValueError, match=r"axes=.ZYXC"):
        read_image(path)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_orientation_tag_turns_a_picture_as_exif_does(path, orientation):
    save_bare(path, PICTURE, extratags=[(274, "H", 1, orientation, False)])
    picture = Image.fromarray(PICTURE)
    picture.getexif()[274] = orientation
    assert_array_equal(np.dstack(read_image(path)), ImageOps.exif_transpose(picture))


def test_imagej_signed_values_and_a_lone_label(path):
    metadata = {"cf": 0, "c0": -32768.0, "c1": 1.0, "Labels": ["well 3"]}
    tifffile.imwrite(path, PLANE, imagej=True, metadata=metadata)
    image = read_named_image(path)
    assert_array_equal(image.pixels[0], (PLANE.astype(int) - 32768).astype(np.int16), strict=True)
    assert image.modalities is None


def test_an_imagej_stack_needs_one_directory_but_all_its_planes(path):
    tifffile.imwrite(path, STACK, imagej=True, truncate=True)
    assert_array_equal(read_image(path), STACK)
    description = "ImageJ=1.54\nimages=4\nchannels=4\n"
    tifffile.imwrite(path, STACK[:2], description=description, metadata=None, compression="zlib")
    with pytest.raises(ValueError, match="damaged"):
        read_image(path)


def test_thumbnails_and_pyramid_levels_are_skipped(path):
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(PLANE[:5, :5], subfiletype=1, metadata=None)
        tiff.write(PLANE, subifds=1, metadata=None)
        tiff.write(PLANE[::2, ::2], subfiletype=1, metadata=None)
    assert_array_equal(read_image(path), PLANE[None])


@pytest.mark.parametrize("odd", [[3], [1, 3, 5, 7, 9]])
def test_pages_stored_in_different_ways_are_refused(path, odd):
    for n, plane in enumerate(STACK):
        save_bare(path, plane, compression="zlib" if n in odd else None)
    with pytest.raises(ValueError, match="separate images"):
        read_image(path)


def test_an_ome_set_is_read_once_and_only_from_its_own_files(tmp_path, no_logging):
    first, second = files = [tmp_path / f"c{n}.tif" for n in range(2)]
    layout = "".join(
        f'<TiffData FirstC="{n}" IFD="0"><UUID FileName="c{n}.tif">urn:uuid:{n}</UUID></TiffData>'
        for n in range(2)
    )
    for n, file in enumerate(files):
        save_ome(file, STACK[n], layout, uuid=n)
    assert_array_equal(read_image(first), STACK[:2])
    with pytest.raises(ValueError, match=r"c1\.tif.*begins in c0\.tif"):
        read_image(second)
    save_ome(second, STACK[2], "<TiffData/>", channels=1, uuid="other")
    with pytest.raises(ValueError, match=r"c0\.tif.*c1\.tif"):
        read_image(first)
    second.unlink()
    with pytest.raises(ValueError, match=r"c0\.tif.*c1\.tif"):
        read_image(first)


def test_an_ome_plane_that_was_never_saved_is_not_zeros(path):
    save_ome(path, STACK[:2], '<TiffData IFD="0"/><TiffData FirstC="2" IFD="1"/>', channels=3)
    with pytest.raises(ValueError, match="missing"):
        read_image(path)


def test_micro_manager_positions_are_not_modalities(path):
    save_micro_manager(path, STACK[:2], "Channels")
    assert_array_equal(read_image(path), STACK[:2])
    save_micro_manager(path, STACK[:2], "Slices")
    assert_array_equal(read_image(path), STACK[None, :2])
    save_micro_manager(path, STACK[:2], "Positions")
    with pytest.raises(ValueError, match="stage positions"):
        read_image(path)


def cut_before_last_page(path):
    save_bare(path, STACK)
    with tifffile.TiffFile(path) as tiff:
        end = tiff.pages[-1].offset
    path.write_bytes(path.read_bytes()[:end])


def test_lost_pages_are_noticed_with_logging_off(path, no_logging):
    cut_before_last_page(path)
    with pytest.raises(ValueError, match="cut short"):
        read_image(path)


def test_other_users_of_tifffile_keep_its_messages(path, caplog):
    cut_before_last_page(path)
    with pytest.raises(ValueError, match="cut short"):
        read_image(path)
    assert not caplog.records
    tifffile.imread(path)
    assert {record.name for record in caplog.records} == {"tifffile"}


def test_cut_and_empty_strips_are_refused(path):
    tifffile.imwrite(path, PICTURE, compression="jpeg")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="cut short"):
        read_image(path)
    tifffile.imwrite(path, PLANE, compression="zlib", rowsperstrip=8)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags["StripByteCounts"].overwrite((tiff.pages[0].databytecounts[0], 0))
    with pytest.raises(ValueError, match="cut short"):
        read_image(path)


def test_a_broken_private_tag_does_no_harm(path):
    save_bare(path, PLANE, extratags=[(65000, "s", 0, "a vendor's note", False)])
    text, unknown = (struct.pack("<HH", 65000, kind) for kind in (2, 99))
    path.write_bytes(path.read_bytes().replace(text, unknown))
    assert_array_equal(read_image(path)[0], PLANE)
