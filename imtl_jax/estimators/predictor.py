"""What the classifier and the regressor share: the search over candidates, and evidence."""

import itertools
import os
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import is_classifier

from imtl_jax.core.api import MAX_ITER, RANK
from imtl_jax.engine.decomposition import Decomposer, Decomposition, Settings
from imtl_jax.engine.extraction import Extractor, explain, fit_extractor
from imtl_jax.engine.inputs import Images
from imtl_jax.engine.placement import Placement
from imtl_jax.estimators.base import TOL, LayerEstimator, features_of
from imtl_jax.estimators.supervision import supervise
from imtl_jax.features.descriptors.describe import RESOLUTION
from imtl_jax.heads.blend import tune_blend
from imtl_jax.heads.folds import tuning_folds
from imtl_jax.heads.search import HEADS, tune_head
from imtl_jax.heads.targets import one_each
from imtl_jax.heads.tuning import Problem, Tuned
from imtl_jax.supervised.api import check_variant

_GRIDS = {"descriptors": ([RANK], [1.0]), "paper": ([3, RANK], [1.0, 100.0])}
_IMPORTANCE_SUBJECTS = 50


class _Candidate(NamedTuple):
    fitted: Decomposition
    extractor: Extractor
    problem: Problem
    tuned: Tuned


class LayerPredictor(LayerEstimator):
    """Subclasses turn labels into targets and outputs into predictions."""

    def __init__(
        self,
        rank: int | Sequence[int] | None = None,
        *,
        penalty: float | Sequence[float] | None = None,
        features: str = "descriptors",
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
        if (X_val is None) != (y_val is None) or (X_val is None and observed_val is not None):
            raise ValueError("give X_val and y_val together, and observed_val only with them")
        images, names = self._training_images(X, observed, modalities)
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        y = one_each("y", y, len(images))
        groups = None if groups is None else one_each("groups", groups, len(images))
        labels = self._labels(y)
        targets, classes = self._targets("y", y, labels), 0 if labels is None else len(labels)
        placement, held_out, folds = self._place(images), None, None
        if X_val is None:
            self._check_enough(y)
            folds = tuning_folds(targets, classes, groups, grid[0].seed)
        else:
            new = Images(X_val, observed_val).conform(images.shape[1:], names)
            truth = self._targets("y_val", one_each("y_val", y_val, len(new)), labels)
            held_out = self._place(new), truth

        decomposer = Decomposer(placement, max(s.rank for s in grid), self.checkpoint)
        best, table = None, []
        for settings in placement.progress(grid, "tuning"):
            fitted = decomposer.fit(settings)
            extractor = fit_extractor(placement, fitted.bases, settings, self.features)
            features = features_of(extractor, placement).astype(float)
            validation = held_out and (
                features_of(extractor, held_out[0]).astype(float),
                held_out[1],
            )
            problem = Problem(features, targets, classes, validation, folds)
            blocks = [group for _, group in extractor.table(None)]
            stand_in = (
                None if extractor.calibration is None else np.asarray(extractor.calibration.typical)
            )
            for kind in kinds:
                tuned = (
                    tune_blend(problem, blocks, stand_in, RESOLUTION)
                    if kind == "blend"
                    else tune_head(kind, problem)
                )
                name = kind if isinstance(kind, str) else type(kind).__name__
                chosen = {"rank": settings.rank, "penalty": settings.penalty, "head": name}
                table += [chosen | row for row in tuned.table]
                if best is None or tuned.score.rank < best.tuned.score.rank:
                    best = _Candidate(fitted, extractor, problem, tuned)
        assert best is not None

        self._supervision = None
        if self.supervision is not None:
            self._supervision, result = supervise(
                self.supervision,
                grid[0].seed,
                best.fitted.bases,
                best.problem,
                best.tuned.unseen,
                placement,
                held_out[0] if held_out else None,
            )
            chosen = {"supervision": self.supervision, "weight": self._supervision.share}
            table.append(chosen | result._asdict())
        self._keep(best.fitted, best.extractor, names)
        self._head = best.tuned.head
        self.tuning_ = table
        self.feature_importances_ = self._importances(best.problem.features)
        if labels is not None:
            self.classes_ = labels
        return self

    def evidence(self, X: Any, observed: Any = None) -> np.ndarray:
        """Maps `(N, p_1, ..., p_D)` of where each prediction comes from.

        Positive pixels speak for the second of two classes, for the predicted one of several, or
        for a larger response.
        """
        placement = self._place_new(X, observed)
        features = features_of(self._extractor, placement).astype(float)
        directions = _directions(self._outputs_from(features, placement))
        slopes = self._head.slopes(features, directions)
        maps = self._extractor.over(placement, explain, slopes.astype(np.float32))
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

    def _grid(self) -> list[Settings]:
        self._settings(1, 0)  # Checks `features` before it is looked up.
        ranks, penalties = _GRIDS[self.features]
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
        auto = "l1" if self.features == "paper" else "blend"
        return [auto if kind == "auto" else kind for kind in kinds]

    def _labels(self, y: np.ndarray) -> np.ndarray | None:
        """The classes, or None for a response."""
        raise NotImplementedError

    def _targets(self, name: str, y: np.ndarray, labels: Any) -> np.ndarray:
        raise NotImplementedError

    def _check_enough(self, y: np.ndarray) -> None:
        """Requires enough subjects to cross-validate."""
        raise NotImplementedError


def _choices(name: str, value: Any, default: list) -> list:
    if value is None:
        return default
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
