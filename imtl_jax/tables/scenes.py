"""Files that hold several scenes, positions or series."""

from pathlib import Path

import numpy as np

from imtl_jax.formats.image import count_series
from imtl_jax.notes import Faults
from imtl_jax.tables.labels import Column
from imtl_jax.tables.table import SubjectFiles, Table, files_of


def with_scenes(table: Table, faults: Faults) -> Table:
    """Makes each scene of a file a subject. Without other groups, the file is its group."""
    counts = list(map(_count, table.files))
    if max(counts) == 1:
        return table
    rows = np.repeat(np.arange(len(counts)), counts).tolist()
    faults.rows = {n for n, row in enumerate(rows) if row in faults.rows}
    table = table.take(rows)
    if table.groups is None:
        table = table._replace(groups=Column("", "file", list(table.paths), rows, gaps=False))
    endings = [f"#{k}" if count > 1 else "" for count in counts for k in range(count)]
    for n, ending in enumerate(endings):
        files = [file and Path(f"{file}{ending}") for file in files_of(table.files[n])]
        table.paths[n] += ending
        table.files[n] = files if table.modalities else files[0] or ""
    return table


def _count(entry: SubjectFiles) -> int:
    """1 for files that are bad, or that disagree: reading them will name the cause."""
    try:
        counts = {count_series(file) for file in files_of(entry) if file}
    except (OSError, ValueError):
        return 1
    return max(counts.pop(), 1) if len(counts) == 1 else 1
