"""Runs pure functions over subjects: inputs, their grid, batches, devices and checkpoints."""
