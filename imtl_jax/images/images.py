"""`Images`: subjects' images of any sizes, which are read only when they are asked for."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from imtl_jax.formats.stored import describe_shape
from imtl_jax.images.cache import Cache
from imtl_jax.images.regions import Regions
from imtl_jax.images.resampling import (
    resample,
    resample_mask,
    resample_observed,
    scaled,
    spacing_factors,
)
from imtl_jax.notes import option

Pixels = np.ndarray | Regions  # (M, p_1, ..., p_D). A slide stays on disk, as `Regions`.
Mask = np.ndarray | None  # (1 or M, p_1, ..., p_D), true where pixels count; None if all do
Source = Callable[[int], tuple[Pixels, Mask]]

_MOST_ENLARGED = 32


def _no_mask(_: int) -> Mask:
    return None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Images:
    """The fields from `names` to `headers` have a row for each subject. Methods give copies."""

    names: np.ndarray  # (N,) what messages call each subject
    shapes: np.ndarray  # (N, D)
    spacings: np.ndarray  # (N, D) in mm; NaN where it is not known
    present: np.ndarray  # (N, M), false where a modality is missing
    rows: np.ndarray  # (N,) each subject's number in `source`
    headers: np.ndarray | None  # (N,) of `Header`, for whole images from image files
    source: Source
    modalities: Sequence[str] | None = None
    has_masks: bool = False
    from_files: bool = True  # False for a caller's arrays, whose axes may have been swapped.
    cache: Cache = dataclasses.field(default_factory=Cache)
    array: Any = None  # The unchanged array behind `source`, if any, to read runs of subjects from.
    array_mask: Callable[[int], Mask] = _no_mask  # Of a row of that array.
    surveyed: dict[int, Any] = dataclasses.field(default_factory=dict)  # By row: see `survey`.
    described: list[Any] = dataclasses.field(default_factory=list, init=False)  # The last features.

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def shape(self) -> tuple[int, ...]:
        """`(N, M, p_1, ..., p_D)`, of images that share one size."""
        return (*self.present.shape, *self.shapes[0].tolist())

    @property
    def differ_in_size(self) -> bool:
        return bool(np.ptp(self.shapes, axis=0).any())

    @property
    def mask_shape(self) -> tuple[int, ...] | None:
        """That of one subject's mask in a `batch`."""
        if self.has_masks:
            return self.shape[1:]
        return None if self.present.all() else self.shape[1:2]

    def on_disk(self, n: int) -> bool:
        return self.headers is not None and self.headers[n].lazy

    def open(self, n: int) -> tuple[Pixels, Mask]:
        return self.source(int(self.rows[n]))

    def read(self, n: int) -> tuple[np.ndarray, Mask]:
        pixels, mask = self.open(n)
        return pixels[:], mask

    def counted(self, n: int) -> np.ma.MaskedArray:  # (M, p_1, ..., p_D)
        """The pixels, masked wherever they do not count."""
        pixels, mask = self.read(n)
        seen = self.present[n].reshape(-1, *[1] * (pixels.ndim - 1))
        hidden = ~(seen if mask is None else seen & mask)
        return np.ma.array(pixels, mask=hidden.any() and np.broadcast_to(hidden, pixels.shape))

    def batch(self, rows: Sequence[int], size: int = 0) -> tuple[np.ndarray, np.ndarray | None]:
        """Images `(n, M, p_1, ..., p_D)` in float32, and their mask. Blanks pad them to `size`."""
        count, wanted = max(len(rows), size), self.rows[list(rows)]
        mask = None if self.mask_shape is None else np.zeros((count, *self.mask_shape), bool)
        in_one_run = (
            self.array is not None and len(wanted) == count and (np.diff(wanted) == 1).all()
        )
        with np.errstate(over="ignore"):  # `fault` names the subject.
            if in_one_run:
                run = np.asarray(self.array[int(wanted[0]) : int(wanted[-1]) + 1])
                pixels = run.astype(np.float32, copy=False)
            else:
                pixels = np.zeros((count, *self.shape[1:]), np.float32)
            for k, n in enumerate(rows):
                if in_one_run:
                    seen = self.array_mask(int(wanted[k]))
                else:
                    pixels[k], seen = self.read(n)
                if mask is not None:
                    mask[k][self.present[n]] = True
                    mask[k] &= True if seen is None else seen
        return pixels, mask

    def fault(self, n: int, pixels: np.ndarray, seen: np.ndarray | None) -> str | None:
        """Why subject n cannot be used, from its pixels and their mask, `(M,)` or like them."""
        if seen is not None and not seen.any():
            return f"{self.names[n]} has no observed pixel"
        if pixels.dtype.kind != "f" or (finite := np.isfinite(pixels)).all():
            return None
        if seen is not None:
            finite |= ~seen.reshape(seen.shape + (1,) * (pixels.ndim - seen.ndim))
        for m in np.flatnonzero(~finite.reshape(len(finite), -1).all(axis=1)).tolist():
            return (
                f"{self.names[n]} has NaN or infinite pixels in {self.modality_names[m]}, or ones "
                "too large for float32; replace them, or leave them out with "
                f"{option('mask', python='observed=')}"
            )
        return None

    @property
    def modality_names(self) -> Sequence[str]:
        return self.modalities or [f"modality {m + 1}" for m in range(self.present.shape[1])]

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the pixels themselves, as `source` is a closure."""
        held = [self.read(n) for n in range(len(self))]
        facts = self.names, self.shapes, self.spacings, self.present, np.arange(len(self))
        return Images, (
            *facts,
            self.headers,
            held.__getitem__,
            self.modalities,
            self.has_masks,
            self.from_files,
        )

    def take(self, subjects: np.ndarray) -> "Images":
        """Some of the subjects, in any order."""
        fields = ("names", "shapes", "spacings", "present", "rows", "headers")
        taken = {f: x[subjects] for f in fields if (x := getattr(self, f)) is not None}
        return dataclasses.replace(self, **taken)

    def derived(self, source: Source, **changes: Any) -> "Images":
        """The same subjects with other pixels. `source` is given their positions here."""
        fresh: dict[str, Any] = {
            "rows": np.arange(len(self)),
            "source": source,
            "array": None,
            "surveyed": {},
        }
        return dataclasses.replace(self, **fresh | changes)

    def channels(self, order: list[int], names: Sequence[str]) -> "Images":
        """These channels, under these names."""
        if order == list(range(self.present.shape[1])):
            same = tuple(names) == tuple(self.modalities or ())
            return self if same else dataclasses.replace(self, modalities=tuple(names))

        def source(n: int) -> tuple[Pixels, Mask]:
            pixels, mask = self.open(n)
            return take_channels(pixels, order), mask if mask is None or len(mask) == 1 else mask[
                order
            ]

        return self.derived(source, present=self.present[:, order], modalities=tuple(names))

    def masked(self, mask_of: Callable[[int], Mask]) -> "Images":
        """Adds a mask. A pixel counts only if the old and the new mask both allow it."""

        def both(n: int, old: Mask) -> Mask:
            return old if (new := mask_of(n)) is None else new if old is None else old & new

        def source(n: int) -> tuple[Pixels, Mask]:
            pixels, old = self.open(n)
            return pixels, both(n, old)

        array = self.array if np.array_equal(self.rows, range(len(self))) else None
        in_runs = {"array": array, "array_mask": lambda n: both(n, self.array_mask(n))}
        return self.derived(source, has_masks=True, **in_runs)

    def under(self, mask: np.ndarray | None) -> "Images":
        """`masked`, by one mask for all subjects."""
        if mask is None:
            return self
        count = self.present.shape[1]
        for name, shape in zip(self.names, self.shapes.tolist(), strict=True):
            if list(mask.shape[1:]) != shape or len(mask) not in (1, count):
                raise ValueError(
                    f"the mask has {len(mask)} channel(s) of {describe_shape(mask.shape[1:])}, "
                    f"but {name} has {count} of {describe_shape(shape)}"
                )
        return self.masked(lambda _: mask)

    def resized(self, sizes: np.ndarray) -> "Images":
        """Each image resampled to its row of `sizes` `(N, D)`."""
        if (sizes == self.shapes).all():
            return self

        def resampled(n: int) -> tuple[Pixels, Mask]:
            pixels, mask = self.open(n)
            small = None if mask is None else resample_mask(mask, sizes[n])
            if isinstance(pixels, Regions):
                return pixels.resized(sizes[n], mask), small
            return resample_observed(pixels, mask, sizes[n]), small

        def source(n: int) -> tuple[Pixels, Mask]:
            if (sizes[n] == self.shapes[n]).all():
                return self.open(n)
            if self.on_disk(n):
                return resampled(n)
            key = self.source, int(self.rows[n]), *sizes[n].tolist()  # Folds share it.
            return self.cache.part(key, lambda: resampled(n))

        return self.derived(source, shapes=sizes, spacings=self.spacings * self.shapes / sizes)

    def sizes_at(self, spacing: Sequence[float] | None) -> np.ndarray:  # (N, D)
        """The images' sizes at a spacing. A slide takes that of a level that is nearly right."""
        if spacing is None:
            return self.shapes
        factors = spacing_factors(self.spacings, spacing)
        if factors.max() > _MOST_ENLARGED:
            raise ValueError(
                f"{self.names[factors.max(axis=1).argmax()]} has pixels {factors.max():,.0f} times "
                "as large as those wanted; check the spacing that it states"
            )
        sizes = scaled(self.shapes, factors)
        for n in filter(self.on_disk, range(len(self))):
            if isinstance(slide := self.open(n)[0], Regions):
                sizes[n] = slide.snapped(sizes[n])
        return sizes

    def windows(self, cut: "Cut", zeros: bool = False) -> "Images":
        """A subject for each window. Beyond an image it is unobserved, or else holds `zeros`."""
        resized, size, count = self.resized(cut.sizes), np.array(cut.size), len(cut.sources)
        if cut.is_whole:
            return resized
        beyond = (cut.corners < 0).any() or (cut.corners + size > cut.sizes[cut.sources]).any()
        has_masks = self.has_masks or bool(beyond and not zeros)
        open_whole = functools.lru_cache(1)(resized.open)  # Neighbouring windows share an image.

        def source(n: int) -> tuple[Pixels, Mask]:
            (pixels, mask), (inside, target) = open_whole(int(cut.sources[n])), cut.boxes(n)
            window = np.zeros((len(pixels), *cut.size), pixels.dtype)
            window[target] = pixels[inside]
            if not has_masks:
                return window, None
            seen = np.zeros((1 if mask is None else len(mask), *cut.size), bool)
            seen[target] = True if mask is None else mask[inside]
            return window, seen

        shapes = np.tile(size, (count, 1))
        each = resized.take(cut.sources)
        return each.derived(source, shapes=shapes, headers=None, has_masks=has_masks)


class Cut(NamedTuple):
    """Windows of one size in S images. Cropping, padding, tiling and scanning are all cuts."""

    shapes: np.ndarray  # (S, D) the images' own sizes
    sizes: np.ndarray  # (S, D) to which they are resampled first
    sources: np.ndarray  # (N,) each window's image, in rising order
    corners: np.ndarray  # (N, D) each window's first pixel, which may lie outside
    size: tuple[int, ...]

    @property
    def is_whole(self) -> bool:
        """Whether each window is just one resampled image."""
        return len(self.sources) == len(self.sizes) and bool((self.sizes == self.size).all())

    def keep(self, windows: np.ndarray) -> "Cut":
        return self._replace(sources=self.sources[windows], corners=self.corners[windows])

    def numbers(self) -> np.ndarray:  # (N,)
        """Each window's number within its image, from 0."""
        return np.arange(len(self.sources)) - np.searchsorted(self.sources, self.sources)

    def boxes(self, n: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """What window n and its image share, in the image and in the window, with all channels."""
        corner = self.corners[n]
        low, high = corner.clip(0), np.minimum(corner + self.size, self.sizes[self.sources[n]])
        inside, target = (
            map(slice, *ends.tolist()) for ends in (np.array([low, high]) - c for c in (0, corner))
        )
        return (slice(None), *inside), (slice(None), *target)

    def restore(self, maps: Sequence[np.ndarray] | np.ndarray) -> np.ndarray | list[np.ndarray]:
        """The windows' maps on their images' own pixels: a list, if those differ in size.

        A map keeps its sum over the image, and is 0 where no window lies.
        """
        whole = [np.zeros((1, *size), np.float32) for size in self.sizes]
        for n, (source, each) in enumerate(zip(self.sources, maps, strict=True)):
            inside, target = self.boxes(n)
            whole[source][inside] += each[None][target]
        own = [
            resample(each, shape)[0] * np.float32(each.size / shape.prod())
            for each, shape in zip(whole, self.shapes, strict=True)
        ]
        return np.stack(own) if (self.shapes == self.shapes[0]).all() else own


def take_channels(pixels: Pixels, order: list[int]) -> Pixels:
    """`pixels[order]`, with no copy if that changes nothing. A slide stays unread."""
    if isinstance(pixels, Regions):
        return pixels.take(order)
    return pixels if order == list(range(len(pixels))) else pixels[order]
