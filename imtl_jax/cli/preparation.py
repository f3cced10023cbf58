"""What a model remembers of how its images were prepared, so that new ones are treated alike."""

import base64
import math
import zlib
from typing import Any, NamedTuple

import numpy as np

from imtl_jax.data.formats.stored import MAX_IMAGE_BYTES
from imtl_jax.data.studies.labels import default_positive


class Preparation(NamedTuple):
    """It is kept in the model's `metadata_`. The defaults are those of release 1."""

    axes: str | None = None
    variable: str | None = None
    resized: bool = False
    tiled: bool = False
    mask: dict[str, Any] | None = None  # Its shape, and its bits deflated in base 64.
    response: str = "label"
    positive: str | int | None = None
    size: list[int] | None = None  # Of the crops or tiles, in the files' pixels.
    resize: str | None = None
    masks: str | None = None  # As the flag; "use" only if the subjects did have masks.
    spacing: str | None = None  # As the flag.
    overruled: bool = False  # Whether the files stated a spacing too.
    grouped: bool = False  # Whether the user gave groups, as files and copies are not.
    group: str | None = None  # Their column.
    per_group: bool = False
    batch: str | None = None

    @classmethod
    def of(cls, model: Any) -> "Preparation":
        """The defaults stand in for a model that was fitted in Python."""
        kept = {key: value for key, value in model.metadata_.items() if key in cls._fields}
        if hasattr(model, "classes_") and kept.get("positive") not in model.classes_.tolist():
            kept["positive"] = default_positive(model.classes_)
        if hasattr(model, "_rows") and model._rows.pooling is not None:
            kept = {"grouped": True} | kept | {"per_group": True}
        return cls(**kept)

    def recall_mask(self) -> np.ndarray | None:  # (1 or M, p_1, ..., p_D)
        if self.mask is None:
            return None
        try:
            packed, shape = base64.b64decode(self.mask["bits"]), self.mask["shape"]
            bits = zlib.decompressobj().decompress(packed, MAX_IMAGE_BYTES // 8)
            mask = np.unpackbits(np.frombuffer(bits, np.uint8))[: math.prod(shape)]
            return mask.view(bool).reshape(shape)
        except (KeyError, TypeError, ValueError, zlib.error) as error:
            raise ValueError("the model's mask is damaged") from error


def pack_mask(mask: np.ndarray) -> dict[str, Any]:
    bits = base64.b64encode(zlib.compress(np.packbits(mask).tobytes()))
    return {"shape": list(mask.shape), "bits": bits.decode()}
