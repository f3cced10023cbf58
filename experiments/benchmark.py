"""Times IMTL beside its peers, in one run. Close other work first.

python -m experiments.benchmark --sections=simulation,large
"""

import logging
from collections.abc import Sequence

from absl import app, flags

from experiments.timing import growth, learning, measure, solver

SECTIONS = {
    "simulation": solver.simulation,
    "large": solver.large,
    "growth": growth.growth,
    "streaming": growth.streaming,
    "supervised": learning.supervised,
    "probe": learning.probe,
}

_SECTIONS = flags.DEFINE_list(
    "sections",
    [name for name in SECTIONS if name != "probe"],
    f"Any of {', '.join(SECTIONS)}. The probe needs the dinov2 extra; streaming, 4.3 GB of disk.",
)
_TINY = flags.DEFINE_bool("tiny", False, "Only try the machinery; the figures mean nothing.")
flags.register_validator(
    _SECTIONS, lambda names: set(names) <= set(SECTIONS), f"choose from {', '.join(SECTIONS)}"
)


def main(argv: Sequence[str]) -> None:
    if len(argv) > 1:
        raise app.UsageError(f"unexpected arguments: {argv[1:]}")
    logging.getLogger("jax").setLevel(logging.WARNING)
    for name in _SECTIONS.value:
        print(SECTIONS[name](measure.TINY if _TINY.value else measure.FULL), end="\n\n", flush=True)


if __name__ == "__main__":
    app.run(main)
