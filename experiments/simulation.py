"""The paper's Table 1: every method on its simulation, beside the published values."""

from absl import flags

from experiments.harness import data_flags, methods
from experiments.harness.protocol import Experiment
from experiments.problems import tasks
from experiments.reports import plots, published, tables

_PAPER_SIDE = 64
_READINGS = {"ours": "", "literal": ", literal"}  # What each adds to the name of a setting.

EXPERIMENT = Experiment(
    "simulation",
    methods=[*methods.TABLE, "imtl_printed"],
    optional_methods=["dinov2", "imtl_stacked"],
    replications=100,
    scope=["sizes", "readings"],
)
EXPERIMENT.define_layer_flags()
SIZES = EXPERIMENT.define_numbers(
    "sizes", [60, 100], "Subjects in each of the training, validation and test sets.", minimum=10
)
SIDE = data_flags.define_side(EXPERIMENT, _PAPER_SIDE)
READINGS = flags.DEFINE_list(
    "readings", ["ours"], "Of the paper's simulation: ours, literal.", flag_values=EXPERIMENT.flags
)
flags.register_validator(
    READINGS, lambda names: set(names) <= set(_READINGS), f"choose from {', '.join(_READINGS)}"
)


def main() -> None:
    settings, theirs = [], {}
    for reading in READINGS.value:
        for n in SIZES():
            name = f"N={n}{_READINGS[reading]}"
            settings.append(tasks.simulated(name, n, size=SIDE(), literal=reading == "literal"))
            if SIDE() == _PAPER_SIDE:
                theirs[name] = {
                    metric: row | {"imtl_printed": row["imtl_paper"]}
                    for metric, row in published.TABLE_1.get(f"N={n}", {}).items()
                }
    results = EXPERIMENT.run(settings, methods.ALL)
    EXPERIMENT.publish(
        "Test results: the mean (and standard deviation) over replications.\n\n"
        + tables.by_metric(results, theirs)
    )
    plots.boxes(EXPERIMENT.output_dir / "simulation.png", results, theirs)


if __name__ == "__main__":
    EXPERIMENT.launch(main)
