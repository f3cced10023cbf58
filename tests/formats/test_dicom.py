import logging
import shutil
import traceback
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from instruments import PATIENT, dicom, save_dicom, save_series
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import encaps, uid
from scipy.spatial.transform import Rotation

from imtl_jax.formats.image import count_series, is_image, read_image, read_named_image

VOLUME = np.random.default_rng(0).integers(-1000, 2000, (5, 6, 7)).astype(np.int16)
AXIAL = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "ImagePositionPatient": [3, 4, 5]}


def item(**fields):
    dataset = pydicom.Dataset()
    dataset.update(fields)
    return [dataset]


def encapsulate(dataset, frame, syntax):
    dataset.PixelData = encaps.encapsulate([frame])
    dataset["PixelData"].VR, dataset.file_meta.TransferSyntaxUID = "OB", syntax
    return dataset


@pytest.mark.parametrize("seed", range(6))
def test_one_scan_in_four_formats_gives_one_image(tmp_path, seed):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.random(rng=seed).as_matrix() * [0.5, 0.7, 2 * (-1) ** seed]
    affine[:3, 3] = 10, -20, 30
    save_series(tmp_path / "series", VOLUME, affine)
    ras = np.diag([-1, -1, 1, 1]) @ affine
    nibabel.Nifti1Image(VOLUME.T, ras).to_filename(tmp_path / "a.nii")
    for name in ("a.nrrd", "b.nhdr", "c.mha", "d.mhd"):
        sitk.WriteImage(sitk.ReadImage(tmp_path / "a.nii"), tmp_path / name, seed > 2)
    truth = nibabel.as_closest_canonical(nibabel.Nifti1Image(VOLUME.T, ras))
    for name in ("series", "a.nii", "a.nrrd", "b.nhdr", "c.mha", "d.mhd"):
        image = read_named_image(tmp_path / name)
        assert_array_equal(image.pixels[0], np.asarray(truth.dataobj).T, strict=True, err_msg=name)
        assert_allclose(image.affine, truth.affine[:, [2, 1, 0, 3]], atol=1e-4)
        assert_allclose(image.spacing, truth.header.get_zooms()[::-1], rtol=1e-4)


def test_each_slice_has_its_own_rescale(tmp_path):
    for z, path in enumerate(save_series(tmp_path, VOLUME)):
        dataset = pydicom.dcmread(path)
        dataset.RescaleSlope, dataset.RescaleIntercept = 1 + z / 10, -z
        dataset.save_as(path)
    z = np.arange(5)[:, None, None]
    assert_allclose(read_image(tmp_path)[0], VOLUME * (1 + z / 10) - z, rtol=1e-12)


def test_a_lone_slice_stays_as_shown_and_knows_its_place(tmp_path):
    path = save_dicom(tmp_path / "a", dicom(VOLUME[0], PixelSpacing=[0.7, 0.5], **AXIAL))
    path.write_bytes(b"II*\0" + path.read_bytes()[4:])
    image = read_named_image(path)
    assert_array_equal(image.pixels, VOLUME[:1], strict=True)
    assert image.spacing == (0.7, 0.5)
    assert_allclose(image.affine @ [0, 1, 2, 1], [-4, -4.7, 5, 1])
    assert read_named_image(save_dicom(path, dicom(VOLUME[0], **AXIAL)))[2:] == (None,) * 3


def test_either_polarity_gives_one_array(tmp_path):
    plane = (VOLUME[0] + 1000).astype(np.uint16)
    negative = dicom(4095 - plane, PhotometricInterpretation="MONOCHROME1", BitsStored=12)
    assert_array_equal(read_image(save_dicom(tmp_path / "a.dcm", negative))[0], plane)


def test_enhanced_frames_are_sorted_and_cine_frames_are_time(tmp_path):
    order = [3, 0, 4, 1, 2]
    shared = item(
        PlaneOrientationSequence=item(ImageOrientationPatient=[-1, 0, 0, 0, -1, 0]),
        PixelMeasuresSequence=item(PixelSpacing=[0.7, 0.5]),
    )
    own = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=[0, 0, 3 * z]),
            PixelValueTransformationSequence=item(RescaleSlope=1, RescaleIntercept=z),
        )[0]
        for z in order
    ]
    groups = {"SharedFunctionalGroupsSequence": shared, "PerFrameFunctionalGroupsSequence": own}
    image = read_named_image(save_dicom(tmp_path / "a.dcm", dicom(VOLUME[order], **groups)))
    assert_array_equal(image.pixels[0], VOLUME + np.arange(5)[:, None, None])
    assert image.spacing == (3, 0.7, 0.5)
    assert is_image(tmp_path)
    cine = dicom(VOLUME, FrameTime=30, PixelSpacing=[0.7, 0.5], **AXIAL)
    image = read_named_image(save_dicom(tmp_path / "b.dcm", cine))
    assert_array_equal(image.pixels[0], VOLUME)
    assert_array_equal(image.spacing, [np.nan, 0.7, 0.5])


@pytest.mark.parametrize(("field", "axis"), [("EchoNumbers", 0), ("TriggerTime", 1)])
def test_volumes_in_one_place_are_echoes_or_time(tmp_path, field, axis):
    save_series(tmp_path, ~VOLUME, prefix="a", **{field: 2})
    save_series(tmp_path, VOLUME, prefix="b", **{field: 1})
    assert_array_equal(read_image(tmp_path), np.stack([VOLUME, ~VOLUME])[(None,) * axis])


def test_several_series_are_named_and_reports_are_skipped(tmp_path):
    save_series(tmp_path, VOLUME, prefix="a")
    report = pydicom.Dataset()
    report.SOPClassUID, report.SOPInstanceUID = uid.BasicTextSRStorage, "1.2"
    report.save_as(tmp_path / "report.dcm", implicit_vr=True, enforce_file_format=True)
    (tmp_path / "notes.txt").write_text("a note")
    save_dicom(tmp_path / "scout", dicom(VOLUME[:, 0], ImageType=["ORIGINAL", "", "LOCALIZER"]))
    assert_array_equal(read_image(tmp_path)[0], VOLUME)
    save_series(tmp_path, ~VOLUME, prefix="z", SeriesInstanceUID="1.2.4")
    assert is_image(tmp_path)
    assert count_series(tmp_path) == 1
    with pytest.raises(ValueError, match="2 DICOM series"):
        read_image(tmp_path)
    assert_array_equal(read_image(f"{tmp_path}#1")[0], ~VOLUME)


@pytest.mark.parametrize("own_series", [False, True])
def test_a_folder_of_x_rays_is_not_one_image(tmp_path, own_series):
    for n, plane in enumerate(VOLUME):
        fields = {"SeriesInstanceUID": f"1.{n}", **AXIAL} if own_series else {}
        assert is_image(save_dicom(tmp_path / f"1.2.{n}", dicom(plane, **fields)))
    assert not is_image(tmp_path)
    assert not is_image(shutil.copy(tmp_path / "1.2.0", tmp_path / "DICOMDIR"))
    with pytest.raises(ValueError, match="5 DICOM series" if own_series else "not one volume"):
        read_image(tmp_path)


def change(path, **fields):
    dataset = pydicom.dcmread(path)
    dataset.update(fields)
    dataset.save_as(path)


@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (Path.unlink, "a slice is missing.*4 mm, and elsewhere 2 mm"),
        (lambda p: change(p, ImagePositionPatient=[0, 0, 4.6]), "slice spacing is uneven"),
        (lambda p: shutil.copy(p, p.with_name("copy")), "repeated"),
        (lambda p: change(p, PixelSpacing=[1, 2]), "differ in orientation or in pixel spacing"),
        (lambda p: change(p, Rows=3), "differ in size"),
    ],
)
def test_a_faulty_series_is_named(tmp_path, harm, cause):
    harm(save_series(tmp_path / "scan", VOLUME)[2])
    with pytest.raises(ValueError, match=f"scan: .*{cause}"):
        read_image(tmp_path / "scan")


def test_a_last_slice_cut_short_anywhere_is_never_just_left_out(tmp_path):
    path = save_series(tmp_path, VOLUME)[-1]
    content = path.read_bytes()
    for length in [*range(0, len(content), 11), len(content) - 1]:
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=f"in {path.name}, the file is damaged or cut short"):
            read_image(tmp_path)


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (
            uid.JPEGLosslessSV1,
            lambda a: imagecodecs.jpeg8_encode(a, lossless=True, bitspersample=12),
        ),
        (uid.JPEGLSLossless, imagecodecs.jpegls_encode),
    ],
)
def test_lossless_jpeg_keeps_signed_values(tmp_path, syntax, encode):
    frame = encode(VOLUME[0].view(np.uint16) & 4095)
    path = save_dicom(
        tmp_path / "a.dcm", encapsulate(dicom(VOLUME[0], BitsStored=12), frame, syntax)
    )
    assert_array_equal(read_image(path), VOLUME[:1], strict=True)
    save_dicom(path, encapsulate(dicom(VOLUME[0]), frame[:-20], syntax))
    with pytest.raises(ValueError, match="cut short"):
        read_image(path)


def test_a_missing_decoder_and_a_huge_header_are_named(tmp_path):
    save_dicom(tmp_path / "a.dcm", encapsulate(dicom(VOLUME[0]), b"film", uid.MPEG2MPML))
    with pytest.raises(ValueError, match=r"a\.dcm: there is no decoder.*MPEG2"):
        read_image(tmp_path / "a.dcm")
    save_dicom(tmp_path / "a.dcm", dicom(VOLUME[0], Rows=40_000, Columns=40_000))
    with pytest.raises(ValueError, match="the limit is 2 GiB"):
        read_image(tmp_path / "a.dcm")


@pytest.mark.parametrize("field", ["MONOCHROME2", "1.23456789012", "1.2.840.10008.1.2.1"])
def test_no_text_of_a_header_reaches_a_message(tmp_path, caplog, field):
    path = save_dicom(tmp_path / "a.dcm", dicom(VOLUME[0], RescaleSlope="1.23456789012"))
    leak = PATIENT.ljust(len(field), "x")[: len(field)]
    path.write_bytes(path.read_bytes().replace(field.encode(), leak.encode()))
    with caplog.at_level(logging.DEBUG), pytest.raises(ValueError, match=r"a\.dcm") as error:
        read_image(path)
    assert leak[:7] not in "".join(traceback.format_exception(error.value)) + caplog.text


@pytest.mark.parametrize(
    "name",
    [
        "MR_small_jpeg_ls_lossless",
        "MR_small_bigendian",
        "SC_rgb_jpeg_gdcm",
        "SC_rgb_rle_2frame",
        "image_dfl",
        "GDCMJ2K_TextGBR",
        "JPGExtended",
        "SC_rgb_jls_lossy_line",
    ],
)
def test_pydicoms_samples_read_as_itk_reads_them(name):
    path = Path(pydicom.__file__).parent / "data" / "test_files" / f"{name}.dcm"
    truth, image = sitk.GetArrayFromImage(sitk.ReadImage(path)), read_image(path)
    assert_array_equal(np.moveaxis(image, 0, -1).squeeze(), truth.squeeze())
