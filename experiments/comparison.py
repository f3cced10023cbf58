"""The default classifier against its rivals, with a validation set, as in the paper's protocol."""

import numpy as np
from absl import flags

import imtl_jax as imtl
from experiments.baselines import release
from experiments.harness import contest, methods, scoring
from experiments.harness.protocol import Experiment, Method, Results
from experiments.problems.tasks import Task
from experiments.reports import plots, tables

_OURS = "imtl"

EXPERIMENT = Experiment(
    "comparison",
    methods=["summary", _OURS],
    optional_methods=["dinov2", "release", "imtl_paper", "imtl_backbone"],
    replications=30,
    scope=(*contest.SCOPE, "release"),
)
SETTINGS = contest.define_settings(EXPERIMENT)
_RELEASE = flags.DEFINE_string(
    "release", "results/release", "A checkout of release 1.", flag_values=EXPERIMENT.flags
)


def _release(task: Task, seed: int) -> dict[str, float]:
    train, validation, test = task
    data = {"X": train.images, "y": train.labels, "groups": train.groups}
    data |= {"X_val": validation.images, "y_val": validation.labels}
    chances = release.fit_and_call(
        _RELEASE.value, "IMTLClassifier", seed, data, "predict_proba", test.images
    )
    return scoring.score(test.labels, chances[:, 1])


_FURTHER = (
    Method("release", "Release 1", _release),
    scoring.classifier(
        "imtl_backbone",
        "IMTL (backbone)",
        lambda seed: imtl.IMTLClassifier(backbone="dinov2-small", random_state=seed),
        layered=True,
    ),
)


def main() -> None:
    settings = SETTINGS()
    results = EXPERIMENT.run(settings, (*methods.ALL, *_FURTHER))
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
        means = {m: x.mean() for m, x in scores.items() if _OURS not in m.name and len(x)}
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
