"""`imtl inspect`: what a study holds and all that is wrong with it. Nothing is fitted."""

import argparse
import collections
import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from imtl_jax.cli import runtime
from imtl_jax.cli.failures import is_bad_input
from imtl_jax.cli.main import printable
from imtl_jax.evaluation.folds import make_folds
from imtl_jax.formats.stored import describe_shape
from imtl_jax.heads.covariates import as_table, check_not_the_label
from imtl_jax.heads.targets import is_missing
from imtl_jax.images.grid import choose_grid, describe_spacing
from imtl_jax.images.images import Images
from imtl_jax.images.survey import check_pixels, copies_in, survey
from imtl_jax.notes import Faults, NoLabels, gathered, inform, some, tell, warn, warnings_in
from imtl_jax.study.preparing import prepare
from imtl_jax.study.reading import read
from imtl_jax.study.record import Study, describe_labels

_KINDS_SHOWN = 4


def run(arguments: argparse.Namespace) -> None:
    runtime.check_outputs([arguments.report], [arguments.data, arguments.mask])
    faults, study, images = Faults(tolerant=True), None, None
    facts: dict[str, str] = {}
    with gathered(hold=True) as notes, _noting(faults):
        study = _read(arguments, faults)
        rows = np.setdiff1d(np.arange(len(study)), list(faults.unreadable))
        images = whole = study.images.take(rows)
        with _noting(faults):
            images = images.under(study.recipe.mask)
        for row, findings in zip(rows.tolist(), survey(images), strict=True):
            if findings.fault:
                faults.add(ValueError(findings.fault), row)
        _check_labels(
            study.take(rows).replace(images=whole), ~np.isin(rows, list(faults.rows)), faults
        )
        facts |= _label_facts(study, faults)
        facts |= _image_facts(images) | _grid_facts(
            study, images, arguments.resize or "auto", faults
        )
    tell(note for note in notes if note.kind is None)
    warnings = warnings_in(notes)
    facts = {name: fact for name, fact in facts.items() if fact}

    width = max(map(len, facts), default=0)
    lines = [f"{name:{width}}  {fact}" for name, fact in facts.items()] + [""] * bool(facts)
    lines += [f"error: {text}" for text in faults.messages]
    lines += [f"warning: {text}" for text in warnings]
    lines += [] if faults.messages or warnings else ["No problems."]
    print("\n".join(map(printable, lines)), flush=True)
    if arguments.report and study is not None and images is not None:
        from imtl_jax.cli.sheet import write_sheet

        title = arguments.data.resolve().name
        write_sheet(arguments.report, title, study, images, rows, facts, faults, warnings)
        inform(f"wrote {arguments.report}")
    if faults.messages:
        raise ValueError(f"{len(faults.messages)} error(s) above would stop a fit")


@contextlib.contextmanager
def _noting(faults: Faults) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        if not is_bad_input(error):
            raise
        faults.add(error)


def _read(arguments: argparse.Namespace, faults: Faults) -> Study:
    reading = runtime.reading_from(arguments)
    try:
        return read([arguments.data], reading, faults)
    except NoLabels as error:  # New images have none.
        warn(str(error))
    return read([arguments.data], reading._replace(labelled=False), faults)


def _check_labels(study: Study, sound: np.ndarray, faults: Faults) -> None:
    """Asks of the `sound` subjects `(N,)` what `fit` and `evaluate` would."""
    copies = copies_in(study.images)
    if warning := copies.warning(study.paths, study.labels, most=None):
        warn(warning)
    study = study.replace(groups=copies.merge(study.groups)).take(np.flatnonzero(sound))
    if (labels := study.labels) is None or not len(study):
        return
    for name, column in (study.covariates or {}).items():
        with _noting(faults):
            check_not_the_label(
                as_table({name: column}, len(study)), labels, labels.dtype.kind != "f"
            )
    if study.batch is not None and len({*zip(study.batch, labels, strict=True)}) == len(
        set(study.batch)
    ):
        warn("each batch holds one label only, so the two cannot be told apart")
    with _noting(faults):
        if not study.recipe.tile:
            folds = make_folds(labels, study.groups, 5, 0)
            for warning in () if study.groups is None else folds.warnings:
                warn(warning)


def _label_facts(study: Study, faults: Faults) -> dict[str, str]:
    faulty = f", of which {len(faults.rows):,} have errors" if faults.rows else ""
    facts, recipe = {"subjects": f"{len(study):,}{faulty}"}, study.recipe
    if not len(good := np.setdiff1d(np.arange(len(study)), list(faults.rows))):
        return facts
    if study.labels is not None:
        positive = "" if recipe.positive is None else f"; {recipe.positive} is positive"
        facts["labels"] = describe_labels(study.labels[good], recipe.response) + positive
    facts["groups"] = "none, so every image is taken to be from another patient, well or slide"
    if study.groups is not None:
        sizes = np.unique(study.groups[good], return_counts=True)[1]
        facts["groups"] = f"{len(sizes):,}, of {_span(sizes)} image(s) each"
    if study.batch is not None:
        facts["batches"] = _tally(study.batch[good])
    for name, column in (study.covariates or {}).items():
        known = [value for value in column[good] if not is_missing(value)]
        gaps = f"; {len(good) - len(known):,} gap(s)" if len(known) < len(good) else ""
        facts[f"covariate {name}"] = (_tally if column.dtype == object else _span)(known) + gaps
    return facts


def _image_facts(images: Images) -> dict[str, str]:
    count, names = images.present.shape[1], images.modality_names
    stated = [spacing for spacing in images.spacings if not np.isnan(spacing).all()]
    facts = {
        "modalities": f"{count}: {', '.join(names)}" if images.modalities else str(count),
        "sizes": _spread(images.shapes, describe_shape),
        "spacings": _spread(np.array(stated), describe_spacing) if stated else "not stated",
    }
    if 0 < len(stated) < len(images):
        facts["spacings"] += f"; not stated for {len(images) - len(stated):,}"
    facts["masks"] = "some pixels are left out" if images.has_masks else ""
    ends = np.array([findings.ranges for findings in survey(images)])
    for m, name in enumerate(names):
        known = ~np.isnan(ends[:, m, 0])
        missing = f"; missing for {n:,}" if (n := np.sum(~images.present[:, m])) else ""
        tops = f"; each image's highest is {_span(ends[known, m, 1])}"
        facts[f"range of {name}" if count > 1 else "range"] = (
            _span(ends[known, m].ravel()) + tops + missing
        )
        if (blank := ends[:, m, 0] == ends[:, m, 1]).any():
            warn(f"{name} is blank in {some(images.names[blank].tolist(), 10)}")
    return facts


def _grid_facts(study: Study, images: Images, resize: str, faults: Faults) -> dict[str, str]:
    facts: dict[str, str] = {}
    recipe = study.recipe
    with _noting(faults):
        if recipe.tile or recipe.size:
            if faults.rows:
                return facts
            images, what = prepare(study).images, "tiles" if recipe.tile else "crops"
            check_pixels(images)
            facts[what] = f"{len(images):,} of {describe_shape(images.shapes[0])}"
        grid = choose_grid(images, resize)
        facts["grid"] = grid.describe(images) or f"{describe_shape(grid.shape)}, as they are"
        for caution in grid.cautions(images, new=False):
            warn(caution)
    return facts


def _span(values: Any) -> str:
    ends = [end(values) for end in (np.min, np.max)] if len(values) else []
    return (
        " to ".join(dict.fromkeys(f"{end:.{3 if abs(end) < 10 else 5}g}" for end in ends))
        or "empty"
    )


def _tally(values: Iterable[Any]) -> str:
    counts = collections.Counter(values).most_common()
    return some([f"{value} ({count:,})" for value, count in counts], 2 * _KINDS_SHOWN)


def _spread(rows: np.ndarray, describe: Callable[[Any], str]) -> str:
    """Each kind with its count if there are few, or else the range."""
    texts = list(map(describe, rows))
    if len(set(texts)) <= _KINDS_SHOWN:
        return _tally(texts) if len(set(texts)) > 1 else texts[0]
    low, high = (describe(end.reduce(rows)) for end in (np.fmin, np.fmax))
    return f"{len(set(texts)):,} different, from {low} to {high}"
