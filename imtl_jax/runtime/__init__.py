"""Runs the pure functions over subjects: on devices, in batches, streamed, with checkpoints."""
