import imagecodecs
import numpy as np
import pytest
from scipy import ndimage

from imtl_jax.images import copies as module

NOISE = np.random.default_rng(0).integers(0, 256, (12, 1, 32, 40), np.uint8)
SMOOTH = ndimage.gaussian_filter(NOISE, (0, 0, 1, 1))
ALTERED = {
    "as it is": lambda image: image,
    "as floats": lambda image: image / 255,
    "stretched to 16 bits": lambda image: image.astype(np.uint16) * 257,
    "as RGB": lambda image: image.repeat(3, axis=0),
    "as JPEG": lambda image: imagecodecs.jpeg_decode(imagecodecs.jpeg_encode(image[0], 95))[None],
    "mirrored": lambda image: image[..., ::-1],
    "turned": lambda image: np.rot90(image, axes=(1, 2)),
    "enlarged": lambda image: image.repeat(2, axis=1).repeat(2, axis=2),
}


def find_copies(images):
    return module.find_copies(list(map(module.fingerprint, images)))


@pytest.mark.parametrize("images", [NOISE, SMOOTH])
@pytest.mark.parametrize("how", ALTERED)
def test_a_copy_is_found(images, how):
    assert find_copies([*images, ALTERED[how](images[3])]).ids.tolist() == [*range(12), 3]


def test_equal_values_are_copies_however_few_or_many():
    volume = NOISE[None, :, 0]
    assert find_copies([volume, volume.astype(np.float64)]).ids.tolist() == [0, 0]
    assert not find_copies([NOISE[0]] * 9).ids.any()


def test_images_that_are_merely_alike_are_not_copies():
    rng = np.random.default_rng(0)
    background = 1000.0 * SMOOTH[0] + NOISE
    specks = NOISE.astype(float)
    specks[:2, :, 5, 5] = 1e6
    one_pixel = np.repeat(SMOOTH[:1], 12, axis=0)
    one_pixel[np.arange(12), 0, np.arange(12), 0] += 1
    blank, framed = np.zeros((2, 12, 2, 8, 30))
    blank[:, 1] = 255
    framed[..., -1] = 1
    for images in (background, specks, one_pixel, blank, framed, rng.random((500, 1, 4, 4))):
        assert not find_copies(images).sets()


def test_groups_that_share_a_copy_are_joined_and_the_copies_named():
    copies = find_copies(NOISE[[0, 1, 0, 2, 2, 3, 4, 4]])
    groups = np.array(list("aabbcdee"))
    assert "".join(copies.merge(groups)) == "aaaaadee"
    assert copies.merge().tolist() == [0, 1, 0, 3, 3, 5, 6, 6]
    assert copies.warning(list("ABCDEFGH"), [0, 0, 0, 0, 1, 1, 1, 1], groups).endswith(
        ": D = E, with different labels; A = C"
    )
    assert copies.warning(list("ABCDEFGH"), most=2).endswith("D = E; and 1 more sets")
    assert copies.warning(list("ABCDEFGH"), groups=copies.merge(groups)) is None
    assert find_copies(NOISE).merge() is None
