"""Shares an experiment's replications among jobs on this machine, then reports them all.

Each job gets a GPU or a TPU chip of its own, where the machine has them.

python -m experiments.launch --jobs=4 simulation -- --replications=100
"""

import contextlib
import importlib.util
import os
import subprocess
import sys
from collections.abc import Sequence

from absl import app, flags

from experiments.harness import accelerators


def module_of(binary: str) -> str:
    """`binary` is the name of one of these experiments, or the dotted path of a user's own."""
    module = binary if "." in binary else f"experiments.{binary}"
    with contextlib.suppress(ModuleNotFoundError):
        if all(map(str.isidentifier, module.split("."))) and importlib.util.find_spec(module):
            return module
    raise app.UsageError(f"there is no binary {module}")


def launch(binary: str, arguments: Sequence[str], jobs: int) -> int:
    """Runs the shards side by side, and the report if all succeed. Returns the exit status."""
    command = [sys.executable, "-m", module_of(binary), *arguments]
    try:
        environments = accelerators.share(*accelerators.find(), jobs, os.environ)
    except ValueError as error:
        raise app.UsageError(str(error)) from None
    shards = [
        subprocess.Popen(
            [*command, f"--shard={i}", f"--shards={jobs}"], stdout=subprocess.DEVNULL, env=own
        )
        for i, own in enumerate(environments)
    ]
    try:
        failures = [i for i, shard in enumerate(shards) if shard.wait()]
    finally:
        for shard in shards:
            shard.terminate()
    if failures:
        print(f"error: shards {failures} failed; the same command resumes", file=sys.stderr)
        return 1
    return subprocess.call([*command, "--report_only"])


def main(argv: list[str]) -> int:
    if len(argv) < 2:
        raise app.UsageError("name a binary, such as simulation")
    return launch(argv[1], argv[2:], flags.FLAGS.jobs)


if __name__ == "__main__":
    flags.DEFINE_integer("jobs", 2, "Processes to run at once.", lower_bound=1)
    app.run(main)
