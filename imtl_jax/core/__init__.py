"""The model and its solver. Pure JAX: no files, no scikit-learn, no printing."""
