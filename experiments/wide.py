"""The default, with and without the backbone, and its rivals on eleven sets at 60 labels."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from absl import flags
from sklearn.metrics import r2_score
from sklearn.utils.class_weight import compute_sample_weight

import imtl_jax as imtl
from experiments.baselines import depths, release
from experiments.harness.protocol import Experiment, Method, Results
from experiments.problems import tasks, wide
from experiments.problems.wide import Trial
from experiments.reports import tables

EXPERIMENT = Experiment(
    "wide",
    methods=["summary", "imtl"],
    optional_methods=["probe", "depths", "release", "imtl_paper", "imtl_backbone"],
    replications=20,
    scope=("data_dir", "sets", "release", "backbone"),
)
_OWN: dict[str, Any] = {"flag_values": EXPERIMENT.flags}
_FOLDER = flags.DEFINE_string("data_dir", tasks.default_data_dir(), "Holds .npz sets.", **_OWN)
_SETS = flags.DEFINE_list("sets", list(wide.SETS), "The image sets.", **_OWN)
_RELEASE = flags.DEFINE_string("release", "results/release", "A checkout of release 1.", **_OWN)
_BACKBONE = flags.DEFINE_string("backbone", "dinov2-small", "Or a folder of its weights.", **_OWN)
EXPERIMENT.define_layer_flags()

# Each is a method and what it is held against.
_PAIRS = (
    ("imtl", "release"),
    ("imtl", "probe"),
    ("imtl_backbone", "release"),
    ("imtl_backbone", "depths"),
    ("imtl_backbone", "imtl"),
)


def score(labels: np.ndarray, predicted: np.ndarray) -> dict[str, float]:
    """Scores (N,) responses by R², or (N, classes) probabilities with classes counting equally."""
    if wide.is_response(labels):
        return {"score": r2_score(labels, predicted)}
    truth = labels[:, None] == np.unique(labels)
    weights = compute_sample_weight("balanced", labels) / len(labels)
    return {
        "score": weights @ (predicted.argmax(1) == truth.argmax(1)),
        "brier": weights @ np.square(predicted - truth).sum(1) / 2,
    }


def _method(name: str, title: str, build: Callable[..., Any], layered: bool = False) -> Method:
    """`build` goes from whether the labels are a response, and a seed, to an estimator."""

    def run(trial: Trial, seed: int, **options: Any) -> dict[str, float]:
        train, test = trial
        response = wide.is_response(train.labels)
        model = build(response, seed, **options)
        model.fit(train.images, train.labels, groups=train.groups)
        return score(test.labels, (model.predict if response else model.predict_proba)(test.images))

    return Method(name, title, run, layered)


def _ours(response: bool, seed: int, **options: Any) -> Any:
    return (imtl.IMTLRegressor if response else imtl.IMTLClassifier)(random_state=seed, **options)


def _with_backbone(response: bool, seed: int, **options: Any) -> Any:
    return _ours(response, seed, backbone=_BACKBONE.value, **options)


def _summary(response: bool, seed: int) -> Any:
    return imtl.PixelSummaryRegressor() if response else imtl.PixelSummaryClassifier()


def _probe(pools: tuple[str, ...]) -> Callable[[bool, int], Any]:
    return lambda response, seed: depths.RidgeProbe(pools, _BACKBONE.value, response)


def _release(trial: Trial, seed: int) -> dict[str, float]:
    train, test = trial
    data = {"X": train.images, "y": train.labels, "groups": train.groups}
    response = wide.is_response(train.labels)
    kind, call = ("IMTLRegressor", "predict") if response else ("IMTLClassifier", "predict_proba")
    predicted = release.fit_and_call(_RELEASE.value, kind, seed, data, call, test.images)
    return score(test.labels, predicted)


METHODS = (
    _method("summary", "Pixel summary", _summary),
    _method("probe", "Usual probe", _probe(depths.USUAL)),
    _method("depths", "Four-depth probe", _probe(depths.FOUR_DEPTHS)),
    Method("release", "Release 1", _release),
    _method("imtl_paper", "Paper's features", functools.partial(_ours, features="paper"), True),
    _method("imtl", "Default", _ours, True),
    _method("imtl_backbone", "With backbone", _with_backbone, True),
)


def main() -> None:
    results = EXPERIMENT.run([wide.setting(_FOLDER.value, name) for name in _SETS.value], METHODS)
    EXPERIMENT.publish(report(results))


def report(results: Results) -> str:
    """Tables of the scores, of their differences split by split, and of the Brier scores."""
    titles = {method.name: method.title for method in results.methods}

    def values(metric: str, *names: str) -> list[np.ndarray]:
        """For each set, one method's values, or the first's less the second's where both ran."""
        found = {r.key: r.metrics[metric] for r in results.records if metric in r.metrics}
        splits = sorted({record.replication for record in results.records})
        rows = (
            [[found.get((setting, name, i)) for name in names] for i in splits]
            for setting in results.settings
        )
        signs = [1, -1][: len(names)]
        return [
            np.array([np.array(x, float) @ signs for x in row if None not in x]) for row in rows
        ]

    pairs = [pair for pair in _PAIRS if titles.keys() >= {*pair}]
    sections = {
        "Accuracy or R²": {titles[name]: values("score", name) for name in titles},
        "Gain": {f"{titles[a]} - {titles[b]}": values("score", a, b) for a, b in pairs},
        "Brier score": {titles[name]: values("brier", name) for name in titles},
    }
    parts = [_table(title, results.settings, columns) for title, columns in sections.items()]
    return "\n\n".join(["The mean ± its standard error over splits.", *filter(None, parts)])


def _table(title: str, sets: list[str], columns: dict[str, list[np.ndarray]]) -> str:
    """The mean is over the sets that the table shows, and blank for a column that lacks one."""
    shown = [i for i in range(len(sets)) if any(len(column[i]) for column in columns.values())]
    if not shown:
        return ""
    cells = []
    for column in ([column[i] for i in shown] for column in columns.values()):
        fewest, most = min(map(len, column)), max(map(len, column))
        mean = f"{np.mean([x.mean() for x in column]):.3f}" if fewest else ""
        if fewest > 1:
            error = np.linalg.norm([tables.standard_error(x) for x in column]) / len(column)
            mean += f" ± {error:.3f}"
        splits = str(most) if fewest == most else f"{fewest} to {most}"
        cells.append([*map(tables.mean_and_error, column), mean, splits])
    names = [*(sets[i] for i in shown), "Mean", "Splits"]
    return tables.markdown([title, *columns], zip(names, *cells, strict=True))


if __name__ == "__main__":
    EXPERIMENT.launch(main)
