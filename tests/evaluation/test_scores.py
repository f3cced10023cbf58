import numpy as np
import pytest
from scipy import stats
from sklearn import metrics

from imtl_jax.evaluation.metrics import HeldOut, Task
from imtl_jax.evaluation.scores import Score, Scorer, predictive_values


def classification_scores(labels, probabilities, groups, positive, crossed=False):
    task = Task(np.unique(labels), positive)
    return Scorer(task, labels, groups, crossed).scores(
        HeldOut.likeliest(probabilities, task.classes)
    )


def regression_scores(truth, guess, groups):
    return Scorer(Task(None), truth, groups, True).scores(HeldOut(guess, guess[:, None]))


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


def test_weights_count_as_copies_of_subjects():
    labels, probabilities = predictions(30, 2)
    copies = np.random.default_rng(0).integers(4, size=30)
    auc = Task(np.arange(2), 1).metrics(labels, HeldOut.likeliest(probabilities, np.arange(2)))[
        "AUC"
    ]
    expected = metrics.roc_auc_score(labels, probabilities[:, 1], sample_weight=copies)
    assert auc.of(copies[None].astype(float)) == pytest.approx([expected])


@pytest.mark.parametrize("regression", [False, True])
def test_intervals_of_cross_validated_noise_cover_the_truth(regression):
    rng, covered = np.random.default_rng(0), []
    folds, task = np.arange(30) // 6, Task(None) if regression else Task(np.arange(2), 1)
    for _ in range(120):
        x = rng.normal(size=(30, 20))
        y = rng.normal(size=30) if regression else np.arange(30) % 2
        slopes = (folds != folds[:, None]) * (y if regression else y - 0.5) @ x / 240
        guess = np.sum(x * slopes, axis=1)[:, None]
        guesses = HeldOut.likeliest(guess if regression else guess * [-1, 1], task.classes)
        score = Scorer(task, y, None, True).scores(guesses)[task.headline]
        truth = -np.sum(slopes**2, axis=1).mean() if regression else 0.5
        covered.append((score.low <= truth <= score.high, score.high - score.low))
    share, width = np.mean(covered, axis=0)
    assert share >= 0.9
    assert width < 0.7


def test_a_gain_is_resampled_in_pairs():
    labels, probabilities = predictions(80, 2)
    scorer = Scorer(Task(np.arange(2), 1), labels, None, True)
    good, blind = (HeldOut.likeliest(p, np.arange(2)) for p in (probabilities, np.ones((80, 2))))
    assert scorer.gain(good, good) == (0, 0, 0)
    gain = scorer.gain(good, blind)
    assert gain.value == pytest.approx(metrics.roc_auc_score(labels, probabilities[:, 1]) - 0.5)
    assert 0 < gain.low < gain.value < gain.high


def test_a_gain_in_auc_stays_within_what_is_possible():
    labels = np.arange(10) % 2
    scorer = Scorer(Task(np.arange(2), 1), labels, None, True)
    chances = labels, 1 - labels + 0.1 * np.arange(10) * (2 * labels - 1)
    right, wrong = (HeldOut.likeliest(np.c_[1 - p, p], np.arange(2)) for p in chances)
    assert scorer.gain(right, wrong).high == 1 > scorer.gain(right, wrong).value
    assert scorer.gain(wrong, right).low == -1


def test_predictive_values_by_counting():
    """Of 1,000 people 100 are ill: 80 are found, and 90 of the 900 others are called ill."""
    scores = {"sensitivity": Score(0.8, 0.5, 1), "specificity": Score(0.9, 0.8, 1)}
    positive, negative = predictive_values(scores, 0.1).values()
    assert positive == pytest.approx((80 / 170, 50 / 230, 1))
    assert negative.value == pytest.approx(810 / 830)
