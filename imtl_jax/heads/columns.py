"""What a head is told of its features, besides their values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

NO_STAND_IN = np.finfo(float).max  # No feature holds this value.


class Columns(NamedTuple):
    """Each field is `(F,)`."""

    names: np.ndarray
    groups: np.ndarray  # Kindred features, within a family.
    families: np.ndarray  # Features from one source, such as a network or the covariates.
    stand_in: np.ndarray  # The value that a feature holds where it could not be measured.
    resolution: np.ndarray  # A feature that varies by less is left out.
    spare: np.ndarray  # True for those that the default head uses only if they clearly help.

    @classmethod
    def of(
        cls,
        table: Sequence[tuple[str, str]],
        family: str,
        stand_in: np.ndarray | None = None,
        resolution: float = 0.0,
    ) -> "Columns":
        """One family's, from each feature's name and group."""
        names, groups = np.array(table, object).reshape(-1, 2).T
        held = np.full(len(table), NO_STAND_IN if stand_in is None else stand_in, float)
        families = np.full(len(table), family, object)
        spare = np.zeros(len(table), bool)
        return cls(names, groups, families, held, np.full(len(table), resolution), spare)

    @classmethod
    def join(cls, parts: Sequence["Columns"]) -> "Columns":
        """Side by side. A part that repeats an earlier one's name is numbered."""
        seen: set[str] = set()
        distinct = []
        for number, part in enumerate(parts, 1):
            if seen.intersection(part.names):
                part = cls._make([*(text + f" ({number})" for text in part[:3]), *part[3:]])
            seen.update(part.names)
            distinct.append(part)
        return cls._make(map(np.concatenate, zip(*distinct, strict=True)))
