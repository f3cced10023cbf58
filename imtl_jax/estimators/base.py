"""What the three estimators share: scikit-learn's protocol, and learning without labels."""

import contextlib
import numbers
import warnings
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from imtl_jax.core import checks
from imtl_jax.engine import novelty
from imtl_jax.engine.compiling import showing_compilation
from imtl_jax.engine.decomposition import Decomposition, Settings
from imtl_jax.engine.extraction import Extractor, features_of, fit_extractor, pace_of
from imtl_jax.engine.grid import Grid, check_shape, choose_grid
from imtl_jax.engine.sources import open_subjects
from imtl_jax.estimators.fitted import Fitted, Placed, check_modalities, columns_of
from imtl_jax.features.registry import Key, family, family_keys

# Looser than `fit`'s. On real images the last per cent of the objective takes hundreds of
# iterations, and is bought with large layers that cancel each other.
TOL = 1e-3


class LayerEstimator(TransformerMixin, BaseEstimator, Fitted):
    """Subclasses declare the options, and call `_keep` at the end of `fit`."""

    features: Any
    individual: bool
    starts: int
    tol: float
    max_iter: int
    random_state: Any
    # What release 1's pickles and files lack.
    backbone: Any = None
    constraint: Any = None
    bases: Any = None

    def transform(self, X: Any, observed: Any = None, *, spacing: Any = None) -> np.ndarray:
        """Each subject's features `(N, F)`. They do not depend on the other subjects."""
        placement = self._new(X, observed, spacing).placement
        return features_of(self._extractor, placement)

    def fit_transform(
        self, X: Any, y: Any = None, *, observed: Any = None, spacing: Any = None, **options: Any
    ) -> np.ndarray:
        """`fit`, then `transform`."""
        self.fit(X, y, observed=observed, spacing=spacing, **options)
        return self.transform(X, observed, spacing=spacing)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The features' names `(F,)`. `input_features` may name the modalities."""
        check_is_fitted(self)
        names = check_modalities(input_features, self.image_shape_[0]) or self.modalities_
        return columns_of(self._extractor, names, self.spacing_).names

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags

    def _check_fitted(self) -> None:
        check_is_fitted(self)

    def _keys(self) -> tuple[Key, ...]:
        return family_keys(self.features, self.backbone is not None)

    def _training(self, X: Any, observed: Any, spacing: Any, modalities: Any) -> Placed:
        """Chooses the grid. Files that name their modalities go by those names."""
        given = [modalities] if isinstance(modalities, str) else modalities
        given = None if given is None else [str(name) for name in given]
        own = open_subjects(X, observed, spacing, given, None if given is None else len(given))
        count = own.present.shape[1]
        names = check_modalities(own.modalities if given is None else given, count)
        bases = self._given_bases()
        shape = None if bases is None else tuple(basis.shape[1] for basis in bases)
        if bases is not None and shape is not None:
            varied = self.resize != "auto" or bool(np.ptp(own.shapes, axis=0).any())
            check_shape(own, len(bases[0]), Grid.of_shape(shape), varied)
        grid = choose_grid(own, self.resize, shape)
        placement = self._place(own, grid, new=False)
        pace_of(placement, self._keys())  # Too small a budget fails before the fit,
        for key in self._keys():  # and so do weights that cannot be had.
            family(key).prepare(self.get_params(deep=False))
        return Placed(own, grid, placement, names)

    def _settings(self, rank: Any, penalty: Any) -> Settings:
        """Checks the decomposition's options."""
        bases = self._given_bases()
        return Settings(
            rank=checks.check_count("rank", rank if bases is None else bases[0].shape[2]),
            penalty=float(checks.as_scalar("penalty", penalty, float)),
            individual=bool(self.individual),
            starts=checks.check_count("starts", self.starts),
            tol=float(checks.as_scalar("tol", self.tol, float)),
            max_iter=checks.check_count("max_iter", self.max_iter),
            seed=_seed(self.random_state),
            constraint=checks.as_constraint(self.constraint),
        )

    def _given_bases(self) -> Any:
        if self.bases is None:
            return None
        listed = self.bases if isinstance(self.bases, list | tuple) else []
        shapes = [np.shape(basis) if hasattr(basis, "shape") else () for basis in listed]
        if len(shapes) < 2 or {len(s) for s in shapes} != {3} or len({s[::2] for s in shapes}) > 1:
            raise ValueError(
                "bases must hold an array (M, p_d, R) for each spatial mode, as "
                f"`result.layers.bases` does, but have the shapes {shapes}"
            )
        bases = tuple(np.asarray(basis, np.float32) for basis in listed)
        if not all(np.isfinite(basis).all() for basis in bases):
            raise ValueError("bases must be finite")
        return bases

    def _learn(
        self, training: Placed, decomposer: Any, settings: Settings
    ) -> tuple[Decomposition, Extractor, np.ndarray]:
        """All that is learned without labels, and the training subjects' features `(N, F)`."""
        bases, options = self._given_bases(), self.get_params(deep=False)
        unfitted = Decomposition(bases, np.full(1, np.nan, np.float32), True)
        placement, spacing = training.placement, training.grid.spacing
        with showing_compilation() if placement.verbose else contextlib.nullcontext():
            fitted = decomposer.fit(settings) if bases is None else unfitted
            keys = self._keys()
            return fitted, *fit_extractor(placement, fitted.bases, settings, keys, options, spacing)

    def _keep(self, training: Placed, fitted: Decomposition, extractor: Extractor) -> None:
        if not (fitted.converged or fitted.failed):
            warnings.warn(
                f"the decomposition did not converge in max_iter={self.max_iter} iterations",
                ConvergenceWarning,
                stacklevel=4,
            )
        self._familiar = novelty.learn(training.placement)
        self._extractor, self._grid = extractor, training.grid
        self.modalities_ = training.modalities
        self.history_ = fitted.history
        self.converged_ = fitted.converged
        self.metadata_ = {}


def _seed(random_state: Any) -> int:
    """None means 0: NumPy's global generator is never read."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    if random_state is None:
        return 0
    if isinstance(random_state, numbers.Integral) and 0 <= int(random_state) < 2**32:
        return int(random_state)
    raise ValueError(f"random_state must be a whole number below 2**32, not {random_state!r}")
