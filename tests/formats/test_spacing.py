import nibabel
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from PIL import Image

from imtl_jax.formats.image import read_named_image

STACK = np.random.default_rng(0).integers(0, 256, (5, 9, 11), np.uint8)


def test_ome_and_imagej_state_a_length_for_each_axis(tmp_path):
    sizes = {"PhysicalSizeX": 0.2, "PhysicalSizeY": 300, "PhysicalSizeYUnit": "nm"}
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, metadata={"axes": "ZYX", **sizes})
    assert_allclose(read_named_image(tmp_path / "a.ome.tif").spacing, [np.nan, 3e-4, 2e-4])
    for unit in ("um", "micron", "\\u00B5m"):
        options = {"resolution": (5, 4), "metadata": {"unit": unit, "spacing": 2}}
        tifffile.imwrite(tmp_path / "b.tif", STACK, imagej=True, **options)
        assert_allclose(read_named_image(tmp_path / "b.tif").spacing, [2.5e-4, 2e-4])
    for axes, microns in {
        "ZYX": [2, 0.25, 0.2],
        "CXY": [0.2, 0.25],
        "TYX": [np.nan, 0.25, 0.2],
    }.items():
        spacing = read_named_image(tmp_path / "b.tif", axes=axes).spacing
        assert_allclose(spacing, np.divide(microns, 1000))
    tifffile.imwrite(tmp_path / "c.tif", STACK, imagej=True, metadata={"unit": "pixel"})
    assert read_named_image(tmp_path / "c.tif").spacing is None


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif"])
def test_a_resolution_is_a_spacing_unless_it_is_a_screens(tmp_path, name):
    picture, path, exif = Image.fromarray(STACK[0]), tmp_path / name, Image.Exif()
    picture.save(path, dpi=(254, 508))
    assert_allclose(read_named_image(path).spacing, [0.05, 0.1])
    exif[0x0112] = 6  # A quarter turn.
    picture.save(path, dpi=(254, 508), exif=exif)
    assert_allclose(read_named_image(path).spacing, [0.1, 0.05])
    for options in ({}, {"dpi": (72, 72)}, {"dpi": (96, 96)}):
        picture.save(path, **options)
        assert read_named_image(path)[2:] == (None, None, None)


def test_a_cameras_print_resolution_is_no_spacing(tmp_path):
    exif = Image.Exif()
    exif[0x010F] = "a maker"
    Image.fromarray(STACK[0]).save(tmp_path / "a.jpg", dpi=(300, 300), exif=exif)
    assert read_named_image(tmp_path / "a.jpg").spacing is None


@pytest.mark.parametrize(("unit", "mm"), [("unknown", 1), ("micron", 1e-3), ("meter", 1e3)])
def test_nifti_units_count(tmp_path, unit, mm):
    scan = nibabel.Nifti1Image(STACK, np.diag([2, -3, 4, 1]))
    scan.header.set_xyzt_units(unit, "sec")
    scan.to_filename(tmp_path / "a.nii")
    assert_allclose(read_named_image(tmp_path / "a.nii").spacing, np.multiply([4, 3, 2], mm))


def test_a_spacing_of_one_is_nominal_unless_a_place_vouches_for_it(tmp_path):
    affine, path = np.diag([-1.0, 1, 1, 1]), tmp_path / "a.nii"
    nibabel.Nifti1Image(STACK, affine).to_filename(path)
    image = read_named_image(path)
    assert (image.spacing, image.nominal) == (None, (1, 1, 1))
    affine[:3, 3] = 90, -126, -72
    nibabel.Nifti1Image(STACK, affine).to_filename(path)
    image = read_named_image(path)
    assert (image.spacing, image.nominal) == ((1, 1, 1), None)


def test_the_affine_of_a_sagittal_slice_goes_by_its_own_two_axes(tmp_path):
    affine = np.diag([2.0, 3, 4, 1])
    nibabel.Nifti1Image(STACK[:1], affine).to_filename(tmp_path / "a.nii")
    image = read_named_image(tmp_path / "a.nii")
    assert image.pixels[0, 7, 2] == STACK[0, 2, 7]
    assert_allclose(image.affine @ [0, 7, 2, 1], affine @ [0, 2, 7, 1])
