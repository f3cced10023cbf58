"""Which of each file's channels are a study's modalities, and what is doubtful about that."""

import collections
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from imtl_jax.formats.stored import COLOURS
from imtl_jax.images.decoding import Header
from imtl_jax.notes import option, some
from imtl_jax.tables.modalities import match_modalities

_RANGES_APART = 3  # A ratio of peaks that sample types explain better than specimens do.


class ChannelRule(NamedTuple):
    """It is chosen once, from all the files' headers, and then applied to each file."""

    modalities: tuple[str, ...] | None
    stated: bool  # Whether the user gave these names, which may then rename a file's channels.
    greys_as: int | None  # 1 reads each picture as grey, 3 as colour, and None as it is saved.

    @classmethod
    def of(
        cls,
        headers: list[Header],
        stated: Sequence[str] | None,
        expected: Sequence[str] | int | None,
        keep_colour: bool,
    ) -> "ChannelRule":
        """
        Args:
            headers: Of every subject.
            stated: Names that pick channels, or that name them in order.
            expected: A model's modalities, or their count.
            keep_colour: Whether grey is three modalities if every file saves it as colour.
        """
        greys_as = None
        if not keep_colour or len({header.shape[0] for header in headers}) > 1:
            greys_as = _channels_for_grey(headers, stated or expected)
        names = tuple(stated) if stated else _usual_names(headers, greys_as)
        if not stated and isinstance(expected, Sequence):  # Unnamed files follow the model.
            own = {name.casefold(): name for name in names or ()}
            if sorted(own) == sorted(name.casefold() for name in expected):
                names = tuple(own[name.casefold()] for name in expected)
        return cls(names, stated is not None, greys_as)

    def order(self, file: str, header: Header) -> list[int]:
        """The subject's channels that are the modalities."""
        count, names = header.shape[0], header.names
        order = list(range(count))
        if self.greys_as == 3 and count == 1 and names is None:
            order, names = [0, 0, 0], COLOURS
        elif self.greys_as == 1 and count == 3 and header.grey:
            order, names = [1], None
        elif self.greys_as == 1 and names == COLOURS:
            raise ValueError(
                f"{file} is in colour, where grey images are expected; save it as grey, "
                f"or take one colour with {option('modalities', 'green')}"
            )
        if self.greys_as and "alpha" in (names or ()) and not self.modalities:
            raise ValueError(f"{file} is partly transparent, unlike the others; flatten it")
        if self.modalities is None or names == self.modalities:
            return order
        found = match_modalities(file, names, len(order), self.modalities, rename=self.stated)
        return [order[i] for i in found]

    def doubts(self, headers: dict[str, Header]) -> Iterator[str]:
        """What could be read, but may not be what the user meant. The keys are files' names."""
        if self.greys_as == 3 and not self.stated:
            greys = [name for name, header in headers.items() if header.grey]
            coloured = [name for name, header in headers.items() if not header.grey]
            if 0 < len(coloured) < len(greys):
                yield (
                    f"most images are grey, but not {some(coloured)}, so all are read as three "
                    "colours; for one modality, save them all as grey or give "
                    f"{option('modalities', 'green')}"
                )
            elif coloured and greys:
                yield f"most images are in colour, but not {some(greys)}"
        elif len(self.modalities or ()) > 1:
            unnamed = [name for name, header in headers.items() if not header.names]
            if 0 < len(unnamed) < len(headers):
                yield (
                    f"the channels have no names in {some(unnamed)}, and were taken in order as "
                    f"{', '.join(self.modalities or ())}"
                )
        yield from _mixed_ranges(headers)


def _usual_names(headers: list[Header], greys_as: int | None) -> tuple[str, ...] | None:
    """The commonest, in the order of the first file that has them."""
    if greys_as == 3:
        return COLOURS
    counts = [1 if greys_as and header.grey else header.shape[0] for header in headers]
    usual = collections.Counter(counts).most_common(1)[0][0]
    named = [header.names for header in headers if header.names and header.shape[0] == usual]
    kinds = collections.Counter(frozenset(map(str.casefold, names)) for names in named)
    return max(named, key=lambda n: kinds[frozenset(map(str.casefold, n))], default=None)


def _channels_for_grey(headers: list[Header], wanted: Sequence[str] | int | None) -> int | None:
    if wanted and not isinstance(wanted, int):
        if (names := {name.casefold() for name in wanted}) <= set(COLOURS):
            return 3 if len(names) == 3 else None
        wanted = len(wanted)
    greys = sum(header.grey for header in headers)
    saved_as_grey = any(header.shape[0] == 1 for header in headers)
    mostly_grey = greys == len(headers) or (saved_as_grey and 2 * greys > len(headers))
    if wanted == 1 or (wanted is None and mostly_grey):
        return 1
    colours = sum(header.names == COLOURS for header in headers)
    pictures = sum(header.grey or header.names == COLOURS for header in headers)
    return 3 if colours and 2 * pictures > len(headers) and wanted in (None, 3) else None


def _mixed_ranges(headers: dict[str, Header]) -> Iterator[str]:
    """One modality saved in two sample types, with values on two scales."""
    for m in range(len(next(iter(headers.values())).types)):
        peaks: dict[str, dict[str, float]] = collections.defaultdict(dict)
        for name, header in headers.items():
            if (dtype := header.types[m]) is not None and header.peaks[m] > 0:
                peaks[dtype.name][name] = header.peaks[m]
        usual = [np.median(list(each.values())) for each in peaks.values()]
        if usual and max(usual) > _RANGES_APART * min(usual):
            kinds = [
                f"{dtype} up to {max(each.values()):g} in {some(list(each), 1)}"
                for dtype, each in peaks.items()
            ]
            yield (
                f"the images differ in range: {', but '.join(kinds)}; values are compared as they "
                "are, so save them all on one scale"
            )
