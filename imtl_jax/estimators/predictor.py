"""What the classifier and the regressor share: the search over candidates, and evidence."""

import itertools
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import is_classifier

from imtl_jax.core.api import MAX_ITER
from imtl_jax.engine.decomposition import Decomposer, Decomposition, Settings
from imtl_jax.engine.extraction import Extractor, evidence_of, features_of
from imtl_jax.engine.inputs import Images
from imtl_jax.engine.placement import Placement
from imtl_jax.estimators.base import TOL, LayerEstimator, columns_of
from imtl_jax.estimators.supervision import supervise
from imtl_jax.features.family import Advice
from imtl_jax.features.registry import family, family_keys
from imtl_jax.heads.plan import Plan, has_validation, plan_tuning
from imtl_jax.heads.search import HEADS, tune_head
from imtl_jax.heads.tuning import Problem, Tuned
from imtl_jax.supervised.api import check_variant

_IMPORTANCE_SUBJECTS = 50


class _Candidate(NamedTuple):
    fitted: Decomposition
    extractor: Extractor
    problem: Problem
    tuned: Tuned
    choices: dict[str, Any]  # Its rank, penalty and head.


class LayerPredictor(LayerEstimator):
    """Subclasses turn labels into targets and outputs into predictions."""

    def __init__(
        self,
        rank: int | Sequence[int] | None = None,
        *,
        penalty: float | Sequence[float] | None = None,
        features: Any = "auto",
        head: Any = "auto",
        supervision: str | None = None,
        individual: bool = True,
        starts: int = 1,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        memory: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        devices: int | str | None = None,
        verbose: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.rank = rank
        self.penalty = penalty
        self.features = features
        self.head = head
        self.supervision = supervision
        self.individual = individual
        self.starts = starts
        self.tol = tol
        self.max_iter = max_iter
        self.memory = memory
        self.checkpoint = checkpoint
        self.devices = devices
        self.verbose = verbose
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        X_val: Any = None,
        y_val: Any = None,
        groups: Any = None,
        observed: Any = None,
        observed_val: Any = None,
        modalities: Sequence[str] | None = None,
    ) -> Self:
        """Fits the layers and the head, and tunes them.

        Args:
            X: Training images `(N, M, p_1, ..., p_D)`, in any form that `IMTLTransformer` takes.
            y: `(N,)` labels or responses.
            X_val: Validation images, which choose among candidates but are not trained on.
                Without them the head is cross-validated, on layers fitted once without labels.
            y_val: Their labels or responses.
            groups: `(N,)` units, such as patients, that cross-validation keeps whole. They are
                not used beside a validation set.
            observed: `(N, M)` or the shape of `X`, false where data are missing.
            observed_val: The same for `X_val`.
            modalities: The M modalities' names. Files that name their channels must have these.
        """
        grid, kinds = self._grid(), self._heads()
        if self.supervision is not None:
            check_variant("supervision", self.supervision)
        validating = has_validation(X_val, y_val, observed_val)
        images, names = self._training_images(X, observed, modalities)
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        training, held_out, validation = self._place(images), None, None
        if validating:
            held_out = self._place(Images(X_val, observed_val).conform(images.shape[1:], names))
            validation = y_val, len(held_out.images)
        plan = plan_tuning(is_classifier(self), y, len(images), groups, validation, grid[0].seed)

        candidates = list(self._candidates(grid, kinds, plan, training, held_out))
        best = min(candidates, key=lambda each: each.tuned.score.rank)
        table = [each.choices | row for each in candidates for row in each.tuned.table]
        supervision, rows = self._supervise(best, grid[0].seed, training, held_out)

        self._keep(best.fitted, best.extractor, names)
        self._head, self._supervision = best.tuned.head, supervision
        self.tuning_ = table + rows
        self.feature_importances_ = self._importances(best.problem.features)
        if plan.labels is not None:
            self.classes_ = plan.labels
        return self

    def _candidates(
        self,
        grid: list[Settings],
        kinds: list[Any],
        plan: Plan,
        training: Placement,
        held_out: Placement | None,
    ) -> Iterator[_Candidate]:
        """Each head, tuned on the features of each decomposition."""
        decomposer = Decomposer(training, max(s.rank for s in grid), self.checkpoint)
        for settings in training.progress(grid, "tuning"):
            fitted = decomposer.fit(settings)
            extractor, features = self._learn_features(training, fitted, settings)
            columns = columns_of(extractor, None)
            unseen = None if held_out is None else features_of(extractor, held_out)
            problem = plan.problem(features, unseen, columns.families)
            for kind in kinds:
                name = kind if isinstance(kind, str) else type(kind).__name__
                choices = {"rank": settings.rank, "penalty": settings.penalty, "head": name}
                tuned = tune_head(kind, problem, columns)
                yield _Candidate(fitted, extractor, problem, tuned, choices)

    def _supervise(
        self, best: _Candidate, seed: int, training: Placement, held_out: Placement | None
    ) -> tuple[Any, list[dict[str, Any]]]:
        """The variant, if one is asked for, and its row of the tuning table."""
        if self.supervision is None:
            return None, []
        bases, unseen = best.fitted.bases, best.tuned.unseen
        variant, score = supervise(
            self.supervision, seed, bases, best.problem, unseen, training, held_out
        )
        return variant, [
            {"supervision": self.supervision, "weight": variant.share, **score._asdict()}
        ]

    def evidence(self, X: Any, observed: Any = None) -> np.ndarray:
        """Maps `(N, p_1, ..., p_D)` of where each prediction comes from.

        Positive pixels speak for the second of two classes, for the predicted one of several, or
        for a larger response.
        """
        placement = self._place_new(X, observed)
        features = features_of(self._extractor, placement).astype(float)
        directions = _directions(self._outputs_from(features, placement))
        slopes = self._head.slopes(features, directions)
        maps = evidence_of(self._extractor, placement, slopes)
        if self._supervision is not None:
            maps = self._supervision.mix_evidence(maps, placement, directions)
        return maps

    def _outputs(self, X: Any, observed: Any) -> np.ndarray:  # (N, K)
        placement = self._place_new(X, observed)
        return self._outputs_from(features_of(self._extractor, placement).astype(float), placement)

    def _outputs_from(self, features: np.ndarray, placement: Placement) -> np.ndarray:
        outputs = self._head.outputs(features)
        if self._supervision is not None:
            outputs = self._supervision.mix_outputs(outputs, placement)
        return outputs

    def _importances(self, features: np.ndarray) -> np.ndarray:  # (F,)
        """The output's change over one standard deviation of each feature, averaged."""
        some = features[:: -(-len(features) // _IMPORTANCE_SUBJECTS)]
        outputs = self._head.outputs(some)
        slopes = self._head.slopes(some, _directions(outputs)) * features.std(axis=0)
        return (np.abs(slopes) if outputs.shape[1] > 2 else slopes).mean(axis=0)

    def _advice(self) -> Advice:
        return family(family_keys(self.features)[0]).advice

    def _grid(self) -> list[Settings]:
        ranks, penalties, _ = self._advice()
        ranks = _choices("rank", self.rank, ranks)
        penalties = _choices("penalty", self.penalty, penalties if self.individual else [1.0])
        grid = [self._settings(*pair) for pair in itertools.product(ranks, penalties)]
        return [settings._replace(seed=grid[0].seed) for settings in grid]

    def _heads(self) -> list[Any]:
        kinds = _choices("head", self.head, ["auto"])
        for kind in kinds:
            if kind not in ("auto", *HEADS) and not hasattr(kind, "fit"):
                raise ValueError(f"head must be 'auto', one of {HEADS} or an estimator: {kind!r}")
            if not isinstance(kind, str) and is_classifier(kind) != is_classifier(self):
                wanted = "a classifier" if is_classifier(self) else "a regressor"
                raise ValueError(f"the head of {type(self).__name__} must be {wanted}: {kind!r}")
            if not isinstance(kind, str) and "ovo" in map(str, kind.get_params().values()):
                raise ValueError("the head must score each class, not each pair: use 'ovr'")
        return [self._advice().head if kind == "auto" else kind for kind in kinds]


def _choices(name: str, value: Any, default: Sequence) -> list:
    if value is None:
        return list(default)
    if not isinstance(value, list | tuple | range | np.ndarray):
        return [value]
    if not len(value):
        raise ValueError(f"{name} must offer at least one candidate")
    return list(value)


def _directions(outputs: np.ndarray) -> np.ndarray:  # (N, K)
    """The combination of a subject's outputs that evidence explains."""
    count = outputs.shape[1]
    if count <= 2:
        return np.broadcast_to([-1.0, 1.0][-count:], outputs.shape)
    return (count * np.eye(count)[outputs.argmax(axis=1)] - 1) / (count - 1)
