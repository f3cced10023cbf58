"""How well evidence maps point at lesions and planted spots, in test subjects of class 1."""

from typing import Any

import numpy as np
from scipy import ndimage

import imtl_jax as imtl
from experiments.harness import contest, scoring
from experiments.harness.protocol import Experiment, Method
from experiments.problems.tasks import Sample, Task
from experiments.reports import tables

_METRICS = {
    "hit": "The map's peak is in the mask",
    "hit_when_right": "The same, in subjects classified rightly",
    "mass": "Share of the positive evidence in the mask",
}

EXPERIMENT = Experiment(
    "evidence", methods=["chance", "brightest", "imtl"], replications=20, scope=contest.SCOPE
)
SETTINGS = contest.define_settings(
    EXPERIMENT, ["ms_lesion_mri", "ms_lesion_mri_3d", *contest.SIMULATORS]
)


def main() -> None:
    pointers = [
        Method("chance", "Chance", _chance),
        Method("brightest", "Brightness of modality 1", _brightest),
        Method("imtl", "IMTL (default)", _evidence, layered=True),
    ]
    settings = SETTINGS()
    for setting in settings:  # A set without masks is refused before any work.
        _marked(setting.draw(0).test)
    results = EXPERIMENT.run(settings, pointers)
    sections = (
        f"{title}:\n\n{tables.by_setting(results, name)}" for name, title in _METRICS.items()
    )
    EXPERIMENT.publish("\n\n".join(sections))


def pointing(maps: np.ndarray, masks: np.ndarray) -> dict[str, float]:
    """Scores maps against masks, both `(N, p_1, ..., p_D)`."""
    maps, masks = maps.reshape(len(maps), -1), masks.reshape(len(masks), -1) > 0
    positive = maps.clip(0)
    mass = (positive * masks).sum(1) / np.maximum(positive.sum(1), np.finfo(maps.dtype).tiny)
    return {"hit": masks[np.arange(len(maps)), maps.argmax(1)].mean(), "mass": mass.mean()}


def _chance(task: Task, seed: int) -> dict[str, float]:
    return dict.fromkeys(("hit", "mass"), (_marked(task.test)[1] > 0).mean())


def _brightest(task: Task, seed: int) -> dict[str, float]:
    """What someone would do who knew that the signal is bright in the first modality."""
    images, masks = _marked(task.test)
    axes = tuple(range(1, masks.ndim))
    smooth = ndimage.gaussian_filter(images[:, 0].astype(float), 1, axes=axes)
    return pointing(smooth - smooth.mean(axes, keepdims=True), masks)


def _evidence(task: Task, seed: int, **options: Any) -> dict[str, float]:
    images, masks = _marked(task.test)
    model = scoring.fit(imtl.IMTLClassifier(random_state=seed, **options), task)
    maps, right = model.evidence(images), model.predict(images) == 1
    when_right = pointing(maps[right], masks[right])["hit"] if right.any() else np.nan
    return {**pointing(maps, masks), "hit_when_right": when_right}


def _marked(test: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The images and masks of the subjects of class 1."""
    if test.masks is None:
        raise ValueError("one of --sets has no array 'masks' to check the evidence against")
    return test.images[test.labels == 1], test.masks[test.labels == 1]


if __name__ == "__main__":
    EXPERIMENT.launch(main)
