"""absl binaries, one a table or figure, with their protocol and baselines."""
