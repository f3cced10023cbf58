"""`fit_model`: from a study to a `Model`, by way of each candidate decomposition and head."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning

from imtl_jax.compiler.cache import showing_compilation
from imtl_jax.heads.bags import Bags
from imtl_jax.heads.columns import Columns
from imtl_jax.heads.covariates import Covariate, as_table, check_not_the_label, of_each_bag
from imtl_jax.heads.plan import TuningPlan, plan_tuning
from imtl_jax.heads.poisson import check_counts
from imtl_jax.heads.prevalence import class_shares
from imtl_jax.heads.rows import Described, Rows, learn_rows
from imtl_jax.heads.search import HEADS, class_priors, tune_head
from imtl_jax.heads.tuning import Problem, Tuned
from imtl_jax.images.grid import Grid, check_shape, choose_grid
from imtl_jax.images.novelty import NoveltyModel
from imtl_jax.images.survey import groups_with_copies
from imtl_jax.model.explaining import importances
from imtl_jax.model.inputs import place, place_new
from imtl_jax.model.options import Options
from imtl_jax.model.predicting import features_of, remember_features
from imtl_jax.model.record import EstimatorName, Model
from imtl_jax.model.supervision import supervise
from imtl_jax.notes import gathered, warn
from imtl_jax.runtime.decomposition import Decomposer, Decomposition, Settings
from imtl_jax.runtime.extraction import Extractor, batching_for, fit_extractor
from imtl_jax.runtime.families import family
from imtl_jax.runtime.placement import Placement
from imtl_jax.study.given import modality_names
from imtl_jax.study.record import Study
from imtl_jax.supervised.api import check_variant
from imtl_jax.tables.labels import default_positive


class _Attempt(NamedTuple):
    """One decomposition with one tuned head."""

    model: Model
    features: np.ndarray  # (N, F) of the training images
    problem: Problem
    tuned: Tuned


def fit_model(
    estimator: EstimatorName,
    options: Options,
    study: Study,
    modalities: Sequence[str] | None = None,
    validation: Callable[[Model], Study] | None = None,
) -> Model:
    """Every check that is quick comes before the long work.

    Args:
        estimator: What kind of model it is to be.
        options: The estimator's.
        study: As `for_training` gives it.
        modalities: Their names, if the images have none.
        validation: Gives the validation subjects, as new images for a model that is not yet fitted.
    """
    decompositions = options.decompositions(tuned=estimator != "IMTLTransformer")
    model = _untrained(estimator, options, study, modalities)
    placement, _ = place(study.images, model.grid, options, new=False)
    batching_for(placement, options.families())  # It refuses too small a budget.
    for key in options.families():
        family(key).prepare(options._asdict())
    if estimator == "IMTLTransformer":
        decomposer = Decomposer(placement, decompositions[0].rank, options.checkpoint)
        model, features = _learn(model, placement, decomposer, decompositions[0])
    else:
        held_out = None if validation is None else validation(model)
        plan = _plan(model, study, held_out, decompositions[0].seed, placement.shared)
        decomposer = Decomposer(placement, max(s.rank for s in decompositions), options.checkpoint)
        attempts = [
            attempt
            for settings in placement.progress(decompositions, "tuning")
            for attempt in _tune(
                *_learn(model, placement, decomposer, settings), study, held_out, plan
            )
        ]
        best = min(attempts, key=lambda each: each.tuned.score.rank)
        model = best.model._replace(tuning=[row for each in attempts for row in each.model.tuning])
        spread, features = best.features.std(axis=0, dtype=float), best.features
        model = model._replace(importances=importances(model, best.problem.features, spread))
        if options.supervision is not None:
            model = _supervised(model, best, decompositions[0].seed, placement, held_out)
    remember_features(model, study.images, features)
    if not (model.converged or decomposer.failed):
        text = f"the decomposition did not converge in max_iter={options.max_iter} iterations"
        warn(text, ConvergenceWarning)
    return model._replace(novelty=NoveltyModel.of(decomposer.statistics))


def _untrained(
    estimator: EstimatorName, options: Options, study: Study, modalities: Sequence[str] | None
) -> Model:
    """All that is settled before any pixel is looked at. It has no layers yet."""
    images, bases, recipe = study.images, options.given_bases(), study.recipe
    count, shape = images.present.shape[1], None
    if bases is not None:
        shape = tuple(basis.shape[1] for basis in bases)
        varied = options.resize != "auto" or images.differ_in_size
        check_shape(images, len(bases[0]), Grid.of_shape(shape), varied)
    grid = choose_grid(images, options.resize, shape)
    names = modality_names(images.modalities if modalities is None else modalities, count)
    extractor = Extractor(tuple(np.zeros((count, p, 0)) for p in grid.shape), 0, None, False)  # type: ignore[misc]
    pooled = study.bags is not None and estimator != "IMTLTransformer"
    recipe = recipe._replace(
        mask=None if recipe.tile else recipe.mask,  # It would not fit a new slide.
        per_group=pooled,
        grouped=recipe.grouped or (pooled and not recipe.per_group),
    )
    model = Model(estimator, options, recipe, names, grid, extractor)
    if estimator == "IMTLTransformer":
        return model
    if study.labels is None:
        hint = "" if study.table is None else "; the study has no labels, so name them with label="
        raise ValueError(f"{estimator} requires y to be passed, but the target y is None{hint}")
    _, bags, table = _described(study, np.empty(0))
    covariates = tuple(Covariate.of(*column) for column in of_each_bag(table, bags).items())
    return model._replace(rows=Rows(covariates=covariates))


def _learn(
    model: Model, placement: Placement, decomposer: Decomposer, settings: Settings
) -> tuple[Model, np.ndarray]:
    """All that is learned without labels, and the training subjects' features `(N, F)`."""
    options, bases = model.options, model.options.given_bases()
    with showing_compilation() if placement.verbose else contextlib.nullcontext():
        given = Decomposition(bases, np.full(1, np.nan, np.float32), True)  # type: ignore[arg-type]
        fitted = decomposer.fit(settings) if bases is None else given
        extractor, features = fit_extractor(
            placement,
            fitted.bases,
            settings,
            options.families(),
            options._asdict(),
            model.grid.spacing,
        )
    learned = model._replace(
        extractor=extractor, history=fitted.history, converged=fitted.converged
    )
    return learned, features


def _described(study: Study, features: np.ndarray) -> Described:
    bags, table = Bags.of(study.bags, len(study)), as_table(study.covariates, len(study))
    return Described(features.astype(float), bags, table)


def _plan(
    model: Model, study: Study, held_out: Study | None, seed: int, shared: bool
) -> TuningPlan:
    """Checks the labels and the options that depend on them, and makes the tuning folds."""
    options, classify = model.options, model.estimator == "IMTLClassifier"
    _check_heads(options.heads(), model.estimator)
    if options.supervision is not None:
        check_variant("supervision", options.supervision)
        if study.bags is not None:
            raise ValueError("supervision needs a label for each image, so it takes no bags")
    _, bags, table = _described(study, np.empty(0))
    y, validation = bags.shared("y", study.labels), None
    units = np.arange(len(y)) if study.groups is None else bags.shared("groups", study.groups)
    if held_out is not None:
        if (study.bags is None, not table) != (held_out.bags is None, not held_out.covariates):
            raise ValueError("give bags_val with bags, and covariates_val with covariates")
        truth = Bags.of(held_out.bags, len(held_out)).shared("y_val", held_out.labels)
        validation = truth, len(truth)
        place_new(model, held_out.images)
    elif not shared:  # Where processes share the subjects, none of them reads them all.
        joined = groups_with_copies(study.images, study.labels, units[bags.index])
        units = np.asarray(joined)[bags.first]
    plan = plan_tuning(classify, y, len(y), units, validation, seed)
    check_not_the_label(of_each_bag(table, bags), plan.targets, classify)
    if "poisson" in options.heads():
        check_counts("y", plan.targets)
        check_counts("y_val", plan.targets if plan.truth is None else plan.truth)
    if options.prevalence is not None:
        if plan.labels is None:
            raise ValueError("prevalence is for classes, and a regressor has none")
        class_shares(options.prevalence, plan.labels)
    return plan


def _check_heads(kinds: list[Any], estimator: EstimatorName) -> None:
    classify = estimator == "IMTLClassifier"
    for kind in kinds:
        if kind not in ("blend", *HEADS) and not hasattr(kind, "fit"):
            raise ValueError(f"head must be 'auto', one of {HEADS} or an estimator: {kind!r}")
        if kind == "poisson" and classify:
            raise ValueError("the Poisson head predicts a number: use IMTLRegressor")
        if not isinstance(kind, str) and is_classifier(kind) != classify:
            wanted = "a classifier" if classify else "a regressor"
            raise ValueError(f"the head of {estimator} must be {wanted}: {kind!r}")
        if not isinstance(kind, str) and "ovo" in map(str, kind.get_params().values()):
            raise ValueError("the head must score each class, not each pair: use 'ovr'")


def _tune(
    model: Model, features: np.ndarray, study: Study, held_out: Study | None, plan: TuningPlan
) -> list[_Attempt]:
    """Each kind of head, tuned on the features of one decomposition."""
    rows, seen = learn_rows(_described(study, features), plan, study.bags is not None)
    unseen = held_out and rows.apply(_described(held_out, features_of(model, held_out.images)))
    columns, recipe = rows.columns(model.columns()), model.recipe
    problem, attempts = plan.problem(seen, unseen, columns.families), []  # type: ignore[arg-type]
    if plan.labels is None or recipe.positive not in plan.labels.tolist() or len(plan.labels) > 2:
        recipe = recipe._replace(
            positive=None if plan.labels is None else default_positive(plan.labels)
        )
    for kind in model.options.heads():
        tuned, name = (
            tune_head(kind, problem, columns),
            kind if isinstance(kind, str) else type(kind).__name__,
        )
        choices = {
            "rank": model.extractor.bases[0].shape[-1],
            "penalty": model.extractor.penalty,
            "head": name,
        }
        fitted = model._replace(
            recipe=recipe,
            rows=rows,
            head=tuned.head,
            head_name=name,
            classes=plan.labels,
            priors=None if plan.labels is None else class_priors(kind, plan.targets),
            tuning=[choices | row for row in tuned.table],
        )
        attempts.append(_Attempt(fitted, features, problem, tuned))
    return attempts


def _supervised(
    model: Model, best: _Attempt, seed: int, placement: Placement, held_out: Study | None
) -> Model:
    variant = str(model.options.supervision)
    stopping = None if held_out is None else place_new(model, held_out.images)[0]
    supervision, score = supervise(
        variant, seed, model.extractor, best.problem, best.tuned.unseen, placement, stopping
    )
    row = {"supervision": variant, "weight": supervision.share} | score._asdict()
    return model._replace(supervision=supervision, tuning=[*model.tuning, row])


def head_problem(model: Model, study: Study) -> tuple[Problem, Columns]:
    """What a model's head was tuned on, from its training study, so that another can be."""
    with gathered(hold=True):  # The fit has given these warnings already.
        plan = _plan(model, study, None, model.options.decompositions()[0].seed, False)
        described = _described(study, features_of(model, study.images))
    rows, seen = learn_rows(described, plan, study.bags is not None)
    columns = rows.columns(model.columns())
    return plan.problem(seen, None, columns.families), columns
