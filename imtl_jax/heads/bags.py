"""One row of features for each bag of images, such as a patient's fields, tiles or cells.

A bag is described by each feature's mean, and by how far its highest and its lowest value lie from
that, which no shift of a whole patient or well changes. The highest of many images is higher than
that of few, which would tell a head the bag's size. So "highest" is the mean, over all subsets of
one fixed size, of the subset's highest: its expectation is the same for any larger bag. Larger
bags also vary less, and their rows are stretched to make up for it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, ndtri

from imtl_jax.heads.columns import NO_STAND_IN, Columns
from imtl_jax.heads.targets import is_missing, one_each

_POOLS = ("mean", "highest less mean", "lowest less mean")


class Bags(NamedTuple):
    """Which images belong together. Bags are numbered in order of appearance."""

    index: np.ndarray  # type: ignore[assignment]  # (N,) each image's bag
    first: np.ndarray  # (B,) each bag's first image
    names: np.ndarray  # (B,)

    @classmethod
    def of(cls, ids: Any, count: int, name: str = "bags") -> "Bags":
        """Without `ids`, each image is a bag."""
        ids = np.arange(count) if ids is None else one_each(name, ids, count)
        _, first, index = np.unique(ids, return_index=True, return_inverse=True)
        return cls(np.argsort(np.argsort(first))[index], np.sort(first), ids[np.sort(first)])

    def members(self) -> list[np.ndarray]:
        order = np.argsort(self.index, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.index))[:-1])

    def means(self, values: np.ndarray) -> np.ndarray:  # (B, K)
        """Each bag's mean of its images' `values` `(N, K)`."""
        return np.array([values[members].mean(axis=0) for members in self.members()])

    def agreement(self, values: np.ndarray) -> tuple[np.ndarray, list[tuple[int, int]]]:
        """For each bag the first row that is no gap, and the pairs of rows that contradict."""
        rows, cells, conflicts = self.first.copy(), values.tolist(), []
        for row, (bag, cell) in enumerate(zip(self.index.tolist(), cells, strict=True)):
            if is_missing(cells[rows[bag]]):
                rows[bag] = row
            elif not is_missing(cell) and cell != cells[rows[bag]]:
                conflicts.append((int(rows[bag]), row))
        return rows, conflicts

    def one_each(self, name: str, values: np.ndarray) -> np.ndarray:  # (B,)
        """The one value of each bag, which any of its images may give."""
        rows, conflicts = self.agreement(values)
        for first, row in conflicts[:1]:
            raise ValueError(
                f"the bag {self.names.tolist()[self.index[row]]!r} has two values of {name}: "
                f"{values.tolist()[first]!r} in row {first} and "
                f"{values.tolist()[row]!r} in row {row}"
            )
        return values[rows]

    def shared(self, name: str, values: Any) -> np.ndarray:  # (B,)
        """`one_each`, of labels or groups, which every image must give."""
        return self.one_each(name, one_each(name, values, len(self.index)))


def once_a_bag(bags: Any, y: Any, predicted: np.ndarray, weights: Any) -> tuple[Any, Any, Any]:
    """Labels, predictions and weights `(N,)`, for a score that counts each bag once."""
    if bags is None:
        return y, predicted, weights
    found = Bags.of(bags, len(predicted))
    weights = None if weights is None else found.shared("sample_weight", weights)
    return found.shared("y", y), predicted[found.first], weights


class Pooling(NamedTuple):
    """What is learned of bags, without their labels."""

    subset: int  # The size of the subsets: that of nearly the smallest training bag.
    largest: int  # The size of the largest.
    centre: np.ndarray  # (3F,) the mean row
    within: np.ndarray  # (F,) the variance between the images of a bag
    steadying: np.ndarray  # (3F,) a row's spread falls as the bag's size to this power, 0 to 1

    @classmethod
    def of(cls, features: np.ndarray, bags: Bags) -> "Pooling":
        """From images' features `(N, F)`."""
        each = [features[rows][_distinct(features[rows])] for rows in bags.members()]
        sizes = np.array(list(map(len, each)))
        subset = max(int(np.quantile(sizes, 0.1, method="lower")), min(sizes.max(), 2))
        within = sizes @ np.array([x.var(axis=0) for x in each]) / max((sizes - 1).sum(), 1)
        zeros = np.zeros(3 * len(within))
        pooling = cls(int(subset), int(sizes.max()), zeros, within, zeros)
        rows = pooling.rows(features, bags)
        # Weighted by precision, or stretching would magnify its error in the larger bags alone.
        centre = np.average(rows, axis=0, weights=sizes)
        steadying = _steadying(np.abs(rows - centre), np.maximum(sizes, subset))
        return pooling._replace(centre=centre, steadying=steadying)

    def rows(self, features: np.ndarray, bags: Bags) -> np.ndarray:  # (B, 3F)
        rows = []
        for members in bags.members():
            values = np.sort(features[members][_distinct(features[members])], axis=0)
            pooled = self._weights(len(values)) @ values
            pooled[1:] -= pooled[0]
            # A bag smaller than the subsets is given what normal noise would have added.
            short = _expected_top(self.subset) - _expected_top(min(len(values), self.subset))
            pooled += np.outer([0, short, -short], np.sqrt(self.within))
            rows.append(self.centre + (pooled.ravel() - self.centre) * self._stretch(len(values)))
        return np.array(rows)

    def trace(
        self, features: np.ndarray, bags: Bags, slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Follows a score's gradient in the rows `(B, 3F)` back to the images.

        Returns:
            Its gradient `(N, F)` in their features, and each image's part `(N,)` in how far its
            bag's score lies above that of the mean row, to first order.
        """
        found, parts = np.zeros(features.shape), np.zeros(len(features))
        for members, own in zip(bags.members(), slopes, strict=True):
            members = members[_distinct(features[members])]
            values = features[members]
            own = (own * self._stretch(len(values))).reshape(3, 1, -1)
            pulls = self._weights(len(values))[:, values.argsort(axis=0).argsort(axis=0)] * own
            found[members] = pulls.sum(axis=0) - own[1:].sum(axis=0) / len(values)
            usual = self.centre.reshape(3, -1) + np.outer([0, 1, 1], values.mean(axis=0))
            parts[members] = (pulls * (values - usual[:, None])).sum(axis=(0, 2))
        return found, parts

    def columns(self, columns: Columns) -> Columns:
        tiled = Columns._make(np.tile(field, 3) for field in columns)
        pools = np.repeat(np.array(_POOLS, object), len(columns.names)) + " of "
        stand_in = np.full(len(pools), NO_STAND_IN)
        return tiled._replace(
            names=pools + tiled.names, groups=pools + tiled.groups, stand_in=stand_in
        )

    def _weights(self, size: int) -> np.ndarray:  # (3, size)
        """Of a bag's sorted values: for its highest, the share of subsets that each one tops."""
        k, rank = min(self.subset, size), np.arange(1, size + 1)
        logs = gammaln(rank) - gammaln(np.maximum(rank - k + 1, 1))
        top = np.where(rank >= k, np.exp(logs - logs[-1]), 0)
        return np.array([np.full(size, 1 / size), top / top.sum(), top[::-1] / top.sum()])

    def _stretch(self, size: int) -> np.ndarray:  # (3F,)
        return (np.clip(size, self.subset, self.largest) / self.subset) ** self.steadying


def _steadying(distances: np.ndarray, sizes: np.ndarray) -> np.ndarray:  # (3F,)
    """The power of `sizes` `(B,)` that leaves `distances` `(B, 3F)` no trend in the size."""
    logs, power = np.log(sizes) - np.log(sizes).mean(), np.zeros(distances.shape[1])
    for _ in range(4 if np.ptp(sizes) else 0):  # Newton's steps.
        stretched = distances * np.exp(np.outer(logs, power)) + np.finfo(float).tiny
        power = np.clip(power - logs @ stretched / stretched.sum(axis=0) / logs.var(), 0, 1)
    return power


def _distinct(features: np.ndarray) -> np.ndarray:
    """The rows `(n, F)` that repeat no earlier one: a copy of an image tells nothing new."""
    return np.array(sorted({row.tobytes(): n for n, row in enumerate(features)}.values()))


def _expected_top(count: int) -> float:
    """Of so many standard normal values, by Blom's approximation."""
    return float(ndtri((count - 0.375) / (count + 0.25)))
