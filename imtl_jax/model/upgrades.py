"""A `Model` from what releases 1 and 2 stored, in a file or in a pickled estimator."""

import base64
import math
import re
import zlib
from typing import Any

import numpy as np

from imtl_jax.formats.stored import MAX_IMAGE_BYTES
from imtl_jax.heads.rows import Rows
from imtl_jax.images.grid import Grid
from imtl_jax.model.record import Model
from imtl_jax.runtime.extraction import Extractor, upgrade_extractor
from imtl_jax.study.record import Recipe
from imtl_jax.tables.labels import default_positive

# An old estimator's attributes. A file has them under the same names, without the underscores.
ATTRIBUTES = (
    *("_extractor", "_grid", "_familiar", "_rows", "_head", "_supervision", "_priors"),
    *("modalities_", "history_", "converged_", "metadata_", "tuning_", "classes_"),
)
_KEPT_AS_THEY_ARE = (
    "axes",
    "variable",
    "masks",
    "spacing",
    "overruled",
    "group",
    "grouped",
    "per_group",
    "response",
    "positive",
)


def upgraded(content: dict[str, Any]) -> Model:
    """Release 1 has no `grid`, `familiar`, `rows` or `priors`."""
    fields = dict(content)
    extractor = fields["extractor"]
    if not isinstance(extractor, Extractor):
        extractor = Extractor(**upgrade_extractor(extractor))
    shape = tuple(basis.shape[1] for basis in extractor.bases)
    classes, tuning = fields.get("classes"), fields.get("tuning", [])
    if classes is not None and fields.get("priors") is None:
        level = {row["head"] for row in tuning if "head" in row} <= {"blend", "l2", "svm"}
        fields["priors"] = np.full(len(classes), 1 / len(classes)) if level else None
    for row in (row for row in tuning if "member" in row):  # It named a family by its stored key.
        row["member"] = re.sub(r"^(descriptors|maps|backbone) \d: ", r"\1: ", row["member"])
    fields |= {
        "recipe": _recipe(fields, shape),
        "extractor": extractor,
        "grid": fields.get("grid") or Grid.of_shape(shape),
        "novelty": fields.pop("familiar", None),
    }
    return Model(**fields)


def _recipe(fields: dict[str, Any], shape: tuple[int, ...]) -> Recipe:
    """The commands kept theirs in the model's metadata."""
    old, classes = fields["metadata"], fields.get("classes")
    from_command = {"resized", "tiled", "mask"} <= old.keys()
    recipe = Recipe(release=1 if fields.get("grid") is None else 2)
    if from_command:
        size = tuple(old.get("size") or shape)
        recipe = recipe._replace(
            **{name: old[name] for name in _KEPT_AS_THEY_ARE if name in old},
            mask=old["mask"] and _unpacked(**old["mask"]),
            size=size if old["resized"] else None,
            tile=size if old["tiled"] else None,
        )
    if classes is not None and recipe.positive not in classes.tolist():
        recipe = recipe._replace(positive=default_positive(classes))
    if fields.get("rows", Rows()).pooling is not None:
        recipe = recipe._replace(per_group=True, grouped=recipe.grouped or not from_command)
    return recipe


def _unpacked(shape: list[int], bits: str) -> np.ndarray:
    packed = zlib.decompressobj().decompress(base64.b64decode(bits), MAX_IMAGE_BYTES // 8)
    return (
        np.unpackbits(np.frombuffer(packed, np.uint8))[: math.prod(shape)].view(bool).reshape(shape)
    )
