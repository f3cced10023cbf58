"""Layers on maps of local patterns, for subjects that share a background."""
