"""The settings that the comparison, the ablation and the evidence study share."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from absl import flags

import imtl_jax as imtl
from experiments.harness.protocol import Experiment
from experiments.problems import tasks
from experiments.problems.tasks import Sample, Setting, Task

SCOPE = ("data_dir", "sets")  # Flags that only choose among the settings.
SIMULATORS = {"hidden_signal": imtl.simulate_hidden_signal, "simulation": imtl.simulate}


def define_settings(
    experiment: Experiment, default: Sequence[str] = ()
) -> Callable[[], list[Setting]]:
    """Defines the flags that choose the data, and returns a function that reads them."""
    own: dict[str, Any] = {"flag_values": experiment.flags}
    folder = flags.DEFINE_string("data_dir", tasks.default_data_dir(), "Holds .npz sets.", **own)
    choices = f"Image sets, {' or '.join(SIMULATORS)}; all if empty."
    names = flags.DEFINE_list("sets", list(default), choices, **own)
    side = flags.DEFINE_integer("side", 64, "Of a simulated image.", lower_bound=4, **own)
    split = experiment.define_numbers(
        "split", [60, 40, 60], "Training, validation and test subjects.", minimum=2
    )
    flags.register_validator("split", lambda sizes: len(sizes) == 3, "needs three numbers", **own)

    def settings() -> list[Setting]:
        train, validation, test = split()
        sizes = train, validation, test
        real = [name for name in names.value if name not in SIMULATORS]
        sets = tasks.load_sets(folder.value, real) if real or not names.value else []
        simulations = [name for name in SIMULATORS if name in (names.value or SIMULATORS)]
        return [
            *(tasks.resplit(each, sizes) for each in sets),
            *(_simulated(name, sizes, side.value) for name in simulations),
        ]

    return settings


def _simulated(name: str, sizes: tuple[int, int, int], side: int) -> Setting:
    def draw(seed: int) -> Task:
        images, labels, spots = SIMULATORS[name](seed, sum(sizes), size=side)
        parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes[:2]))
        return Task(*map(Sample(images, labels, masks=spots).take, parts))

    return Setting(name, draw)
