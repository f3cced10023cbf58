"""From each fold's predictions to scores: the estimator's, and those of its simpler rivals."""

from typing import Any

import numpy as np

from imtl_jax.estimators.predictor import LayerPredictor
from imtl_jax.estimators.summary import PixelSummaryClassifier, PixelSummaryRegressor
from imtl_jax.evaluation.cases import Cases
from imtl_jax.evaluation.held_out import Trial, hold_out, joined
from imtl_jax.evaluation.metrics import HeldOut
from imtl_jax.evaluation.result import CovariateCheck, Evaluation
from imtl_jax.evaluation.scores import Score, Scorer, predictive_values
from imtl_jax.heads.bags import Bags
from imtl_jax.heads.covariates import Covariate, CovariateTable, check_not_the_label, of_each_bag
from imtl_jax.heads.folds import Fold
from imtl_jax.heads.prevalence import class_shares
from imtl_jax.study.record import Study


def assess(
    estimator: Any,
    cases: Cases,
    images: Study | None,
    folds: list[Fold],
    trials: list[Trial],
    scorer: Scorer,
    method: str,
) -> Evaluation:
    """The scorer and the result hold the subjects that the folds test, in rising order.

    The pixel summary is scored on `images`, if they are given.
    """
    classes, positive = scorer.task
    ours, prevalence = isinstance(estimator, LayerPredictor), None
    if ours and classes is not None and estimator.prevalence is not None:
        shares = class_shares(estimator.prevalence, classes)
        prevalence = dict(zip(classes.tolist(), shares.tolist(), strict=True))

    def score(held_out: HeldOut) -> dict[str, Score]:
        scores = scorer.scores(held_out)
        if prevalence is None or positive is None:
            return scores
        return scores | predictive_values(scores, prevalence[positive])

    summary_scores, unit = None, "subjects"
    if images is not None:
        summary = PixelSummaryRegressor() if classes is None else PixelSummaryClassifier()
        theirs = joined(hold_out(summary, Cases(images, cases.y, cases.groups, cases.bags), folds))
        if prevalence is not None:  # It counts the classes equally, and must call as ours does.
            odds = theirs.outputs * shares
            theirs = HeldOut.likeliest(odds / odds.sum(axis=1, keepdims=True), classes)
        summary_scores, unit = score(theirs), "images"
    tested = np.concatenate([trial.test for trial in trials])
    numbers = np.repeat(np.arange(len(trials)), [len(trial.test) for trial in trials])
    held_out, subjects = joined(trials), cases.take(tested).subjects()
    probable = hasattr(trials[0].model, "predict_proba")
    return Evaluation(
        scores=score(held_out),
        predictions=held_out.predictions[subjects.index],
        probabilities=held_out.outputs[subjects.index] if probable else None,
        labels=scorer.labels[subjects.index],
        folds=numbers[np.argsort(tested)][subjects.index],
        subjects=subjects.first,
        models=[trial.model for trial in trials],
        summary_scores=summary_scores,
        task=scorer.task,
        name="IMTL" if ours else type(estimator).__name__,
        method=method,
        unit=unit if cases.bags is None else "bags",
        prevalence=prevalence,
    )


def check_covariates(
    estimator: LayerPredictor, cases: Cases, folds: list[Fold], trials: list[Trial], scorer: Scorer
) -> CovariateCheck:
    """The same kind of head is tuned anew on each part, so that neither is slighted."""
    alone, images = joined(trials, "covariates_alone"), joined(trials, "images_alone")
    if estimator.supervision is not None:  # Its share was tuned beside the covariates.
        images = joined(hold_out(estimator, cases._replace(covariates=None), folds))
    gain = scorer.gain(joined(trials), alone)
    return CovariateCheck(
        list(cases.covariates or ()), scorer.scores(alone), scorer.scores(images), gain
    )


def covariate_doubts(
    table: CovariateTable, subjects: Bags, labels: np.ndarray, folds: list[Fold]
) -> list[str]:
    """Refuses a covariate that is the label, and names categories that training never meets."""
    table, doubts = of_each_bag(table, subjects), []
    check_not_the_label(table, labels, labels.dtype.kind != "f")
    for name, values in table.items():
        numeric, unseen = Covariate.of(name, values).categories is None, []
        for train, test in folds:
            known = {*values[train], None}
            if len(known) == 1:
                raise ValueError(f"the covariate {name!r} has too few values for held-out scores")
            unseen += [n for n in test if not numeric and values[n] not in known]
        if unseen:
            doubts.append(
                f"the covariate {name!r} has {len(unseen)} value(s) that their fold never trains "
                f"on, such as {values[min(unseen)]!r}; they count as gaps"
            )
    return doubts
