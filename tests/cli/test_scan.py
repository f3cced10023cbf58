import csv
import io

import nibabel
import numpy as np
import pytest
import tifffile
from instruments import PATIENT, save_series, save_svs
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import imtl_jax as imtl
from imtl_jax.cli import scan
from imtl_jax.formats.image import read_named_image

QUICK = {"features": "paper", "rank": 1, "penalty": 1.0}
LABELS = np.arange(12) % 2


def draw(levels, *shape):
    noise = np.random.default_rng(0).normal(0, 3, (len(levels), *shape))
    return (60 + 60 * np.asarray(levels) + noise.T).T.astype(np.uint8)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """It calls windows of 8 x 8 µm by their brightness."""
    path = tmp_path_factory.mktemp("scan") / "model.imtl"
    imtl.save(imtl.IMTLClassifier(**QUICK).fit(draw(LABELS, 3, 8, 8), LABELS, spacing=0.001), path)
    return path


def test_a_slide_is_scanned_at_the_level_that_suits_without_its_glass(
    model, tmp_path, imtl_command, monkeypatch
):
    slide, windows = np.full((24, 40, 3), 240, np.uint8), draw([0, 1], 3, 8, 8)
    slide[:8, :16] = np.hstack(np.moveaxis(windows, 1, -1))
    fine = np.kron(slide, np.ones((4, 4, 1), np.uint8))
    fine[1::4] = 0  # Only the level that is not to be read has these.
    save_svs(tmp_path / "a.svs", fine, microns=0.25)
    monkeypatch.setattr(scan, "_LARGE_SIDE", 64)
    words = [tmp_path / "a.svs", "--model", model, "--stride", 8]
    _, err = imtl_command("scan", *words, "--output", tmp_path / "map.tif")
    assert "from 0.25 µm to the model's 1 µm" in err
    assert "skipped 13 of 15 windows as blank glass" in err
    truth = np.full((3, 5), np.nan)
    truth[0, :2] = imtl.load(model).predict_proba(windows, spacing=0.001)[:, 1]
    assert truth[0, 0] < 0.5 < truth[0, 1]
    with tifffile.TiffFile(tmp_path / "map.tif") as tiff:
        assert tiff.is_ome and tiff.pages[0].is_tiled
        assert_allclose(tiff.asarray().squeeze(), np.kron(truth, np.ones((32, 32))), atol=1e-5)


def test_an_image_at_another_spacing_is_mapped_on_its_own_grid(model, tmp_path, imtl_command):
    image = np.repeat([[[60.0] * 16 + [120.0] * 16] * 16], 3, axis=0).astype(np.float32)
    mask = np.ones((16, 32), bool)
    image[:, 4:6, 4:6], mask[4:6, 4:6] = np.nan, False
    options = {"imagej": True, "resolution": (2, 2), "metadata": {"unit": "um"}}
    tifffile.imwrite(tmp_path / "a.tif", image, **options)
    Image.fromarray(mask).save(tmp_path / "mask.png")
    words = [tmp_path / "a.tif", "--model", model, "--stride", 8, "--output", tmp_path / "map.tif"]
    out, _ = imtl_command("scan", *words, "--mask", tmp_path / "mask.png")
    heat = read_named_image(tmp_path / "map.tif")
    assert "2 window(s)" in out
    assert_allclose(heat.spacing, 0.0005)
    assert_array_equal(np.isfinite(heat.pixels[0]), mask)
    assert np.nanmax(heat.pixels[..., :16]) < 0.5 < heat.pixels[..., 16:].min()
    assert "NaN or infinite" in imtl_command("scan", *words, code=1)[1]


def test_a_dicom_study_goes_from_class_folders_to_predictions(tmp_path, imtl_command):
    affine, volumes = np.diag([2.0, 2, 2, 1]), draw([*LABELS, 1, 0], 4, 6, 6)
    folders = [f"train/{['healthy', 'ill'][y]}/{n}" for n, y in enumerate(LABELS)]
    for folder, volume in zip([*folders, "new/a", "new/b"], volumes, strict=True):
        save_series(tmp_path / folder, volume, affine)
    model, flags = tmp_path / "model.imtl", [f"--{name}={value}" for name, value in QUICK.items()]
    said = imtl_command("fit", tmp_path / "train", "--model", model, *flags)
    out, err = imtl_command("predict", tmp_path / "new", "--model", model)
    assert [row["prediction"] for row in csv.DictReader(io.StringIO(out))] == ["ill", "healthy"]
    assert PATIENT[:7] not in "".join([*said, out, err, str(imtl.load(model).metadata_)])

    imtl_command("scan", tmp_path / "new/a", "--model", model, "--output", tmp_path / "map.nii.gz")
    heat = nibabel.load(tmp_path / "map.nii.gz")
    assert heat.shape == (6, 6, 4) and heat.get_fdata().min() > 0.5
    assert_allclose(heat.affine @ [5, 5, 0, 1], [0, 0, 0, 1])  # The first pixel that was stored.
