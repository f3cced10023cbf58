"""A table's image files as `Images`. Each is read at once, so a bad one is named early."""

import collections
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
from tqdm import tqdm

from imtl_jax.formats.stored import describe_shape
from imtl_jax.images.cache import Cache
from imtl_jax.images.channels import ChannelRule
from imtl_jax.images.decoding import Header, decode
from imtl_jax.images.images import Images, Mask, Pixels, take_channels
from imtl_jax.notes import Faults, option, some, warn
from imtl_jax.tables.reading import Reading
from imtl_jax.tables.table import SubjectFiles, Table, files_of, first_file

T = TypeVar("T")

_ERRORS_SHOWN = 3


def open_files(table: Table, reading: Reading, cache: Cache, faults: Faults) -> Images:
    """With tolerant `faults`, the entries of the subjects in `faults.unreadable` mean nothing."""
    entries = table.files
    if not len(entries):
        raise ValueError("there are no image files")
    names = list(map(first_file, entries))
    if "" in names:
        raise ValueError(f"subject {names.index('')} has no image of any modality")
    errors: dict[int, OSError | ValueError] = {}

    def attempt(function: Callable[[int], T], subjects: Iterable[int]) -> dict[int, T]:
        """The results that can be had. Stops at the first few errors, unless they are tolerated."""
        results = {}
        for n in subjects:
            try:
                results[n] = function(n)
            except (OSError, ValueError) as error:
                errors[n] = error
                if len(errors) >= _ERRORS_SHOWN and not faults.tolerant:
                    break
        if errors and not (faults.tolerant and results):
            raise _with_the_next(errors, entries)
        return results

    def check_form(n: int) -> Header:
        if forms[n] != forms[usual]:
            raise ValueError(
                f"{names[n]} has {forms[n][0]} channel(s) of {describe_shape(read[n].shape[1:])}, "
                f"but {names[usual]} has {count} of {describe_shape(read[usual].shape[1:])}"
            )
        return read[n]

    everyone = tqdm(range(len(entries)), "reading", leave=False, disable=not reading.progress)
    read = attempt(lambda n: decode(entries[n], reading, cache)[0], everyone)
    stated = table.modalities or reading.modalities
    expected = reading.expected_modalities or reading.expected_count
    rule = ChannelRule.of(list(read.values()), stated, expected, reading.keep_colour)
    orders = attempt(lambda n: rule.order(names[n], read[n]), read)
    forms = {n: (len(order), len(read[n].shape)) for n, order in orders.items()}
    [(form, _)] = collections.Counter(forms.values()).most_common(1)
    usual, count = next(n for n in forms if forms[n] == form), form[0]
    sound = attempt(check_form, forms)

    faults.unreadable |= errors.keys()
    for n, error in errors.items():
        if table.paths[n]:  # Otherwise the table has reported that this row names no image.
            faults.add(error, n)
    for doubt in [header.doubt for header in sound.values() if header.doubt][:_ERRORS_SHOWN]:
        warn(doubt)
    for doubt in rule.doubts({names[n]: header for n, header in sound.items()}):
        warn(doubt)

    headers = np.fromiter((sound.get(n, read[usual]) for n in range(len(entries))), object)
    present = np.ones((len(entries), count), bool)
    present[:] = [[dtype is not None for dtype in header.types] for header in headers]

    def source(n: int) -> tuple[Pixels, Mask]:
        header, pixels = decode(entries[n], reading._replace(lazy=headers[n].lazy), cache)
        if (header.shape, header.names) != (headers[n].shape, headers[n].names):
            raise ValueError(f"{names[n]} has changed since it was first read")
        return take_channels(pixels, orders[n]), None

    shapes, rows = np.array([header.shape[1:] for header in headers]), np.arange(len(entries))
    spacings = _spacings(headers, names, reading)
    modalities = rule.modalities or ((table.heading,) if table.heading and count == 1 else None)
    return Images(
        np.array(table.paths),
        shapes,
        spacings,
        present,
        rows,
        headers,
        source,
        modalities,
        cache=cache,
    )


def _spacings(headers: np.ndarray, names: list[str], reading: Reading) -> np.ndarray:  # (N, D)
    """Exactly 1 mm is often a placeholder, so it counts only if other files or the model have one.

    In a new study, spacings count only if half of it has them.
    """
    spacings = np.full((len(headers), len(headers[0].shape) - 1), np.nan)
    real = [name for name, header in zip(names, headers, strict=True) if header.spacing]
    if reading.spaced is False or not (reading.spaced or real):
        return spacings
    for row, header in zip(spacings, headers, strict=True):
        row[:] = header.spacing or header.nominal or np.nan
    if reading.spaced is None and np.isnan(spacings).all(axis=1).mean() > 0.5:
        if not reading.spacing:
            warn(
                f"few images state a pixel spacing ({some(real)}), so none is used; "
                f"see {option('spacing')}"
            )
        spacings[:] = np.nan
    return spacings


def _with_the_next(
    errors: dict[int, OSError | ValueError], entries: list[SubjectFiles]
) -> Exception:
    """The first error in full, with the names of the next files at fault."""
    (_, first), *others = list(errors.items())[:_ERRORS_SHOWN]
    if not others:
        return first
    files = [([str(file) for file in files_of(entries[n]) if file], str(e)) for n, e in others]
    also = ", ".join(next((name for name in each if name in text), each[0]) for each, text in files)
    more = ", and perhaps more" if len(errors) >= _ERRORS_SHOWN else ""
    return type(first)(f"{first} (also at fault: {also}{more})")
