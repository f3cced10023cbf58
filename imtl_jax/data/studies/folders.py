"""The images in a folder, with the classes and groups that its subfolders stand for."""

import logging
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from imtl_jax.data.formats.images import SUFFIXES, is_image_name
from imtl_jax.data.studies.labels import Column
from imtl_jax.data.studies.table import Table

_LITTER = {"thumbs.db", "ehthumbs.db", "desktop.ini", "__macosx", "@eadir", "icon\r"}
_NOTES = {".txt", ".md", ".csv", ".tsv", ".xlsx", ".json", ".xml", ".html", ".log", ".imtl"}
_log = logging.getLogger(__name__)


def list_images(folder: Path) -> list[Path]:
    """Every image under `folder`, in natural order. Other files, litter aside, get a warning."""
    files = list(_walk(folder, ()))
    images = [file for file in files if is_image_name(file.name)]
    if not images:
        raise ValueError(f"{folder} holds no images ({', '.join(SUFFIXES)})")
    others = [f for f in files if not is_image_name(f.name) and f.suffix.lower() not in _NOTES]
    if others:
        _log.warning("skipped %d file(s) of an unknown format, such as %s", len(others), others[0])
    return images


def read_class_folders(folder: Path) -> Table:
    """Reads `folder/CLASS/image`, or `folder/CLASS/GROUP/image` where every image lies so deep."""
    everything = list_images(folder)
    files = [file for file in everything if file.parent != folder]
    parts = [file.relative_to(folder).parts for file in files]
    if len({part[0] for part in parts}) < 2:
        raise ValueError(
            f"{folder} gives no labels: put each class in a subfolder of its own, "
            "or give a table with the columns path and label"
        )
    if loose := [file for file in everything if file.parent == folder]:
        _log.warning("skipped %d image(s) in no class folder, such as %s", len(loose), loose[0])

    def level(depth: int) -> Column:
        names = [unicodedata.normalize("NFC", part[depth]) for part in parts]
        return Column(str(folder), "label", names, range(1, len(names) + 1))

    shallow = [file for file, part in zip(files, parts, strict=True) if len(part) == 2]
    if 0 < len(shallow) < len(files):
        _log.warning("subfolders are not taken as groups, as %s lies in none", shallow[0])
    groups = None if shallow else level(1)
    return Table(list(map(str, files)), list(files), None, level(0), groups)


def _walk(folder: Path, parents: Sequence[Path]) -> Iterator[Path]:
    if folder.resolve() in parents:  # A link back up the tree.
        return
    for entry in sorted(folder.iterdir(), key=_natural_order):
        if entry.name.startswith((".", "~$")) or entry.name.casefold() in _LITTER:
            continue
        if entry.is_dir():
            yield from _walk(entry, [*parents, folder.resolve()])
        else:
            yield entry


def _natural_order(path: Path) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name.casefold()), path.name
