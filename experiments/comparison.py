"""The default classifier against a pixel summary and, with --methods, a DINOv2 probe."""

import numpy as np

from experiments.harness import contest, methods
from experiments.harness.protocol import Experiment, Results
from experiments.reports import plots, tables

_OURS = "imtl"

EXPERIMENT = Experiment(
    "comparison",
    methods=["summary", _OURS],
    optional_methods=["dinov2", "imtl_paper"],
    replications=30,
    scope=contest.SCOPE,
)
SETTINGS = contest.define_settings(EXPERIMENT)


def main() -> None:
    settings = SETTINGS()
    results = EXPERIMENT.run(settings, methods.ALL)
    plots.boxes(EXPERIMENT.output_dir / "comparison.png", results)
    flat = [
        setting.name
        for setting in settings
        if setting.name not in contest.SIMULATORS
        and setting.draw(EXPERIMENT.flags.seed).test.images.ndim == 4
    ]
    sections = [
        "Test results: the mean ± its standard error over splits.",
        *(tables.by_setting(results, metric) for metric in ("accuracy", "auc", "brier")),
        _against_the_best(results),
        _mean_over(results, flat),
    ]
    EXPERIMENT.publish("\n\n".join(filter(None, sections)))


def _against_the_best(results: Results) -> str:
    """Split by split, against whichever rival has the highest mean on that set."""
    rows = []
    for setting in results.settings:
        scores = {m: results.values(setting, m.name, "accuracy") for m in results.methods}
        means = {m: x.mean() for m, x in scores.items() if m.name != _OURS and len(x)}
        if means and len(results.values(setting, _OURS, "accuracy")):
            best = max(means, key=means.__getitem__)
            cells = tables.paired(results, (setting, best.name), (setting, _OURS))
            rows.append([setting, best.title, *cells])
    header = ["Accuracy", "Best rival", "Rival", "IMTL (default)", "Gain", "Splits"]
    return tables.markdown(header, rows) if rows else ""


def _mean_over(results: Results, settings: list[str]) -> str:
    if len(settings) < 2:
        return ""
    cells = []
    for method in results.methods:
        scores = [results.values(setting, method.name, "accuracy") for setting in settings]
        if min(map(len, scores)) < 2:
            cells.append("")
            continue
        error = np.linalg.norm([tables.standard_error(x) for x in scores]) / len(scores)
        cells.append(f"{np.mean([x.mean() for x in scores]):.3f} ± {error:.3f}")
    header = ["Accuracy", *(method.title for method in results.methods)]
    return tables.markdown(header, [[f"Mean of the {len(settings)} 2-D sets", *cells]])


if __name__ == "__main__":
    EXPERIMENT.launch(main)
