"""One look at each image on its own grid: its range, its faults, and whose copy it is.

What is found stays with the `Images`, and with every fold that is taken from them.
"""

import collections
from typing import NamedTuple

import numpy as np

from imtl_jax.formats.image import split_series
from imtl_jax.images.copies import MOST_SKETCHES, Copies, Fingerprint, find_copies, fingerprint
from imtl_jax.images.images import Images
from imtl_jax.notes import CopiesWarning, warn

_PREVIEW_SIDE = 512
_FEWEST_VALUES = 64  # Smaller images can be equal by chance.
_MOST_JOINED = 0.5  # The share of the subjects in one group beyond which folds are of no use.


class Findings(NamedTuple):
    ranges: np.ndarray  # (M, 2) each modality's least and greatest finite value that counts, or NaN
    fault: str | None
    # Of the masked image and, for masked files, of the whole: one image may have two masks.
    fingerprints: list[Fingerprint]


def survey(images: Images) -> list[Findings]:
    small = previews(images)
    for n, row in enumerate(images.rows.tolist()):
        if row not in images.surveyed:
            images.surveyed[row] = _look(small, n)
    return [images.surveyed[row] for row in images.rows.tolist()]


def previews(images: Images, side: int = _PREVIEW_SIDE, slides_only: bool = True) -> Images:
    """With each slide, or each image, shrunk so that Y and X are at most `side`."""
    sizes = images.shapes.copy()
    for n in filter(lambda n: images.on_disk(n) or not slides_only, range(len(images))):
        sizes[n, -2:] = np.ceil(sizes[n, -2:] * min(1, side / sizes[n, -2:].max()))
    return images.resized(sizes)


def _look(images: Images, n: int) -> Findings:
    counted = images.counted(n)
    ranges, seen = np.full((len(counted), 2), np.nan), None
    if np.ma.is_masked(counted):
        seen = ~np.ma.getmaskarray(counted)
    fault = images.fault(n, counted.data, seen)
    for m, plane in enumerate(counted.data):
        values = plane if seen is None else plane[seen[m]]
        if (values := values[np.isfinite(values)] if fault else values).size:
            ranges[m] = values.min(), values.max()
    views = (
        [counted, counted.data] if images.has_masks and images.headers is not None else [counted]
    )
    return Findings(ranges, fault, [fingerprint(v, len(images) <= MOST_SKETCHES) for v in views])


def check_pixels(images: Images) -> None:
    """Requires that some of each subject's pixels count, and that those are finite."""
    for findings in survey(images):
        if findings.fault:
            raise ValueError(findings.fault)


def copies_in(images: Images) -> Copies:
    """Subjects with the same pixels, and those that share a file, unless most do, as an atlas."""
    copies = Copies(np.arange(len(images)))
    if images.shapes.prod(axis=1).min() * images.present.shape[1] >= _FEWEST_VALUES:
        for view in zip(*(each.fingerprints for each in survey(images)), strict=True):
            copies = copies.linked(enumerate(find_copies(view).ids))
    users = collections.defaultdict(list)
    for n, header in enumerate(() if images.headers is None else images.headers):
        for file, series in map(split_series, filter(None, header.files)):
            users[file.resolve(), series].append(n)
    few = (each for each in users.values() if len(each) <= max(2, _MOST_JOINED * len(images)))
    return copies.linked((each[0], n) for each in few for n in each[1:])


def groups_with_copies(
    images: Images, labels: np.ndarray | None, groups: np.ndarray | None
) -> np.ndarray | None:
    """`groups` `(N,)`, joined where they share a copy of an image, with a warning if they do."""
    copies = copies_in(images)
    if not (text := copies.warning(images.names, labels, groups)):
        return groups
    joined = copies.merge(groups)
    before = 1 if groups is None else _largest(groups)
    if _largest(joined) > max(before, _MOST_JOINED * len(images)):
        joined = groups
        text = (
            "copies of images link too many subjects to keep them on one side of each split, so "
            f"held-out scores may flatter: {copies.listing(images.names, labels, groups)}"
        )
    warn(text, CopiesWarning)
    return joined


def _largest(groups: np.ndarray) -> int:
    return int(np.unique(groups, return_counts=True)[1].max())
