"""The image files of a study: each checked once, then kept in memory or read again on demand."""

import collections
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from imtl_jax.data.formats.images import read_named_image
from imtl_jax.data.formats.regions import open_regions
from imtl_jax.data.formats.stored import COLOURS, describe_shape
from imtl_jax.data.studies.channels import match_modalities, take_channels
from imtl_jax.data.studies.faults import some
from imtl_jax.data.studies.subject import (
    Subject,
    SubjectFiles,
    files_of,
    open_subject,
    read_subject_files,
)

DEFAULT_CACHE_BYTES = 2**28
_ERRORS_SHOWN = 3
_MOST_OPEN = 32  # Slides, each of which may hold a file open.
_RANGES_APART = 3  # A ratio of peaks that sample types explain better than specimens do.


class StudyFiles:
    """A sequence of arrays (M, p_1, ..., p_D) that agree in their modalities but not in size.

    Attributes:
        names: (N,) each subject's first file.
        subjects: (N,) what each one's files state.
        shapes: (N, D) each subject's size.
        present: (N, M), false where a modality has no file. Its pixels read as zero.
        modalities: The names of the M modalities, or None.
        dtype: A type that holds every file's values.
        faults: If `tolerant`, the subjects that cannot be used. Their other entries mean nothing.
    """

    _align, _lazy, _greys_as = False, False, None  # For a pickle from release 1.

    def __init__(
        self,
        files: Sequence[SubjectFiles],
        *,
        axes: str | None = None,
        variable: str | None = None,
        modalities: Sequence[str] | None = None,
        expected: Sequence[str] | int | None = None,
        keep_colour: bool = False,
        align: bool = True,
        lazy: bool = False,
        tolerant: bool = False,
        cache_bytes: int = DEFAULT_CACHE_BYTES,
        progress: bool = False,
    ) -> None:
        """Reads every file, so that a bad one is named before any long work.

        Args:
            files: One entry a subject.
            axes: As for `read_image`.
            variable: As for `read_image`.
            modalities: Names that pick channels, or that name them in order in a file that calls
                them otherwise. By default, the first names that a file gives.
            expected: A model's modalities, or their count. They settle how grey is read.
            keep_colour: Whether grey is three modalities if every file saves it as colour.
            align: Whether a subject's files are resampled even if they have one size.
            lazy: Whether a slide stays on disk, and is given as `Regions`.
            tolerant: Whether to go on past bad files.
            cache_bytes: How much may stay in memory.
            progress: Whether to show a progress bar.
        """
        if not len(files):
            raise ValueError("there are no image files")
        self._files, self._axes, self._variable, self._align = list(files), axes, variable, align
        self._renaming, self._lazy, self._tolerant = modalities is not None, lazy, tolerant
        self.names = [_first_file(entry, n) for n, entry in enumerate(self._files)]
        self.faults: dict[int, OSError | ValueError] = {}
        self._kept: dict[int, np.ndarray] = {}
        read = dict(self._read_all(cache_bytes, progress))
        self._stop_at_faults()

        if not keep_colour or len({subject.shape[0] for subject in read.values()}) > 1:
            self._greys_as = _channels_for_grey(list(read.values()), modalities or expected)
        self.modalities = tuple(modalities) if modalities else self._own_names(read)
        if not modalities and isinstance(expected, Sequence):  # Unnamed files follow the model.
            own = {name.casefold(): name for name in self.modalities or ()}
            if sorted(own) == sorted(name.casefold() for name in expected):
                self.modalities = tuple(own[name.casefold()] for name in expected)
        usual, count = self._check_alike(read)
        self._stop_at_faults()

        self.subjects = [usual if n in self.faults else read[n] for n in range(len(files))]
        self.shapes = np.array([subject.shape[1:] for subject in self.subjects])
        self.dtype = np.result_type(*{subject.dtype for subject in self.subjects})
        self.present = np.ones((len(files), count), bool)
        for n, subject in enumerate(self.subjects):
            self.present[n] = [dtype is not None for dtype in subject.types]

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, n: int) -> np.ndarray:  # (M, p_1, ..., p_D)
        if n in self._kept:
            return self._kept[n]
        subject, pixels = self._read(self._files[n])
        pixels = take_channels(pixels, self._order(n, subject))
        if pixels.shape != (self.present.shape[1], *self.shapes[n]):
            raise ValueError(f"{self.names[n]} has changed since it was first read")
        return pixels

    def doubts(self) -> Iterator[str]:
        """What could be read, but may not be what the user meant."""
        good = {self.names[n]: s for n, s in enumerate(self.subjects) if n not in self.faults}
        yield from [subject.doubt for subject in good.values() if subject.doubt][:_ERRORS_SHOWN]
        if self._greys_as == 3 and not self._renaming:
            greys = [name for name, subject in good.items() if subject.grey]
            coloured = [name for name, subject in good.items() if not subject.grey]
            if 0 < len(coloured) < len(greys):
                yield (
                    f"most images are grey, but not {some(coloured)}, so all are read as three "
                    "colours; for one modality, save them all as grey or give --modalities green"
                )
            elif coloured and greys:
                yield f"most images are in colour, but not {some(greys)}"
        elif self.present.shape[1] > 1:
            unnamed = [name for name, subject in good.items() if not subject.names]
            if 0 < len(unnamed) < len(good):
                yield (
                    f"the channels have no names in {some(unnamed)}, and were taken in order as "
                    f"{', '.join(self.modalities or ())}"
                )
        yield from _mixed_ranges(good)

    def _read(self, entry: SubjectFiles) -> tuple[Subject, Any]:
        options: dict[str, Any] = {"axes": self._axes, "variable": self._variable}
        if self._lazy and isinstance(entry, str | os.PathLike):
            return open_subject(open_regions(entry, **options))
        return read_subject_files(entry, lambda f: read_named_image(f, **options), self._align)

    def _read_all(self, cache_bytes: int, progress: bool) -> Iterator[tuple[int, Subject]]:
        for n, entry in enumerate(tqdm(self._files, "reading", leave=False, disable=not progress)):
            try:
                subject, pixels = self._read(entry)
            except (OSError, ValueError) as error:
                self.faults[n] = error
                if len(self.faults) == _ERRORS_SHOWN and not self._tolerant:
                    return
                continue
            if subject.lazy:
                if len(self._kept) < _MOST_OPEN:
                    self._kept[n] = pixels
            elif pixels.nbytes <= cache_bytes:
                self._kept[n] = pixels
                cache_bytes -= pixels.nbytes
            yield n, subject

    def _own_names(self, read: dict[int, Subject]) -> tuple[str, ...] | None:
        """The commonest, in the order of the first file that has them."""
        if self._greys_as == 3:
            return COLOURS
        counts = [1 if self._greys_as and s.grey else s.shape[0] for s in read.values()]
        usual = collections.Counter(counts).most_common(1)[0][0]
        named = [s.names for s in read.values() if s.names and s.shape[0] == usual]
        kinds = collections.Counter(frozenset(map(str.casefold, names)) for names in named)
        return max(named, key=lambda n: kinds[frozenset(map(str.casefold, n))], default=None)

    def _order(self, n: int, subject: Subject) -> list[int]:
        """The subject's channels that are the modalities."""
        file, count, names = self.names[n], subject.shape[0], subject.names
        order = list(range(count))
        if self._greys_as == 3 and count == 1 and names is None:
            order, names = [0, 0, 0], COLOURS
        elif self._greys_as == 1 and count == 3 and subject.grey:
            order, names = [1], None
        elif self._greys_as == 1 and names == COLOURS:
            raise ValueError(
                f"{file} is in colour, where grey images are expected; save it as grey, "
                "or take one colour with --modalities green"
            )
        if self._greys_as and "alpha" in (names or ()) and not self.modalities:
            raise ValueError(f"{file} is partly transparent, unlike the others; flatten it")
        if self.modalities is None or names == self.modalities:
            return order
        found = match_modalities(file, names, len(order), self.modalities, rename=self._renaming)
        return [order[i] for i in found]

    def _check_alike(self, read: dict[int, Subject]) -> tuple[Subject, int]:
        """Puts channels in order, and faults odd subjects. Gives a usual one, and M."""
        forms = {}
        for n, subject in read.items():
            try:
                order = self._order(n, subject)
            except ValueError as error:
                self.faults[n] = error
                continue
            forms[n] = len(order), len(subject.shape)
            if n in self._kept:
                self._kept[n] = take_channels(self._kept[n], order)
        self._stop_at_faults()
        form = collections.Counter(forms.values()).most_common(1)[0][0]
        usual = next(n for n in forms if forms[n] == form)
        for n in (n for n in forms if forms[n] != form):
            self.faults[n] = ValueError(
                f"{self.names[n]} has {forms[n][0]} channel(s) of "
                f"{describe_shape(read[n].shape[1:])}, but {self.names[usual]} has {form[0]} of "
                f"{describe_shape(read[usual].shape[1:])}"
            )
        return read[usual], form[0]

    def _stop_at_faults(self) -> None:
        """Raises the first in full, with the names of the next ones."""
        if not self.faults or (self._tolerant and len(self.faults) < len(self)):
            return
        first, *others = list(self.faults)[:_ERRORS_SHOWN]
        error = self.faults[first]
        if not others:
            raise error
        also = ", ".join(self._at_fault(n) for n in others)
        more = ", and perhaps more" if len(self.faults) >= _ERRORS_SHOWN else ""
        raise type(error)(f"{error} (also at fault: {also}{more})")

    def _at_fault(self, n: int) -> str:
        files = (str(file) for file in files_of(self._files[n]) if file)
        return next((file for file in files if file in str(self.faults[n])), self.names[n])


def _channels_for_grey(subjects: list[Subject], wanted: Sequence[str] | int | None) -> int | None:
    """1 to read every picture as grey, 3 to read every one as colour, or None for as it is."""
    if wanted and not isinstance(wanted, int):
        if (names := {name.casefold() for name in wanted}) <= set(COLOURS):
            return 3 if len(names) == 3 else None
        wanted = len(wanted)
    greys = sum(subject.grey for subject in subjects)
    saved_as_grey = any(subject.shape[0] == 1 for subject in subjects)
    mostly_grey = greys == len(subjects) or (saved_as_grey and 2 * greys > len(subjects))
    if wanted == 1 or (wanted is None and mostly_grey):
        return 1
    colours = sum(subject.names == COLOURS for subject in subjects)
    pictures = sum(subject.grey or subject.names == COLOURS for subject in subjects)
    return 3 if colours and 2 * pictures > len(subjects) and wanted in (None, 3) else None


def _mixed_ranges(subjects: dict[str, Subject]) -> Iterator[str]:
    """One modality saved in two sample types, with values on two scales."""
    for m in range(len(next(iter(subjects.values())).types)):
        peaks: dict[str, dict[str, float]] = collections.defaultdict(dict)
        for name, subject in subjects.items():
            if (dtype := subject.types[m]) is not None and subject.peaks[m] > 0:
                peaks[dtype.name][name] = subject.peaks[m]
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


def _first_file(entry: SubjectFiles, n: int) -> str:
    for file in filter(None, files_of(entry)):
        return os.fspath(file)
    raise ValueError(f"subject {n} has no image of any modality")
