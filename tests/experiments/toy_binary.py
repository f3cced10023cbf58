"""A user's own binary, for the launcher's tests. It imports neither JAX nor scikit-learn."""

import os

import numpy as np

from experiments.harness.protocol import Experiment, Method
from experiments.problems.tasks import Setting
from experiments.reports import tables

EXPERIMENT = Experiment("toy", methods=["a"], optional_methods=["bad", "absent"], replications=4)


def measure(data, seed):
    return {"accuracy": data, "gpu": float(os.environ.get("CUDA_VISIBLE_DEVICES") or "nan")}


def misshapen(data, seed):
    return {"accuracy": np.ones(2) @ np.ones(3)}


def main():
    setting = Setting("x", lambda seed: np.random.default_rng(seed).random())
    results = EXPERIMENT.run([setting], [Method("a", "A", measure), Method("bad", "B", misshapen)])
    EXPERIMENT.publish(tables.by_setting(results))


if __name__ == "__main__":
    EXPERIMENT.launch(main)
