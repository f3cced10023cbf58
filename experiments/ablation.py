"""What the layers, each group of features and the blended head add.

Each split is described once. Every variant is then a head on some of those features. The wide
benchmark's sets follow its protocol; the others have a validation set, as --split says.
"""

from typing import Any

import numpy as np
from absl import flags
from sklearn.linear_model import RidgeClassifierCV
from sklearn.metrics import balanced_accuracy_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import imtl_jax as imtl
from experiments.harness import contest, data_flags
from experiments.harness.protocol import Experiment, Method, Results
from experiments.problems import tasks, wide
from experiments.problems.tasks import Setting, Task
from experiments.problems.wide import Trial
from experiments.reports import tables

_FULL, _NO_MAPS, _ONE_FAMILY, _RIDGE = "default", "without maps", "one family", "one ridge head"
_PARTS = {
    "without layers on pixels": ("residual", "place"),
    "without layers on maps": ("oddities",),
    _NO_MAPS: ("oddities", "layout"),
}

EXPERIMENT = Experiment("ablation", methods=["imtl"], replications=20, scope=data_flags.SCOPE)
EXPERIMENT.define_layer_flags()
_OWN: dict[str, Any] = {"flag_values": EXPERIMENT.flags}
_FOLDER = flags.DEFINE_string("data_dir", tasks.default_data_dir(), "Holds .npz sets.", **_OWN)
_SETS = flags.DEFINE_list(
    "sets",
    [*wide.SETS, "ms_lesion_mri_3d", "hidden_signal"],
    f"Image sets or {' or '.join(contest.SIMULATORS)}.",
    **_OWN,
)
_SIDE = data_flags.define_side(EXPERIMENT, minimum=4)
_SPLIT = data_flags.define_split(EXPERIMENT)


def main() -> None:
    method = Method("imtl", "IMTL", scores, layered=True)
    results = EXPERIMENT.run([_setting(name) for name in _SETS.value], [method])
    variants = list(dict.fromkeys(name for record in results.records for name in record.metrics))
    chief = [_FULL, *_PARTS, _ONE_FAMILY, _RIDGE]
    sections = [
        "The default's accuracy or R², and each variant's change from it, split by split: the mean "
        "± its standard error. A cell is blank where the default has no such features.",
        _table(results, chief),
        _table(results, [name for name in variants if name not in chief]),
    ]
    EXPERIMENT.publish("\n\n".join(sections))


def _setting(name: str) -> Setting:
    if name in contest.SIMULATORS:
        return tasks.simulated(name, _SPLIT(), contest.SIMULATORS[name], size=_SIDE())
    if name in wide.SETS:
        return wide.setting(_FOLDER.value, name)
    return tasks.resplit(tasks.load_sets(_FOLDER.value, [name])[0], _SPLIT())


def scores(task: Task | Trial, seed: int, **options: Any) -> dict[str, float]:
    """The default's test score, and each variant's change from it."""
    measure = _r_squared if wide.is_response(task.train.labels) else _accuracies
    found = measure(task, random_state=seed, **options)
    return {name: value - (name != _FULL) * found[_FULL] for name, value in found.items()}


def _accuracies(task: Task | Trial, **options: Any) -> dict[str, float]:
    train, test = task.train, task.test
    transformer = imtl.IMTLTransformer(**options)
    described = [transformer.fit_transform(train.images)]
    described += [transformer.transform(part.images) for part in task[1:]]
    groups, families = transformer.feature_groups_, transformer.feature_families_

    def blend(kept: np.ndarray, weighed: bool = True) -> np.ndarray:
        head = imtl.BlendClassifier(groups[kept], families[kept] if weighed else None)
        held_out: dict[str, Any] = {"groups": train.groups}
        if isinstance(task, Task):
            held_out = {"X_val": described[1][:, kept], "y_val": task.validation.labels}
        head.fit(described[0][:, kept], train.labels, **held_out)
        return head.predict(described[-1][:, kept])

    everything = np.ones(len(groups), bool)
    predicted = {_FULL: blend(everything)}
    for name, left_out in (_PARTS | {f"without {g}": (g,) for g in dict.fromkeys(groups)}).items():
        if (dropped := np.isin(groups, left_out)).any():
            predicted[name] = blend(~dropped)
    if len(set(families)) > 1:
        predicted[_ONE_FAMILY] = blend(everything, weighed=False)
    ridge = RidgeClassifierCV(np.logspace(-1, 5, 13), class_weight="balanced")
    pipeline = make_pipeline(StandardScaler(), ridge).fit(described[0].astype(float), train.labels)
    predicted[_RIDGE] = pipeline.predict(described[-1])
    return {name: balanced_accuracy_score(test.labels, each) for name, each in predicted.items()}


def _r_squared(task: Task | Trial, **options: Any) -> dict[str, float]:
    """The head is public only for classes, so a response is measured with and without the maps."""
    train, test = task.train, task.test
    return {
        name: imtl.IMTLRegressor(features=features, **options)
        .fit(train.images, train.labels, groups=train.groups)
        .score(test.images, test.labels)
        for name, features in {_FULL: "auto", _NO_MAPS: "descriptors"}.items()
    }


def _table(results: Results, variants: list[str]) -> str:
    rows = [
        [setting, *(tables.mean_and_error(results.values(setting, "imtl", v)) for v in variants)]
        for setting in results.settings
    ]
    return tables.markdown(["Set", *variants], rows)


if __name__ == "__main__":
    EXPERIMENT.launch(main)
