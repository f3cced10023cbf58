"""What a study must be asked as a whole: its copies, its bags, its covariates and its ranges."""

import numpy as np

from imtl_jax.data.formats.images import split_series
from imtl_jax.data.studies.copies import Copies, find_copies
from imtl_jax.data.studies.faults import Faults
from imtl_jax.data.studies.labels import folded
from imtl_jax.data.studies.own_grids import OwnGrids
from imtl_jax.data.studies.slides import previews
from imtl_jax.data.studies.study import Study
from imtl_jax.data.studies.subject import files_of


def copies_in(study: Study) -> Copies:
    """Subjects with the same pixels, and those that share even one file."""
    ids, readable = np.arange(len(study.paths)), study.readable()
    images = previews(study).images
    ids[readable] = readable[find_copies(images[int(n)][:] for n in readable).ids]
    firsts: dict[object, int] = {}
    for n in readable if study.files else ():
        for file, series in map(split_series, filter(None, files_of(study.table.files[n]))):
            pair = ids[[n, firsts.setdefault((file.resolve(), series), n)]]
            if pair[0] != pair[1]:
                ids[ids == pair.max()] = pair.min()
    return Copies(ids)


def bags_of(study: Study, tiled: bool, faults: Faults) -> np.ndarray:  # (N,)
    """The groups, or else each image for its tiles. A bag must have one label."""
    if study.groups is None and not tiled:
        raise ValueError(
            "--per-group needs groups: a table's column 'group' or --group, folders such as "
            "CLASS/PATIENT/image, or --tile"
        )
    bags = np.array(study.paths) if study.groups is None else study.groups
    if study.labels is not None:
        _check_one_each(study, bags, "labels", study.labels, faults)
    return bags


def check_covariates(study: Study, bags: np.ndarray | None, faults: Faults) -> None:
    """None may be the label or be empty, and a bag must have one value of each."""
    for name, values in (study.covariates or {}).items():
        if study.labels is not None and folded(name) == folded(study.response or ""):
            faults.add(ValueError(f"the covariate {name!r} is the label, so it cannot be used"))
        elif study.labels is not None and all(map(is_gap, values)):
            faults.add(ValueError(f"the covariate {name!r} is empty"))
        elif bags is not None:
            _check_one_each(study, bags, f"values of {name!r}", values, faults)


def ranges_of(images: OwnGrids) -> np.ndarray:  # (N, M, 2)
    """Each modality's least and greatest value that counts; NaN where there is none."""
    ends = np.full((*images.present.shape, 2), np.nan)
    for n, present in enumerate(images.present):
        pixels, mask = images.pixels(n), images.mask(n)
        for m in np.flatnonzero(present):
            values = pixels[m] if mask is None else pixels[m][mask[m % len(mask)]]
            if (values := values[np.isfinite(values)]).size:
                ends[n, m] = values.min(), values.max()
    return ends


def _check_one_each(
    study: Study, bags: np.ndarray, what: str, values: np.ndarray, faults: Faults
) -> None:
    firsts: dict[object, int] = {}
    cells = values.tolist()
    for n, bag in enumerate(bags.tolist()):
        if n in faults.rows or is_gap(cells[n]):
            continue
        if cells[first := firsts.setdefault(bag, n)] != cells[n]:
            faults.add(
                ValueError(
                    f"the group {bag!r} gets one answer, but has two {what}: {cells[first]!r} in "
                    f"{study.where(first)} and {cells[n]!r} in {study.where(n)}"
                )
            )


def is_gap(value: object) -> bool:
    return value is None or value != value
