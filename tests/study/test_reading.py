import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from imtl_jax.study.preparing import for_training
from imtl_jax.study.reading import read
from imtl_jax.tables.reading import Reading

IMAGES = np.random.default_rng(0).random((4, 2, 9, 12), np.float32)
SET = {
    "images": IMAGES,
    "labels": np.array([0, 1, 1, 0]),
    "groups": np.array([7, 7, 8, 9]),
    "modalities": np.array(["T1", "T2"]),
    "class_names": np.array(["low", "high"]),
}


def load(path, **reading):
    return for_training(read([path], Reading(**reading)))


def pixels(study):
    return study.images.batch(range(len(study)))[0]


def write(folder, images):
    for name, image in images.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(folder / name, image)
    return folder


def test_class_folders_skip_litter(tmp_path, said):
    write(tmp_path, dict(zip(["a/2.tif", "a/10.TIF", "b/A.TIF", "b/c.tiff"], IMAGES, strict=True)))
    for name in [".DS_Store", "a/Thumbs.db", "a/._2.tif", "b/notes.txt", "__MACOSX/a.tif"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("litter")
    dataset = load(tmp_path)
    assert_array_equal(pixels(dataset), IMAGES)
    assert dataset.labels.tolist() == ["a", "a", "b", "b"]
    assert (dataset.groups, dataset.images.mask_shape, said()) == (None, None, "")
    (tmp_path / "b" / "d.vsi").touch()
    load(tmp_path)
    assert "d.vsi" in said()


def test_a_lone_path_column_names_its_modality(tmp_path):
    write(tmp_path, {"a.tif": IMAGES[0, 0], "b.tif": IMAGES[0]})

    def modalities(text, **reading):
        (tmp_path / "t.csv").write_text(text)
        return load(tmp_path / "t.csv", labelled=False, **reading).images.modalities

    assert modalities("T1\na.tif") == ("T1",)
    assert modalities("scan\nb.tif") is modalities("path\na.tif") is None
    wanted = {"expected_modalities": ["FLAIR"]}
    assert modalities("path\na.tif", **wanted) == ("FLAIR",)
    assert modalities("T1\na.tif", modalities=["FLAIR"], **wanted) == ("FLAIR",)
    with pytest.raises(ValueError, match="T1, where FLAIR"):
        modalities("T1\na.tif", **wanted)


def test_folders_within_classes_are_groups(tmp_path):
    names = ["0/p1/a.tif", "0/p2/a.tif", "1/p1/a.tif", "1/p3/a.tif"]
    dataset = load(write(tmp_path, dict(zip(names, IMAGES, strict=True))))
    assert dataset.labels.tolist() == [0, 0, 1, 1]
    assert dataset.groups.tolist() == ["p1", "p2", "p1", "p3"]
    with pytest.raises(ValueError, match="gives no labels"):
        load(tmp_path / "0" / "p1")
    assert_array_equal(pixels(load(tmp_path / "0", labelled=False)), IMAGES[:2])


@pytest.mark.parametrize("name", ["stored.npz", "compressed.npz", "a.h5", "a.zarr"])
def test_every_kind_of_set(tmp_path, name):
    path = tmp_path / name
    if name.endswith(".npz"):
        (np.savez if name == "stored.npz" else np.savez_compressed)(path, **SET)
    elif name.endswith(".h5"):
        with h5py.File(path, "w") as file:
            file.update({k: v.tolist() if v.dtype.kind == "U" else v for k, v in SET.items()})
    else:
        group = pytest.importorskip("zarr").open_group(path, mode="w")
        for key, value in SET.items():
            group[key] = value.astype("T") if value.dtype.kind == "U" else value
    study = read([path], Reading())
    assert (type(study.images.array) is np.ndarray) == (name == "compressed.npz")
    assert study.recipe.positive == "high"
    dataset = study.take(np.array([3, 1]))
    assert_array_equal(pixels(dataset), IMAGES[[3, 1]])
    assert dataset.labels.tolist() == ["low", "high"]
    assert dataset.groups.tolist() == ["9", "7"]
    assert_array_equal(pixels(load(path, expected_modalities=["T2", "T1"])), IMAGES[:, ::-1])
    with pytest.raises(ValueError, match="T1, T2, where T1, FLAIR are expected"):
        load(path, expected_modalities=["T1", "FLAIR"])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"images": IMAGES[:, 0]}, r"save images\[:, None\]"),
        ({"labels": np.arange(3)}, r"'labels' has the shape \(3,\), not \(4,\)"),
        ({"labels": np.arange(4)}, "the label 2 is not an index"),
        ({"groups": np.full(4, None)}, "Python objects"),
        ({"observed": np.ones(4)}, "'observed' must be"),
        ({"observed": np.arange(8).reshape(4, 2) < 6}, r"a\.npz\[3\] has no observed pixel"),
    ],
)
def test_a_faulty_set_names_the_cause(tmp_path, change, cause):
    np.savez(tmp_path / "a.npz", **SET | change)
    with pytest.raises(ValueError, match=cause):
        load(tmp_path / "a.npz")


def test_size_crops_and_pads_about_the_centre(tmp_path):
    write(tmp_path, {"a/1.tif": IMAGES[0], "b/2.tif": IMAGES[1, :, :5, :6]})
    images, observed = load(tmp_path, size=[7, 8]).images.batch([0, 1])
    assert_array_equal(images[0], IMAGES[0, :, 1:8, 2:10])
    assert_array_equal(images[1], np.pad(IMAGES[1, :, :5, :6], [(0, 0), (1, 1), (1, 1)]))
    assert_array_equal(observed, images != 0)


def test_tiles_of_images_of_different_sizes_are_grouped_by_image(tmp_path):
    write(tmp_path, {"a/1.tif": IMAGES[0], "b/2.tif": IMAGES[1, :, :4, :10]})
    dataset = load(tmp_path, tile=[4])
    assert dataset.labels.tolist() == ["a"] * 6 + ["b"] * 2
    assert_array_equal(dataset.groups == dataset.groups[0], dataset.labels == "a")
    assert_array_equal(pixels(dataset)[[7, 5]], [IMAGES[1, :, :4, 5:9], IMAGES[0, :, 4:8, 8:]])
    with pytest.raises(ValueError, match=r"2\.tif is 4x10: a tile of 5x5 does not fit"):
        load(tmp_path, tile=[5])


def test_a_mask_joins_missing_modalities_and_excuses_nan(tmp_path):
    images, present = IMAGES.copy(), np.array([[1, 1], [0, 1], [1, 1], [1, 1]], bool)
    images[1, 0] = images[2, 1, 3, 2] = np.nan
    np.savez(tmp_path / "a.npz", **SET | {"images": images, "observed": present})
    with pytest.raises(ValueError, match=r"a\.npz\[2\] has NaN or infinite pixels in T2"):
        load(tmp_path / "a.npz")
    mask = np.ones((1, 9, 12), bool)
    mask[..., :4] = False
    np.save(file := tmp_path / "mask.npy", mask[0])
    observed = load(tmp_path / "a.npz", mask=file).images.batch(range(4))[1]
    assert_array_equal(observed, present[:, :, None, None] & mask)
    assert len(load(tmp_path / "a.npz", mask=file, tile=[4]).labels) == 4 * 4  # Of 6 an image.
    np.save(file, mask[0, :, 1:])
    with pytest.raises(ValueError, match=r"the mask has 1 channel.* of 9x11"):
        load(tmp_path / "a.npz", mask=file)


@pytest.mark.parametrize("flag", [{"axes": "YXC"}, {"variable": "other"}])
def test_a_set_refuses_flags_that_it_would_ignore(tmp_path, flag):
    np.savez(tmp_path / "set.npz", **SET)
    with pytest.raises(ValueError, match="is a set"):
        load(tmp_path / "set.npz", **flag)
    # A model remembers them from the files that trained it, and still predicts for a set.
    assert_array_equal(pixels(load(tmp_path / "set.npz", labelled=False, **flag)), IMAGES)


def test_one_stray_image_does_not_drop_the_groups_in_silence(tmp_path, said):
    names = ["a/p1/0.tif", "a/p2/0.tif", "b/p3/0.tif", "b/stray.tif"]
    assert load(write(tmp_path, dict(zip(names, IMAGES, strict=True)))).groups is None
    assert "not taken as groups" in said()
    assert "stray.tif" in said()


def test_a_virtual_set_whose_source_is_gone_is_refused(tmp_path):
    layout = h5py.VirtualLayout(IMAGES.shape, IMAGES.dtype)
    layout[:] = h5py.VirtualSource(tmp_path / "gone.h5", "images", IMAGES.shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("images", layout)
    with pytest.raises(ValueError, match=r"a\.h5: .*gone\.h5"):
        load(tmp_path / "a.h5", labelled=False)
