"""How much of each subject's planted signal each kind of individual layer holds.

Every method gets the backgrounds' true rank. *Found* is the share of a subject's k spots that are
among the k strongest pixels of its layer, which needs no threshold. *Recall* and *precision* are
those of the pixels that a layer leaves nonzero. *R²* is against the planted signal.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import flags

import imtl_jax as imtl
from experiments.harness import data_flags
from experiments.harness.protocol import Experiment, Method, Results
from experiments.problems.tasks import Setting
from experiments.reports import tables
from third_party import cp_peers

_SCORES = ("found", "recall", "precision", "R²")
# Each simulation, with its spots' height and its backgrounds' rank.
_SIMULATIONS: dict[str, tuple[Callable[..., Any], float, int]] = {
    "simulate": (imtl.simulate, 2.0, 11),
    "simulate_hidden_signal": (imtl.simulate_hidden_signal, 0.5, 12),
}

EXPERIMENT = Experiment(
    "recovery", methods=["paper", "low_rank", "sparse", "cp", "robust_pca"], replications=5
)
SIDE = data_flags.define_side(EXPERIMENT)
SUBJECTS = flags.DEFINE_integer(
    "subjects", 100, "To decompose.", lower_bound=10, flag_values=EXPERIMENT.flags
)


class Planted(NamedTuple):
    images: np.ndarray  # (N, M, p, p)
    signal: np.ndarray  # (N, p, p), the same in every modality
    rank: int


def main() -> None:
    settings = [Setting(name, functools.partial(_draw, name)) for name in _SIMULATIONS]
    finders: list[tuple[str, str, Callable[[Planted, int], np.ndarray]]] = [
        ("paper", "the paper's layer", functools.partial(_own_layers, True)),
        ("low_rank", "LowRank(3)", functools.partial(_own_layers, imtl.LowRank(3))),
        ("sparse", "Sparse()", functools.partial(_own_layers, imtl.Sparse())),
        ("cp", "TensorLy's CP residual", _cp_residual),
        ("robust_pca", "TensorLy's robust_pca", lambda x, _: cp_peers.tensorly_robust(x.images)),
    ]
    methods = [Method(name, title, functools.partial(_measure, f)) for name, title, f in finders]
    EXPERIMENT.publish(_tables(EXPERIMENT.run(settings, methods)))


def scores(layers: np.ndarray, signal: np.ndarray) -> dict[str, float]:
    """Of `layers` `(N, M, p, p)`, against the `signal` `(N, p, p)`."""
    strength = np.square(layers, dtype=float).sum(axis=1).reshape(len(layers), -1)
    spots, kept = signal.reshape(strength.shape) > 0, strength > 0
    places = np.argsort(np.argsort(-strength, axis=1), axis=1)
    strongest = kept & (places < spots.sum(axis=1, keepdims=True))
    return {
        "found": strongest[spots].mean(),
        "recall": kept[spots].mean(),
        "precision": spots[kept].sum() / (kept.sum() or 1),
        "R²": 1 - np.mean((layers - signal[:, None]) ** 2) / np.mean(signal**2),
    }


def _draw(name: str, seed: int) -> Planted:
    simulate, height, rank = _SIMULATIONS[name]
    images, _, spots = simulate(seed, SUBJECTS.value, size=SIDE(), spot_height=height)
    return Planted(images, height * spots, rank)


def _measure(find: Callable[..., np.ndarray], planted: Planted, seed: int) -> dict[str, float]:
    return scores(find(planted, seed), planted.signal)


def _own_layers(kind: bool | imtl.Individual, planted: Planted, seed: int) -> np.ndarray:
    result = imtl.fit(jax.random.key(seed), planted.images, rank=planted.rank, individual=kind)
    return np.asarray(imtl.decompose(result.layers, planted.images).own)


def _cp_residual(planted: Planted, seed: int) -> np.ndarray:
    return planted.images - cp_peers.tensorly_cp(planted.images, planted.rank, seed)()


def _tables(results: Results) -> str:
    def table(setting: str) -> str:
        rows = [
            [m.title, *(tables.mean_and_error(results.values(setting, m.name, s)) for s in _SCORES)]
            for m in results.methods
        ]
        return tables.markdown([setting, *_SCORES], rows)

    return "\n\n".join(map(table, results.settings))


if __name__ == "__main__":
    EXPERIMENT.launch(main)
