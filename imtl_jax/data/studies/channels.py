"""Which of a file's channels are the study's modalities."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from imtl_jax.data.formats.images import File, Image
from imtl_jax.data.formats.regions import Regions
from imtl_jax.data.formats.stored import COLOURS

_TINT = 2  # Of 255. Converting or compressing grey can leave this much colour.


def is_grey(image: Image) -> bool:
    """Whether it has one channel, or three equal ones, as grey has when it is saved as colour."""
    pixels = image.pixels
    if len(pixels) != 3 or image.modalities not in (None, COLOURS):
        return len(pixels) == 1
    middle = pixels[:, pixels.shape[1] // 2]  # It settles most colour pictures at once.
    if image.modalities == COLOURS and pixels.dtype == np.uint8:
        return all(np.ptp(each, axis=0).max() <= _TINT for each in (middle, pixels))
    return all(a[0].tobytes() == a[1].tobytes() == a[2].tobytes() for a in (middle, pixels))


def take_channels(pixels: Any, order: list[int]) -> Any:
    """`pixels[order]`, with no copy if that changes nothing. `Regions` stay unread."""
    if isinstance(pixels, Regions):
        return pixels.take(order)
    return pixels if order == list(range(len(pixels))) else pixels[order]


def match_modalities(
    source: File, names: Sequence[str] | None, count: int, wanted: Sequence[str], *, rename: bool
) -> list[int]:
    """Where each wanted modality lies among `count` channels: by name, else by position.

    Named channels go by position only with `rename`, and not if one would take another's name.
    Names match whatever their case.
    """
    folded = [name.casefold() for name in names or ()]
    if names is not None and set(wanted) <= set(names):
        return [names.index(name) for name in wanted]
    if all(folded.count(name.casefold()) == 1 for name in wanted):
        return [folded.index(name.casefold()) for name in wanted]
    moved = any(w.casefold() in folded[:i] + folded[i + 1 :] for i, w in enumerate(wanted))
    if count == len(wanted) and (names is None or (rename and not moved)):
        return list(range(count))
    has = f"{count} channel(s)" if names is None else f"the modalities {', '.join(names)}"
    hint = ""
    if count == len(wanted) and not moved:
        hint = "; rename them, or to go by position, name them with --modalities"
    elif count < len(wanted):
        hint = (
            "; with one file a modality, give a table with a column for each, "
            "and leave a cell empty where a file is missing"
        )
    raise ValueError(f"{source} has {has}, where {', '.join(wanted)} are expected{hint}")
