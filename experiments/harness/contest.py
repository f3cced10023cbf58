"""The settings that the comparison, the ablation and the evidence study share."""

from collections.abc import Callable, Sequence

import imtl_jax as imtl
from experiments.harness import data_flags
from experiments.harness.protocol import Experiment
from experiments.problems import tasks
from experiments.problems.tasks import Setting

SCOPE = data_flags.SCOPE
SIMULATORS = {"hidden_signal": imtl.simulate_hidden_signal, "simulation": imtl.simulate}


def define_settings(
    experiment: Experiment, default: Sequence[str] = ()
) -> Callable[[], list[Setting]]:
    """Defines the flags that choose the data and the layers, and returns a reader of the data."""
    experiment.define_layer_flags()
    chosen = data_flags.define_sets(experiment, default, list(SIMULATORS))
    side = data_flags.define_side(experiment, minimum=4)
    split = data_flags.define_split(experiment)

    def settings() -> list[Setting]:
        sets, simulations = chosen()
        return [
            *(tasks.resplit(each, split()) for each in sets),
            *(tasks.simulated(n, split(), SIMULATORS[n], size=side()) for n in simulations),
        ]

    return settings
