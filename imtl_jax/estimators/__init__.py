"""The scikit-learn face: input checks, tuning, batching, devices and the model file."""
