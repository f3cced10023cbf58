"""What the three estimators share: the decomposition, and the features that follow from it."""

import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from imtl_jax.core import checks
from imtl_jax.core.layers import Factors, Layers
from imtl_jax.engine.decomposition import Decomposition, Settings
from imtl_jax.engine.extraction import Extractor, batch_size, encode_all, features_of, fit_extractor
from imtl_jax.engine.inputs import Images
from imtl_jax.engine.placement import Placement
from imtl_jax.features.registry import family_keys
from imtl_jax.heads.columns import Columns

# Looser than `fit`'s. On real images the last per cent of the objective takes hundreds of
# iterations, and is bought with large layers that cancel each other.
TOL = 1e-3


class LayerEstimator(TransformerMixin, BaseEstimator):
    """Subclasses declare the options, and call `_keep` at the end of `fit`."""

    features: Any
    individual: bool
    starts: int
    tol: float
    max_iter: int
    memory: float | None
    devices: Any
    verbose: bool
    random_state: Any

    def transform(self, X: Any, observed: Any = None) -> np.ndarray:
        """Each subject's features `(N, F)`. They do not depend on the other subjects."""
        placement = self._place_new(X, observed)
        return features_of(self._extractor, placement)

    def fit_transform(
        self, X: Any, y: Any = None, *, observed: Any = None, **options: Any
    ) -> np.ndarray:
        """`fit`, then `transform`."""
        return self.fit(X, y, observed=observed, **options).transform(X, observed)

    def encode(self, X: Any, observed: Any = None) -> Layers:
        """The subjects' layers on the fitted bases, as the features use them."""
        placement = self._place_new(X, observed)
        return encode_all(self._extractor, placement)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The features' names `(F,)`. `input_features` may name the modalities."""
        check_is_fitted(self)
        names = check_modalities(input_features, self.image_shape_[0]) or self.modalities_
        return columns_of(self._extractor, names).names

    @property
    def feature_groups_(self) -> np.ndarray:
        """The group `(F,)` that each feature belongs to."""
        check_is_fitted(self)
        return columns_of(self._extractor, None).groups

    @property
    def bases_(self) -> Factors:
        """D arrays `(M, p_d, R)`."""
        check_is_fitted(self)
        return self._extractor.bases

    @property
    def rank_(self) -> int:
        return self.bases_[0].shape[-1]

    @property
    def penalty_(self) -> float:
        check_is_fitted(self)
        return self._extractor.penalty

    @property
    def image_shape_(self) -> tuple[int, ...]:
        """`(M, p_1, ..., p_D)`."""
        return (len(self.bases_[0]), *(basis.shape[1] for basis in self.bases_))

    @property
    def n_iter_(self) -> int:
        return len(self.history_) - 1

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags

    def _training_images(
        self, X: Any, observed: Any, modalities: Sequence[str] | None
    ) -> tuple[Images, list[str] | None]:
        """The images, and their modalities' names. Files that name their own go by those."""
        images = Images(X, observed)
        given = images.modalities if modalities is None else modalities
        names = check_modalities(given, images.shape[1])
        images.conform(images.shape[1:], names)
        # Too small a budget fails before the fit.
        batch_size(self._place(images), family_keys(self.features))
        return images, names

    def _place(self, images: Images) -> Placement:
        return Placement(images, self.devices, self.memory, bool(self.verbose))

    def _place_new(self, X: Any, observed: Any) -> Placement:
        check_is_fitted(self)
        return self._place(Images(X, observed).conform(self.image_shape_, self.modalities_))

    def _settings(self, rank: Any, penalty: Any) -> Settings:
        """Checks the decomposition's options."""
        return Settings(
            rank=checks.check_count("rank", rank),
            penalty=float(checks.as_scalar("penalty", penalty, float)),
            individual=bool(self.individual),
            starts=checks.check_count("starts", self.starts),
            tol=float(checks.as_scalar("tol", self.tol, float)),
            max_iter=checks.check_count("max_iter", self.max_iter),
            seed=_seed(self.random_state),
        )

    def _learn_features(
        self, placement: Placement, fitted: Decomposition, settings: Settings
    ) -> tuple[Extractor, np.ndarray]:
        keys, options = family_keys(self.features), self.get_params(deep=False)
        return fit_extractor(placement, fitted.bases, settings, keys, options)

    def _keep(self, fitted: Decomposition, extractor: Extractor, names: list[str] | None) -> None:
        if not fitted.converged:
            warnings.warn(
                f"the decomposition did not converge in max_iter={self.max_iter} iterations",
                ConvergenceWarning,
                stacklevel=3,
            )
        self._extractor = extractor
        self.modalities_ = names
        self.history_ = fitted.history
        self.converged_ = fitted.converged
        self.metadata_: dict[str, Any] = {}


def columns_of(extractor: Extractor, modalities: Sequence[str] | None) -> Columns:
    layout, parts = extractor.layout(modalities), []
    for key, (family, state) in zip(extractor.keys, extractor.parts(), strict=True):
        table = family.columns(state, layout)
        name = key if isinstance(key, str) else table[0][1]
        parts.append(Columns.of(table, name, family.stand_in(state), family.resolution))
    return Columns.join(parts)


def check_modalities(names: Sequence[str] | None, count: int) -> list[str] | None:
    """Requires a different name for each modality, or none at all."""
    if names is None:
        return None
    listed = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(listed) != count or len(set(listed)) != count:
        raise ValueError(f"{count} modalities need {count} different names, not {listed}")
    return listed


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
