"""What the classifier and the regressor share: their options, `fit`, and `evidence`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from imtl_jax.core.api import MAX_ITER
from imtl_jax.core.constraints import Constraint
from imtl_jax.core.individual import Individual
from imtl_jax.estimators.base import LayerEstimator, model_of, options_of
from imtl_jax.heads.bags import Bags, once_a_bag
from imtl_jax.heads.covariates import CovariatesLike
from imtl_jax.heads.plan import has_validation
from imtl_jax.model.explaining import explain
from imtl_jax.model.fitting import fit_model
from imtl_jax.model.inputs import subjects_for
from imtl_jax.model.options import TOL, Seed
from imtl_jax.model.predicting import predict
from imtl_jax.model.record import Model
from imtl_jax.runtime.families import Features
from imtl_jax.study.given import ImagesLike, training_study
from imtl_jax.study.record import Study


class LayerPredictor(LayerEstimator):
    """Each prediction has a row for each image: with `bags`, that of its bag."""

    def __init__(
        self,
        rank: int | Sequence[int] | None = None,
        *,
        penalty: float | Sequence[float] | None = None,
        features: Features = "auto",
        backbone: str | os.PathLike[str] | None = None,
        head: str | BaseEstimator | Sequence[str | BaseEstimator] = "auto",
        prevalence: float | Sequence[float] | Mapping[Any, float] | None = None,
        supervision: str | None = None,
        resize: str = "auto",
        constraint: Constraint = None,
        bases: Sequence[ArrayLike] | None = None,
        individual: bool | Individual = True,
        starts: int = 1,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        memory: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        devices: int | str | None = None,
        verbose: bool = False,
        random_state: Seed = 0,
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
        X: ImagesLike,
        y: ArrayLike | None = None,
        *,
        X_val: ImagesLike | None = None,
        y_val: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        observed: ArrayLike | None = None,
        observed_val: ArrayLike | None = None,
        modalities: Sequence[str] | None = None,
        spacing: ArrayLike | None = None,
        spacing_val: ArrayLike | None = None,
        bags: ArrayLike | None = None,
        bags_val: ArrayLike | None = None,
        covariates: CovariatesLike | None = None,
        covariates_val: CovariatesLike | None = None,
    ) -> Self:
        """Fits the layers and the head, and tunes them.

        Args:
            X: N training images, in any form that `IMTLTransformer` takes. A study brings its own
                labels, groups, bags and covariates, which the arguments of those names replace.
            y: `(N,)` labels or responses.
            X_val: Validation images, which choose among candidates but are not trained on.
                Without them the head is cross-validated, on layers fitted once without labels.
            y_val: As `y`, for `X_val`.
            groups: `(N,)` units, such as patients, that cross-validation keeps whole. They are
                not used beside a validation set.
            observed: `(N, M)` or the shape of `X`, false where data are missing.
            observed_val: As `observed`, for `X_val`.
            modalities: The M modalities' names. Files that name their channels must have these.
            spacing: One number, `(N,)` or `(N, D)`: a pixel's size in mm. It overrides files'.
            spacing_val: As `spacing`, for `X_val`.
            bags: `(N,)` units, such as patients, that have one label and get one answer.
            bags_val: As `bags`, for `X_val`.
            covariates: A dict of columns `(N,)` or a data frame, of numbers and categories.
            covariates_val: As `covariates`, for `X_val`.
        """
        options, others = options_of(self), (observed_val, spacing_val, covariates_val)
        truth = X_val.labels if y_val is None and isinstance(X_val, Study) else y_val

        def validation(model: Model) -> Study:
            return subjects_for(model, X_val, *others, y_val=truth, bags_val=bags_val)  # type: ignore[arg-type]

        validating = has_validation(X_val, truth, bags_val, *others)
        study = training_study(
            X,
            modalities,
            options.memory,
            observed,
            spacing,
            covariates,
            y=y,
            groups=groups,
            bags=bags,
        )
        return self._hold(
            fit_model(self._name, options, study, modalities, validation if validating else None)
        )

    def evidence(
        self,
        X: ImagesLike,
        observed: ArrayLike | None = None,
        *,
        spacing: ArrayLike | None = None,
        bags: ArrayLike | None = None,
        covariates: CovariatesLike | None = None,
    ) -> np.ndarray | list[np.ndarray]:
        """Maps of where each prediction comes from, each on its image's own grid.

        Positive pixels speak for the second of two classes, for the predicted one of several, or
        for a larger response. In a model of bags, a map's sum is its image's part in the call.

        Returns:
            `(N, p_1, ..., p_D)`, or a list of maps if the images differ in size.
        """
        return explain(*self._new(X, observed, spacing, covariates, bags=bags))

    @property
    def covariates_(self) -> list[str]:
        """The names of the covariates that the model needs."""
        return [covariate.name for covariate in model_of(self).rows.covariates]

    def _predictions(
        self, X: ImagesLike, *given: object, bags: ArrayLike | None = None
    ) -> np.ndarray:
        return predict(*self._new(X, *given, bags=bags))

    def _to_score(
        self,
        X: ImagesLike,
        y: ArrayLike | None,
        weights: ArrayLike | None,
        observed: ArrayLike | None,
        **given: Any,
    ) -> tuple[Any, ...]:
        """The labels, the predictions and the weights, once for each bag."""
        predicted, bags = self.predict(X, observed, **given), given["bags"]
        if isinstance(X, Study):
            y = X.labels if y is None else y
            if bags is None:
                study = self._new(X, observed, given["spacing"], given["covariates"])[1]
                bags = (
                    None
                    if study.bags is None
                    else study.bags[Bags.of(study.sources, len(study)).first]
                )
        return once_a_bag(bags, y, predicted, weights)
