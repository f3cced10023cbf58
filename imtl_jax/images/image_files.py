"""`ImageFiles`: files of one size that stand in for an array."""

import collections
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from imtl_jax.formats.stored import describe_shape
from imtl_jax.images.cache import Cache
from imtl_jax.images.files import open_files
from imtl_jax.images.images import Images
from imtl_jax.notes import Faults, some
from imtl_jax.tables.reading import Reading
from imtl_jax.tables.table import SubjectFiles, Table, first_file


class ImageFiles:
    """Image files of one size as an array `(N, M, p_1, ..., p_D)`, which is read when indexed.

    All the files are checked at once. An estimator reads them as it would the list of their paths.

    Args:
        paths: A file for each subject, or a list of one file a modality with None for missing.
        axes: As for `read_image`.
        variable: As for `read_image`.

    Attributes:
        modalities: The channels' names, or None. Named channels are matched by name.
        observed: `(N, M)`, false where a modality has no file; None if none is missing.
    """

    def __init__(
        self, paths: Sequence[SubjectFiles], *, axes: str | None = None, variable: str | None = None
    ) -> None:
        self._set_files(paths, axes, variable, {})
        images = self._images
        _check_one_size(images)
        assert images.headers is not None
        self.shape, self.modalities = images.shape, images.modalities
        self.dtype = np.result_type(*{header.dtype for header in images.headers})
        self.observed = None if images.present.all() else images.present

    def _set_files(
        self, paths: Sequence[SubjectFiles], axes: str | None, variable: str | None, pickled: dict
    ) -> None:
        names = list(map(first_file, paths))
        self.table, self.cache = Table(names, list(paths)), Cache()
        # Indexing does not align a subject's files, and grey saved as RGB stays three channels.
        self.reading = Reading(axes, variable, align=False, keep_colour=True, spaced=False)
        self.pickled = pickled  # By subject, the pixels that a pickle of release 1 or 2 held.

    @functools.cached_property
    def _images(self) -> Images:
        return open_files(self.table, self.reading, self.cache, Faults())

    @property
    def is_its_files(self) -> bool:
        """False if it holds other pixels, as an old pickle or a subclass may."""
        return not self.pickled and type(self).__getitem__ is ImageFiles.__getitem__

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        """Masks missing modalities, so that they stay missing when scikit-learn cuts a fold."""
        first, *rest = key if isinstance(key, tuple) else (key,)  # It asks for array[rows, ...].
        rows = np.arange(len(self))[first]
        pixels: np.ndarray = np.empty((rows.size, *self.shape[1:]), self.dtype)
        for k, n in enumerate(rows.ravel().tolist()):
            pixels[k] = self.pickled[n] if n in self.pickled else self._images.read(n)[0]
        if self.observed is not None:
            missing = np.zeros(pixels.shape, bool)
            missing[~self.observed[rows.ravel()]] = True
            pixels = np.ma.array(pixels, mask=missing)
        return pixels[slice(None) if rows.ndim else 0, *rest]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_images"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (old := state.pop("_images", None)) is not None:  # From release 1 or 2.
            self._set_files(old._files, old._axes, old._variable, old._kept)
        vars(self).update({k: v for k, v in state.items() if not k.startswith("_")})


def _check_one_size(images: Images) -> None:
    sizes = list(map(describe_shape, images.shapes.tolist()))
    [(usual, count)] = collections.Counter(sizes).most_common(1)
    if odd := [f"{n} is {s}" for n, s in zip(images.names, sizes, strict=True) if s != usual]:
        raise ValueError(
            f"the images differ in size: {count} of {len(sizes)}, such as "
            f"{images.names[sizes.index(usual)]}, are {usual}, but {some(odd)}; an estimator takes "
            "any sizes if it is given the list of paths"
        )
