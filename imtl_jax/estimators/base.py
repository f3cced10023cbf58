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
from imtl_jax.engine.extraction import FEATURES, Extractor, batch_size, encode_all, extract
from imtl_jax.engine.inputs import Images
from imtl_jax.engine.placement import Placement

# Looser than `fit`'s. On real images the last per cent of the objective takes hundreds of
# iterations, and is bought with large layers that cancel each other.
TOL = 1e-3


class LayerEstimator(TransformerMixin, BaseEstimator):
    """Subclasses declare the options, and call `_keep` at the end of `fit`."""

    features: str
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
        return np.array([name for name, _ in self._extractor.table(names)], object)

    @property
    def feature_groups_(self) -> np.ndarray:
        """The group `(F,)` that each feature belongs to."""
        check_is_fitted(self)
        return np.array([group for _, group in self._extractor.table(None)], object)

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
        batch_size(self._place(images), self.features)  # Too small a budget fails before the fit.
        return images, names

    def _place(self, images: Images) -> Placement:
        return Placement(images, self.devices, self.memory, bool(self.verbose))

    def _place_new(self, X: Any, observed: Any) -> Placement:
        check_is_fitted(self)
        return self._place(Images(X, observed).conform(self.image_shape_, self.modalities_))

    def _settings(self, rank: Any, penalty: Any) -> Settings:
        """Checks the decomposition's options."""
        if self.features not in FEATURES:
            raise ValueError(f"features must be one of {FEATURES}, not {self.features!r}")
        return Settings(
            rank=checks.check_count("rank", rank),
            penalty=float(checks.as_scalar("penalty", penalty, float)),
            individual=bool(self.individual),
            starts=checks.check_count("starts", self.starts),
            tol=float(checks.as_scalar("tol", self.tol, float)),
            max_iter=checks.check_count("max_iter", self.max_iter),
            seed=_seed(self.random_state),
        )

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


def features_of(extractor: Extractor, placement: Placement) -> np.ndarray:
    """All subjects' features `(N, F)`."""
    features = extractor.over(placement, extract)
    if not (finite := np.isfinite(features).all(axis=1)).all():
        raise ValueError(
            f"subject {finite.argmin()} has pixels so large that its features overflow"
        )
    return features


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
