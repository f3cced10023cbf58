"""The wide benchmark's eleven 2-D sets, and their splits into 60 labelled images and a test set."""

import hashlib
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.problems.tasks import Sample, Setting

SETS = (
    "bbbc013_translocation",
    "bbbc016_vesicles",
    "ms_lesion_mri",
    "pcam_breast_metastasis",
    "pbc_blood",
    "cxr_pneumonia",
    "colon_histology",
    "fetal_head",
    "lgg_mri",
    "elpv_mono",
    "eurosat_ms",
)
_FIRST, _TRAIN, _TEST = 500, 60, 120
_HELD_OUT = 0.4  # Of the groups.
_FEWEST = 4  # Test images of a class.
_ATTEMPTS = 1000


class Trial(NamedTuple):
    """One split. Labels of a floating type are a response. Only the scoring may look at `test`."""

    train: Sample
    test: Sample


def is_response(labels: np.ndarray) -> bool:
    return labels.dtype.kind == "f"


def split(seed: int, labels: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the indices of training subjects, equal in each class, and of test subjects.

    The test subjects come from two fifths of the groups, which training does not see. Each class
    gives its equal share of 120, or as many as those groups hold.
    """
    rng = np.random.default_rng(seed)
    strata = np.zeros(len(labels)) if is_response(labels) else labels
    classes, units = np.unique(strata), np.unique(groups)
    train, test = _TRAIN // len(classes), _TEST // len(classes)
    for _ in range(_ATTEMPTS):
        out = np.isin(groups, rng.permutation(units)[: round(_HELD_OUT * len(units))])
        seen = [rng.permutation(np.flatnonzero(~out & (strata == c))) for c in classes]
        unseen = [rng.permutation(np.flatnonzero(out & (strata == c))) for c in classes]
        if min(map(len, seen)) >= train and min(map(len, unseen)) >= _FEWEST:
            return (
                rng.permutation(np.concatenate([members[:train] for members in seen])),
                rng.permutation(np.concatenate([members[:test] for members in unseen])),
            )
    raise ValueError(
        f"cannot draw {train} training and {_FEWEST} test subjects of each class, in different "
        f"groups, from {len(labels)} subjects in {len(units)} groups"
    )


def load(folder: str | Path, name: str) -> Sample:
    """Reads the first 500 subjects of a set that lies in `folder` or in its subfolder `wide`."""
    paths = [Path(folder, inner, f"{name}.npz") for inner in ("", "wide")]
    if (path := next(filter(Path.is_file, paths), None)) is None:
        raise FileNotFoundError(
            f"no {name}.npz in {folder}; `python -m third_party.prepare` builds the sets"
        )
    try:
        with path.open("rb") as stream, np.load(stream) as file:
            return Sample(*(file[key][:_FIRST] for key in ("images", "labels", "groups")))
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"cannot read images, labels and groups from {path}: {error}") from None


def setting(folder: str | Path, name: str) -> Setting:
    """One set, drawn as a `Trial`."""
    everyone = load(folder, name)
    digest = hashlib.sha256(b"".join(np.asarray(array).tobytes() for array in everyone[:3]))

    def draw(seed: int) -> Trial:
        try:
            return Trial(*map(everyone.take, split(seed, everyone[1], np.asarray(everyone[2]))))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None

    return Setting(name, draw, digest.hexdigest()[:16])
