"""The data of the experiments: simulated draws, and splits of real sets."""
