"""What each group of descriptors, the decomposition and the blended head add.

Each split is described once. Every variant is then a head on some of those descriptors.
"""

import numpy as np
from sklearn.metrics import log_loss
from sklearn.preprocessing import StandardScaler

import imtl_jax as imtl
from experiments.baselines.logistic import logistic_model
from experiments.harness import contest, scoring
from experiments.harness.protocol import Experiment, Method, Results
from experiments.problems.tasks import Task
from experiments.reports import tables

_FULL = "default"
_FROM_LAYERS = ("residual", "place")
_OF_STRUCTURE = ("texture", "spots", "pattern", "shape")  # They can stand in for each other.

EXPERIMENT = Experiment("ablation", methods=["imtl"], replications=20, scope=contest.SCOPE)
SETTINGS = contest.define_settings(EXPERIMENT)


def main() -> None:
    results = EXPERIMENT.run(SETTINGS(), [Method("imtl", "IMTL", accuracies)])
    variants = list(dict.fromkeys(name for record in results.records for name in record.metrics))
    alone = [name for name in variants if name.endswith(" alone")]
    changes = [name for name in variants if name not in (_FULL, *alone)]
    sections = [
        "Test accuracy: the mean ± its standard error over splits.",
        _table(results, "Accuracy", [_FULL, *alone], relative=False),
        "The change from the default, split by split:",
        _table(results, "Change", changes, relative=True),
    ]
    EXPERIMENT.publish("\n\n".join(sections))


def accuracies(task: Task, seed: int) -> dict[str, float]:
    """The test accuracy of each variant."""
    transformer = imtl.IMTLTransformer(random_state=seed).fit(task.train.images)
    described = [transformer.transform(part.images).astype(float) for part in task]
    groups = transformer.feature_groups_
    columns = {
        _FULL: np.ones(len(groups), bool),
        "without the layers": ~np.isin(groups, _FROM_LAYERS),
        "without all structure": ~np.isin(groups, _OF_STRUCTURE),
    }
    for group in dict.fromkeys(groups):
        columns |= {f"without {group}": groups != group, f"{group} alone": groups == group}
    chances = {}
    for name, kept in columns.items():
        train, validation, test = (features[:, kept] for features in described)
        head = imtl.BlendClassifier(groups[kept])
        head.fit(train, task.train.labels, X_val=validation, y_val=task.validation.labels)
        chances[name] = head.predict_proba(test)[:, 1]
    chances["one tuned L2 head"] = _one_head(described, task)
    return {name: scoring.score(task.test.labels, p)["accuracy"] for name, p in chances.items()}


def _one_head(described: list[np.ndarray], task: Task) -> np.ndarray:
    """A logistic regression on all the descriptors, tuned as the rivals' are."""
    train, validation, test = map(StandardScaler().fit(described[0]).transform, described)
    heads = (
        logistic_model(c, class_weight="balanced", max_iter=1000).fit(train, task.train.labels)
        for c in np.logspace(-4, 2, 13)
    )
    truth = task.validation.labels
    best = min(heads, key=lambda h: log_loss(truth, h.predict_proba(validation), labels=[0, 1]))
    return best.predict_proba(test)[:, 1]


def _table(results: Results, title: str, variants: list[str], relative: bool) -> str:
    def cell(setting: str, variant: str) -> str:
        values = results.values(setting, "imtl", variant)
        if relative and len(values):
            values = values - results.values(setting, "imtl", _FULL)
        return tables.mean_and_error(values)

    rows = [[name, *(cell(setting, name) for setting in results.settings)] for name in variants]
    return tables.markdown([title, *results.settings], rows)


if __name__ == "__main__":
    EXPERIMENT.launch(main)
