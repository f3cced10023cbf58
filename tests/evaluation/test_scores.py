import numpy as np
import pytest
from scipy import stats
from sklearn import metrics

from imtl_jax.evaluation.scores import classification_scores, regression_scores


def predictions(subjects, classes, seed=0):
    rng = np.random.default_rng(seed)
    labels = rng.integers(classes, size=subjects)
    odds = np.exp(np.round(np.eye(classes)[labels] + rng.normal(size=(subjects, classes))))
    return labels, odds / odds.sum(axis=1, keepdims=True)  # Rounding leaves ties.


def values(scores):
    assert all(score.low <= score.value <= score.high for score in scores.values())
    return [score.value for score in scores.values()]


@pytest.mark.parametrize("positive", [0, 1])
def test_two_classes_agree_with_scikit_learn(positive):
    labels, probabilities = predictions(80, 2)
    guesses = probabilities.argmax(axis=1)
    assert values(classification_scores(labels, probabilities, None, positive)) == pytest.approx(
        [
            metrics.accuracy_score(labels, guesses),
            metrics.recall_score(labels, guesses, pos_label=positive),
            metrics.recall_score(labels, guesses, pos_label=1 - positive),
            metrics.roc_auc_score(labels == positive, probabilities[:, positive]),
        ]
    )


def test_three_classes_agree_with_scikit_learn():
    labels, probabilities = predictions(80, 3)
    assert values(classification_scores(labels, probabilities, None, None)) == pytest.approx(
        [
            metrics.accuracy_score(labels, probabilities.argmax(axis=1)),
            metrics.balanced_accuracy_score(labels, probabilities.argmax(axis=1)),
            metrics.roc_auc_score(labels, probabilities, multi_class="ovr"),
        ]
    )


def test_regression_agrees_with_scikit_learn():
    truth, noise = np.random.default_rng(0).normal(size=(2, 50))
    guess = truth + noise / 2
    assert values(regression_scores(truth, guess, np.arange(50) // 5)) == pytest.approx(
        [
            metrics.r2_score(truth, guess),
            metrics.mean_absolute_error(truth, guess),
            metrics.root_mean_squared_error(truth, guess),
        ]
    )


def test_a_perfect_score_on_few_subjects_is_not_certain():
    labels = np.arange(10) % 2
    scores = classification_scores(labels, np.eye(2)[labels], None, 1)
    wilson = stats.binomtest(10, 10).proportion_ci(method="wilson")
    assert scores["accuracy"] == pytest.approx((1, wilson.low, 1), abs=2e-4)
    assert scores["AUC"].low < 0.8


def test_copies_within_a_group_do_not_narrow_the_interval():
    labels, probabilities = predictions(40, 2)
    copies = np.repeat(np.arange(40), 16)

    def width(groups):
        score = classification_scores(labels[copies], probabilities[copies], groups, 1)["accuracy"]
        return score.high - score.low

    assert width(copies) / width(None) == pytest.approx(4, rel=0.2)
