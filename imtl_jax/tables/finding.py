"""Finding the file that a table's cell means, and the masks that lie beside images."""

import collections
import functools
import itertools
import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from imtl_jax.formats.image import SUFFIXES, is_image, is_image_name, split_series
from imtl_jax.tables.labels import without_zeros

_LITTER = {"thumbs.db", "ehthumbs.db", "desktop.ini", "__macosx", "@eadir", "icon\r"}
_MOST_ENTRIES = 500_000  # A table may lie in a home folder.
_MASK_WORD = re.compile(r"(mask|annotation|seg|segmentation|label|gt|groundtruth|roi)s?")
_IMAGE_WORDS = {"image", "img", "scan", "volume"}


def walk(
    folder: Path, enter: Callable[[Path], bool], parents: Sequence[Path] = ()
) -> Iterator[Path]:
    """Files in natural order, without litter; and the folders that are not to be entered."""
    if folder.resolve() in parents:  # A link back up the tree.
        return
    for entry in sorted(folder.iterdir(), key=_natural_order):
        if entry.name.startswith((".", "~$")) or entry.name.casefold() in _LITTER:
            continue
        if entry.is_dir() and enter(entry):
            yield from walk(entry, enter, [*parents, folder.resolve()])
        else:
            yield entry


def could_be_path(cell: str) -> bool:
    """False for a long note, say, about which the system would raise an error."""
    text = cell.encode(errors="replace")
    return b"\0" not in text and len(text) < 1000 and max(map(len, text.split(b"/"))) < 256


class Finder:
    """The images at and beneath a folder, by their paths, names or stems."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._listings: dict[Path, dict[str, list[Path]]] = {}

    def find(self, cell: str) -> list[Path]:
        """Every image that `cell` can equally well mean. An ending such as "#3" is kept."""
        if not could_be_path(cell):
            return []
        file, series = split_series(self.folder / cell)
        if file.exists() and (is_image_name(cell) or is_image(file) or file.is_file()):
            return [self.folder / cell]
        name = cell if series is None else re.sub(r" ?#\d+$", "", cell)
        found = self._respelled(Path(name)) or self._beneath(name)
        return found if series is None else [Path(f"{path}#{series}") for path in found]

    def _respelled(self, path: Path) -> list[Path]:
        """In another case or Unicode form, as Windows and macOS allow."""
        place = self.folder
        for part in path.parts:
            if (place / part).exists():
                place /= part
                continue
            if place not in self._listings:
                self._listings[place] = collections.defaultdict(list)
                for entry in place.iterdir() if place.is_dir() else ():
                    self._listings[place][_plain(entry.name)].append(entry)
            if len(entries := self._listings[place][_plain(part)]) != 1:
                return []
            place = entries[0]
        return [place] if is_image(place) else []

    def _beneath(self, cell: str) -> list[Path]:
        """Its folders must agree too: p01/t1.nii is never p02/t1.nii."""
        *folders, name = _plain(cell).removeprefix("./").split("/")
        elsewhere = re.match(r"/|\w:/|~/|\.\./", cell)  # A path from another machine or place.
        for key in (name, f"#{without_zeros(name)}", stem(Path(name))):
            found = []
            for path in self._index.get(key, ()):
                own = [_plain(part) for part in path.relative_to(self.folder).parts[:-1]]
                short, long = (own, folders) if elsewhere else (folders, own)
                if long[len(long) - len(short) :] == short and is_image(path):
                    found.append(path)
            if found:
                return [path for path in found if not _is_mask_folder(path.parent)] or found
        return []

    @functools.cached_property
    def _index(self) -> dict[str, list[Path]]:
        index = collections.defaultdict(list)

        def add(path: Path) -> bool:
            name, own = _plain(path.name), stem(path)
            for key in {name, own, f"#{without_zeros(name)}", f"#{without_zeros(own)}"}:
                index[key].append(path)
            return not is_image_name(name) and os.access(path, os.R_OK | os.X_OK)

        for path in itertools.islice(walk(self.folder, add), _MOST_ENTRIES):
            if not path.is_dir():
                add(path)
        return index


def pair_masks(files: Sequence[Path]) -> dict[Path, list[Path]]:
    """The images among `files` that have masks among them, with those masks.

    For a.png: a_mask.png, a_mask_2.png, mask_a.png and the like; or masks/a.png for images/a.png.
    """
    beside, nearby = collections.defaultdict(list), collections.defaultdict(list)
    masks = []
    for file in files:
        words = re.findall(r"[^\W\d_]+|\d+", stem(file))
        rest = tuple(w for w in words if not _MASK_WORD.fullmatch(w) and w not in _IMAGE_WORDS)
        marked = [bool(_MASK_WORD.fullmatch(word)) for word in words]
        if any(marked) or _is_mask_folder(file.parent):
            numbered = marked[-2:] == [True, False] and words[-1].isdigit()
            masks.append((file, [rest, rest[:-1]] if numbered else [rest]))
        else:
            beside[file.parent, rest].append(file)
            nearby[file.parent, rest].append(file)
            nearby[file.parent.parent, rest].append(file)
    pairs = collections.defaultdict(list)
    for mask, keys in masks:
        apart = _is_mask_folder(mask.parent)
        images, place = (nearby, mask.parent.parent) if apart else (beside, mask.parent)
        for image in next(filter(None, (images.get((place, key)) for key in keys)), ()):
            pairs[image].append(mask)
    return dict(pairs)


def masks_beside(files: Sequence[Path]) -> list[list[Path]]:
    """For each of `files`, the masks in its folder or in a folder of masks next to it."""
    folders = {file.parent for file in files}
    near = {place for folder in folders for place in (folder, folder / "..") if place.is_dir()}
    folders |= {Path(os.path.normpath(e)) for p in near for e in p.iterdir() if _is_mask_folder(e)}
    entries = (entry for folder in folders if folder.is_dir() for entry in folder.iterdir())
    pairs = pair_masks(sorted({*files, *(e for e in entries if is_image_name(e.name))}))
    return [pairs.get(file, []) for file in files]


def _is_mask_folder(folder: Path) -> bool:
    return bool(_MASK_WORD.fullmatch(re.sub(r"[ _-]|(?<=s)t[rs]$", "", _plain(folder.name))))


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def stem(path: Path) -> str:
    """In lower case, and without a suffix such as .nii.gz."""
    name = _plain(path.name)
    suffix = max((s for s in SUFFIXES if name.endswith(s)), key=len, default="")
    return name.removesuffix(suffix).removesuffix(".ome")


def _natural_order(path: Path) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name.casefold()), path.name
