"""How to read a study."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from imtl_jax.formats.image import File
from imtl_jax.tables.labels import TaskName


class Reading(NamedTuple):
    """The fields down to `memory` are `read_study`'s arguments, and the commands' flags."""

    axes: str | None = None
    variable: str | None = None
    modalities: Sequence[str] | None = None
    label: str | None = None
    group: str | None = None
    task: TaskName | None = None
    positive: str | None = None
    masks: Literal["use", "skip", "images"] | None = None
    mask: File | None = None
    spacing: str | None = None
    covariates: Sequence[str] = ()
    batch: str | None = None
    per_group: bool = False
    size: Sequence[int] | None = None
    tile: Sequence[int] | None = None
    memory: float | None = None

    labelled: bool = True  # Whether labels are read, and so required.
    grouped: bool = True  # Whether groups are read.
    lazy: bool = False  # Whether a slide stays on disk, and is given as `Regions`.
    keep_colour: bool = False  # As in `ChannelRule.of`.
    progress: bool = False
    content: bytes | None = None  # A table as it was first read, for reading it again.

    # What a fitted model asks of new images.
    expected_modalities: Sequence[str] | None = None  # To match by name.
    expected_count: int | None = None
    spaced: bool | None = None  # Whether it has a spacing.
    overrule: bool = True  # Whether `spacing` also goes for files that state their own.
    align: bool = True  # Whether a subject's files are resampled even if they have one size.
    categories: Mapping[str, Sequence[str] | None] | None = None  # By covariate; None for a number.
    remembered: Sequence[str] = ()  # The fields that come from the model, and not from the user.
