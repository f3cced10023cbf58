"""The paper's pictures: sample images, and a subject's modalities beside their layers."""

import functools
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from absl import flags

import imtl_jax as imtl
from experiments.harness import data_flags
from experiments.harness.protocol import Experiment, Method
from experiments.problems import tasks
from experiments.problems.tasks import Sample, Setting
from experiments.reports import plots, tables

_PARTS = ("population", "individual", "residual")

EXPERIMENT = Experiment("layers", methods=["imtl"], replications=1, scope=["data"])
DATA = flags.DEFINE_string(
    "data", "", "An .npz image set to use instead of the simulation.", flag_values=EXPERIMENT.flags
)
SUBJECTS = flags.DEFINE_integer(
    "subjects", 100, "To decompose.", lower_bound=10, flag_values=EXPERIMENT.flags
)
RANK = flags.DEFINE_integer(
    "rank", 11, "Population layers.", lower_bound=1, flag_values=EXPERIMENT.flags
)
SIDE = data_flags.define_side(EXPERIMENT)


class Parts(NamedTuple):
    """Images and the three terms that sum to them, each (N, M, p_1, ..., p_D)."""

    image: np.ndarray
    population: np.ndarray
    individual: np.ndarray
    residual: np.ndarray


def decompose(images: np.ndarray, rank: int, seed: int) -> Parts:
    """Fits the model and spells out its layers."""
    images = images.astype(np.float32)
    layers = imtl.fit(jax.random.key(seed), images, rank=rank).layers
    return Parts(images, *map(np.asarray, imtl.decompose(layers, images)))


def main() -> None:
    setting, modalities = _setting()
    results = EXPERIMENT.run([setting], [Method("imtl", "IMTL", _shares)])
    rows = [
        [part, tables.mean_and_error(results.values(setting.name, "imtl", part))] for part in _PARTS
    ]
    rows.append(["Replications", str(len(results.records))])
    EXPERIMENT.publish(tables.markdown([setting.name, "Share of the images' squared norm"], rows))
    images, labels, *_ = setting.draw(EXPERIMENT.flags.seed)
    first = {label: list(labels).index(label) for label in np.unique(labels)}
    samples = {f"Class {label}": images[subject] for label, subject in first.items()}
    _draw(EXPERIMENT.output_dir / "samples.png", samples, modalities)
    parts = decompose(images, RANK.value, EXPERIMENT.flags.seed)
    subject = {name.capitalize(): part[first[max(first)]] for name, part in parts._asdict().items()}
    _draw(EXPERIMENT.output_dir / "layers.png", subject, modalities)


def _setting() -> tuple[Setting, list[str]]:
    if not DATA.value:
        simulate = functools.partial(imtl.simulate, subjects=SUBJECTS.value, size=SIDE())
        setting = Setting("simulation", lambda seed: Sample(*simulate(seed)[:2]))
        return setting, [f"Modality {m}" for m in range(1, 5)]
    name, everyone, modalities, digest = tasks.load_set(Path(DATA.value))

    def draw(seed: int) -> Sample:
        order = np.random.default_rng(seed).permutation(len(everyone.labels))
        return everyone.take(order[: SUBJECTS.value])

    return Setting(name, draw, digest), modalities


def _shares(subjects: Sample, seed: int) -> dict[str, float]:
    parts = decompose(subjects.images, RANK.value, seed)._asdict()
    energy = {name: np.square(part, dtype=float).sum() for name, part in parts.items()}
    return {name: energy[name] / energy["image"] for name in _PARTS}


def _draw(path: Path, rows: dict[str, np.ndarray], modalities: list[str]) -> None:
    """Draws (M, p_1, ..., p_D) arrays with one grey scale a modality. Volumes show the middle."""
    planes = np.stack(list(rows.values()))
    while planes.ndim > 4:
        planes = planes[:, :, planes.shape[2] // 2]
    with plots.panels(path, len(rows), len(modalities), (1.7, 1.6)) as grid:
        for column, modality, pictures in zip(
            grid.T, modalities, planes.swapaxes(0, 1), strict=True
        ):
            column[0].set_title(modality)
            low, high = pictures.min(), pictures.max()
            for axes, picture in zip(column, pictures, strict=True):
                axes.imshow(picture, "gray", vmin=low, vmax=high, interpolation="nearest")
                axes.set(xticks=[], yticks=[])
        for axes, name in zip(grid[:, 0], rows, strict=True):
            axes.set_ylabel(name)


if __name__ == "__main__":
    EXPERIMENT.launch(main)
