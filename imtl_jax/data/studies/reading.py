"""How to read a study."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Literal

from imtl_jax.data.studies.files import DEFAULT_CACHE_BYTES
from imtl_jax.data.studies.labels import Task


@dataclasses.dataclass(frozen=True)
class Reading:
    """The fields down to `per_group` are the commands' flags of the same names."""

    axes: str | None = None
    variable: str | None = None
    modalities: Sequence[str] | None = None
    label: str | None = None
    group: str | None = None
    task: Task | None = None
    masks: Literal["use", "skip", "images"] | None = None
    spacing: str | None = None
    covariates: Sequence[str] = ()
    batch: str | None = None
    per_group: bool = False
    labelled: bool = True
    lazy: bool = False  # Whether a slide stays on disk, and is given as `Regions`.
    cache_bytes: int = DEFAULT_CACHE_BYTES
    progress: bool = False

    # What a fitted model asks of new images.
    expected_modalities: Sequence[str] | None = None  # To match by name.
    expected_count: int | None = None
    spaced: bool | None = None  # Whether it has a spacing.
    overrule: bool = True  # Whether `spacing` also goes for files that state their own.
    align: bool = True  # Whether a subject's files are resampled even if they have one size.
    categories: Mapping[str, Sequence[str] | None] | None = None  # None for a number.
    remembered: Sequence[str] = ()  # Those of `group` and `spacing` that new data need not have.
