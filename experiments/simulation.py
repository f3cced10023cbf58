"""The paper's Table 1: every method on its simulation, beside the published values."""

from experiments.harness import data_flags, methods
from experiments.harness.protocol import Experiment
from experiments.problems import tasks
from experiments.reports import plots, published, tables

_PAPER_SIDE = 64

EXPERIMENT = Experiment(
    "simulation",
    methods=methods.TABLE,
    optional_methods=["dinov2", "imtl_stacked"],
    replications=100,
    scope=["sizes"],
)
SIZES = EXPERIMENT.define_numbers(
    "sizes", [60, 100], "Subjects in each of the training, validation and test sets.", minimum=10
)
SIDE = data_flags.define_side(EXPERIMENT, _PAPER_SIDE)


def main() -> None:
    settings = [tasks.simulated(f"N={n}", n, size=SIDE()) for n in SIZES()]
    results = EXPERIMENT.run(settings, methods.ALL)
    theirs = published.TABLE_1 if SIDE() == _PAPER_SIDE else None
    EXPERIMENT.publish(
        "Test results: the mean (and standard deviation) over replications.\n\n"
        + tables.by_metric(results, theirs)
    )
    plots.boxes(EXPERIMENT.output_dir / "simulation.png", results, theirs)


if __name__ == "__main__":
    EXPERIMENT.launch(main)
