"""A head of the user's own. A stored pickle names this module, so it keeps its name and place."""

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin


class NearestMean(ClassifierMixin, BaseEstimator):
    def fit(self, X, y):
        self.means_ = np.stack([X[y == c].mean(0) for c in np.unique(y)])
        return self

    def decision_function(self, X):
        return -((X[:, None] - self.means_) ** 2).mean(2)
