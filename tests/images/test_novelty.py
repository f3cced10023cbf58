import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from imtl_jax.images.novelty import NoveltyModel, image_statistics

NAMES = ["GFP", "DNA"]


def cells(seed, count):
    """12-bit images that differ in brightness."""
    rng = np.random.default_rng(seed)
    smooth = gaussian_filter(rng.random((count, 2, 32, 32)) ** 8, (0, 0, 1.5, 1.5))
    return rng.poisson(100 + 3000 * smooth * rng.lognormal(0, 0.3, (count, 2, 1, 1))).astype("f")


@pytest.fixture(scope="module")
def reference():
    return NoveltyModel.of(image_statistics(cells(0, 60), None))


def test_images_from_the_same_source_are_rarely_flagged(reference):
    observed = np.arange(400).reshape(200, 2) % 7 > 0  # A missing modality is no novelty.
    scores, _ = reference.judge(image_statistics(cells(1, 200), observed), NAMES)
    assert np.mean(scores > 1) <= 0.05


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: np.round(x / 16), "the range of"),
        (lambda x: x * 16, "the range of"),
        (lambda x: gaussian_filter(x, (0, 0, 2, 2)), ("the blur", "the texture")),
        (lambda x: x * np.float32([1, 0])[:, None, None], "a blank channel, DNA"),
    ],
)
def test_changed_images_are_flagged_with_their_cause(reference, change, cause):
    scores, causes = reference.judge(image_statistics(change(cells(2, 30)), None), NAMES)
    assert np.mean(scores > 1) >= 0.9
    assert np.mean([each.startswith(cause) for each in causes]) >= 0.75


def test_real_sets_know_themselves_and_not_each_other(shared):
    """The rates in docs/results.md; `pytest -s` prints them."""
    rng, sets = np.random.default_rng(0), []
    for path in sorted(shared.glob("data/**/*.npz")):
        images = np.load(path)["images"]
        images = images[rng.permutation(len(images))[:160], :3].astype("f")
        deeper = np.round(images[-20:] / 16) if images.max() > 1000 else images[-20:] * 16
        sets.append([image_statistics(x, None) for x in (images[:60], images[60:], deeper)])
    rates = []
    for own in sets:
        reference, count = NoveltyModel.of(own[0]), own[0].shape[1]
        others = [s[1][:20, np.arange(count) % s[1].shape[1]] for s in sets if s is not own]
        tried = (own[1], own[2], np.concatenate(others))
        rates.append([np.mean(reference.judge(each, "abc")[0] > 1) for each in tried])
    print(np.mean(rates, axis=0), np.min(rates, axis=0), np.max(rates, axis=0))
    same, deeper, other = np.mean(rates, axis=0)
    assert same <= 0.05 and deeper >= 0.9 and other >= 0.9
