"""Trains each kind of head, and tunes its one strength on held-out subjects."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, Ridge
from sklearn.svm import SVC, SVR

from imtl_jax.heads import witnesses
from imtl_jax.heads.blend import tune_blend
from imtl_jax.heads.calibration import platt
from imtl_jax.heads.columns import Columns
from imtl_jax.heads.fitted import (
    Head,
    KernelHead,
    LinearHead,
    OwnHead,
    Scaling,
    per_class,
    predictions,
)
from imtl_jax.heads.logistic import l1_logistic, l2_logistic
from imtl_jax.heads.poisson import deviance, train_poisson
from imtl_jax.heads.tuning import Problem, Tuned, score

Trainer = Callable[[np.ndarray, np.ndarray, int, Any], Head]  # features, targets, classes, C


def tune_head(kind: Any, problem: Problem, columns: Columns) -> Tuned:
    """Fits the "blend", one of `HEADS`, or a clone of an estimator."""
    if kind == "blend":
        return _blend(problem, columns)
    train, grid = _KINDS[kind] if isinstance(kind, str) else (_own(kind), [None])
    tried, table, first = [], [], len(next(problem.trials())[3])
    for c in grid:
        outputs, truth = problem.held_out(
            lambda x, y, new, c=c: train(x, y, problem.classes, c).outputs(new)
        )
        # An SVM's margins become logits only once their scale is fitted.
        sharpness = _sharpness(outputs, truth) if kind == "svm" and problem.classes else 1.0
        outputs = sharpness * outputs
        result = score(predictions(outputs), truth, problem.classes)
        own = {"deviance": deviance(outputs, truth)} if kind == "poisson" else {}
        tried.append((own.get("deviance", result.rank), result, c, sharpness, outputs))
        table.append({"C": c, **result._asdict(), **own})
    _, best, c, sharpness, outputs = min(tried, key=lambda each: each[0])
    head = train(problem.features, problem.targets, problem.classes, c)
    if isinstance(head, KernelHead):
        head = head._replace(coef=head.coef * sharpness, intercept=head.intercept * sharpness)
    return Tuned(head, best, table, outputs[:first])


def class_priors(kind: Any, targets: np.ndarray) -> np.ndarray:  # (K,)
    """The classes' shares that a head's probabilities assume."""
    counts = np.bincount(targets)
    level = kind != "l1" and isinstance(kind, str)
    level = level or "balanced" in map(str, getattr(kind, "get_params", dict)().values())
    return np.full(len(counts), 1 / len(counts)) if level else counts / len(targets)


def _blend(problem: Problem, columns: Columns) -> Tuned:
    """Without the spare columns, unless they gain more than two standard errors of accuracy."""
    given = problem, columns.groups.tolist(), columns.stand_in
    blend = functools.partial(tune_blend, *given, straight=columns.families == witnesses.FAMILY)
    whole = blend(columns.resolution)
    if not columns.spare.any():
        return whole
    lean = blend(np.where(columns.spare, np.inf, columns.resolution))
    count = len(problem.targets if problem.validation is None else problem.validation[1])
    error = np.sqrt((lean.score.score * (1 - lean.score.score) + 1 / count) / count)
    return whole if whole.score.score > lean.score.score + 2 * error else lean


def _linear(
    features: np.ndarray, targets: np.ndarray, classes: int, c: float, sparse: bool
) -> Head:
    scaling = Scaling.of(features)
    x = scaling.apply(features)
    with warnings.catch_warnings():
        # A weak penalty on separable data converges slowly; the held-out score judges the result.
        warnings.simplefilter("ignore", ConvergenceWarning)
        if not classes:
            alpha = (targets.std() or 1) / (4 * c * len(x))  # In the response's unit.
            fits = [(Lasso(alpha, random_state=0) if sparse else Ridge(1 / c)).fit(x, targets)]
        elif sparse:
            fits = [l1_logistic(c).fit(x, y) for y in _against_the_rest(targets, classes)]
        else:
            fits = [l2_logistic(c, class_weight="balanced").fit(x, targets)]
    coef = np.vstack([fit.coef_ for fit in fits]).T
    return LinearHead(scaling, *_columns(coef, [fit.intercept_ for fit in fits], classes))


def _svm(features: np.ndarray, targets: np.ndarray, classes: int, c: float) -> Head:
    scaling, gamma = Scaling.of(features), 0.5 / features.shape[1]
    x = scaling.apply(features)
    unit = 1.0 if classes else float(targets.std() or 1)
    if classes:
        model = SVC(C=c, gamma=gamma, class_weight="balanced", random_state=0)
        fits = [clone(model).fit(x, y) for y in _against_the_rest(targets, classes)]
    else:
        model = SVR(C=c, gamma=gamma)
        fits = [_seeded_svr(model, x, targets / unit)]
    coef = np.zeros((len(x), len(fits)))
    for column, fit in enumerate(fits):
        coef[fit.support_, column] = unit * fit.dual_coef_[0]
    kept = coef.any(axis=1) | (np.arange(len(x)) == 0)  # A constant response has no support.
    columns = _columns(coef[kept], [unit * fit.intercept_ for fit in fits], classes)
    return KernelHead(scaling, x[kept], *columns, gamma)


def _seeded_svr(model: SVR, x: np.ndarray, y: np.ndarray) -> SVR:
    model.random_state = 0  # It takes no such argument, yet draws from NumPy's global generator.
    return model.fit(x, y)


def _own(estimator: Any) -> Trainer:
    def train(features: np.ndarray, targets: np.ndarray, classes: int, _: float) -> Head:
        scaling = Scaling.of(features)
        return OwnHead(scaling, clone(estimator).fit(scaling.apply(features), targets), classes)

    return train


def _against_the_rest(targets: np.ndarray, classes: int) -> list[np.ndarray]:
    return [targets == c for c in range(classes == 2, classes)]


def _columns(coef: np.ndarray, intercepts: list, classes: int) -> tuple[np.ndarray, np.ndarray]:
    intercept = np.hstack(intercepts)
    return (per_class(coef), per_class(intercept[None])[0]) if classes else (coef, intercept)


def _sharpness(margins: np.ndarray, targets: np.ndarray) -> float:
    return platt(margins, targets, 1 / (len(targets) + 2), (0.05, 30), shifted=False)[0]


_KINDS: dict[str, tuple[Trainer, Sequence[Any]]] = {
    "l1": (functools.partial(_linear, sparse=True), np.logspace(-1.5, 1.5, 10).tolist()),
    "l2": (functools.partial(_linear, sparse=False), np.logspace(-3, 2, 11).tolist()),
    "svm": (_svm, [0.3, 1.0, 3.0, 10.0, 30.0]),
    "poisson": (train_poisson, np.logspace(-4, 1, 11).tolist()),
}
HEADS = tuple(_KINDS)
