"""IMTL against the CNN over sample size, over the spots' density, and over their height."""

from absl import flags

import imtl_jax as imtl
from experiments.harness import data_flags, methods
from experiments.harness.protocol import Experiment
from experiments.problems import tasks
from experiments.reports import plots, tables

_METHODS = ("cnn", "summary", "imtl_paper", "imtl")

EXPERIMENT = Experiment(
    "sweeps",
    methods=_METHODS,
    optional_methods=[name for name in methods.BY_NAME if name not in _METHODS],
    replications=50,
    scope=["sizes", "densities", "heights"],
)
EXPERIMENT.define_layer_flags()
SIZES = EXPERIMENT.define_numbers(
    "sizes", [20, 40, 100, 200], "Sample sizes; empty skips this sweep.", minimum=10
)
DENSITIES = EXPERIMENT.define_numbers(
    "densities",
    [10, 15, 25, 40],
    "Mean spots in a cancer subject, against 5 in a normal one; empty skips this sweep.",
    minimum=1,
    kind=float,
)
HEIGHTS = EXPERIMENT.define_numbers(
    "heights",
    [0.25, 0.5, 1, 2],
    "Spot heights in the hidden-signal simulation; empty skips this sweep.",
    minimum=0.001,
    kind=float,
)
SUBJECTS = flags.DEFINE_integer(
    "subjects",
    60,
    "The sample size in the sweeps of density and height.",
    lower_bound=10,
    flag_values=EXPERIMENT.flags,
)
SIDE = data_flags.define_side(EXPERIMENT)


def main() -> None:
    n, side, hidden = SUBJECTS.value, SIDE(), imtl.simulate_hidden_signal
    sweeps = {
        "Training subjects": {
            size: tasks.simulated(f"N={size}", size, size=side) for size in sorted(SIZES())
        },
        "Mean spots in a cancer subject": {
            mean: tasks.simulated(f"spots={mean:.12g}", n, size=side, mean_spots=mean)
            for mean in sorted(DENSITIES())
        },
        "Spot height under a strong background": {
            height: tasks.simulated(
                f"height={height:.12g}", n, hidden, size=side, spot_height=height
            )
            for height in sorted(HEIGHTS())
        },
    }
    settings = [setting for points in sweeps.values() for setting in points.values()]
    results = EXPERIMENT.run(settings, methods.ALL)
    EXPERIMENT.publish(
        "Test results: the mean ± its standard error. N is the sample size and `spots` their mean "
        "count in the paper's simulation; `height` is theirs in the hidden-signal one.\n\n"
        + "\n\n".join(tables.by_setting(results, metric) for metric in plots.PAPER_METRICS)
    )
    names = {
        label: {x: setting.name for x, setting in points.items()}
        for label, points in sweeps.items()
        if points
    }
    plots.curves(EXPERIMENT.output_dir / "sweeps.png", results, names)


if __name__ == "__main__":
    EXPERIMENT.launch(main)
