"""Bags of ten images with one label, of which one image, or every image, carries the signal."""

import functools
import warnings
from typing import Any

import numpy as np
from absl import flags

import imtl_jax as imtl
from experiments.harness import data_flags
from experiments.harness.protocol import Experiment, Method
from experiments.problems.tasks import ImageSet, Sample, Setting
from experiments.reports import tables

_TEST_SHARE = 0.4  # Of each class's groups.

EXPERIMENT = Experiment(
    "bags", methods=["averaged", "bags"], replications=20, scope=(*data_flags.SCOPE, "positives")
)
SETS = data_flags.define_sets(EXPERIMENT, ["bbbc016_vesicles", "bbbc013_translocation"])
POSITIVES = EXPERIMENT.define_numbers(
    "positives", [1, 10], "Images of class 1 in a bag of class 1.", minimum=1
)
COUNTS = EXPERIMENT.define_numbers("bags", [40, 60], "Training and test bags.", minimum=4)
SIZE = flags.DEFINE_integer("size", 10, "Images in a bag.", 1, flag_values=EXPERIMENT.flags)


def main() -> None:
    if len(COUNTS()) != 2 or max(POSITIVES()) > SIZE.value:
        raise ValueError("--bags needs two numbers, and --positives none above --size")
    settings = [_setting(each, positives) for positives in POSITIVES() for each in SETS()[0]]
    methods = [
        Method("averaged", "Each image takes its bag's label", _accuracy),
        Method("bags", "bags=", functools.partial(_accuracy, pooled=True)),
    ]
    EXPERIMENT.publish(tables.by_setting(EXPERIMENT.run(settings, methods)))


def draw_bags(
    seed: int, everyone: Sample, counts: list[int], size: int, positives: int
) -> list[Sample]:
    """Training bags, and test bags from other groups. A sample's `groups` are its bags.

    The sets are too small to fill every bag with new images, so bags on one side may share some.
    """
    rng, labels, groups = np.random.default_rng(seed), everyone.labels, np.asarray(everyone.groups)
    unseen = np.zeros(len(labels), bool)
    for label in (0, 1):
        own = rng.permutation(np.unique(groups[labels == label]))
        unseen |= np.isin(groups, own[: max(1, round(_TEST_SHARE * len(own)))])
    samples = []
    for side, count in zip((~unseen, unseen), counts, strict=True):
        pools = [np.flatnonzero(side & (labels == label)) for label in (0, 1)]
        bags = np.arange(count).repeat(size)
        chosen = [
            rng.choice(pool, wanted, replace=False)
            for y in np.arange(count) % 2
            for pool, wanted in zip(pools, (size - y * positives, y * positives), strict=True)
        ]
        samples.append(Sample(everyone.images[np.concatenate(chosen)], bags % 2, bags))
    return samples


def _setting(image_set: ImageSet, positives: int) -> Setting:
    return Setting(
        f"{image_set.name}, {positives} in {SIZE.value}",
        lambda seed: draw_bags(seed, image_set.subjects, COUNTS(), SIZE.value, positives),
        image_set.digest,
    )


def _accuracy(data: list[Sample], seed: int, pooled: bool = False) -> dict[str, float]:
    train, test = data
    units: dict[str, Any] = {"bags" if pooled else "groups": train.groups}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(copies|single group)")
        model = imtl.IMTLClassifier(random_state=seed).fit(train.images, train.labels, **units)
    return {"accuracy": model.score(test.images, test.labels, bags=test.groups)}


if __name__ == "__main__":
    EXPERIMENT.launch(main)
