"""Files given in Python, and what is made of their channels, types, spacings and affines."""

import nibabel
import numpy as np
import pandas as pd
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from imtl_jax import ImageFiles
from imtl_jax.study.given import as_study
from imtl_jax.tables.listed import lists_files
from imtl_jax.tables.reading import Reading

GREYS = np.random.default_rng(0).integers(0, 256, (5, 9, 11), np.uint8)
COLOURED = GREYS[:3].transpose(1, 2, 0)


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pictures(*modes):
    for n, mode in enumerate(modes):
        Image.fromarray(COLOURED if mode == "colour" else GREYS[n]).convert(
            mode.replace("colour", "RGB")
        ).save(f"{n}.png")
    return [f"{n}.png" for n in range(len(modes))]


def read_listed(X, modalities=None, count=None, **reading):
    return as_study(
        X, Reading(expected_modalities=modalities, expected_count=count, **reading)
    ).images


def pixels(grids):
    return np.array([grids.read(n)[0] for n in range(len(grids))])


@pytest.mark.parametrize("modes", [("RGB", "L", "RGBA", "LA", "P"), ("RGB",) * 5])
def test_grey_is_one_modality_however_it_is_saved(modes):
    for model in ({}, {"count": 1}, {"modalities": ["x-ray"]}):
        assert_array_equal(pixels(read_listed(pictures(*modes), **model)), GREYS[:, None])


def test_a_trace_of_colour_is_still_grey():
    tinted = (GREYS[1, ..., None] // 2 + [1, 0, 2]).astype(np.uint8)
    files = pictures("L", "L")
    Image.fromarray(tinted).save(files[1])
    assert_array_equal(pixels(read_listed(files))[:, 0], [GREYS[0], GREYS[1] // 2])


def test_a_model_of_three_colours_still_gets_three():
    files, three = pictures("RGB", "RGB"), GREYS[:2, None].repeat(3, axis=1)
    assert_array_equal(ImageFiles(files), three)
    assert_array_equal(pixels(read_listed(files, count=3)), three)
    assert_array_equal(pixels(read_listed(pictures("L", "RGB"), ["red", "green", "blue"])), three)
    assert_array_equal(pixels(read_listed(pictures("colour"), ["green"])), [GREYS[1:2]])
    with pytest.raises(ValueError, match="1 channel"):
        read_listed(pictures("L"), ["red", "green"])


def test_the_odd_picture_is_named():
    with pytest.raises(ValueError, match=r"0\.png is in colour"):
        read_listed(pictures("colour", "L", "RGB"))
    with pytest.raises(ValueError, match=r"0\.png is in colour"):
        read_listed(pictures("colour"), count=1)
    with pytest.warns(match=r"most images are grey, but not 1\.png"):
        read_listed(pictures("RGB", "colour", "RGB"))
    with pytest.warns(match=r"most images are in colour, but not 0\.png"):
        assert pixels(read_listed(pictures("L", "colour", "colour"))).shape[1] == 3
    files = pictures("L", "L", "L")
    Image.fromarray(GREYS[:2].transpose(1, 2, 0)).save(files[0])
    with pytest.raises(ValueError, match=r"0\.png is partly transparent"):
        read_listed(files)


def test_two_scales_of_value_are_named_but_two_types_are_not():
    files = pictures("L", "L", "L")
    Image.fromarray(GREYS[2].astype(np.uint16)).save(files[2])
    read_listed(files)
    Image.fromarray(GREYS[2].astype(np.uint16) * 16).save(files[2])
    with pytest.warns(
        match=r"uint8 up to 2\d\d in 0\.png and 1 more, but uint16 up to 40\d\d in 2\.png"
    ):
        read_listed(files)


def test_unnamed_channels_among_named_ones_are_pointed_out():
    tifffile.imwrite("a.tif", GREYS[:2], imagej=True, metadata={"axes": "CYX", "Labels": [*"AB"]})
    np.save("b.npy", GREYS[2:4])
    with pytest.warns(match=r"no names in b\.npy, and were taken in order as A, B"):
        read_listed(["b.npy", "a.tif"])
    with pytest.warns(match="taken in order as B, A"):
        grids = read_listed(["a.tif", "b.npy"], ["b", "a"])
    assert_array_equal(pixels(grids), [GREYS[[1, 0]], GREYS[2:4]])
    with pytest.raises(
        ValueError, match=r"^0\.png has the modalities red, green, blue, where A, B"
    ):
        read_listed([*pictures("colour"), "a.tif", "a.tif"])


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA, ""])
def test_a_frame_is_matched_by_name_and_may_have_gaps(gap):
    a, b, c = pictures("L", "L", "L")
    frame = pd.DataFrame({"FLAIR": [b, gap], "age": [1, 2], "t1": [a, c]}, index=[5, 3])
    grids = read_listed(frame, ["T1", "FLAIR"])
    assert_array_equal(pixels(grids), [GREYS[:2], [GREYS[2], 0 * GREYS[2]]])
    assert grids.present.tolist() == [[True, True], [True, False]]
    assert read_listed(frame[["FLAIR", "t1"]]).modalities == ("FLAIR", "t1")
    with pytest.raises(ValueError, match="subject 0 has 1 under 'age', where a path"):
        read_listed(frame)
    with pytest.warns(match="FLAIR, t1 were taken in order as A, B"):
        read_listed(frame[["FLAIR", "t1"]], ["A", "B"])


def test_paths_in_any_container():
    files = pictures("L", "L")
    strings = np.array(files, "T")
    for X in (files, strings, strings[:, None], pd.Series(files), pd.DataFrame({"path": files})):
        assert lists_files(X)
        assert_array_equal(pixels(read_listed(X)), GREYS[:2, None])
    assert not any(map(lists_files, [GREYS, list(GREYS), [], pd.DataFrame(GREYS[0]), [[1.0]]]))


def ramp(name, shape, step, origin):
    """A volume whose value is a linear function of its place in the scanner."""
    affine = np.diag([*step, 1.0])
    affine[:3, 3] = origin
    places = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    nibabel.Nifti1Image((places @ [1, 10, 100]).astype(np.float32), affine).to_filename(name)
    return name


@pytest.mark.filterwarnings("ignore:.*resampled by their affines")
def test_a_subjects_files_meet_on_the_first_ones_grid():
    first = ramp("t1.nii", (8, 9, 10), (1, 1, 1), (2, 2, 2))
    coarse = ramp("flair.nii", (8, 8, 6), (-2, 2, 3), (14, 0, 0))
    shifted = ramp("t2.nii", (8, 9, 10), (1, 1, 1), (4, 2, 2))
    grids = read_listed([[first, coarse, shifted]])
    image, mask = grids.read(0)[0], grids.read(0)[1]
    assert_allclose(image[1], image[0], rtol=1e-5)
    assert_allclose(image[2, ..., 2:], image[0, ..., 2:], rtol=1e-5)
    assert mask[:2].all() and mask[2, ..., 2:].all() and not mask[2, ..., :2].any()
    assert_allclose(np.diff(read_listed([[first, shifted]], align=False).read(0)[0], axis=0), 2)
    with pytest.raises(ValueError, match="hardly overlap; register them"):
        read_listed([[first, ramp("far.nii", (8, 8, 6), (1, 1, 1), (90, 0, 0))]])
    with pytest.warns(match="matched voxel by voxel"):
        read_listed([[first, ramp("far.nii", (8, 9, 10), (1, 1, 1), (90, 0, 0))]])


@pytest.mark.filterwarnings("ignore:.*resampled by their affines")
def test_a_column_of_masks_follows_its_affine():
    scan = ramp("t1.nii", (8, 9, 10), (1, 1, 1), (2, 2, 2))
    affine = np.eye(4)
    affine[:3, 3] = 3, 4, 5
    nibabel.Nifti1Image(np.ones((2, 3, 4), np.uint8), affine).to_filename("box.nii")
    frame = pd.DataFrame({"T1": [scan], "mask": ["box.nii"]})
    expected = np.zeros((1, 10, 9, 8), bool)
    expected[:, 3:7, 2:5, 1:3] = True
    assert_array_equal(read_listed(frame).read(0)[1], expected)
    assert read_listed(frame, ["T1", "mask"]).read(0)[0].shape[0] == 2


def test_a_spacing_of_one_counts_only_beside_others():
    one, three = (ramp(f"{z}.nii", (4, 5, 6), (1, 1, z), (0, 0, 0)) for z in (1, 3))
    assert np.isnan(read_listed([one]).spacings).all()
    assert read_listed([one], spaced=True).spacings.tolist() == [[1, 1, 1]]
    assert read_listed([one, three]).spacings.tolist() == [[1, 1, 1], [3, 1, 1]]
    with pytest.warns(match=r"few images state a pixel spacing \(3\.nii\)"):
        tifffile.imwrite(
            "z.tif", np.ones((6, 5, 4), np.float32), imagej=True, metadata={"axes": "ZYX"}
        )
        assert np.isnan(read_listed([three, "z.tif", "z.tif"]).spacings).all()
