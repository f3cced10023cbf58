"""The solver's state on disk, so that a killed fit resumes to the same answer."""

import hashlib
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from imtl_jax.core.individual import Individual, IndividualLayers
from imtl_jax.core.layers import Layers
from imtl_jax.core.state import Proposal, State, Structure
from imtl_jax.formats.archive import read_archive, write_archive
from imtl_jax.runtime.placement import Placement, fetch

_FORMAT, _VERSION = "imtl checkpoint", 3


class Checkpoint:
    """One fit's file in a folder, named by a digest of its pixels and settings.

    So other data or settings start afresh beside it, and nothing is ever resumed by mistake.
    """

    def __init__(self, folder: str | os.PathLike[str], identity: str, placement: Placement) -> None:
        self._path = Path(folder) / f"{hashlib.sha256(identity.encode()).hexdigest()[:24]}.fit"
        self._placement = placement
        if Path(folder).is_file():
            raise NotADirectoryError(f"checkpoint must be a folder, but {folder} is a file")
        Path(folder).mkdir(parents=True, exist_ok=True)

    def load(self, model: Structure) -> State | None:
        """The state last saved, if there is one."""
        found = self._path.exists()
        finders, processes = self._placement.add_up(np.array([found, 1], np.int32))
        if finders not in (0, processes):
            raise FileNotFoundError(f"every process must be able to read {self._path}")
        if not found:
            return None
        # Version 1 lacks three fields. An unknown penalty makes the next step measure afresh.
        lacking = {"broken": np.False_, "risen": np.False_, "penalty": np.float32(np.nan)}
        records = {"State": lambda **fields: State(**lacking | fields | {"model": model})}
        state = read_archive(
            self._path, _FORMAT, _VERSION, records | {"Layers": Layers, "Proposal": Proposal}
        )
        if isinstance(kind := model.individual, Individual):  # The file has only their leaves.
            image = jax.ShapeDtypeStruct(self._placement.images.shape[1:], np.float32)
            one = None if kind.restart else jax.eval_shape(lambda x: kind.start(x, x > 0), image)
            own = jax.tree.unflatten(
                jax.tree.structure(IndividualLayers(kind, one)), state.layers.individual
            )
            state = state._replace(layers=state.layers._replace(individual=own))
        return _with_rows(state, self._placement.share * len(self._placement.devices))

    def save(self, state: State) -> None:
        """Replaces the file atomically. Every process calls this, and the first writes."""
        state = _with_rows(fetch(state), len(self._placement.images))
        leaves = tuple(jax.tree.leaves(state.layers.individual))
        state = state._replace(layers=state.layers._replace(individual=leaves))
        if not self._placement.shared or jax.process_index() == 0:
            write_archive(self._path, _FORMAT, _VERSION, state._replace(model=None))  # type: ignore[arg-type]


def _with_rows(state: State, count: int) -> State:
    """Drops or adds blank subjects, so that a fit resumes with any budget and any devices."""

    def resize(rows: Any) -> Any:
        return np.pad(rows[:count], ((0, max(count - len(rows), 0)), *[(0, 0)] * (rows.ndim - 1)))

    weights, individual = jax.tree.map(resize, (state.layers.weights, state.layers.individual))
    return state._replace(layers=state.layers._replace(weights=weights, individual=individual))
