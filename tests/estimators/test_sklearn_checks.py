"""scikit-learn's own checks. They feed tables, so a thin subclass lays each row out as an image."""

from unittest import mock

import numpy as np
import pytest
from scipy.sparse import issparse
from sklearn.base import clone
from sklearn.utils.estimator_checks import parametrize_with_checks

import imtl_jax as imtl
from imtl_jax.runtime.decomposition import Decomposer, Decomposition


def as_images(X):
    return X if issparse(X) else np.asarray(X)[:, None, ..., None]


class FromTables:
    def fit(self, X, y=None):
        return super().fit(as_images(X), y)

    def fit_transform(self, X, y=None):
        return self.fit(X, y).transform(X)

    def _new(self, X, *given, **named):
        return super()._new(as_images(X), *given, **named)

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = True
        return tags


class OnPlainBases(FromTables):
    """The checks use dozens of shapes. Only the transformer compiles the solver for each."""

    def fit(self, X, y=None):
        with mock.patch.object(Decomposer, "fit", plain_bases):
            return super().fit(X, y)


def plain_bases(decomposer, settings):
    count, size, _ = decomposer._placement.images.shape[1:]
    factors = np.eye(size, settings.rank, dtype="f"), np.ones((1, settings.rank), "f")
    return Decomposition(tuple(np.stack([b] * count) for b in factors), np.array([1.0, 0.0]), True)


class Transformer(FromTables, imtl.IMTLTransformer):
    pass


class Classifier(OnPlainBases, imtl.IMTLClassifier):
    pass


class Regressor(OnPlainBases, imtl.IMTLRegressor):
    pass


CANNOT_APPLY = {
    "check_n_features_in": "images have an `image_shape_`, not a number of columns",
    "check_n_features_in_after_fitting": "the same",
    "check_estimators_empty_data_messages": "refused, but by shape and not as '0 feature(s)'",
    "check_fit2d_predict1d": "refused, but not with the advice to reshape into a table",
    "check_complex_data": "refused, in other words; tested with the other bad input",
    "check_dtype_object": "pixels must have a numeric type; objects are taken for paths",
}
OPTIONS = {"rank": 2, "penalty": 1.0, "features": "paper", "individual": False}


ESTIMATORS = [
    Transformer(**OPTIONS),
    Classifier(**OPTIONS, head="l2"),
    Regressor(**OPTIONS, head="l2"),
]
CHECKS = parametrize_with_checks(ESTIMATORS, expected_failed_checks=lambda _: CANNOT_APPLY)


# scikit-learn 1.8 gives a generator, which pytest no longer takes.
@pytest.mark.parametrize(CHECKS.args[0], list(CHECKS.args[1]), **CHECKS.kwargs)
def test_check(estimator, check):
    if check.func.__name__ == "check_regressors_train":  # It needs all ten of its columns.
        estimator = clone(estimator).set_params(rank=10)
    check(estimator)
