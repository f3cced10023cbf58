"""Runs methods on problems: flags, replications, scoring and results on disk."""
