"""A planted model that meets the theorems' conditions, and a fit's distance from it."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import expit
from sklearn.metrics import log_loss

import imtl_jax as imtl
from experiments.baselines.logistic import logistic_model

NOISE = 1.0  # Per pixel. Every layer has about the same size.
_TOL = 1e-7


class Planted(NamedTuple):
    """Noisy images with their true layers, and responses that follow the true features."""

    images: np.ndarray  # (N, M, p, p)
    layers: Any  # imtl.Layers, in which every basis image has a mean square of 1
    labels: np.ndarray  # (N,)
    effects: np.ndarray  # (R + 1,) β₀, of the weights and of μ


def plant(seed: int, subjects: int, modalities: int, side: int, rank: int) -> Planted:
    """Draws layers in which each subject's own is exactly orthogonal to every shared one."""
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(side, side))).Q
    shared, own = rotation[:, : side // 2], rotation[:, side // 2 :]
    bases = (
        _unit_rms(shared @ rng.normal(size=(modalities, shared.shape[1], rank))),
        _unit_rms(rng.normal(size=(modalities, side, rank))),
    )
    sizes = rng.uniform(0.5, 1.5, (subjects, 1))
    individual = (
        _unit_rms(rng.normal(size=(subjects, own.shape[1])) @ own.T) * sizes,
        _unit_rms(rng.normal(size=(subjects, side))),
    )
    layers: Any = (rng.normal(size=(subjects, rank)), bases, individual)
    layers = imtl.Layers(*layers)
    signal = _population(layers) + _individual(layers)
    images = signal + rng.normal(0, NOISE, signal.shape)
    effects = np.array([*np.resize([0.75, -0.75], rank), 2.0])
    labels = rng.random(subjects) < expit(_features(layers) @ effects)
    return Planted(images.astype(np.float32), layers, labels.astype(int), effects)


def errors(truth: Planted, seed: int) -> dict[str, float]:
    """Fits the images. Errors of layers are root mean squares, those of β Euclidean norms."""
    rank = truth.layers.weights.shape[1]
    fitted = imtl.fit(jax.random.key(seed), truth.images, rank=rank, starts=2, tol=_TOL).layers
    fitted = align(jax.tree.map(lambda array: np.asarray(array, float), fitted), truth.layers)
    population = _population(fitted) - _population(truth.layers)
    individual = _individual(fitted) - _individual(truth.layers)
    (estimate, risk), (oracle, oracle_risk) = (
        _logistic(_features(layers), truth.labels) for layers in (fitted, truth.layers)
    )
    return {
        "signal": _rms(population + individual),
        "bases": _rms(_basis_images(fitted) - _basis_images(truth.layers)),
        "weights": _rms(fitted.weights - truth.layers.weights),
        "individual": _rms(individual),
        "to_oracle": float(np.linalg.norm(estimate - oracle)),
        "to_truth": float(np.linalg.norm(estimate - truth.effects)),
        "risk": abs(risk - oracle_risk),
    }


def expected_signal_error(subjects: float, modalities: int, side: int, rank: int) -> float:
    """Least squares absorbs one σ² of noise for each free parameter. `subjects` may be infinite."""
    layer = 2 * side - 1
    own, shared = rank + layer, rank * (modalities * layer - 1)
    return NOISE * np.sqrt((own + shared / subjects) / (modalities * side**2))


def align(fitted: Any, truth: Any) -> Any:
    """Gives fitted layers the truth's order, signs and scale, which the images cannot tell."""
    ours, theirs = _basis_images(fitted), _basis_images(truth)
    sizes = np.sqrt(np.square(ours).mean(1))
    cosines = theirs @ ours.T / sizes
    rows, order = linear_sum_assignment(np.abs(cosines), maximize=True)
    scales = np.sign(cosines[rows, order]) * sizes[order]
    first, second = (basis[..., order] for basis in fitted.bases)
    return fitted._replace(
        weights=fitted.weights[:, order] * scales, bases=(first / scales, second)
    )


def _basis_images(layers: Any) -> np.ndarray:  # (R, M p p)
    return np.einsum("mir,mjr->rmij", *layers.bases).reshape(layers.weights.shape[1], -1)


def _population(layers: Any) -> np.ndarray:  # (N, M, p, p)
    modalities, side, _ = layers.bases[0].shape
    return (layers.weights @ _basis_images(layers)).reshape(-1, modalities, side, side)


def _individual(layers: Any) -> np.ndarray:  # (N, 1, p, p)
    return np.einsum("ni,nj->nij", *layers.individual)[:, None]


def _features(layers: Any) -> np.ndarray:  # (N, R + 1): the weights, and μ less its mean of 1
    sizes = np.sqrt(np.square(_individual(layers)).mean((1, 2, 3)))
    return np.column_stack([layers.weights, sizes - 1])


def _logistic(features: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, float]:
    """Returns β and the empirical risk. The ridge is 0.1 / N, and so vanishes as required."""
    model = logistic_model(10, solver="newton-cholesky", tol=1e-9).fit(features, labels)
    return model.coef_[0], log_loss(labels, model.predict_proba(features))


def _unit_rms(factors: np.ndarray) -> np.ndarray:
    return factors / np.sqrt(np.square(factors).mean(1, keepdims=True))


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.square(values).mean()))
