"""From each fold's predictions to scores: the estimator's, and those of its simpler rivals."""

from typing import Any

import numpy as np

from imtl_jax.data.studies.own_grids import OwnGrids
from imtl_jax.estimators.predictor import LayerPredictor
from imtl_jax.estimators.summary import PixelSummaryClassifier, PixelSummaryRegressor
from imtl_jax.evaluation.cases import Cases
from imtl_jax.evaluation.held_out import Trial, hold_out, joined
from imtl_jax.evaluation.metrics import Guesses
from imtl_jax.evaluation.result import CovariateCheck, Evaluation
from imtl_jax.evaluation.scores import Score, Scorer, predictive_values
from imtl_jax.heads.folds import Fold
from imtl_jax.heads.prevalence import class_shares


def assess(
    estimator: Any,
    cases: Cases,
    own: OwnGrids | None,
    folds: list[Fold],
    trials: list[Trial],
    scorer: Scorer,
    method: str,
) -> Evaluation:
    """The scorer and the result hold the subjects that the folds test, in rising order."""
    classes, positive = scorer.task
    ours, prevalence = isinstance(estimator, LayerPredictor), None
    if ours and classes is not None and estimator.prevalence is not None:
        shares = class_shares(estimator.prevalence, classes)
        prevalence = dict(zip(classes.tolist(), shares.tolist(), strict=True))

    def score(guesses: Guesses) -> dict[str, Score]:
        scores = scorer.scores(guesses)
        if prevalence is None or positive is None:
            return scores
        return scores | predictive_values(scores, prevalence[positive])

    summary_scores, unit = None, "subjects"
    if own is not None:
        summary = PixelSummaryRegressor() if classes is None else PixelSummaryClassifier()
        theirs = joined(hold_out(summary, Cases(own, cases.y, cases.groups, cases.bags), folds))
        if prevalence is not None:  # It counts the classes equally, and must call as ours does.
            odds = theirs.outputs * shares
            theirs = Guesses.likeliest(odds / odds.sum(axis=1, keepdims=True), classes)
        summary_scores, unit = score(theirs), "images"
    tested = np.concatenate([trial.test for trial in trials])
    numbers = np.repeat(np.arange(len(trials)), [len(trial.test) for trial in trials])
    guesses, subjects = joined(trials), cases.take(tested).subjects()
    probable = hasattr(trials[0].model, "predict_proba")
    return Evaluation(
        scores=score(guesses),
        predictions=guesses.predictions[subjects.index],
        probabilities=guesses.outputs[subjects.index] if probable else None,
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
