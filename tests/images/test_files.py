import pickle

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import imtl_jax as imtl
from imtl_jax import ImageFiles

IMAGES = np.random.default_rng(0).integers(0, 65536, (7, 2, 9, 11)).astype(np.uint16)
KEYS = [
    3,
    -1,
    slice(None),
    slice(5, 1, -2),
    slice(0, 0),
    [4, 0, 4],
    np.arange(7) % 2 == 0,
    ([1, 2], ...),
    (2, 1),
    (slice(1, 3), 0),
]


@pytest.fixture
def paths(tmp_path):
    paths = [tmp_path / f"{n}.tif" for n in range(len(IMAGES))]
    for path, image in zip(paths, IMAGES, strict=True):
        tifffile.imwrite(path, image)
    return paths


def test_files_index_like_their_array(paths):
    files = pickle.loads(pickle.dumps(ImageFiles(paths)))
    assert (files.shape, files.dtype, len(files)) == (IMAGES.shape, IMAGES.dtype, 7)
    assert files.observed is None
    assert_array_equal(files, IMAGES)
    for key in KEYS:
        assert_array_equal(files[key], IMAGES[key], strict=True)


def test_files_beyond_the_cache_are_read_again_and_must_not_change(paths):
    subjects = imtl.read_study(paths, memory=5 * IMAGES[0].nbytes).images
    for path in paths[1:3]:
        tifffile.imwrite(path, IMAGES[0, :, :5])
    assert_array_equal(subjects.read(1)[0], IMAGES[1])
    assert_array_equal(subjects.read(3)[0], IMAGES[3])
    with pytest.raises(ValueError, match=r"2\.tif has changed"):
        subjects.read(2)[0]


def test_bad_files_are_named_at_once(paths):
    tifffile.imwrite(paths[1], IMAGES[1, :, :8])
    with pytest.raises(ValueError, match=r"1\.tif is 8x11; .* list of paths"):
        ImageFiles(paths)
    tifffile.imwrite(paths[1], IMAGES[1, 0])
    with pytest.raises(ValueError, match=r"1\.tif has 1 channel"):
        ImageFiles(paths)
    paths[3].unlink()
    paths[5].write_bytes(paths[5].read_bytes()[:300])
    with pytest.raises(FileNotFoundError, match=r"3\.tif.*also at fault: .*5\.tif"):
        ImageFiles(paths)


@pytest.mark.filterwarnings("ignore:the images differ in range")
def test_mixed_types_lose_nothing(paths):
    tifffile.imwrite(paths[0], IMAGES[0].astype(np.uint8))
    tifffile.imwrite(paths[6], IMAGES[6].astype(np.float32) + 0.5)
    assert_array_equal(ImageFiles(paths)[[1, 6]], [IMAGES[1], IMAGES[6] + 0.5])


def test_named_channels_are_matched_by_name(tmp_path):
    def save(name, image, channels):
        metadata = {"axes": "CYX", "Channel": {"Name": channels}}
        tifffile.imwrite(tmp_path / name, image, ome=True, metadata=metadata)
        return tmp_path / name

    first = save("a.tif", IMAGES[0], ["DAPI", "GFP"])
    files = ImageFiles([first, save("b.tif", IMAGES[1, ::-1], ["gfp", "DAPI"])])
    assert files.modalities == ("DAPI", "GFP")
    assert_array_equal(files, IMAGES[:2])
    other = save("c.tif", IMAGES[2], ["DAPI", "RFP"])
    with pytest.raises(ValueError, match=r"c\.tif has the modalities DAPI, RFP.*modalities="):
        ImageFiles([first, other])
    with pytest.raises(ValueError, match="where GFP, DAPPI are expected"):  # A slip swaps nothing.
        imtl.read_study([first], modalities=["GFP", "DAPPI"])
    renamed = imtl.read_study([first, other], modalities=["nuclei", "protein"])
    assert_array_equal(renamed.images.read(1)[0], IMAGES[2])


def test_one_file_a_modality_may_be_missing(tmp_path, paths):
    for m in range(2):
        np.save(tmp_path / f"{m}.npy", IMAGES[0, m])
    first, second = tmp_path / "0.npy", tmp_path / "1.npy"
    files = ImageFiles([[first, second], [None, second]])
    assert_array_equal(files.observed, [[True, True], [False, True]])
    assert_array_equal(files, [IMAGES[0], [0 * IMAGES[0, 0], IMAGES[0, 1]]])
    assert_array_equal(files[[1, 0]].mask.all(axis=(2, 3)), [[True, False], [False, False]])
    with pytest.raises(ValueError, match="subject 1 has no image"):
        ImageFiles([[first, second], [None, None]])
    with pytest.raises(ValueError, match=r"0\.tif has 2 channels"):
        ImageFiles([[first, paths[0]]])
