"""The model and its solver. Pure JAX: no files but JAX's cache, no scikit-learn, no printing."""
