"""Times IMTL beside its peers, in one run. Close other work first.

python -m experiments.benchmark --sections=commands,describing --release_1=../release-1
"""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path

from absl import app, flags

from experiments.timing import describing, growth, learning, measure, solver, waiting

_STUDY = flags.DEFINE_string(
    "study",
    "../shared/studies/blood_smears",
    "For the commands: pictures in train/CLASS/, and others in new/.",
)

# These also take release 1's folder, and then measure it beside the present code.
_BESIDE = {
    "commands": lambda size, old: waiting.commands(size, old, Path(_STUDY.value)),
    "describing": describing.describing,
    "simulation": solver.simulation,
    "large": solver.large,
    "nonnegative": solver.nonnegative,
    "padded": solver.padded,
}
SECTIONS: dict[str, Callable[..., str]] = {
    **_BESIDE,
    "sparse": solver.sparse,
    "growth": growth.growth,
    "streaming": growth.streaming,
    "supervised": learning.supervised,
    "shapes": growth.shapes,
    "probe": learning.probe,
}

_SECTIONS = flags.DEFINE_list(
    "sections",
    [name for name in SECTIONS if name not in ("shapes", "probe")],
    f"Any of {', '.join(SECTIONS)}. The probe needs the dinov2 extra; streaming, 4.3 GB of disk; "
    "shapes, up to an hour.",
)
_RELEASE_1 = flags.DEFINE_string(
    "release_1", None, "A checkout of commit 4a12a0d, to compare with."
)
_TINY = flags.DEFINE_bool("tiny", False, "Only try the machinery; the figures mean nothing.")
flags.register_validator(
    _SECTIONS, lambda names: set(names) <= set(SECTIONS), f"choose from {', '.join(SECTIONS)}"
)


def main(argv: Sequence[str]) -> None:
    if len(argv) > 1:
        raise app.UsageError(f"unexpected arguments: {argv[1:]}")
    logging.getLogger("jax").setLevel(logging.WARNING)
    size = measure.TINY if _TINY.value else measure.FULL
    for name in _SECTIONS.value:
        beside = [_RELEASE_1.value] if name in _BESIDE else []
        print(SECTIONS[name](size, *beside), end="\n\n", flush=True)


if __name__ == "__main__":
    app.run(main)
