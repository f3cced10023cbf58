"""Copies of one image, found by their pixels. On both sides of a split they flatter any score."""

import functools
import hashlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

_CELLS = 256  # In a sketch.
_FEWEST_LEVELS = 32  # A sketch with fewer distinct cells is too plain to recognise.
_NEIGHBOUR, _NEARER = 4, 0.12  # An altered copy is this much nearer than the fourth neighbour.
MOST_SKETCHES = 4000  # Comparing them is quadratic.
_MOST_PLAIN_COPIES = 3
_SETS_SHOWN = 5


class Fingerprint(NamedTuple):
    digest: bytes | None  # None for a blank image, which is no one's copy.
    plain: bool  # Whether it is nearly blank.
    sketch: np.ndarray | None


class Copies(NamedTuple):
    ids: np.ndarray  # (N,) the index of each image's first copy, which may be itself

    def linked(self, pairs: Iterable[Sequence[int]]) -> "Copies":
        """With each of these pairs of images taken as copies too."""
        ids = self.ids.copy()
        for first, second in pairs:
            low, high = sorted((ids[first], ids[second]))
            if low != high:
                ids[ids == high] = low
        return Copies(ids)

    def sets(self, groups: Any = None) -> list[np.ndarray]:
        """The indices of each set of copies; with `groups` (N,), of those not in one already."""
        firsts = np.flatnonzero(np.bincount(self.ids) > 1)
        found = [np.flatnonzero(self.ids == first) for first in firsts]
        if groups is None:
            return found
        return [each for each in found if len(set(np.asarray(groups)[each].tolist())) > 1]

    def merge(self, groups: Any = None) -> Any:
        """(N,) groups, joined where they share a copy. Without such copies, `groups` as given."""
        if not (found := self.sets(groups)):
            return groups
        if groups is None:
            return self.ids
        merged = np.array(groups)
        for each in found:
            merged[np.isin(merged, merged[each])] = merged[each[0]]
        return merged

    def warning(
        self,
        names: np.ndarray,
        labels: Any = None,
        groups: Any = None,
        most: int | None = _SETS_SHOWN,
    ) -> str | None:
        if not (found := self.sets(groups)):
            return None
        return (
            f"{sum(map(len, found))} images are copies of one another, and stay on one side of "
            f"each split: {self.listing(names, labels, groups, most)}"
        )

    def listing(
        self, names: np.ndarray, labels: Any, groups: Any, most: int | None = _SETS_SHOWN
    ) -> str:
        """Names the first `most` of `sets(groups)`, those with different `labels` first."""
        found = self.sets(groups)

        def at_odds(each: np.ndarray) -> bool:
            return labels is not None and len(set(np.asarray(labels)[each].tolist())) > 1

        def named(each: np.ndarray) -> str:
            shown = [str(names[n]) for n in each[:most]]
            more = f" and {len(each) - len(shown)} more" if len(shown) < len(each) else ""
            return " = ".join(shown) + more + (", with different labels" if at_odds(each) else "")

        shown = list(map(named, sorted(found, key=at_odds, reverse=True)[:most]))
        if len(shown) < len(found):
            shown.append(f"and {len(found) - len(shown)} more sets")
        return "; ".join(shown)


def fingerprint(image: np.ndarray, sketched: bool = True) -> Fingerprint:
    """Of an image `(M, p_1, ..., p_D)` of any type. What it masks counts as zero."""
    pixels = _comparable(image)
    flat = pixels.reshape(len(pixels), -1)
    usual = np.mean(flat == flat[:, :1])
    digest = hashlib.sha256(str(pixels.shape).encode())
    digest.update(flat.data)
    sketch = _sketch(pixels) if sketched else None
    return Fingerprint(None if usual == 1 else digest.digest(), bool(usual > 0.9), sketch)


def find_copies(fingerprints: Sequence[Fingerprint]) -> Copies:
    """Equal values are always copies.

    Among up to 4,000 images, so is one that was rescaled in value or in size, compressed, flipped
    or turned by quarters.
    """
    firsts: dict[bytes, int] = {}
    digests, plain, sketches = zip(*fingerprints, strict=True)
    ids = np.array([firsts.setdefault(each, n) if each else n for n, each in enumerate(digests)])
    distinct = [n for n, sketch in enumerate(sketches) if sketch is not None and ids[n] == n]
    all_but_blank = np.array(plain) & (np.bincount(ids)[ids] > _MOST_PLAIN_COPIES)
    ids[all_but_blank] = np.flatnonzero(all_but_blank)
    if not _NEIGHBOUR < len(distinct) <= MOST_SKETCHES:
        return Copies(ids)
    pairs = _altered_pairs(np.stack([sketches[n] for n in distinct]))
    return Copies(ids).linked(np.array(distinct)[pairs])


def _comparable(image: Any) -> np.ndarray:  # (M, p_1, ..., p_D)
    """In float32, with gaps as zero and equal channels as one."""
    with np.errstate(over="ignore", invalid="ignore"):
        pixels = np.add(np.ma.filled(image, 0), 0, dtype=np.float32, order="C", casting="unsafe")
    pixels[~np.isfinite(pixels)] = 0
    return pixels[:1] if (pixels[1:] == pixels[0]).all() else pixels


def _sketch(pixels: np.ndarray) -> np.ndarray | None:  # (cells, ..., cells)
    """The ranks of the means over a coarse grid, of unit length. One bright speck moves little."""
    if pixels.ndim < 3:
        return None
    means = pixels.sum(axis=0, dtype=float)
    means -= means.min()
    cells = round(_CELLS ** (1 / means.ndim))
    for length in means.shape:
        means = np.tensordot(means, _shares(length, cells), (0, 0))
    levels, index, counts = np.unique(
        means.astype(np.float32), return_inverse=True, return_counts=True
    )
    if len(levels) < _FEWEST_LEVELS:
        return None
    ranks = (counts.cumsum() - (counts + means.size) / 2)[index].reshape(means.shape)
    return (ranks / np.linalg.norm(ranks)).astype(np.float32)


@functools.lru_cache(16)
def _shares(length: int, cells: int) -> np.ndarray:  # (length, cells)
    """Each pixel's weight in each cell's mean."""
    covered = np.clip(np.linspace(0, length, cells + 1) - np.arange(length)[:, None], 0, 1)
    return np.diff(covered) * cells / length


def _altered_pairs(sketches: np.ndarray) -> np.ndarray:  # (pairs, 2)
    """Pairs that are far nearer each other than to the rest, which a shared background is not."""
    flat = sketches.reshape(len(sketches), -1)
    likeness = np.full((len(flat), len(flat)), -1, np.float32)
    for side in (sketches, sketches.swapaxes(-1, -2)):
        for turns in range(4):
            turned = np.rot90(side, turns, (-2, -1)).reshape(flat.shape)
            np.maximum(likeness, flat @ turned.T, out=likeness)
    squares = 1 - likeness  # Half the squared distances. Each image is its own nearest.
    limits = _NEARER**2 * np.partition(squares, _NEIGHBOUR)[:, _NEIGHBOUR] - 1e-5
    return np.argwhere(np.triu((squares < limits) & (squares < limits[:, None]), 1))
