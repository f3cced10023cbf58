"""Results on disk: one JSON file for each setting, method and replication."""

import functools
import importlib.metadata
import json
import os
import platform
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

_LIBRARIES = ("imtl-jax", "jax", "jaxlib", "optax", "numpy", "scikit-learn", "scipy")
_OPTIONAL_LIBRARIES = ("torch", "transformers")


class Record(NamedTuple):
    """What one method scored in one replication, and how to get it again."""

    setting: str
    method: str
    replication: int
    metrics: dict[str, float | None]  # None where undefined, as is an AUC of one class.
    seconds: float
    flags: dict[str, Any]  # Those that can change the metrics.
    data_digest: str
    versions: dict[str, str]

    @property
    def key(self) -> tuple[str, str, int]:
        return self.setting, self.method, self.replication


def read(folder: Path) -> list[Record]:
    """Returns every record under an output folder."""
    found = []
    for path in sorted(folder.glob("records/*/*/[0-9]*.json")):
        try:
            found.append(Record(**json.loads(path.read_text(encoding="utf-8"))))
        except (ValueError, TypeError) as error:
            raise ValueError(f"{path} is not a record ({error}); delete it to redo it") from None
    return found


def write(folder: Path, record: Record) -> None:
    """Files a record. A job that is killed leaves either all of it or nothing."""
    setting, method = (quote(name, safe="=") for name in (record.setting, record.method))
    path = folder / "records" / setting / method / f"{record.replication:04d}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{os.getpid()}.part")
    draft.write_text(json.dumps(record._asdict(), indent=1) + "\n", encoding="utf-8")
    draft.replace(path)


@functools.cache
def versions() -> dict[str, str]:
    """Returns the versions of Python and of the libraries that the numbers depend on."""
    installed = [
        name for name in _OPTIONAL_LIBRARIES if any(importlib.metadata.distributions(name=name))
    ]
    libraries = {name: importlib.metadata.version(name) for name in (*_LIBRARIES, *installed)}
    return {"python": platform.python_version(), **libraries}
