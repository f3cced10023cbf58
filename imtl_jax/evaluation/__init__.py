"""Held-out predictions, and their scores with intervals."""
