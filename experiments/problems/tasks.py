"""The data of an experiment: simulated draws, and splits of labelled image sets."""

import hashlib
import itertools
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import imtl_jax as imtl
from experiments.problems.splits import balanced_split

Sizes = tuple[int, int, int]  # Training, validation and test subjects.


class Sample(NamedTuple):
    """Labelled images."""

    images: np.ndarray  # (N, M, p_1, ..., p_D)
    labels: np.ndarray  # (N,), 0 or 1
    groups: np.ndarray | None = None  # (N,)
    masks: np.ndarray | None = None  # (N, p_1, ..., p_D), where the signal truly is

    def take(self, indices: np.ndarray | slice) -> "Sample":
        return Sample._make(None if field is None else field[indices] for field in self)


class Task(NamedTuple):
    """One replication's data. Only the scoring may look at `test`."""

    train: Sample
    validation: Sample
    test: Sample


class Setting(NamedTuple):
    """One condition of an experiment."""

    name: str  # Must differ between conditions: records are filed under it.
    draw: Callable[[int], Any]  # From a seed to the data that each method gets, usually a Task.
    digest: str = ""  # Of any input file, so that a resumed run notices other data.


class ImageSet(NamedTuple):
    """The contents of one .npz file in the layout of third_party/data_cards.md."""

    name: str
    subjects: Sample
    modalities: list[str]
    digest: str


def simulated(
    name: str, subjects: int | Sizes, simulator: Callable[..., Any] | None = None, **options: Any
) -> Setting:
    """Cuts training, validation and test sets, in that order, from one simulated draw.

    Args:
        name: Of the setting.
        subjects: In each of the three sets, or one number for all.
        simulator: From a seed and a count to images, labels and perhaps masks: `imtl.simulate`
            unless given.
        **options: For the simulator.
    """
    ends = np.cumsum(np.broadcast_to(subjects, 3)).tolist()

    def draw(seed: int) -> Task:
        images, labels, *masks = (simulator or imtl.simulate)(seed, ends[-1], **options)
        everyone = Sample(images, labels, None, *masks)
        return Task(*(everyone.take(slice(*part)) for part in itertools.pairwise([0, *ends])))

    return Setting(name, draw)


def resplit(image_set: ImageSet, sizes: Sizes = (60, 40, 60)) -> Setting:
    """Draws balanced training, validation and test sets, the last from unseen groups."""
    everyone = image_set.subjects
    groups = np.arange(len(everyone.labels)) if everyone.groups is None else everyone.groups

    def draw(seed: int) -> Task:
        try:
            return Task(*map(everyone.take, balanced_split(seed, everyone.labels, groups, sizes)))
        except ValueError as error:
            raise ValueError(f"{image_set.name}: {error}") from None

    return Setting(image_set.name, draw, image_set.digest)


def default_data_dir() -> str:
    """Returns the folder that `third_party.prepare` fills, or else one beside the checkout."""
    folders = ("results/data", "../shared/data")
    return next((name for name in folders if any(Path(name).glob("*.npz"))), folders[0])


def load_sets(folder: str | Path, names: Sequence[str] = ()) -> list[ImageSet]:
    """Reads the named sets of a folder, or all of them."""
    paths = {path.stem: path for path in sorted(Path(folder).glob("*.npz"))}
    if not paths:
        raise FileNotFoundError(
            f"no .npz image set in {folder}; `python -m third_party.prepare` builds five"
        )
    if unknown := [name for name in names if name not in paths]:
        raise ValueError(f"no set {unknown[0]!r} in {folder}, which has {', '.join(paths)}")
    return [load_set(paths[name]) for name in dict.fromkeys(names or paths)]


def load_set(path: Path) -> ImageSet:
    """Reads and checks one set."""
    if not zipfile.is_zipfile(path):
        raise ValueError(f"{path} is not a whole .npz file")
    try:
        with np.load(path) as file:
            arrays = dict(file)
    except (ValueError, zipfile.BadZipFile) as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    if missing := [key for key in ("images", "labels", "groups") if key not in arrays]:
        raise ValueError(f"{path} has no array {missing[0]!r}")
    images, labels, groups = arrays["images"], arrays["labels"], arrays["groups"]
    if images.ndim < 4 or not labels.shape == groups.shape == images.shape[:1]:
        raise ValueError(
            f"{path} needs images (N, M, p_1, p_2, ...), labels (N,) and groups (N,), "
            f"not {images.shape}, {labels.shape} and {groups.shape}"
        )
    if set(labels.tolist()) != {0, 1}:
        raise ValueError(f"{path} needs the labels 0 and 1, but has {np.unique(labels)}")
    if not (finite := np.isfinite(images).reshape(len(images), -1).all(1)).all():
        raise ValueError(f"{path}: subject {finite.argmin()} has a NaN or infinity")
    modalities = [str(name) for name in arrays.get("modalities", range(images.shape[1]))]
    if not len(modalities) == len(set(modalities)) == images.shape[1]:
        raise ValueError(f"{path} needs {images.shape[1]} distinct modality names: {modalities}")
    digest = hashlib.sha256(repr(images.shape).encode())
    for array in (images, labels, groups):
        digest.update(array.tobytes())
    subjects = Sample(images, labels.astype(int), groups, arrays.get("masks"))
    return ImageSet(path.stem, subjects, modalities, digest.hexdigest()[:16])
