"""What a model says of a prepared study: features, predictions, and which images are unusual."""

from typing import NamedTuple

import numpy as np

from imtl_jax.heads.bags import Bags
from imtl_jax.heads.covariates import as_table, encode_table
from imtl_jax.heads.fitted import predictions
from imtl_jax.heads.prevalence import class_shares
from imtl_jax.heads.rows import Described
from imtl_jax.images import novelty
from imtl_jax.images.images import Cut, Images
from imtl_jax.model.inputs import place_new
from imtl_jax.model.record import Model
from imtl_jax.notes import UnusualImagesWarning, gathered, warn
from imtl_jax.runtime.extraction import describe_all
from imtl_jax.runtime.placement import Placement
from imtl_jax.study.record import Study

_GLANCED_AT = 9  # Images whose range is compared with the training images' before any prediction.


class HeadInput(NamedTuple):
    """New subjects, as far as the head."""

    placement: Placement
    cut: Cut  # Where they lie on the model's grid.
    bags: Bags  # As the study has them.
    described: Described  # Its bags are single subjects, unless the model pools.
    rows: np.ndarray  # (rows, F')


def predict(model: Model, study: Study) -> np.ndarray:
    """Probabilities `(N, K)` or responses `(N, 1)`, with a row for each image.

    An image in a bag gets its bag's, and a tiled one the mean of its tiles'.
    """
    each = predictions(outputs(model, head_input(model, study)))
    return each if study.cut is None else Bags.of(study.sources, len(study)).means(each)


def features_of(model: Model, images: Images, placement: Placement | None = None) -> np.ndarray:
    """Each subject's features `(N, F)`."""
    placement = placement or glanced_at(model, images)[0]
    if not (images.described and images.described[0] is model.extractor):
        remember_features(model, images, describe_all(model.extractor, placement))
    return images.described[1]


def remember_features(model: Model, images: Images, features: np.ndarray) -> None:
    """Keeps them on the images, so that `fit_transform` and a fold describe each one once."""
    images.described[:] = model.extractor, features


def glanced_at(model: Model, images: Images) -> tuple[Placement, Cut]:
    """`place_new`, with a warning if most of a few images have another range."""
    placement, cut = place_new(model, images)
    if model.novelty is not None:
        novelty.warn_of_range(
            model.novelty, _statistics(placement, _GLANCED_AT), model.modality_names
        )
    return placement, cut


def head_input(model: Model, study: Study) -> HeadInput:
    placement, cut = glanced_at(model, study.images)
    count, pooled = len(study), model.rows.pooling is not None
    bags, table = Bags.of(study.bags, count), as_table(study.covariates, count)
    if table and not model.rows.covariates:
        raise ValueError("the model was fitted without covariates, so it cannot use them")
    if pooled and study.bags is None:
        warn("the model was fitted on bags, but none were given: each image is taken as one")
    units = bags if pooled else Bags.of(None, count)
    with gathered(hold=True):  # A bad covariate is refused before the long work.
        encode_table(model.rows.covariates, table, units)
    described = Described(features_of(model, study.images, placement).astype(float), units, table)
    return HeadInput(placement, cut, bags, described, model.rows.apply(described))


def outputs(model: Model, given: HeadInput, of_rows: np.ndarray | None = None) -> np.ndarray:
    """Each subject's logits or response `(N, K)`: the head's, or from another head's `of_rows`."""
    if of_rows is None:
        assert model.head is not None
        of_rows = model.head.outputs(given.rows)
        if model.supervision is not None:
            of_rows = model.supervision.mix_outputs(of_rows, given.placement)
    each = of_rows[given.described.bags.index]
    if model.rows.pooling is None and len(given.bags.first) < len(each):
        means = given.bags.means(predictions(each))  # A model of single images averages over a bag.
        each = (np.log(means + 1e-300) if means.shape[1] > 1 else means)[given.bags.index]
    if model.options.prevalence is None or model.classes is None:
        return each
    if model.priors is None:
        raise ValueError("this model does not know its classes' shares; fit it again")
    return each + np.log(class_shares(model.options.prevalence, model.classes) / model.priors)


def novelty_of(model: Model, study: Study) -> np.ndarray:
    """Each image's score `(N,)`, or its tiles' lower median, with a warning if any is above 1."""
    placement, _ = place_new(model, study.images)
    if model.novelty is None:
        raise ValueError("this model is from a release that kept no statistics; fit it again")
    scores, causes = model.novelty.judge(_statistics(placement, len(study)), model.modality_names)
    spacing = model.grid.spacing_novelty(study.images.spacings)
    causes = [
        "their spacing" if far > 1 else each for far, each in zip(spacing, causes, strict=True)
    ]
    if ((scores := np.maximum(scores, spacing)) > 1).any():
        warn(novelty.describe_unusual(scores, causes, study.images.names), UnusualImagesWarning)
    tiles = Bags.of(study.sources, len(study)).members()
    return np.array([np.sort(scores[each])[(len(each) - 1) // 2] for each in tiles])


def _statistics(placement: Placement, most: int) -> np.ndarray:  # (n, M, S)
    sample = placement.sample(most)
    return np.concatenate(
        [novelty.image_statistics(*sample.read([n])) for n in range(len(sample.images))]
    )
