"""Whether a result may be only the batch: the site, scanner or plate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from imtl_jax.evaluation.folds import can_train
from imtl_jax.evaluation.metrics import HeldOut
from imtl_jax.evaluation.scores import Score, Scorer
from imtl_jax.heads.folds import Fold
from imtl_jax.heads.targets import class_weights

_ALL_BUT_FIXED = 0.9  # Of a response's variance, lying between batches.


class BatchCheck(NamedTuple):
    """Scores by name. A batch has None if too little is left to train on without it."""

    alone: dict[str, Score]  # Of a model that knows only the batch, on the usual folds.
    held_out: dict[str, Score] | None  # Of the estimator, each batch predicted from the others.
    each: dict[str, dict[str, Score] | None]  # The same, by batch.
    counts: dict[str, int]  # Subjects, by batch.
    warning: str | None


def check_batches(
    batch: np.ndarray,  # (N,)
    scorer: Scorer,
    folds: list[Fold],
    usual: Score,  # The estimator's AUC or R² on those folds.
    predict: Callable[[list[Fold]], HeldOut],  # Trains it anew, and gives a row a subject tested.
) -> BatchCheck:
    names, index, counts = np.unique(batch, return_inverse=True, return_counts=True)
    alone = scorer.scores(_from_batch_alone(index, scorer, folds))
    groups, trials = np.arange(len(batch)) if scorer.groups is None else scorer.groups, {}
    for number, name in enumerate(names):
        # A patient who was seen at two sites must not train the model that tests either.
        train = np.flatnonzero(~np.isin(groups, groups[index == number]))
        if can_train(scorer.labels, train):
            trials[str(name)] = train, np.flatnonzero(index == number)
    each: dict[str, dict[str, Score] | None] = dict.fromkeys(map(str, names))
    held_out = None
    if trials:
        tested = np.sort(np.concatenate([test for _, test in trials.values()]))
        predicted = predict(list(trials.values()))
        held_out = scorer.take(tested).scores(predicted)
        for name, (_, test) in trials.items():
            own = predicted.take(np.searchsorted(tested, test))
            each[name] = scorer.take(test)._replace(crossed=False).scores(own)
    warning = _warning(index, scorer, alone[scorer.task.headline], usual, len(trials))
    return BatchCheck(alone, held_out, each, dict(zip(each, counts.tolist(), strict=True)), warning)


def _from_batch_alone(index: np.ndarray, scorer: Scorer, folds: list[Fold]) -> HeldOut:
    """Each batch's mean label, drawn to that of all by one subject. Classes count equally."""
    labels, classes = scorer.labels, scorer.task.classes
    targets = labels[:, None] if classes is None else labels[:, None] == classes
    members, outputs = index == np.arange(index.max() + 1)[:, None], np.empty(targets.shape)
    for train, test in folds:
        kinds = np.zeros(len(train), int) if classes is None else targets[train].argmax(axis=1)
        weights = class_weights(kinds) / class_weights(kinds).mean()
        level, shares = weights @ targets[train] / len(train), members[:, train] * weights
        means = (shares @ targets[train] + level) / (shares.sum(axis=1, keepdims=True) + 1)
        outputs[test] = means[index[test]]
    # Rounding errors must not break ties.
    return HeldOut.likeliest(outputs if classes is None else outputs.round(9), classes)


def _warning(
    index: np.ndarray, scorer: Scorer, alone: Score, usual: Score, held: int
) -> str | None:
    labels, task = scorer.labels, scorer.task
    parts = [labels[index == number] for number in range(index.max() + 1)]
    if task.classes is None:
        within = sum(len(part) * part.var() for part in parts) / max(len(labels) - len(parts), 1)
        tied, cause = within < (1 - _ALL_BUT_FIXED) * labels.var(), "barely varies within a batch"
    else:
        tied, cause = all(len(set(part)) == 1 for part in parts), "never varies within a batch"
    if not tied:
        if not (alone.low > task.chance and alone.value >= usual.low):
            return None
        cause = "is predicted about as well by the batch alone"
    advice = (
        "go by the score with each batch held out"
        if held == len(parts)
        else "it takes batches that each hold a range of labels to part them"
    )
    return f"label and batch cannot be told apart, as the label {cause}; {advice}"
