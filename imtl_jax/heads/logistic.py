"""Logistic regression across scikit-learn 1.10, which retires `C` and the liblinear solver."""

from typing import Any

from sklearn.linear_model import LogisticRegression

_HAS_ALPHA = "alpha" in LogisticRegression().get_params()


def l2_logistic(c: float, **options: Any) -> LogisticRegression:
    """`c` is the inverse of the penalty."""
    return LogisticRegression(**({"alpha": 1 / c} if _HAS_ALPHA else {"C": c}), **options)


def l1_logistic(c: float) -> LogisticRegression:
    """For two classes."""
    # liblinear penalises the intercept, unless that is scaled up.
    older = {"solver": "liblinear", "intercept_scaling": 20, "random_state": 0}
    return l2_logistic(c, l1_ratio=1, **({"solver": "newton-cd"} if _HAS_ALPHA else older))
