"""`imtl inspect`: what a study holds and all that is wrong with it. Nothing is fitted."""

import argparse
import collections
import contextlib
import dataclasses
import logging
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from imtl_jax.cli import inputs, runtime
from imtl_jax.cli.failures import is_bad_input
from imtl_jax.cli.main import printable
from imtl_jax.data.formats.stored import describe_shape
from imtl_jax.data.studies import checks
from imtl_jax.data.studies.dataset import check_pixels, own_grids
from imtl_jax.data.studies.faults import Faults, NoLabels, some
from imtl_jax.data.studies.own_grids import OwnGrids
from imtl_jax.data.studies.slides import previews
from imtl_jax.data.studies.study import Study, read_study
from imtl_jax.engine.grid import choose_grid, describe_spacing
from imtl_jax.evaluation.folds import make_folds
from imtl_jax.heads.covariates import as_table, check_not_the_label

_KINDS_SHOWN = 4
_log = logging.getLogger(__name__)


def run(arguments: argparse.Namespace) -> None:
    runtime.check_outputs([arguments.report], [arguments.data, arguments.mask])
    faults, study, images = Faults(tolerant=True), None, None
    facts: dict[str, str] = {}
    with inputs.held_warnings() as warnings, _noting(faults):
        study = _read(arguments, faults)
        images = _readable_images(study, arguments, faults)
        _check_labels(study, arguments, faults)
        facts |= _label_facts(study, arguments, faults)
        facts |= _image_facts(study, images, arguments, faults)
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
        write_sheet(arguments.report, title, study, images, facts, faults, warnings)
        _log.info("wrote %s", arguments.report)
    if faults.messages:
        raise ValueError(f"{len(faults.messages)} error(s) above would stop a fit")


@contextlib.contextmanager
def _noting(faults: Faults, row: int | None = None) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        if not is_bad_input(error):
            raise
        faults.add(error, row)


def _read(arguments: argparse.Namespace, faults: Faults) -> Study:
    reading = inputs.reading_from(arguments)
    try:
        return read_study([arguments.data], reading, faults)
    except NoLabels as error:  # New images have none.
        _log.warning("%s", error)
    reading = dataclasses.replace(reading, labelled=False, per_group=True)  # Keeps the groups.
    return read_study([arguments.data], reading, faults)


def _readable_images(study: Study, arguments: argparse.Namespace, faults: Faults) -> OwnGrids:
    """Slides are shrunk. Their `shapes` and `spacings` stay their own."""
    small = previews(study)
    images = own_grids(small)
    with _noting(faults):
        masked = own_grids(study, inputs.read_mask(arguments.mask, study, arguments.axes))
        images = masked if small is study else images
    images = dataclasses.replace(images, shapes=study.shapes, spacings=study.spacings)
    images = images.take(study.readable())
    for n, row in enumerate(images.rows):
        with _noting(faults, row):
            check_pixels(images, n)
    return images


def _check_labels(study: Study, arguments: argparse.Namespace, faults: Faults) -> None:
    """Asks of the sound subjects what `fit` and `evaluate` would."""
    copies, bags = checks.copies_in(study), None
    if warning := copies.warning(study.paths, study.labels, most=None):
        _log.warning("%s", warning)
    with _noting(faults):
        if arguments.per_group:
            bags = checks.bags_of(study, arguments.tile is not None, faults)
    checks.check_covariates(study, bags, faults)
    if study.labels is None or not len(good := _sound(study, faults)):
        return
    labels, groups = study.labels[good], copies.merge(study.groups)
    for name, column in (study.covariates or {}).items():
        with _noting(faults):
            table = as_table({name: column[good]}, len(good))
            check_not_the_label(table, labels, labels.dtype.kind != "f")
    if study.batch is not None:
        batch = study.batch[good]
        if len({*zip(batch, labels, strict=True)}) == len(set(batch)):
            _log.warning("each batch holds one label only, so the two cannot be told apart")
    with _noting(faults):
        if not arguments.tile:
            folds = make_folds(labels, None if groups is None else groups[good], 5, 0)
            for warning in () if groups is None else folds.warnings:
                _log.warning("%s", warning)


def _sound(study: Study, faults: Faults) -> np.ndarray:
    return np.setdiff1d(np.arange(len(study.paths)), list(faults.rows))


def _label_facts(study: Study, arguments: argparse.Namespace, faults: Faults) -> dict[str, str]:
    faulty = f", of which {len(faults.rows):,} have errors" if faults.rows else ""
    facts = {"subjects": f"{len(study.paths):,}{faulty}"}
    if not len(good := _sound(study, faults)):
        return facts
    if study.labels is not None:
        facts["labels"] = inputs.describe_labels(study.labels[good], study.response or "label")
        with _noting(faults):
            if (positive := inputs.choose_positive(arguments.positive, study)) is not None:
                facts["labels"] += f"; {positive} is positive"
    facts["groups"] = "none, so every image is taken to be from another patient, well or slide"
    if study.groups is not None:
        sizes = np.unique(study.groups[good], return_counts=True)[1]
        facts["groups"] = f"{len(sizes):,}, of {_span(sizes)} image(s) each"
    if study.batch is not None:
        facts["batches"] = _tally(study.batch[good])
    for name, column in (study.covariates or {}).items():
        known = [value for value in column[good] if not checks.is_gap(value)]
        gaps = f"; {len(good) - len(known):,} gap(s)" if len(known) < len(good) else ""
        facts[f"covariate {name}"] = (_tally if column.dtype == object else _span)(known) + gaps
    return facts


def _image_facts(
    study: Study, images: OwnGrids, arguments: argparse.Namespace, faults: Faults
) -> dict[str, str]:
    count = images.present.shape[1]
    names = images.modalities or [f"modality {m + 1}" for m in range(count)]
    stated = [spacing for spacing in images.spacings if not np.isnan(spacing).all()]
    facts = {
        "modalities": f"{count}: {', '.join(names)}" if images.modalities else str(count),
        "sizes": _spread(images.shapes, describe_shape),
        "spacings": _spread(np.array(stated), describe_spacing) if stated else "not stated",
    }
    if 0 < len(stated) < len(images):
        facts["spacings"] += f"; not stated for {len(images) - len(stated):,}"
    facts["masks"] = "" if images.masks is None else "some pixels are left out"
    ends = checks.ranges_of(images)
    for m, name in enumerate(names):
        known = ~np.isnan(ends[:, m, 0])
        missing = f"; missing for {n:,}" if (n := np.sum(~images.present[:, m])) else ""
        tops = f"; each image's highest is {_span(ends[known, m, 1])}"
        facts[f"range of {name}" if count > 1 else "range"] = (
            _span(ends[known, m].ravel()) + tops + missing
        )
        if (blank := ends[:, m, 0] == ends[:, m, 1]).any():
            _log.warning("%s is blank in %s", name, some(images.names[blank].tolist(), 10))
    with _noting(faults):
        if arguments.tile or arguments.size:
            if faults.rows:
                return facts
            dataset = inputs.cut(study, arguments.size, arguments.tile, None)
            images, what = dataset.own_grids(), "tiles" if arguments.tile else "crops"
            facts[what] = f"{len(images):,} of {describe_shape(images.shapes[0])}"
        grid = choose_grid(images, arguments.resize or "auto")
        facts["grid"] = grid.describe(images) or f"{describe_shape(grid.shape)}, as they are"
        for caution in grid.cautions(images, new=False):
            _log.warning("%s", caution)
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


def _spread(rows: np.ndarray, describe: Any) -> str:
    """Each kind with its count if there are few, or else the range."""
    texts = list(map(describe, rows))
    if len(set(texts)) <= _KINDS_SHOWN:
        return _tally(texts) if len(set(texts)) > 1 else texts[0]
    low, high = (describe(end.reduce(rows)) for end in (np.fmin, np.fmax))
    return f"{len(set(texts)):,} different, from {low} to {high}"
