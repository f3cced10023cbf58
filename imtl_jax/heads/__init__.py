"""From features to predictions: folds, targets, heads, their tuning and calibration. No JAX.

Modules that a stored head needs import scikit-learn and SciPy's optimisers only on use, so that
`imtl predict` does not wait for them.
"""
