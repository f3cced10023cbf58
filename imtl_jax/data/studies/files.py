"""The image files of a study: each checked once, then kept in memory or read again on demand."""

import os
from collections.abc import Sequence

import numpy as np
from tqdm import tqdm

from imtl_jax.data.formats.images import Image, read_named_image
from imtl_jax.data.formats.stored import describe_shape

File = str | os.PathLike[str]
SubjectFiles = File | Sequence[File | None]  # One file, or one a modality with None for missing.

DEFAULT_CACHE_BYTES = 2**28
_ERRORS_SHOWN = 3


class StudyFiles:
    """A sequence of arrays (M, p_1, ..., p_D) that agree in their modalities but not in size.

    Attributes:
        names: (N,) each subject's first file.
        shapes: (N, D) each subject's size.
        present: (N, M), false where a modality has no file. Its pixels read as zero.
        modalities: The names of the M modalities, or None.
        dtype: A type that holds every file's values.
    """

    def __init__(
        self,
        files: Sequence[SubjectFiles],
        *,
        axes: str | None = None,
        variable: str | None = None,
        modalities: Sequence[str] | None = None,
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
            cache_bytes: How much may stay in memory.
            progress: Whether to show a progress bar.
        """
        if not len(files):
            raise ValueError("there are no image files")
        self._files, self._axes, self._variable = list(files), axes, variable
        self._renaming = modalities is not None
        self.modalities = None if modalities is None else tuple(modalities)
        self.names = [_first_file(entry, n) for n, entry in enumerate(self._files)]
        self._kept: dict[int, np.ndarray] = {}
        shapes: list[tuple[int, ...]] = []
        dtypes, errors = set(), []
        for n in tqdm(range(len(files)), "reading", leave=False, disable=not progress):
            try:
                pixels = self._read(n)
            except (OSError, ValueError) as error:
                errors.append(error)
                if len(errors) == _ERRORS_SHOWN:
                    break
                continue
            shapes.append(pixels.shape)
            dtypes.add(pixels.dtype)
            if pixels.nbytes <= cache_bytes:
                self._kept[n] = pixels
                cache_bytes -= pixels.nbytes
        if errors:
            raise _together(errors)
        _check_alike(self.names, shapes)
        self.shapes = np.array(shapes)[:, 1:]
        self.dtype = np.result_type(*dtypes)
        self.present = np.ones((len(files), shapes[0][0]), bool)
        for present, entry in zip(self.present, self._files, strict=True):
            if not isinstance(entry, str | os.PathLike):
                present[:] = [file is not None for file in entry]

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, n: int) -> np.ndarray:  # (M, p_1, ..., p_D)
        if n in self._kept:
            return self._kept[n]
        pixels = self._read(n)
        if pixels.shape != (self.present.shape[1], *self.shapes[n]):
            raise ValueError(f"{self.names[n]} has changed since it was first read")
        return pixels

    def _read(self, n: int) -> np.ndarray:
        entry = self._files[n]
        if isinstance(entry, str | os.PathLike):
            return self._in_order(entry, self._read_file(entry))
        planes = {file: self._read_modality(file) for file in entry if file is not None}
        (first, like), *others = planes.items()
        for file, plane in others:
            if plane.shape != like.shape:
                raise ValueError(
                    f"{file} is {describe_shape(plane.shape)} but {first}, of the same subject, is "
                    f"{describe_shape(like.shape)}: register a subject's modalities to one grid"
                )
        return np.stack([np.zeros_like(like) if file is None else planes[file] for file in entry])

    def _read_file(self, file: File) -> Image:
        return read_named_image(file, axes=self._axes, variable=self._variable)

    def _read_modality(self, file: File) -> np.ndarray:  # (p_1, ..., p_D)
        pixels = self._read_file(file).pixels
        if len(pixels) > 1 and (pixels != pixels[0]).any():  # Grey is often saved as colour.
            raise ValueError(
                f"{file} has {len(pixels)} channels, but a modality's own file must have one "
                "(for the slices of a volume, give --axes ZYX)"
            )
        return pixels[0]

    def _in_order(self, file: File, image: Image) -> np.ndarray:
        if self.modalities is None or image.modalities == self.modalities:
            self.modalities = image.modalities
            return image.pixels
        order = match_modalities(
            file, image.modalities, len(image.pixels), self.modalities, rename=self._renaming
        )
        return image.pixels[order]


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


def _first_file(entry: SubjectFiles, n: int) -> str:
    files = [entry] if isinstance(entry, str | os.PathLike) else [f for f in entry if f is not None]
    if not files:
        raise ValueError(f"subject {n} has no image of any modality")
    return os.fspath(files[0])


def _together(errors: list[OSError | ValueError]) -> Exception:
    """The first error in full, with the start of the next ones."""
    first, *others = errors
    if not others:
        return first
    also = ", ".join(str(e).removeprefix("cannot read ").split(": ")[0] for e in others)
    more = ", and perhaps more" if len(errors) == _ERRORS_SHOWN else ""
    return type(first)(f"{first} (also at fault: {also}{more})")


def _check_alike(names: Sequence[str], shapes: Sequence[tuple[int, ...]]) -> None:
    for name, shape in zip(names, shapes, strict=True):
        if (len(shape), shape[0]) != (len(shapes[0]), shapes[0][0]):
            raise ValueError(
                f"{name} has {shape[0]} channel(s) of {describe_shape(shape[1:])}, but {names[0]} "
                f"has {shapes[0][0]} of {describe_shape(shapes[0][1:])}"
            )
