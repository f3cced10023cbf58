"""The one grid of a model: how it is chosen from the training images, and where others lie on it.

Images differ in size for two reasons. At one magnification they show more or less, and are padded.
Of one field they have more or fewer pixels, and are scaled. A known spacing leaves no doubt.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from imtl_jax.formats.stored import describe_shape
from imtl_jax.images.images import Cut, Images
from imtl_jax.images.resampling import SAME, scaled, spacing_factors
from imtl_jax.notes import GridWarning, option, warn

RESIZES = ("auto", "pad", "scale")

_NEAR = 1.25  # Sizes within this ratio are padded, and voxels within it count as cubes.
_CROP = 200  # Images whose usual side is shorter are taken for crops at one magnification.
_WIDEST = 3  # In usual sizes: one huge image must not make the grid huge.
_ROOM = 1.5  # In pixels of the largest image: how far resampling may enlarge the grid.
_FREE_PIXELS = 2**18  # A grid may always have this many.


class Grid(NamedTuple):
    """Each tuple is `(D,)`. A spacing is in mm, and NaN along an axis that has none."""

    shape: tuple[int, ...]
    resize: str  # "pad" or "scale"; "auto" where all the training images had this shape
    smallest: tuple[int, ...]  # The range of the training images' sizes, in their own pixels.
    largest: tuple[int, ...]
    spacing: tuple[float, ...] | None = None
    usual: tuple[float, ...] | None = None  # Assumed for an image that states no spacing.
    finest: tuple[float, ...] | None = None  # The range of the training images' spacings.
    coarsest: tuple[float, ...] | None = None

    @classmethod
    def of_shape(cls, shape: tuple[int, ...]) -> "Grid":
        return cls(shape, "auto", shape, shape)

    def sizes(self, images: Images) -> np.ndarray:  # (N, D)
        """The size to which each image is resampled. It is then centred, and padded or cropped."""
        shapes, factors = images.shapes, np.ones(images.shapes.shape)
        if self.spacing is not None:
            factors = spacing_factors(_filled(images.spacings, self.usual), self.spacing)
        to_fit = np.full(len(images), self.resize == "scale")
        if self.resize == "auto":
            unknown = np.isnan(images.spacings).all(axis=1) | (self.spacing is None)
            for n in np.flatnonzero(unknown & (shapes != self.largest).any(axis=1)):
                to_fit[n] = _treatment(np.array([self.largest, shapes[n]])) == "scale"
        fitting = np.min(self.shape / (shapes * factors), axis=1, keepdims=True)
        return scaled(shapes, factors * np.where(to_fit[:, None], fitting, 1))

    def cut(self, images: Images) -> Cut:
        """Where the images lie on the grid."""
        sizes = self.sizes(images)
        corners = np.trunc((sizes - self.shape) / 2).astype(int)
        return Cut(images.shapes, sizes, np.arange(len(images)), corners, self.shape)

    def spacing_novelty(self, spacings: np.ndarray) -> np.ndarray:  # (N,)
        """Above 1 for spacings `(N, D)` well beyond those of the training images."""
        if self.finest is None or self.coarsest is None:
            return np.zeros(len(spacings))
        beyond = np.maximum(self.finest / spacings, spacings / self.coarsest)
        return np.log(np.fmax(beyond, 1)).max(axis=1) / math.log(_NEAR)

    def describe(self, images: Images, hints: bool = True) -> str:
        """What is done to these images, with `hints` on choosing otherwise; empty if nothing is."""
        sizes, grid = self.sizes(images), describe_shape(self.shape)
        padded, resampled = (sizes != self.shape).any(), (sizes != images.shapes).any()
        if self.spacing is not None and resampled:
            spacings = _filled(images.spacings, self.usual)
            ends = (describe_spacing(end(spacings, axis=0)) for end in (np.min, np.max))
            return (
                f"spacings of {' to '.join(dict.fromkeys(ends))} brought to "
                f"{describe_spacing(self.spacing)}, {'and padded to' if padded else 'on'} {grid}"
            )
        if resampled:
            other = f" ({option('resize', 'pad')} if they share one magnification)"
            return f"scaled to {grid}{other * hints}"
        other = (
            "" if self.spacing else f" ({option('resize', 'scale')} if they show the same field)"
        )
        return f"padded to {grid}{other * hints}" if padded else ""

    def cautions(self, images: Images, new: bool) -> Iterator[str]:
        """What was lost in bringing images to the grid, and for `new` ones what is unfamiliar."""
        sizes = self.sizes(images)

        def such_as(which: np.ndarray) -> str:
            n = which.argmax()
            size = describe_shape(images.shapes[n])
            if self.spacing is not None and not np.isnan(images.spacings[n]).all():
                size += f" at {describe_spacing(images.spacings[n])}"
            return f"{which.sum()} of {len(images)} images, such as {images.names[n]} ({size}),"

        unknown = np.isnan(images.spacings).all(axis=1)
        if self.usual is not None and unknown.any() and (images.from_files or not unknown.all()):
            usual = describe_spacing(self.usual)
            yield f"{such_as(unknown)} state no spacing, and are taken to have the usual {usual}"
        cropped = np.asarray((sizes > np.multiply(self.shape, SAME)).any(axis=1))
        if cropped.any():
            yield (
                f"{such_as(cropped)} reach beyond the model's {describe_shape(self.shape)} and are "
                "cropped about the centre; 'imtl scan' covers a large image whole"
            )
        shrinkage = (images.shapes / sizes).max(axis=1)
        if not new:
            if shrinkage.max() > _NEAR:
                yield (
                    f"{such_as(shrinkage > _NEAR)} are shrunk up to {shrinkage.max():.1f} times to "
                    "share one grid, which can hide detail one pixel wide"
                )
            return
        odd = _outside(images.shapes, self.smallest, self.largest, self.smallest != self.largest)
        odd &= (images.shapes != self.shape).any(axis=1)
        if self.finest is not None and self.coarsest is not None:
            other = _outside(images.spacings, self.finest, self.coarsest, True)
            other &= _outside(images.spacings, self.spacing or (), self.spacing or (), True)
            if other.any():
                ends = dict.fromkeys(map(describe_spacing, (self.finest, self.coarsest)))
                yield (
                    f"{such_as(other)} have a spacing other than the {' to '.join(ends)} of the "
                    f"training images, and are brought to {describe_spacing(self.spacing)}"
                )
            odd &= ~other
        if (odd := odd & ~cropped).any():
            ends = dict.fromkeys(map(describe_shape, (self.smallest, self.largest)))
            how = "resampled" if shrinkage[odd.argmax()] != 1 else "padded or cropped"
            yield (
                f"{such_as(odd)} have a size other than the {' to '.join(ends)} of the training "
                f"images, and are {how} to {describe_shape(self.shape)}"
            )


def choose_grid(images: Images, resize: str = "auto", shape: tuple[int, ...] | None = None) -> Grid:
    """The grid for a study. `shape` is given where bases have settled it already."""
    if resize not in RESIZES:
        raise ValueError(f"resize must be one of {RESIZES}, not {resize!r}")
    shapes, known = images.shapes, ~np.isnan(images.spacings)
    smallest, largest = (tuple(end(shapes, axis=0).tolist()) for end in (np.min, np.max))
    grid = Grid(largest, resize, smallest, largest)
    if resize != "scale" and (axes := known.mean(axis=0) > 0.5).any():
        stated = np.sort(np.where(axes, images.spacings, np.nan), axis=0)  # NaN goes last.
        count, each = known.sum(axis=0), np.arange(len(axes))
        usual, finest, coarsest = (
            tuple(stated[k, each].tolist()) for k in (count // 2, 0, count - 1)
        )
        spacing = _choose_spacing(shapes, _filled(images.spacings, usual), usual, coarsest)
        grid = grid._replace(spacing=spacing, usual=usual, finest=finest, coarsest=coarsest)
        shapes = scaled(shapes, spacing_factors(_filled(images.spacings, usual), spacing))
    elif resize != "scale" and known.any():
        warn(
            f"only {known.any(axis=1).sum()} of {len(images)} images state a spacing, such as "
            f"{images.names[known.any(axis=1).argmax()]}, so none is used; give them all one",
            GridWarning,
        )
    if resize == "auto" and (shapes != shapes[0]).any():
        resize = "pad" if grid.spacing is not None else _treatment(shapes)
    chosen = _rounded(np.median(shapes, axis=0), shapes) if resize == "scale" else _holding(shapes)
    return grid._replace(shape=shape or tuple(map(int, chosen)), resize=resize)


def check_shape(images: Images, count: int, grid: Grid, any_size: bool) -> None:
    """Requires `count` modalities and the grid's axes.

    Unless `any_size`, a model of one size also refuses an array of another: that is more often
    swapped axes than a new camera.
    """
    shapes = images.shapes
    odd = np.full(
        len(images), (images.present.shape[1], shapes.shape[1]) != (count, len(grid.shape))
    )
    strict = grid.smallest == grid.largest and not any_size and not images.from_files
    hint = ""
    if strict and not odd.any():
        explained = (grid.spacing is not None) & ~np.isnan(images.spacings).all(axis=1)
        odd = (shapes != grid.largest).any(axis=1) & ~explained
        hint = '; if their axes are in the right order, set resize="pad" or "scale"'
    if odd.any():
        n = odd.argmax()
        raise ValueError(
            f"the model is for images of shape {(count, *grid.largest)}, but {images.names[n]} has "
            f"shape {(images.present.shape[1], *shapes[n].tolist())}{hint}"
        )


def describe_spacing(spacing: np.ndarray | tuple[float, ...] | None) -> str:
    """Such as "0.65 µm" or "5x1x1 mm"."""
    values = [value for value in np.array(spacing, float).ravel() if value > 0]
    unit, scale = ("µm", 1000) if max(values) < 0.03 else ("mm", 1)
    texts = [f"{value * scale:.3g}" for value in values]
    return f"{'x'.join(texts) if len(set(texts)) > 1 else texts[0]} {unit}"


def _treatment(shapes: np.ndarray) -> str:
    """The rule of "auto" for sizes `(N, D)` that have no spacing."""
    alike = (shapes.max(axis=0) <= _NEAR * shapes.min(axis=0)).all()
    tiles = ((shapes == shapes.max(axis=0)).mean(axis=0) > 0.5).any()
    crops = np.median(shapes.max(axis=1)) < _CROP
    return "pad" if alike or tiles or crops else "scale"


def _choose_spacing(
    shapes: np.ndarray, spacings: np.ndarray, usual: tuple[float, ...], coarsest: tuple[float, ...]
) -> tuple[float, ...]:
    """The usual spacing, with thick slices made thin. Coarser only if the grid would grow huge."""
    room = max(_ROOM * shapes.prod(axis=1).max(), _FREE_PIXELS)
    thinnest, thickest = np.nanmin(usual), np.nanmax(usual)
    level = thinnest if thickest > _NEAR * thinnest else thickest
    while True:  # First the slices thicken again, and then every axis coarsens.
        spacing = np.minimum(np.minimum(usual, level) * max(level / thickest, 1), coarsest)
        pixels = math.prod(_holding(scaled(shapes, spacing_factors(spacings, spacing))).tolist())
        if pixels <= room or not (spacing < np.array(coarsest)).any():
            return tuple(spacing.tolist())
        level *= 1.05


def _holding(sizes: np.ndarray) -> np.ndarray:  # (D,)
    """The shape that holds all of `sizes` `(N, D)` but the huge ones."""
    return _rounded(np.minimum(sizes.max(axis=0), _WIDEST * np.median(sizes, axis=0)), sizes)


def _rounded(shape: np.ndarray, sizes: np.ndarray) -> np.ndarray:  # (D,)
    """Up by at most an eighth, along the axes in which `sizes` differ.

    The folds of a study then share a grid, and so their compiled code, and new images have room.
    """
    grain = 2 ** np.maximum(np.floor(np.log2(shape)) - 3, 0)
    return np.where(np.ptp(sizes, axis=0), np.ceil(shape / grain) * grain, shape).astype(int)


def _filled(spacings: np.ndarray, usual: tuple[float, ...] | None) -> np.ndarray:  # (N, D)
    return np.where(np.isnan(spacings), np.array(usual, float), spacings)


def _outside(values: np.ndarray, low: tuple, high: tuple, lenient: bool) -> np.ndarray:  # (N,)
    slack = SAME if lenient else 1
    return ((values * slack < low) | (values > np.multiply(high, slack))).any(axis=1)
