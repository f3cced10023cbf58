import numpy as np
import pytest
from sklearn.utils.estimator_checks import check_estimator

import imtl_jax as imtl

X = np.random.default_rng(0).standard_normal((120, 6))
Y = np.where(X[:, 4] > 0, "sick", "well")


def test_it_is_a_scikit_learn_classifier():
    check_estimator(imtl.BlendClassifier(), on_skip=None)


def test_it_finds_the_group_that_predicts():
    model = imtl.BlendClassifier(["noise"] * 4 + ["signal"] * 2)
    model.fit(X[:40], Y[:40], X_val=X[40:60], y_val=Y[40:60])
    weights = {row["member"]: row["weight"] for row in model.tuning_[1:]}
    assert model.score(X[60:], Y[60:]) > 0.9
    assert weights["signal alone"] > 10 * weights["noise alone"]


def test_it_finds_the_family_that_predicts():
    model = imtl.BlendClassifier(feature_families=["noise"] * 4 + ["signal"] * 2).fit(X, Y)
    assert sum(r["weight"] for r in model.tuning_ if r["member"].startswith("signal: ")) > 0.8
    with pytest.raises(ValueError, match=r"feature_families .* each of 6 columns"):
        imtl.BlendClassifier(feature_families=["a"]).fit(X, Y)


@pytest.mark.parametrize(
    ("groups", "y", "options", "message"),
    [
        (["a"], Y, {}, "each of 6 columns"),
        (None, Y, {"X_val": X[:1], "y_val": ["cured"]}, "'cured'"),
        (None, Y, {"X_val": X}, "requires y"),
        (None, np.r_[Y[:-1], ["rare"]], {}, "'rare' has only one"),
    ],
)
def test_bad_input_is_named(groups, y, options, message):
    with pytest.raises(ValueError, match=message):
        imtl.BlendClassifier(groups).fit(X, y, **options)
