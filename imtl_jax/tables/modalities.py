"""Matching the names of channels or columns to the modalities that are wanted."""

from collections.abc import Sequence

from imtl_jax.formats.image import File
from imtl_jax.notes import option


def match_modalities(
    source: File, names: Sequence[str] | None, count: int, wanted: Sequence[str], *, rename: bool
) -> list[int]:
    """Where each wanted modality lies among `count` channels: by name, else by position.

    Named channels go by position only with `rename`, and not if one would take another's name.
    Names match whatever their case.
    """
    folded = [name.casefold() for name in names or ()]
    if names is not None and set(wanted) <= set(names):
        return [names.index(name) for name in wanted]
    if all(folded.count(name.casefold()) == 1 for name in wanted):
        return [folded.index(name.casefold()) for name in wanted]
    moved = any(w.casefold() in folded[:i] + folded[i + 1 :] for i, w in enumerate(wanted))
    if count == len(wanted) and (names is None or (rename and not moved)):
        return list(range(count))
    has = f"{count} channel(s)" if names is None else f"the modalities {', '.join(names)}"
    hint = ""
    if count == len(wanted) and not moved:
        hint = f"; rename them, or to go by position, name them with {option('modalities')}"
    elif count < len(wanted):
        hint = (
            "; with one file a modality, give a table with a column for each, "
            "and leave a cell empty where a file is missing"
        )
    raise ValueError(f"{source} has {has}, where {', '.join(wanted)} are expected{hint}")
