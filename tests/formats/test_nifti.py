import nibabel
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from imtl_jax.formats.image import read_image

VOLUME = np.random.default_rng(0).integers(0, 65536, (5, 6, 7), np.uint16)


@pytest.fixture
def saved(tmp_path):
    """Saves an RAS scan, then overwrites fields of its header unchecked."""

    def save(array, **fields):
        content = nibabel.Nifti1Image(array, np.eye(4)).to_bytes()
        header = nibabel.Nifti1Header(content[:348])
        for name, value in fields.items():
            header[name] = value
        (tmp_path / "a.nii").write_bytes(header.binaryblock + content[348:])
        return tmp_path / "a.nii"

    return save


@pytest.mark.parametrize(
    "fields",
    [
        {"vox_offset": 0},
        {"scl_slope": 0, "scl_inter": 5},
        {"scl_slope": np.nan, "scl_inter": np.nan},
        {"pixdim": [0, 0, -1, 1, 1, 1, 1, 1]},
        {"sform_code": 0, "qform_code": 1, "srow_x": 0},
    ],
)
def test_careless_headers_are_read_rightly_and_quietly(saved, said, caplog, fields):
    assert_array_equal(read_image(saved(VOLUME, **fields))[0], VOLUME.T, strict=True)
    assert not said() and not caplog.records


def test_a_scan_without_orientation_is_las_with_a_warning(saved, said):
    assert_array_equal(read_image(saved(VOLUME, sform_code=0))[0], VOLUME[::-1].T)
    assert "a.nii records no orientation" in said()


def test_a_slice_may_be_sagittal_or_have_no_thickness(saved):
    plane = VOLUME[0]
    assert_array_equal(read_image(saved(plane, srow_z=0))[0], plane.T)
    sagittal = {"srow_x": [0, 0, 1, 0], "srow_y": [0, -1, 0, 0], "srow_z": [1, 0, 0, 0]}
    assert_array_equal(read_image(saved(plane, **sagittal))[0], plane[:, ::-1])


def test_a_fifth_axis_is_the_modalities(saved):
    vectors = np.stack([VOLUME, ~VOLUME], axis=-1)
    assert_array_equal(read_image(saved(vectors[:, :, :, None])), vectors.T)


@pytest.mark.parametrize("row", [0, np.nan])
def test_an_unusable_affine_is_named(saved, row):
    with pytest.raises(ValueError, match=r"a\.nii: its affine"):
        read_image(saved(VOLUME, srow_z=row))


def test_a_pair_is_refused(saved, tmp_path):
    nibabel.Nifti1Pair(VOLUME, np.eye(4)).to_filename(tmp_path / "a.img")
    for path in (tmp_path / "a.img", tmp_path / "a.hdr", saved(VOLUME, magic=b"ni1")):
        with pytest.raises(ValueError, match=r"one \.nii file"):
            read_image(path)
