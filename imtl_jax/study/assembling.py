"""A table's cells and its opened images as one `Study`, with the checks that need both."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from imtl_jax.heads.bags import Bags
from imtl_jax.heads.targets import is_missing
from imtl_jax.images.images import Images
from imtl_jax.images.masks import read_mask
from imtl_jax.images.tiles import along_each_axis
from imtl_jax.notes import Faults, option
from imtl_jax.study.record import Recipe, Study
from imtl_jax.tables import labels
from imtl_jax.tables.labels import Column
from imtl_jax.tables.reading import Reading
from imtl_jax.tables.table import Table


def parse_cells(table: Table, reading: Reading, faults: Faults) -> dict[str, Any]:
    """The fields of a `Study` that come from its columns."""

    def parsed(column: Column | None, parse: Callable[..., np.ndarray], **options: Any) -> Any:
        return column and column.parsed(functools.partial(parse, **options), faults)

    def covariate(column: Column) -> np.ndarray:
        categories = (reading.categories or {}).get(column.name, ())
        if categories is None:
            return parsed(column, Column.numbers)
        return parsed(column, labels.parse_covariate, categories=categories or None)

    return {
        "labels": parsed(table.labels, labels.parse_labels, task=reading.task),
        "covariates": {column.name: covariate(column) for column in table.covariates} or None,
        "groups": parsed(table.groups, labels.parse_groups),
        "batch": parsed(table.batch, labels.parse_groups),
    }


def assembled(
    images: Images, table: Table, cells: dict[str, Any], reading: Reading, faults: Faults
) -> Study:
    modes, first = images.shapes.shape[1], table.paths[0]
    recipe = Recipe(
        reading.axes,
        reading.variable,
        masks="use" if any(table.masks or ()) else reading.masks,
        mask=None
        if reading.mask is None
        else read_mask(reading.mask, first, modes, reading.axes).pixels,
        spacing=reading.spacing,
        size=along_each_axis(reading.size, modes, "the size") if reading.size else None,
        tile=along_each_axis(reading.tile, modes, "the tile") if reading.tile else None,
        group=reading.group,
        grouped=table.grouped,
        per_group=reading.per_group,
        response="label" if table.labels is None else table.labels.name,
        positive=_positive(reading.positive, cells["labels"], faults),
    )
    study = Study(images, **cells, recipe=recipe, table=table, prepared=False)
    if reading.per_group and study.groups is None and not reading.tile:
        faults.add(
            ValueError(
                f"{option('per_group')} needs groups: a table's column 'group' or "
                f"{option('group')}, folders such as CLASS/PATIENT/image, or {option('tile')}"
            )
        )
    elif reading.per_group:
        study = study.replace(bags=study.paths if study.groups is None else study.groups)
    training = study.labels is not None and reading.categories is None
    for name, values in (study.covariates or {}).items() if training else ():
        if labels.folded(name) == labels.folded(recipe.response):
            faults.add(ValueError(f"the covariate {name!r} is the label, so it cannot be used"))
        elif all(map(is_missing, values)):
            faults.add(ValueError(f"the covariate {name!r} is empty"))
    check_bags(study, faults)
    return study


def _positive(stated: str | None, y: np.ndarray | None, faults: Faults) -> str | int | None:
    usual = None if y is None else labels.default_positive(y)
    classes = {} if y is None or usual is None else {str(c): c for c in np.unique(y).tolist()}
    if stated is not None and stated not in classes:
        cause = (
            f"must be {' or '.join(classes)}, not {stated}"
            if classes
            else "needs exactly two classes"
        )
        faults.add(ValueError(f"{option('positive', python='positive')} {cause}"))
    return classes.get(stated or "", usual)


def check_bags(study: Study, faults: Faults) -> None:
    """A bag must have one label, and one value of each covariate."""
    if study.bags is None or study.table is None:
        return
    sound = np.setdiff1d(np.arange(len(study)), list(faults.rows))
    bags, rows = Bags.of(study.bags[sound], len(sound)), study.table.rows
    columns = {f"values of {name!r}": each for name, each in (study.covariates or {}).items()}
    for what, values in ({"labels": study.labels} | columns).items():
        for pair in [] if values is None else sound[bags.agreement(values[sound])[1]]:
            cells = np.asarray(values)[pair].tolist()
            places = study.paths[pair] if rows is None else [f"row {rows[n]}" for n in pair]
            faults.add(
                ValueError(
                    f"the group {str(study.bags[pair[0]])!r} gets one answer, but has two {what}: "
                    f"{cells[0]!r} in {places[0]} and {cells[1]!r} in {places[1]}"
                )
            )
