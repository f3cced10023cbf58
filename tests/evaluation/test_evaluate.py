"""`evaluate` on plain scikit-learn estimators, which compile nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import metrics
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, PredefinedSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import LinearSVC

from imtl_jax.evaluation.api import evaluate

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


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"estimator": StandardScaler()}, "needs a classifier or a regressor"),
        ({"estimator": Ridge()}, "predicts numbers, but y holds text"),
        ({"y": LABELS[1:]}, "one value for each of 48"),
        ({"positive": "cyst"}, "must be 'normal' or 'tumour'"),
        ({"folds": 1}, "2 or more"),
        ({"observed": np.ones((48, 1))}, "LogisticRegression takes none"),
    ],
)
def test_bad_input_is_named(changes, cause):
    usual = {"estimator": LogisticRegression(), "X": TABLE, "y": LABELS, "groups": GROUPS}
    with pytest.raises(ValueError, match=cause):
        evaluate(**usual | changes)
