"""Shuffles of labels that keep the design of a study: its groups, and each fold's labels.

Folds are drawn to balance the true labels. Shuffles across folds would upset that balance, score
worse for it, and so flatter the true labels.
"""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln


class Shuffler(NamedTuple):
    """Within a fold, groups of one label trade it, whatever their size.

    A group of several labels shuffles them, and trades them with such groups of its own size.
    """

    labels: np.ndarray  # (N,)
    uniform: list[list[np.ndarray]]  # For each fold, the rows of each group of one label.
    mixed: list[np.ndarray]  # For each fold and size, the rows (groups, size) of the others.

    @classmethod
    def of(cls, labels: np.ndarray, groups: np.ndarray, tests: Sequence[np.ndarray]) -> "Shuffler":
        uniform = []
        mixed: list[np.ndarray] = []
        for test in tests:
            by_size = collections.defaultdict(list)
            for group in np.unique(groups[test]):
                rows = test[groups[test] == group]
                by_size[len(rows) if (labels[rows] != labels[rows[0]]).any() else 0].append(rows)
            uniform.append(by_size.pop(0, []))
            mixed += map(np.array, by_size.values())
        return cls(labels, [each for each in uniform if each], mixed)

    def draw(self, rng: np.random.Generator) -> np.ndarray:  # (N,)
        shuffled = self.labels.copy()
        for groups in self.uniform:
            traded = rng.permutation(self.labels[[rows[0] for rows in groups]])
            shuffled[np.concatenate(groups)] = np.repeat(traded, list(map(len, groups)))
        for rows in self.mixed:
            shuffled[rows] = self.labels[rng.permuted(rng.permutation(rows), axis=1)]
        return shuffled

    def arrangements(self) -> float:
        """How many different labellings there are to draw, up to 1e300."""
        lists = [self.labels[[rows[0] for rows in groups]] for groups in self.uniform]
        for rows in self.mixed:
            lists += [*self.labels[rows], np.sort(self.labels[rows], axis=1)]
        counts = [np.unique(each, axis=0, return_counts=True)[1] for each in lists]
        logs = sum(gammaln(count.sum() + 1) - gammaln(count + 1).sum() for count in counts)
        return float(np.exp(min(logs, 690)).round())
