"""The flags that choose the data. Each function defines some, and returns their reader."""

from collections.abc import Callable, Sequence
from typing import Any

from absl import flags

from experiments.harness.protocol import Experiment
from experiments.problems import tasks
from experiments.problems.tasks import ImageSet, Sizes

SCOPE = ("data_dir", "sets")  # Flags that only choose among the settings.


def define_sets(
    experiment: Experiment, default: Sequence[str] = (), generated: Sequence[str] = ()
) -> Callable[[], tuple[list[ImageSet], list[str]]]:
    """--data_dir and --sets. The reader gives the sets on file, and the `generated` ones named."""
    own: dict[str, Any] = {"flag_values": experiment.flags}
    folder = flags.DEFINE_string("data_dir", tasks.default_data_dir(), "Holds .npz sets.", **own)
    choices = f"{' or '.join(['Image sets', *generated])}; all if empty."
    names = flags.DEFINE_list("sets", list(default), choices, **own)

    def read() -> tuple[list[ImageSet], list[str]]:
        real = [name for name in names.value if name not in generated]
        sets = tasks.load_sets(folder.value, real) if real or not names.value else []
        return sets, [name for name in generated if name in (names.value or generated)]

    return read


def define_split(experiment: Experiment) -> Callable[[], Sizes]:
    """--split."""
    numbers = experiment.define_numbers(
        "split", [60, 40, 60], "Training, validation and test subjects.", minimum=2
    )
    flags.register_validator(
        "split", lambda sizes: len(sizes) == 3, "needs three numbers", experiment.flags
    )

    def read() -> Sizes:
        train, validation, test = numbers()
        return train, validation, test

    return read


def define_side(experiment: Experiment, default: int = 64, minimum: int = 8) -> Callable[[], int]:
    """--side."""
    side = flags.DEFINE_integer(
        "side", default, "Of a generated image, in pixels.", minimum, flag_values=experiment.flags
    )
    return lambda: side.value
