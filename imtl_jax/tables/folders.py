"""The images in a folder, with the classes and groups that its subfolders stand for."""

import collections
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from imtl_jax.formats.image import SUFFIXES, is_image
from imtl_jax.notes import NoLabels, option, some, warn
from imtl_jax.tables.finding import pair_masks, stem, walk
from imtl_jax.tables.labels import Column
from imtl_jax.tables.table import Table

_NOTES = {".txt", ".md", ".csv", ".tsv", ".xlsx", ".json", ".xml", ".html", ".log", ".imtl"}
_SPLIT = re.compile(r"(train|test|val|valid|validat|dev|new)(ing|ion)?([ _-]?(set|data|images))?")
_CHANNEL = re.compile(r"(t|c|ch|channel|w)\d+")


def read_folders(paths: Sequence[Path], masks: str | None) -> Table:
    """Files as they are given, and every image under folders. `masks` is the flag's value."""
    files: list[Path] = []
    found: dict[Path, list[Path]] = {}
    for path in paths:
        if path.is_dir() and not is_image(path):
            images, pairs = _without_masks(_list_images(path, classes=False), masks)
            files += images
            found |= pairs
        else:
            files.append(path)
    return _table(files, found)


def read_class_folders(folder: Path, masks: str | None) -> Table:
    """Reads `folder/CLASS/image`, or `folder/CLASS/GROUP/image` where every image lies so deep."""
    everything = [] if is_image(folder) else _list_images(folder, classes=True)
    classed = [file for file in everything if file.parent != folder]
    if len({file.relative_to(folder).parts[0] for file in classed}) < 2:
        raise NoLabels(
            f"{folder} gives no labels: put each class in a subfolder of its own, "
            "or give a table with the columns path and label"
        )
    if loose := [file for file in everything if file.parent == folder]:
        warn(f"skipped {len(loose)} image(s) in no class folder, such as {loose[0]}")
    files, pairs = _without_masks(classed, masks, classes=folder)
    parts = [file.relative_to(folder).parts for file in files]

    def level(depth: int, name: str) -> Column:
        names = [unicodedata.normalize("NFC", part[depth]) for part in parts]
        return Column(str(folder), name, names, range(1, len(names) + 1), gaps=False)

    _point_out_modalities(files)
    labels = level(0, "label")
    classes = sorted(set(labels.cells))
    if all(_SPLIT.fullmatch(name.casefold()) for name in classes):
        warn(
            f"the folders {some(classes)} are taken as the classes; if they are splits, give "
            "one of them, such as "
            f"{folder / next((name for name in classes if 'train' in name.casefold()), classes[0])}"
        )
    shallow = [file for file, part in zip(files, parts, strict=True) if len(part) == 2]
    if 0 < len(shallow) < len(files):
        warn(f"subfolders are not taken as groups, as {shallow[0]} lies in none")
    grouped = not shallow and len({part[1] for part in parts}) > 1  # Not CLASS/images/image.
    return _table(files, pairs)._replace(
        labels=labels, groups=level(1, "group") if grouped else None
    )


def _point_out_modalities(files: list[Path]) -> None:
    """Warns if all files come in like sets, such as a_DAPI and a_GFP, or p1/t1 and p1/flair."""
    endings = collections.defaultdict(list)
    for file in files:
        *start, last = re.split(r"[_. -]+", stem(file))
        endings[file.parent, *start].append(last)
    first, *others = map(sorted, endings.values())
    numbered = len({re.sub(r"\d", "", name) for name in first}) == 1
    named = not numbered or all(map(_CHANNEL.fullmatch, first))
    if first[1:] and others[2:] and named and all(other == first for other in others):
        warn(
            f"the files come in sets of {some(first, 8)}, but each is read as an image of its "
            "own; if they are one subject's modalities, give a table with a column for each"
        )


def _table(files: list[Path], masks: dict[Path, list[Path]]) -> Table:
    each = [masks.get(file, []) for file in files] if masks else None
    return Table(list(map(str, files)), list(files), masks=each)


def _list_images(folder: Path, classes: bool) -> list[Path]:
    """Every image under `folder`, in natural order. Other files, litter aside, get a warning."""
    entries = walk(folder, lambda sub: (classes and sub.parent == folder) or not is_image(sub))
    kinds = {entry: entry.is_dir() or is_image(entry) for entry in entries}
    images = [entry for entry, image in kinds.items() if image]
    if not images:
        raise ValueError(f"{folder} holds no images ({', '.join(SUFFIXES)})")
    headers = {image.with_suffix("") for image in images if image.suffix in (".mhd", ".nhdr")}
    others = [
        file
        for file, image in kinds.items()
        if not (image or file.suffix.lower() in _NOTES or file.name == "DICOMDIR")
        and file.with_name(file.name.removesuffix(".gz")).with_suffix("") not in headers
    ]
    if others:
        warn(f"skipped {len(others)} file(s) of an unknown format, such as {others[0]}")
    return images


def _without_masks(
    files: list[Path], masks: str | None, classes: Path | None = None
) -> tuple[list[Path], dict[Path, list[Path]]]:
    """The images proper, and their masks if those are to be used. A class may be called mask."""
    parts = collections.defaultdict(list)
    for file in [] if masks == "images" else files:
        parts[classes and file.relative_to(classes).parts[0]].append(file)
    pairs = {image: own for part in parts.values() for image, own in pair_masks(part).items()}
    found = {mask for each in pairs.values() for mask in each}
    if found and masks is None:
        use, skip, keep = (option("masks", value) for value in ("use", "skip", "images"))
        warn(
            f"left out {len(found)} file(s) that look like masks: "
            f"{some([file for file in files if file in found])}; give {use} to apply them, "
            f"{skip} to leave them out, or {keep} if they are subjects"
        )
    return [file for file in files if file not in found], pairs if masks == "use" else {}
