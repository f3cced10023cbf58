"""Labels and responses as users give them, checked and turned into what a head learns from."""

from typing import Any

import numpy as np

_FEWEST = 4  # Subjects with which a response can be cross-validated.


def one_each(name: str, values: Any, count: int) -> np.ndarray:  # (count,)
    """Requires one value, not a missing one, for each subject."""
    array = np.asarray(values)
    if array.dtype.kind == "T":  # NumPy's StringDType, which scikit-learn does not take.
        array = values = array.astype(object)
    if array.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"{name} must hold one value for each of {count} subjects, not {array.shape}"
        )
    if array.ndim > 1 or array.dtype.kind == "c":
        from sklearn.utils.validation import column_or_1d

        array = column_or_1d(array, warn=True)
    # As objects, for among text NumPy would turn NaN into the label "nan".
    listed = np.asarray(values, object).ravel().tolist()
    if np.ma.is_masked(values):
        raise ValueError(f"{name} is masked for subject {np.ma.getmaskarray(values).argmax()}")
    for subject, value in enumerate(listed):
        if is_missing(value):
            raise ValueError(f"{name} is {value} for subject {subject}")
    if array.dtype == object and not all(isinstance(value, str) for value in listed):
        if any(isinstance(value, str) for value in listed):
            raise ValueError(f"{name} mixes text with other values")
        array = np.array(listed)  # scikit-learn's metrics refuse numbers that are objects.
    return np.char.decode(array, "utf-8") if array.dtype.kind == "S" else array


def find_classes(y: np.ndarray) -> np.ndarray:  # (K,)
    """The two or more different labels `(N,)`, in order."""
    if y.dtype.kind == "f" and (y != y.round()).any():
        raise ValueError("y is continuous, not a set of classes: use IMTLRegressor")
    classes = np.unique(y)
    if len(classes) < 2:
        raise ValueError(f"two classes are needed, but y has only one class: {classes[0]}")
    return classes


def as_targets(name: str, y: np.ndarray, classes: np.ndarray | None) -> np.ndarray:  # (N,)
    """Each label's position in `classes`; without classes, the responses as floats."""
    if classes is None:
        try:
            responses = y.astype(float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must hold numbers; for classes use IMTLClassifier") from error
        return one_each(name, responses, len(y))
    numbers = {label: number for number, label in enumerate(classes.tolist())}
    for label in y.tolist():
        if label not in numbers:
            raise ValueError(f"{name} has the class {label!r}, which no training subject has")
    return np.array([numbers[label] for label in y.tolist()])


def check_enough(y: np.ndarray, classify: bool) -> None:
    """Requires enough subjects, of every class, to cross-validate."""
    classes, counts = np.unique(y, return_counts=True)
    if classify and counts.min() < 2:
        raise ValueError(
            f"the class {classes.tolist()[counts.argmin()]!r} has only one subject, too few to "
            "cross-validate; give it two or more, or give a validation set"
        )
    if len(y) < _FEWEST:
        raise ValueError(
            f"n_samples={len(y)} is too few to cross-validate; give {_FEWEST} or more, or give a "
            "validation set"
        )


def class_weights(targets: np.ndarray) -> np.ndarray:
    """For class numbers `(n,)`, weights `(n,)` that sum to 1 and give each class the same total."""
    weights = 1 / np.bincount(targets)[targets]
    return weights / weights.sum()


def accuracy(y: Any, predicted: np.ndarray, sample_weight: Any) -> float:
    """The share of `predicted` `(N,)` that match the labels, which are checked as in training."""
    from sklearn.metrics import accuracy_score

    truth = one_each("y", y, len(predicted))
    return float(accuracy_score(truth, predicted, sample_weight=sample_weight))


def is_missing(value: Any) -> bool:
    if isinstance(value, float | np.floating):
        return not np.isfinite(value)
    return value is None or type(value).__name__ in ("NAType", "NaTType")  # pandas is optional.
