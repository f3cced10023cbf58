"""Whatever a Python caller gives as `X`, with what is given beside it, as a `Study`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from imtl_jax.heads.covariates import CovariatesLike, as_table
from imtl_jax.heads.targets import one_each
from imtl_jax.images.arrays import from_arrays, with_observed, with_spacing
from imtl_jax.images.image_files import ImageFiles
from imtl_jax.study.preparing import for_training, prepare
from imtl_jax.study.reading import in_order, read, study_of
from imtl_jax.study.record import Study
from imtl_jax.tables.finding import masks_beside
from imtl_jax.tables.listed import listed_table, lists_files
from imtl_jax.tables.reading import Reading
from imtl_jax.tables.table import first_file

# An array (N, M, p_1, ..., p_D) of any kind, a list of arrays or of files, or a table of paths.
ImagesLike = Study | ImageFiles | ArrayLike | Sequence[Any]
_NO_MODEL = Reading()


def as_study(X: Any, reading: Reading = _NO_MODEL, observed: Any = None) -> Study:
    """Checks shapes and files, and reads no array's pixels.

    Args:
        X: `ImagesLike`.
        reading: How a list of files is to be read, and which modalities are expected.
        observed: Used only to count modalities and to skip the search for masks.
    """
    if isinstance(X, str | os.PathLike):
        raise ValueError(
            f"X must be an array, a list of files or a study, not the one path {X}; see read_study"
        )
    reading = reading._replace(labelled=False)
    if isinstance(X, Study):
        study = X
        if X.origin is not None and X.origin[1].lazy and not X.recipe.tile and not X.prepared:
            whole = read(X.origin[0], X.origin[1]._replace(lazy=False), cache=X.images.cache)
            study = X.replace(images=whole.images)  # Slides stay on disk only to be tiled.
    elif isinstance(X, ImageFiles) and X.is_its_files:
        stated: Any = {k: v for k in ("axes", "variable") if (v := getattr(X.reading, k))}
        reading = reading._replace(**stated, expected_count=reading.expected_count or X.shape[1])
        study = study_of(_with_masks(X.table, reading, observed), reading, "X", cache=X.cache)
    elif lists_files(X):
        if reading.expected_count is None and len(getattr(observed, "shape", ())) > 1:
            reading = reading._replace(expected_count=observed.shape[1])  # Is grey RGB 1 or 3?
        table = listed_table(X, reading.expected_modalities, reading.expected_count)
        study = study_of(_with_masks(table, reading, observed), reading, "X")
    else:
        study = Study(from_arrays(X))
    study.images.cache.within(reading.memory)
    if reading.expected_modalities is None or study.images.modalities is None:
        return study
    images = in_order(study.images, reading.expected_modalities, "X")
    return study if images is study.images else study.replace(images=images)


def _with_masks(table: Any, reading: Reading, observed: Any) -> Any:
    """A model that was trained under masks looks for them beside the files, if given none."""
    if reading.masks != "use" or table.masks is not None or observed is not None:
        return table
    return table._replace(masks=masks_beside([Path(first_file(each)) for each in table.files]))


def with_given(
    study: Study,
    observed: ArrayLike | None = None,
    spacing: ArrayLike | None = None,
    covariates: CovariatesLike | None = None,
    **columns: ArrayLike | None,
) -> Study:
    """What a caller gives beside `X` replaces what the study says, and `observed` adds to it.

    `columns` are `y`, `groups`, `bags` and `batch`, with or without the ending `_val`.
    """
    changes: dict[str, np.ndarray | dict] = {
        {"y": "labels"}.get(key := name.removesuffix("_val"), key): one_each(
            name, values, len(study)
        )
        for name, values in columns.items()
        if values is not None
    }
    if covariates is not None:
        changes["covariates"] = as_table(covariates, len(study))
    return study.replace(
        images=with_spacing(with_observed(study.images, observed), spacing), **changes
    )


def modality_names(names: Sequence[str] | None, count: int | None = None) -> list[str] | None:
    """Requires a different name for each modality, or none at all."""
    if names is None:
        return None
    listed = [names] if isinstance(names, str) else [str(name) for name in names]
    count = count or len(listed)
    if len(listed) != count or len(set(listed)) != count:
        raise ValueError(f"{count} modalities need {count} different names, not {listed}")
    return listed


def training_study(
    X: ImagesLike,
    modalities: Sequence[str] | None = None,
    memory: float | None = None,
    observed: ArrayLike | None = None,
    *given: Any,
    **columns: Any,
) -> Study:
    """`X` as a fit takes it, with what `with_given` takes. Named channels follow `modalities`."""
    names = modality_names(modalities)
    reading = Reading(
        expected_modalities=names, expected_count=len(names or ()) or None, memory=memory
    )
    study = with_given(as_study(X, reading, observed), observed, *given, **columns)
    if not isinstance(X, Study):  # A list of files has nothing to cut.
        return study.replace(prepared=True)
    return prepare(study) if study.labels is None else for_training(study)
