"""The scikit-learn face of a `Model`, and the simple models that it is measured against."""
