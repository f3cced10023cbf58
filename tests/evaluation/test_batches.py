import numpy as np
import pytest
from sklearn import metrics
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import Ridge
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict

from imtl_jax.evaluation.api import evaluate

pytestmark = pytest.mark.usefixtures("said")  # Results carry their own warnings.

N = np.arange(120)
SITES = np.array(list("ABCD"))[N // 30]
NOISE = np.random.default_rng(0).normal(size=(120, 4))
MARKS = NOISE + 8 * np.eye(4)[N // 30]  # Features that tell the site.
MODEL = LinearDiscriminantAnalysis()


def test_a_true_signal_carries_over_to_each_batch():
    x, y = NOISE + 1.5 * (N % 2)[:, None], N % 2
    result = evaluate(MODEL, x, y, groups=N, batch=SITES)
    right = cross_val_predict(MODEL, x, y, groups=SITES, cv=LeaveOneGroupOut()) == y
    assert result.batches.held_out["accuracy"].value == pytest.approx(right.mean())
    for site, scores in result.batches.each.items():
        assert scores["accuracy"].value == pytest.approx(right[site == SITES].mean())
    assert result.warnings == []
    assert "The batch alone does not" in str(result)
    assert "AUC stays above chance" in str(result)


def test_a_model_of_the_batch_is_found_out():
    y = (N // 30 % 2) ^ (N % 10 == 0)
    result = evaluate(MODEL, MARKS, y, groups=N, batch=SITES)
    assert result.scores["accuracy"].value == result.batches.alone["accuracy"].value == 0.9
    assert "about as well by the batch alone" in result.warnings[0]
    assert "AUC is not clearly better than chance" in str(result).splitlines()[-1]


def test_a_batch_for_each_class_cannot_be_held_out():
    result = evaluate(MODEL, MARKS, N // 60, groups=N, batch=N // 60)
    assert result.batches.held_out is None
    assert "never varies within a batch" in result.warnings[0]
    assert "No batch can be held out" in str(result)


def test_a_response_that_follows_the_batch():
    y = N // 30 + NOISE[:, 0] / 10
    result = evaluate(Ridge(), MARKS, y, groups=N, batch=SITES)
    in_sample = metrics.r2_score(y, np.repeat(y.reshape(4, 30).mean(axis=1), 30))
    assert result.batches.alone["R²"].value == pytest.approx(in_sample, abs=0.01)
    assert "barely varies within a batch" in result.warnings[0]


def test_a_patient_seen_at_two_sites_trains_for_neither():
    """Every patient of A is also at B, and so on, so two sites are left to train on."""
    groups, y = N % 30 + N // 60 * 30, N % 2
    x = NOISE + y[:, None]
    expected = cross_val_predict(
        MODEL, x, y, groups=N // 60, cv=LeaveOneGroupOut(), method="predict_proba"
    )
    held_out = evaluate(MODEL, x, y, groups=groups, batch=SITES).batches.held_out
    assert held_out["AUC"].value == pytest.approx(metrics.roc_auc_score(y, expected[:, 1]))
