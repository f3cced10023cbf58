"""From scores that rank the classes to logits."""

import numpy as np
from scipy.special import log_softmax

from imtl_jax.heads.targets import class_weights


def platt(
    scores: np.ndarray,
    targets: np.ndarray,
    doubt: np.ndarray | float,
    slopes: tuple[float, float | None],
    shifted: bool,
) -> tuple[float, np.ndarray]:
    """Platt's calibration: the slope and shifts `(K,)` that make logits. Classes count equally.

    Args:
        scores: `(n, K)`, of subjects that their model did not see.
        targets: `(n,)` class numbers.
        doubt: The share of each label, `(n,)` or one for all, that is spread evenly over the
            classes. It keeps the slope finite where they separate: few subjects prove little.
        slopes: The least and the greatest slope.
        shifted: False holds the shifts at 0.
    """
    from scipy.optimize import minimize

    classes, weights = scores.shape[1], class_weights(targets)
    doubt = np.reshape(doubt, (-1, 1))
    soft = np.eye(classes)[targets] * (1 - doubt) + doubt / classes

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_softmax(parameters[0] * scores + parameters[1:], axis=1)
        excess = weights[:, None] * (np.exp(logs) - soft)
        return -weights @ (soft * logs).sum(1), np.r_[(excess * scores).sum(), excess.sum(0)]

    bounds = [slopes, *[(None, None) if shifted else (0, 0)] * classes]
    start = np.r_[1.0, np.zeros(classes)]
    best = minimize(loss, start, jac=True, bounds=bounds, method="L-BFGS-B", tol=1e-12).x
    return float(best[0]), best[1:]
