"""The report's plots. Each returns a Matplotlib `Figure`, and none touches pyplot's state."""

from imtl_jax.plots.fitting import convergence, features, tuning
from imtl_jax.plots.images import population_layers, subject
from imtl_jax.plots.overlays import heatmap
from imtl_jax.plots.predictions import calibration, confusion, predicted, roc
from imtl_jax.plots.rank import rank

__all__ = [
    "calibration",
    "confusion",
    "convergence",
    "features",
    "heatmap",
    "population_layers",
    "predicted",
    "rank",
    "roc",
    "subject",
    "tuning",
]
