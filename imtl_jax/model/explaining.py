"""Where predictions come from: which features, which pixels, and which of a bag's images."""

from typing import NamedTuple

import jax
import numpy as np

from imtl_jax.core import checks
from imtl_jax.core.layers import Layers, individual_images, population
from imtl_jax.core.numerics import where
from imtl_jax.heads.fitted import Head
from imtl_jax.model.inputs import place_new
from imtl_jax.model.predicting import HeadInput, head_input, outputs
from imtl_jax.model.record import Model
from imtl_jax.runtime.extraction import encode_all, evidence_of
from imtl_jax.runtime.placement import Placement
from imtl_jax.study.record import Study

_IMPORTANCE_ROWS = 50


class Portrait(NamedTuple):
    """One subject of a bag, on the model's grid but without the padding."""

    row: int  # The subject that spoke most for its bag's prediction.
    parts: np.ndarray  # (n,) each subject's part in that prediction
    image: np.ndarray  # (M, p_1, ..., p_D), NaN where unobserved
    shared: np.ndarray  # (M, p_1, ..., p_D)
    own: np.ndarray  # (1 or M, p_1, ..., p_D)
    evidence: np.ndarray | None  # (p_1, ..., p_D)
    shape: tuple[int, ...]  # The subject's own.


def explain(model: Model, study: Study) -> np.ndarray | list[np.ndarray]:
    """An evidence map on each image's own grid: `(N, p_1, ..., p_D)`, or a list if sizes differ."""
    given = head_input(model, study)
    directions, slopes, parts = _gradients(model, given)
    maps = given.cut.restore(_evidence(model, given.placement, directions, slopes))
    for each, part in zip(maps, () if parts is None else parts, strict=False):
        each += (part - each.sum()) / each.size
    return maps if study.cut is None else study.cut.restore(maps)


def portray(model: Model, study: Study) -> Portrait:
    """Of a study of one bag or one image. Only one map is made, as a bag may be a whole slide."""
    given = head_input(model, study)
    directions, slopes, parts = _gradients(model, given)
    towards_call = np.zeros(1)
    if parts is not None:
        score = outputs(model, given)[0] @ directions[0]
        towards_call = parts * np.sign(parts.sum() if model.classes is None else score)
    row = np.array([towards_call.argmax()])
    placement, cut = place_new(model, study.images.take(row))
    box = cut.boxes(0)[1]
    evidence = _evidence(model, placement, directions[row], slopes[row])[box][0]
    if parts is not None:
        evidence = evidence + (parts[row] - evidence.sum()) / evidence.size
    image = np.ma.filled(placement.images.counted(0).astype(np.float32), np.nan)
    shared, own = _parts(encode_all(model.extractor, placement))
    shape = tuple(cut.shapes[0].tolist())
    return Portrait(int(row[0]), towards_call, image[box], shared[box], own[box], evidence, shape)


def portray_fitted(
    layers: Layers, row: int, image: np.ndarray, observed: np.ndarray | None
) -> Portrait:
    """Of one subject of a decomposition, which predicts nothing and so has no evidence."""
    if not -len(layers.weights) <= row < len(layers.weights):
        raise ValueError(f"the fit has {len(layers.weights)} subjects, so there is no row {row}")
    x, mask = checks.as_images(image[None], observed)
    weights, own = jax.tree.map(lambda each: each[row][None], (layers.weights, layers.individual))
    parts = _parts(checks.as_layers(Layers(weights, layers.bases, own), x))
    shown = x if mask is None else where(mask, x, np.nan)
    return Portrait(row, np.zeros(1), np.asarray(shown[0]), *parts, None, image.shape[1:])


def _parts(layers: Layers) -> tuple[np.ndarray, np.ndarray]:
    """The first subject's shared part and own part."""
    return np.asarray(population(layers)[0]), np.asarray(individual_images(layers.individual)[0])


def importances(model: Model, rows: np.ndarray, spread: np.ndarray) -> np.ndarray:  # (F,)
    """The output's change over each feature's standard deviation `spread`, averaged over rows."""
    some, head = rows[:: -(-len(rows) // _IMPORTANCE_ROWS)], _head(model)
    each = head.outputs(some)
    slopes = model.rows.by_feature(head.slopes(some, _directions(each))) * spread
    return (np.abs(slopes) if each.shape[1] > 2 else slopes).mean(axis=0)


def _gradients(model: Model, given: HeadInput) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """For each subject: the outputs to explain, their gradient `(N, F)`, and its part in them."""
    directions = _directions(outputs(model, given))
    slopes = _head(model).slopes(given.rows, directions[given.described.bags.first])
    return directions, *model.rows.trace(given.described, slopes)


def _evidence(
    model: Model, placement: Placement, directions: np.ndarray, slopes: np.ndarray
) -> np.ndarray:  # (N, p_1, ..., p_D)
    maps, supervision = evidence_of(model.extractor, placement, slopes), model.supervision
    return maps if supervision is None else supervision.mix_evidence(maps, placement, directions)


def _directions(outputs: np.ndarray) -> np.ndarray:  # (N, K)
    """The combination of a subject's outputs that evidence explains."""
    count = outputs.shape[1]
    if count <= 2:
        return np.broadcast_to([-1.0, 1.0][-count:], outputs.shape)
    return (count * np.eye(count)[outputs.argmax(axis=1)] - 1) / (count - 1)


def _head(model: Model) -> Head:
    assert model.head is not None
    return model.head
