"""`Study`, and the `Recipe` by which its images are read and cut."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from imtl_jax.formats.stored import describe_shape
from imtl_jax.images.grid import choose_grid, describe_spacing
from imtl_jax.images.images import Cut, Images
from imtl_jax.notes import Note
from imtl_jax.tables.reading import Reading
from imtl_jax.tables.table import Table

RELEASE = 3


class Recipe(NamedTuple):
    """What a model remembers of how its study was read, so that new ones are read alike."""

    axes: str | None = None
    variable: str | None = None
    masks: str | None = None  # As the option, but "use" only if the subjects did have masks.
    mask: np.ndarray | None = None  # (1 or M, p_1, ..., p_D) the one mask of all subjects
    spacing: str | None = None  # As the option: a column or a size.
    overruled: bool = False  # Whether `spacing` overrode the files' own, and so does new files'.
    size: tuple[int, ...] | None = None  # (D,) of the crops, in the files' pixels
    tile: tuple[int, ...] | None = None  # (D,) of the tiles, in pixels of the usual spacing
    group: str | None = None  # The groups' column.
    grouped: bool = False  # Whether the user gave groups. Files and copies make them too.
    per_group: bool = False
    response: str = "label"  # What the labels are called.
    positive: str | int | None = None  # The class of interest, where there are two.
    release: int = RELEASE  # An older model keeps the rules of the release that fitted it.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Images, and all that is known of them. `read_study` makes one, and estimators take it as `X`.

    Each array has a row for each image, and is None where the study does not say.

    Attributes:
        labels: Floats are a response, and anything else is classes.
        groups: The units, such as patients, that splits keep whole.
        bags: The units that get one answer, with `per_group`.
        covariates: By name: floats with NaN for a gap, or text with None.
        batch: The sites, scanners or plates.
        notes: What reading it gave cause to say, each with its `text`.
    """

    images: Images
    labels: np.ndarray | None = None
    groups: np.ndarray | None = None
    bags: np.ndarray | None = None
    covariates: dict[str, np.ndarray] | None = None
    batch: np.ndarray | None = None
    notes: tuple[Note, ...] = ()
    recipe: Recipe = dataclasses.field(default_factory=Recipe)
    table: Table | None = None  # The cells that it was read from.
    origin: tuple[Sequence[Path], Reading] | None = None  # So that a model can read it its own way.
    prepared: bool = True  # Whether the recipe's mask, crops and tiles have been applied.
    cut: Cut | None = None  # If the rows are now crops or tiles, where in the images they lie.

    def __len__(self) -> int:
        return len(self.images)

    @property
    def paths(self) -> np.ndarray:
        """Each row's first file, as the table or the folder names it."""
        return self.images.names if self.table is None else np.array(self.table.paths)[self.sources]

    @property
    def sources(self) -> np.ndarray:  # (N,)
        """Each row's image. Only tiles share one."""
        return np.arange(len(self)) if self.cut is None else self.cut.sources

    def replace(self, **changes: object) -> "Study":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def take(self, rows: np.ndarray) -> "Study":
        """Some rows. The result has no `table`, `origin` or `cut`."""
        columns = (self.labels, self.groups, self.bags, self.batch)
        labels, groups, bags, batch = (None if x is None else x[rows] for x in columns)
        covariates = self.covariates and {k: column[rows] for k, column in self.covariates.items()}
        taken = Study(self.images.take(rows), labels, groups, bags, covariates, batch)
        return taken.replace(notes=self.notes, recipe=self.recipe, prepared=self.prepared)

    def facts(self, resize: str = "auto", hints: bool = True) -> list[str]:
        """A few phrases in which a misreading shows at a glance. `resize` is the estimator's."""
        images, what = self.images, f"{len(self):,} images"
        if self.recipe.tile and self.cut is not None:
            what = f"{len(self):,} tiles from {len(self.cut.shapes):,} images"
        if self.bags is not None:
            what += f" in {len(np.unique(self.bags)):,} groups, with one answer each"
        elif self.groups is not None and self.groups.dtype.kind == "U":  # Copies are numbered.
            what += f" in {len(np.unique(self.groups)):,} groups"
        count, grid = images.present.shape[1], choose_grid(images, resize)
        names = f" ({', '.join(images.modalities)})" if images.modalities else ""
        sizes = " to ".join(dict.fromkeys(map(describe_shape, (grid.smallest, grid.largest))))
        lacking = np.sum(~images.present.all(axis=1))
        facts = [
            what,
            f"{count} modalit{'y' if count == 1 else 'ies'}{names} of {sizes}",
            grid.describe(images, hints)
            or (grid.spacing and f"{describe_spacing(grid.spacing)} a pixel"),
            lacking and f"{lacking:,} with a modality missing",
            images.has_masks and "masked",
            self.covariates and f"covariates {', '.join(self.covariates)}",
        ]
        if self.labels is not None:
            once = ... if self.bags is None else np.unique(self.bags, return_index=True)[1]
            facts.append(describe_labels(self.labels[once], self.recipe.response))
        return [str(fact) for fact in facts if fact]

    def __repr__(self) -> str:
        return f"<Study of {'; '.join(self.facts(hints=False))}>"


def describe_labels(labels: np.ndarray, response: str) -> str:
    if labels.dtype.kind == "f":
        return f"regression on {response}, {labels.min():g} to {labels.max():g}"
    classes = zip(*np.unique(labels, return_counts=True), strict=True)
    return "classes " + ", ".join(f"{name} ({n:,})" for name, n in classes)
