"""The descriptors of one grid: how many there are, their order and their names."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from imtl_jax.features.descriptors.calibration import place_table
from imtl_jax.features.descriptors.measures import MEASURES, Measure, Scope
from imtl_jax.features.descriptors.summary import pairs
from imtl_jax.features.family import Layout

_COARSEST = 8  # The last level has at least this many samples along the longest axis.


class Block(NamedTuple):
    """Descriptors that follow each other: for each of `levels`, each member of the scope."""

    group: str
    measure: Measure
    scope: Scope  # Never "channel".
    tone: str
    levels: range


def count_levels(shape: Sequence[int]) -> int:
    """Scales double from one pixel, up to an eighth of the grid's longest side or half that."""
    return max(2, (max(shape) // _COARSEST).bit_length())


def blocks(modalities: int, levels: int) -> Iterator[Block]:
    """All descriptors but those of the layers, in order."""
    for group, measures in MEASURES.items():
        for measure in measures:
            scopes: list[Scope] = [measure.scope]
            if measure.scope == "channel":
                scopes = ["modality", "contrast"] if modalities > 1 else ["modality"]
            for scope in scopes:
                if measure.levels(levels) and len(_members(scope, modalities)):
                    for tone in measure.tones:
                        yield Block(group, measure, scope, tone, measure.levels(levels))


def descriptor_table(layout: Layout) -> list[tuple[str, str]]:
    """Each descriptor's name and group. Sizes are in µm or mm where the spacing is known."""
    names, levels = layout.modalities, count_levels(layout.shape)
    known = [x for x in layout.spacing or () if np.isfinite(x)]
    pixel = float(np.exp(np.log(known).mean())) if known else None
    words = [_sizes(2**level, pixel) for level in range(levels)]
    labels = {
        "contrast": [f"{name} against the others" for name in names] if names[1:] else names,
        "pair": [f"{names[i]} and {names[j]}" for i, j in zip(*pairs(len(names)), strict=True)],
        "all residuals": ["all modalities"],
        "region": [""],
    }
    table = [
        (measure.name.format(tone=tone, **words[level]).replace("@", label), group)
        for group, measure, scope, tone, own in blocks(len(names), levels)
        for level in own
        for label in labels.get(scope, names)
    ]
    return table + place_table(layout.rank)


@functools.lru_cache(32)
def needs(modalities: int, levels: int, rank: int) -> np.ndarray:  # (F, M)
    """Whether each descriptor needs each modality."""
    rows = [
        _members(block.scope, modalities)
        for block in blocks(modalities, levels)
        for _ in block.levels
    ]
    return np.concatenate([*rows, np.zeros((rank + 1, modalities), bool)])


@functools.lru_cache(32)
def _members(scope: Scope, modalities: int) -> np.ndarray:  # (members, M)
    own, (first, second) = np.eye(modalities, dtype=bool), pairs(modalities)
    none = np.zeros((1, modalities), bool)
    special = {
        "contrast": own | True,
        "pair": own[first] | own[second],
        "all residuals": none[: modalities - 1],
        "region": none,
    }
    return special.get(scope, own)


def _sizes(scale: int, pixel: float | None) -> dict[str, str]:
    """The words for the level that smooths by about `scale` pixels."""
    if pixel is None:
        return {"detail": f"{scale}-pixel detail", "size": f"of about {2 * scale} pixels"}
    return {
        "detail": f"{_length(scale * pixel)} detail",
        "size": f"of about {_length(2 * scale * pixel)}",
    }


def _length(mm: float) -> str:
    mm = float(f"{mm:.2g}")
    return f"{mm:g} mm" if mm >= 0.5 else f"{1000 * mm:g} µm"
