"""The rivals' logistic regression across scikit-learn 1.10, which retires `C` and liblinear.

The package has its own, which is not public; nor should a rival change when that one does.
"""

from typing import Any

from sklearn.linear_model import LogisticRegression


def logistic_model(c: float, l1_ratio: float | None = None, **options: Any) -> LogisticRegression:
    """`c` is the inverse of the penalty. An `l1_ratio` also picks a solver for wide data."""
    newer = "alpha" in LogisticRegression().get_params()
    if l1_ratio is not None:
        # liblinear penalises the intercept too; a large constant feature makes that negligible.
        older = {"solver": "liblinear", "intercept_scaling": 10, "random_state": 0}
        options |= {"l1_ratio": l1_ratio} | ({"solver": "newton-cd"} if newer else older)
    return LogisticRegression(**({"alpha": 1 / c} if newer else {"C": c}), **options)
