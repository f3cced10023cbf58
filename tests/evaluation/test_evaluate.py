"""`evaluate` on plain scikit-learn estimators, which compile nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import metrics
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, PredefinedSplit, cross_val_predict
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import LinearSVC

from imtl_jax.evaluation.api import evaluate

pytestmark = pytest.mark.usefixtures("said")  # Results carry their own warnings.

GROUPS = np.arange(48) % 16
LABELS = np.array(["tumour", "normal"])[GROUPS % 2]
TABLE = np.random.default_rng(0).normal(size=(48, 4)) + 0.7 * (LABELS == "tumour")[:, None]


def test_predictions_are_scikit_learns_on_the_same_folds():
    model = make_pipeline(StandardScaler(), LogisticRegression())
    result = evaluate(model, TABLE, LABELS, groups=GROUPS)
    folds = PredefinedSplit(result.folds)
    expected = cross_val_predict(model, TABLE, LABELS, cv=folds, method="predict_proba")
    assert_allclose(result.probabilities, expected)
    assert_array_equal(result.predictions, result.classes[expected.argmax(axis=1)])
    assert result.scores["accuracy"].value == np.mean(result.predictions == LABELS)
    assert str(result).startswith("Test scores on 48 subjects (5-fold cross-validation, groups")
    assert "Positive class: tumour" in str(result)


def test_a_response_may_be_whole_numbers():
    result = evaluate(Ridge(), TABLE.tolist(), GROUPS % 2, groups=GROUPS)
    expected = cross_val_predict(Ridge(), TABLE, GROUPS % 2, cv=PredefinedSplit(result.folds))
    assert result.scores["R²"].value == pytest.approx(metrics.r2_score(GROUPS % 2, expected))


def test_margins_rank_where_there_are_no_probabilities():
    search = GridSearchCV(
        LinearSVC(random_state=0), {"C": [1]}, cv=GroupKFold(3, shuffle=True, random_state=0)
    )
    result = evaluate(search, TABLE, LABELS, groups=GROUPS)
    margins = cross_val_predict(
        search.estimator,
        TABLE,
        LABELS,
        cv=PredefinedSplit(result.folds),
        method="decision_function",
    )
    assert result.probabilities is None
    assert result.scores["AUC"].value == pytest.approx(metrics.roc_auc_score(LABELS, margins))


class Spy(ClassifierMixin, BaseEstimator):
    """Its one feature is the group."""

    def fit(self, X, y, groups):
        assert len(set(zip(X[:, 0], groups, strict=True))) == len(set(groups))
        self.classes_, self.seen_ = np.unique(y), set(X[:, 0])
        return self

    def predict(self, X):
        assert not self.seen_ & set(X[:, 0])
        return self.classes_[X[:, 0] % 2]


def test_no_model_meets_a_group_that_it_is_scored_on():
    result = evaluate(make_pipeline(Spy()), GROUPS[:, None], GROUPS % 2, groups=GROUPS)
    assert result.scores["accuracy"].value == 1


def flat(images):
    return images.reshape(len(images), -1)


def test_images_get_the_pixel_summary_beside_them():
    model = make_pipeline(FunctionTransformer(flat), LogisticRegression())
    result = evaluate(model, TABLE.reshape(48, 1, 2, 2), LABELS, groups=GROUPS, folds=2)
    assert result.summary_scores["AUC"].value > 0.7
    assert str(result).splitlines()[2].split() == ["Pipeline", "pixel", "summary"]


def test_scores_count_bags_whatever_their_size():
    rows = np.random.default_rng(0).permutation(40)
    bags, table, labels = GROUPS[rows], TABLE[rows], LABELS[rows]
    result = evaluate(LogisticRegression(), table, labels, bags=bags)
    each = cross_val_predict(
        LogisticRegression(),
        table,
        labels,
        cv=PredefinedSplit(result.folds),
        method="predict_proba",
    )
    means = np.array([each[bags == bag].mean(axis=0) for bag in range(16)])
    assert_allclose(result.probabilities, means[bags])
    auc = metrics.roc_auc_score(LABELS[:16], means[:, 1])
    assert result.scores["AUC"].value == pytest.approx(auc)
    assert (result.warnings, str(result)[:22]) == ([], "Test scores on 16 bags")


def test_copies_of_noise_stay_together_and_score_as_noise():
    images = np.tile(np.random.default_rng(0).normal(size=(20, 1, 8, 8)), (2, 1, 1, 1))
    model, n = make_pipeline(FunctionTransformer(flat), KNeighborsClassifier(1)), np.arange(40)
    result = evaluate(model, images, n % 2, groups=n, folds=2, pixel_summary=False)
    assert_array_equal(result.folds[:20], result.folds[20:])
    assert result.scores["accuracy"].value < 0.8
    assert result.summary_scores is None
    assert "are copies" in result.warnings[0] and "subject 0 = subject 20" in result.warnings[0]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"estimator": StandardScaler()}, "needs a classifier or a regressor"),
        ({"estimator": Ridge()}, "predicts numbers, but y holds text"),
        ({"y": LABELS[1:]}, "one value for each of 48"),
        ({"positive": "cyst"}, "must be 'normal' or 'tumour'"),
        ({"permutations": 0.5}, "permutations must be a whole number"),
        ({"bags": np.arange(48) // 2}, "the bag 0 has two values of y: 'tumour' in row 0"),
        ({"bags": GROUPS % 4}, "the bag 0 has two values of groups"),
        ({"bags": GROUPS, "batch": np.arange(48) // 24}, "the bag 8 has two values of batch"),
        ({"batch": ["A"] * 48}, "every image is in the batch 'A'"),
        ({"covariates": {"age": GROUPS}}, "covariates need an IMTLClassifier"),
        ({"folds": 1}, "2 or more"),
        ({"observed": np.ones((48, 1))}, "LogisticRegression takes none"),
    ],
)
def test_bad_input_is_named(changes, cause):
    usual = {"estimator": LogisticRegression(), "X": TABLE, "y": LABELS, "groups": GROUPS}
    with pytest.raises(ValueError, match=cause):
        evaluate(**usual | changes)
