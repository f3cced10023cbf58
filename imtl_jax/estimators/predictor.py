"""What the classifier and the regressor share: their options, and the search over candidates."""

import itertools
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import is_classifier

from imtl_jax.core.api import MAX_ITER
from imtl_jax.engine.decomposition import Decomposer, Decomposition, Settings
from imtl_jax.engine.extraction import Extractor, features_of
from imtl_jax.engine.sources import with_copies_joined
from imtl_jax.estimators.answers import Answers
from imtl_jax.estimators.base import TOL, LayerEstimator
from imtl_jax.estimators.fitted import Placed, columns_of
from imtl_jax.estimators.supervision import supervise
from imtl_jax.features.family import Advice
from imtl_jax.features.registry import family
from imtl_jax.heads.bags import Bags
from imtl_jax.heads.columns import Columns
from imtl_jax.heads.covariates import Covariate, Table, as_table, check_not_the_label, of_each_bag
from imtl_jax.heads.plan import Plan, has_validation, plan_tuning
from imtl_jax.heads.poisson import check_counts
from imtl_jax.heads.prevalence import class_shares
from imtl_jax.heads.rows import Described, Rows, learn_rows
from imtl_jax.heads.search import HEADS, class_priors, tune_head
from imtl_jax.heads.tuning import Problem, Tuned
from imtl_jax.supervised.api import check_variant


class _Labelled(NamedTuple):
    """The training or the validation subjects."""

    placed: Placed
    bags: Bags
    table: Table
    y: np.ndarray  # (B,) a label a bag

    @classmethod
    def of(cls, placed: Placed, y: Any, bags: Any, covariates: Any, suffix: str) -> "_Labelled":
        count = len(placed.own)
        bags, table = Bags.of(bags, count, f"bags{suffix}"), as_table(covariates, count)
        return cls(placed, bags, table, bags.shared(f"y{suffix}", y))

    def described(self, features: np.ndarray) -> Described:
        return Described(features.astype(float), self.bags, self.table)


class Candidate(NamedTuple):
    """One decomposition with one tuned head."""

    fitted: Decomposition
    extractor: Extractor
    rows: Rows
    spread: np.ndarray  # (F,) of the training images' features
    problem: Problem  # Of the training rows, in which only witnesses have used the labels.
    columns: Columns
    kind: Any  # Of the head.
    tuned: Tuned
    choices: dict[str, Any]  # Its rank, penalty and head, for the tuning table.


class LayerPredictor(LayerEstimator, Answers):
    """Subclasses turn outputs into predictions."""

    def __init__(
        self,
        rank: int | Sequence[int] | None = None,
        *,
        penalty: float | Sequence[float] | None = None,
        features: Any = "auto",
        backbone: str | os.PathLike[str] | None = None,
        head: Any = "auto",
        prevalence: Any = None,
        supervision: str | None = None,
        resize: str = "auto",
        constraint: Any = None,
        bases: Any = None,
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
        self.backbone = backbone
        self.head = head
        self.prevalence = prevalence
        self.supervision = supervision
        self.resize = resize
        self.constraint = constraint
        self.bases = bases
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
        spacing: Any = None,
        spacing_val: Any = None,
        bags: Any = None,
        bags_val: Any = None,
        covariates: Any = None,
        covariates_val: Any = None,
    ) -> Self:
        """Fits the layers and the head, and tunes them.

        Args:
            X: N training images, in any form that `IMTLTransformer` takes.
            y: `(N,)` labels or responses.
            X_val: Validation images, which choose among candidates but are not trained on.
                Without them the head is cross-validated, on layers fitted once without labels.
                Each other argument that ends in `_val` says of them what its namesake says of X.
            groups: `(N,)` units, such as patients, that cross-validation keeps whole. They are
                not used beside a validation set.
            observed: `(N, M)` or the shape of `X`, false where data are missing.
            modalities: The M modalities' names. Files that name their channels must have these.
            spacing: `(N,)` or `(N, D)`, the size of a pixel in mm. Files may state their own.
            bags: `(N,)` units, such as patients, that have one label and get one answer.
            covariates: A dict of columns `(N,)` or a data frame, of numbers and categories.
        """
        arguments = {name: value for name, value in locals().items() if name != "self"}
        self._fit(**arguments)
        return self

    def _fit(self, X: Any, y: Any, *, groups: Any = None, **given: Any) -> Candidate:
        """`fit`, which also gives the chosen candidate: a head can be refitted on its rows."""
        grid, kinds = self._settings_to_try(), self._heads()
        training, held_out = self._labelled(X, y, given)
        plan = self._plan(training, held_out, groups, kinds, grid[0].seed)
        pooled = given.get("bags") is not None

        candidates = list(self._candidates(grid, kinds, plan, training, held_out, pooled))
        best = min(candidates, key=lambda each: each.tuned.score.rank)
        table = [each.choices | row for each in candidates for row in each.tuned.table]
        supervision, variants = self._supervise(best, grid[0].seed, training, held_out)

        self._keep(training.placed, best.fitted, best.extractor)
        self._rows, self._head, self._supervision = best.rows, best.tuned.head, supervision
        self._priors = None if plan.labels is None else class_priors(best.kind, plan.targets)
        self.tuning_ = table + variants
        self.feature_importances_ = self._importances(best.problem.features, best.spread)
        if plan.labels is not None:
            self.classes_ = plan.labels
        return best

    def _labelled(
        self, X: Any, y: Any, given: dict[str, Any]
    ) -> tuple[_Labelled, _Labelled | None]:
        """The training subjects, and the validation subjects if there are any."""
        names = ("observed", "spacing", "bags", "covariates")
        observed, spacing, bags, covariates = map(given.get, names)
        others = [given.get(f"{name}_val") for name in names]
        validating = has_validation(given.get("X_val"), given.get("y_val"), *others)
        if self.supervision is not None:
            check_variant("supervision", self.supervision)
            if bags is not None:
                raise ValueError("supervision needs a label for each image, so it takes no bags")
        placed = self._training(X, observed, spacing, given.get("modalities"))
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        training = _Labelled.of(placed, y, bags, covariates, "")
        if not validating:
            return training, None
        if (bags is None, covariates is None) != (others[2] is None, others[3] is None):
            raise ValueError("give bags_val with bags, and covariates_val with covariates")
        count = placed.own.present.shape[1]
        new = self._like(
            placed.grid, placed.modalities, count, given["X_val"], others[0], others[1]
        )
        return training, _Labelled.of(new, given["y_val"], others[2], others[3], "_val")

    def _plan(
        self, training: _Labelled, held_out: _Labelled | None, groups: Any, kinds: list, seed: int
    ) -> Plan:
        """Checks all that depends on the labels, before any long work."""
        placed, bags, table, y = training
        classify = is_classifier(self)
        units = None if groups is None else bags.shared("groups", groups)
        validation = None if held_out is None else (held_out.y, len(held_out.y))
        plan = plan_tuning(classify, y, len(y), units, validation, seed)
        table = of_each_bag(table, bags)
        for column in table.items():
            Covariate.of(*column)
        check_not_the_label(table, plan.targets, classify)
        if "poisson" in kinds:
            check_counts("y", plan.targets)
            check_counts("y_val", plan.targets if plan.truth is None else plan.truth)
        if self.prevalence is not None:
            if plan.labels is None:
                raise ValueError("prevalence is for classes, and a regressor has none")
            class_shares(self.prevalence, plan.labels)
        if held_out is None and not placed.placement.shared:  # Else no process reads them all.
            each = (np.arange(len(y)) if units is None else units)[bags.index]
            joined = with_copies_joined(placed.own, y[bags.index], each)
            if joined is not each:
                plan = plan_tuning(classify, y, len(y), joined[bags.first], None, seed)
        return plan

    def _candidates(
        self,
        grid: list[Settings],
        kinds: list[Any],
        plan: Plan,
        training: _Labelled,
        held_out: _Labelled | None,
        pooled: bool,
    ) -> Iterator[Candidate]:
        """Each head, tuned on the features of each decomposition."""
        placed = training.placed
        decomposer = Decomposer(placed.placement, max(s.rank for s in grid), self.checkpoint)
        for settings in placed.placement.progress(grid, "tuning"):
            fitted, extractor, features = self._learn(placed, decomposer, settings)
            spread = features.std(axis=0, dtype=float)
            rows, seen = learn_rows(training.described(features), plan, pooled)
            unseen = None
            if held_out is not None:
                features = features_of(extractor, held_out.placed.placement)
                unseen = rows.apply(held_out.described(features))
            columns = rows.columns(columns_of(extractor, None, placed.grid.spacing))
            problem = plan.problem(seen, unseen, columns.families)
            for kind in kinds:
                name = kind if isinstance(kind, str) else type(kind).__name__
                choices = {"rank": settings.rank, "penalty": settings.penalty, "head": name}
                tuned = tune_head(kind, problem, columns)
                yield Candidate(
                    fitted, extractor, rows, spread, problem, columns, kind, tuned, choices
                )

    def _supervise(
        self, best: Candidate, seed: int, training: _Labelled, held_out: _Labelled | None
    ) -> tuple[Any, list[dict[str, Any]]]:
        """The variant, if one is asked for, and its row of the tuning table."""
        if self.supervision is None:
            return None, []
        variant, score = supervise(
            self.supervision,
            seed,
            best.fitted.bases,
            best.problem,
            best.tuned.unseen,
            training.placed.placement,
            None if held_out is None else held_out.placed.placement,
            penalty=best.extractor.penalty,
            individual=best.extractor.individual,
        )
        row = {"supervision": self.supervision, "weight": variant.share}
        return variant, [row | score._asdict()]

    def _advice(self) -> Advice:
        return family(self._keys()[0]).advice

    def _settings_to_try(self) -> list[Settings]:
        advice = self._advice()
        ranks = _choices("rank", self.rank, advice.ranks)
        penalties = _choices(
            "penalty", self.penalty, advice.penalties if self.individual else [1.0]
        )
        grid = [self._settings(*pair) for pair in itertools.product(ranks, penalties)]
        return list(dict.fromkeys(settings._replace(seed=grid[0].seed) for settings in grid))

    def _heads(self) -> list[Any]:
        kinds = _choices("head", self.head, ["auto"])
        for kind in kinds:
            if kind not in ("auto", *HEADS) and not hasattr(kind, "fit"):
                raise ValueError(f"head must be 'auto', one of {HEADS} or an estimator: {kind!r}")
            if kind == "poisson" and is_classifier(self):
                raise ValueError("the Poisson head predicts a number: use IMTLRegressor")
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
