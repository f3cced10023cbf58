"""Few shapes, as each is a compilation."""

import re

import jax
import numpy as np
import pytest
from scipy import ndimage, stats

from imtl_jax.core.layers import Layers
from imtl_jax.features.descriptors import calibration as units
from imtl_jax.features.descriptors.catalogue import descriptor_table
from imtl_jax.features.descriptors.describe import describe
from imtl_jax.features.descriptors.evidence import evidence
from imtl_jax.features.descriptors.family import FAMILY, RESOLUTION
from imtl_jax.features.family import Batch, Layout, Training

N, SIDE, RANK = 8, 64, 2
LAYOUT = Layout(["GFP", "DNA"], (SIDE, SIDE), None, RANK)
NAMES, GROUPS = map(np.array, zip(*descriptor_table(LAYOUT), strict=True))

FINE = np.array([not re.search(r"4|8|16|2-|middle", name) for name in NAMES])


def calibrate(images, layers, observed=None):
    count = len(descriptor_table(Layout("abc"[: images.shape[1]], images.shape[2:], None, RANK)))
    return units.calibrate(units.pixel_moments(images, observed), layers, np.zeros(count))


def column(described, name):
    (index,) = np.flatnonzero(name == NAMES)
    return np.asarray(described)[:, index]


def noise(seed=0):
    return np.random.default_rng(seed).standard_normal((N, 2, SIDE, SIDE), np.float32)


def spot(row, col, sd=1.5):
    rows, cols = np.indices((SIDE, SIDE))
    return np.exp(-((rows - row) ** 2 + (cols - col) ** 2) / (2 * sd**2)).astype(np.float32)


def layers_for(images, size=0.0):
    """Random bases, with weights of the given size and no individual layers."""
    rng = np.random.default_rng(1)
    count, modalities, *sides = images.shape
    return Layers(
        np.float32(size) * rng.standard_normal((count, RANK), np.float32),
        tuple(rng.standard_normal((modalities, p, RANK), np.float32) for p in sides),
        tuple(np.zeros((count, p), np.float32) for p in sides),
    )


def run(images, observed=None, layers=None):
    layers = layers or layers_for(images)
    return np.asarray(describe(calibrate(images, layers, observed), images, layers, observed))


def test_moving_a_spot_changes_little_and_removing_it_much():
    images = np.zeros((N, 2, SIDE, SIDE), np.float32)
    for image, place in zip(
        images[1:], np.linspace((24, 39), (39, 26), N - 1).round(), strict=True
    ):
        image[:] = spot(*place)
    described = run(images)
    described = described[:, ["middle" not in name for name in NAMES]]
    moved, removed = np.ptp(described[1:], axis=0), np.abs(described[1] - described[0])
    assert np.linalg.norm(moved) < 0.05 * np.linalg.norm(removed)
    # Only the coarse levels, whose samples lie further apart than a pixel, notice at all.
    assert np.ptp(run(images)[1:, FINE], axis=0).max() < 0.02


def test_flips_and_quarter_turns_change_nothing():
    images = ndimage.gaussian_filter(noise(), (0, 0, 1, 1))
    before, after = run(images), run(np.rot90(images, axes=(2, 3)))
    np.testing.assert_allclose(before, after, atol=1e-3)


def test_every_descriptor_varies_by_more_than_rounding():
    images = noise() ** 3
    spread = run(images, layers=layers_for(images, size=1.0)).std(0)
    idle = {name for name in NAMES[spread < 10 * RESOLUTION] if "specks" not in name}
    assert idle == {"size of the individual layer", "size of the imaged region"}


def test_names_say_what_is_measured():
    images = 0.01 * noise()
    places = [(r, c) for r in (12, 32, 52) for c in (12, 32, 52)]
    for count, image in enumerate(images):
        image[0] += sum(spot(*place) for place in places[: count + 1])
        image[1] += (1 - count / 4) * image[0] - sum(spot(r, c + 9) for r, c in places[count:])
    described = run(images)
    for name, direction in {
        "strength of bright spots of about 2 pixels in GFP": 1,
        "agreement of 2-pixel detail between GFP and DNA": -1,
        "area of the bright regions without 2-pixel detail in GFP": 1,
    }.items():
        assert stats.spearmanr(column(described, name), direction * np.arange(N))[0] > 0.9, name
    standard = (images[:, 1] - images[:, 1].mean()) / images[:, 1].std()
    mean = column(described, "mean brightness of DNA")
    np.testing.assert_allclose(mean, standard.mean((1, 2)), atol=1e-4)


def test_spots_are_counted_whatever_their_height():
    images = np.zeros((N, 2, SIDE, SIDE), np.float32)
    places = [(r, c) for r in (10, 25, 40, 55) for c in (10, 25, 40, 55)]
    for image, (count, height) in zip(images, [(8, 1), (8, 3), (16, 1)], strict=False):
        image[:] = height * sum(spot(*place, sd=2) for place in places[:count])
    few, high, many = np.exp(
        column(run(images), "number of bright spots of about 4 pixels in GFP")
    )[:3]
    assert high == pytest.approx(few, rel=0.05)
    assert many == pytest.approx(2 * few, rel=0.2)


def test_the_shared_layers_uncover_faint_specks():
    own = 0.1 * noise()
    own[::2, :, 5::12, 5::12] += 0.3
    layers = layers_for(own, size=1.0)
    images = own + np.einsum("nr,mir,mjr->nmij", layers.weights, *layers.bases)
    name = "number of bright specks of 1-pixel detail in all modalities without the shared layers"
    found, hidden = column(run(images, layers=layers), name), column(run(images), name)
    assert found[::2].min() > found[1::2].max() + 0.5
    assert hidden[::2].min() < hidden[1::2].max()


@pytest.mark.parametrize(
    ("factor", "offset", "atol"), [(1e-6, 0, 1e-3), (1e6, 0, 1e-3), (1, 1e4, 0.02)]
)
def test_the_pixels_unit_does_not_matter(factor, offset, atol):
    images, kept = noise(), (GROUPS != "residual") | (offset == 0)  # These layers hold no offset.
    changed = images * np.float32(factor) + np.float32(offset)
    before, after = (
        run(images, None, layers_for(images, 1)),
        run(changed, None, layers_for(images, factor)),
    )
    np.testing.assert_allclose(before[:, kept], after[:, kept], atol=atol)


def test_a_subject_does_not_depend_on_its_batch():
    images, others = noise(), 5 * noise(2)
    others[3], layers = images[0], layers_for(images)
    calibration = calibrate(images, layers)
    first, second = (describe(calibration, x, layers) for x in (images, others))
    np.testing.assert_array_equal(first[0], second[3])


def test_blank_subjects_and_constant_or_copied_modalities_are_finite():
    images = noise()
    images[0] = 0
    for second in (np.float32(1234.567), images[:, 0]):
        images[:, 1] = second
        assert np.abs(run(images)).max() < 20
    assert np.isfinite(run(np.zeros_like(images))).all()


def test_what_a_mask_hides_has_no_effect():
    images, observed = noise(), np.ones((N, 2, SIDE, SIDE), bool)
    np.testing.assert_allclose(run(images, observed), run(images), atol=1e-3)
    observed[:, 0, :, :30] = observed[1, 1] = observed[2] = False
    described = run(np.where(observed, images, np.nan), observed)
    np.testing.assert_array_equal(described, run(np.where(observed, images, 1e9), observed))
    assert np.isfinite(described).all()
    name = "amount of 1-pixel detail in GFP"  # Pooled over the holes too, it would fall by 0.6.
    np.testing.assert_allclose(
        column(described, name)[3:], column(run(images), name)[3:], atol=0.06
    )


def test_a_padded_image_is_described_as_it_is_alone():
    small = ndimage.gaussian_filter(noise(), (0, 0, 1, 1))[..., :37]
    calibration = calibrate(small, layers_for(small))
    alone = np.asarray(describe(calibration, small, layers_for(small)))
    for before, close in ((16, NAMES == NAMES), (13, FINE)):  # 13 moves the coarser samples.
        padded = np.pad(
            small, [(0, 0)] * 3 + [(before, SIDE - 37 - before)], constant_values=np.nan
        )
        described = np.asarray(describe(calibration, padded, layers_for(padded), ~np.isnan(padded)))
        np.testing.assert_allclose(described[:, close], alone[:, close], atol=2e-3)
        varied = alone.std(0) > RESOLUTION
        assert np.median(np.abs(described - alone)[:, varied] / alone.std(0)[varied]) < 0.2


def test_scales_grow_with_the_grid_and_are_named_by_the_spacing():
    def names(shape, spacing):
        return {name for name, _ in descriptor_table(Layout(["CT"], shape, spacing, 1))}

    name = "number of bright spots of about {} in CT".format
    assert {name("2 pixels"), name("128 pixels")} <= names((600, 1000), None)
    assert name("32 pixels") not in names((64, 64), None)
    assert {name("1.3 µm"), name("10 µm")} <= names((5, 64, 64), (np.nan, 6.5e-4, 6.5e-4))
    assert "amount of 2 mm detail in CT" in names((64, 64), (2.0, 2.0))


def test_a_missing_modality_gets_the_typical_descriptors():
    images, observed = noise(), np.ones((N, 2, SIDE, SIDE), bool)
    observed[0, 1] = False
    layers = layers_for(images)
    batch = Batch(images, observed, layers)
    training = Training(
        lambda function, shared: function(shared, batch), layers.bases, LAYOUT, 0, {}
    )
    learned = FAMILY.learn(training)
    first = np.asarray(FAMILY.describe(learned, batch))
    settled, kept = FAMILY.settle(learned, first, observed.any((2, 3)))
    second = np.asarray(FAMILY.describe(settled, batch))
    np.testing.assert_array_equal(kept, second)
    lost = np.array(["DNA" in name or "against the others" in name for name in NAMES])
    np.testing.assert_allclose(second[0, lost], first[1:, lost].mean(0), atol=1e-5)
    np.testing.assert_array_equal(second[0, ~lost], first[0, ~lost])


def test_a_tiny_volume_has_finite_and_true_gradients():
    images = np.random.default_rng(3).standard_normal((3, 1, 5, 2, 7), np.float32)
    images[0] = 0
    layers = layers_for(images)
    calibration = calibrate(images, layers)
    total = jax.jit(jax.value_and_grad(lambda x: describe(calibration, x, layers)[:2].mean()))
    gradient = np.asarray(total(images)[1])
    assert np.isfinite(gradient).all()
    step = np.zeros_like(images)
    step[1] = 0.002 * gradient[1] / np.linalg.norm(gradient[1])
    rise = total(images + step)[0] - total(images - step)[0]
    assert rise == pytest.approx(2 * np.sum(step * gradient), rel=0.05)


def test_the_table_is_distinct_and_linear_in_the_modalities():
    sizes = {}
    for count in (1, 10, 15, 20):
        table = descriptor_table(LAYOUT._replace(modalities=[f"m{m}" for m in range(count)]))
        sizes[count] = len(table)
        assert len({name for name, _ in table}) == len(table)
    assert sizes[20] - sizes[15] == sizes[15] - sizes[10]
    assert sizes[20] < 3400
    assert run(noise()).shape == (N, len(NAMES))


def test_evidence_points_at_the_spot_that_raises_the_score():
    images = 0.1 * noise()
    places = np.random.default_rng(4).integers(8, SIDE - 8, (N, 2))
    for image, place in zip(images, places, strict=True):
        image[0] += spot(*place)
        image[1] += 2 * spot(*(SIDE - 1 - place))  # brighter, but not what the score reads
    layers = layers_for(images)
    gradient = np.tile(NAMES == "strength of bright spots of about 4 pixels in GFP", (N, 1))
    maps = evidence(calibrate(images, layers), images, layers, gradient.astype(np.float32))
    peaks = np.transpose(np.unravel_index(np.argmax(maps.reshape(N, -1), 1), (SIDE, SIDE)))
    assert np.abs(peaks - places).max() <= 1


def test_the_evidence_of_the_weights_sums_to_their_part_of_the_score():
    images = noise()
    layers = layers_for(images, size=1.0)
    calibration = calibrate(images, layers)
    gradient = np.tile(NAMES == "weight of shared layer 2", (N, 1)).astype(np.float32)
    maps = np.asarray(evidence(calibration, images, layers, gradient))
    weight = column(describe(calibration, images, layers), "weight of shared layer 2")
    np.testing.assert_allclose(maps.sum((1, 2)), weight, rtol=1e-3)
