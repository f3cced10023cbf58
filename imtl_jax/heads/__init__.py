"""From features to predictions: folds, targets, heads, their tuning and calibration. No JAX."""
