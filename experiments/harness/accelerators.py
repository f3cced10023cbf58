"""The environments that give each of several jobs an accelerator of its own."""

import json
import os
import subprocess
import sys
from collections.abc import Mapping

_VISIBLE = {
    "cuda": "CUDA_VISIBLE_DEVICES",
    "rocm": "ROCR_VISIBLE_DEVICES",
    "tpu": "TPU_VISIBLE_CHIPS",
}
_LONE_CHIP = {
    "TPU_PROCESS_BOUNDS": "1,1,1",
    "TPU_CHIPS_PER_PROCESS_BOUNDS": "1,1,1",
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "true",
}
_ON_DEMAND = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # Or the first job takes most of a GPU.

# The cores of one TPU chip share their coordinates.
_PROBE = """
import contextlib, json, jax
platform = jax.default_backend()
for maker in ("cuda", "rocm") if platform == "gpu" else ():
    with contextlib.suppress(RuntimeError):
        platform = maker if jax.devices(maker) else platform
chips = {str(d.coords if platform == "tpu" else d.id) for d in jax.local_devices()}
print(json.dumps([platform, len(chips)]))
"""


def find() -> tuple[str, int]:
    """JAX's platform and its count of chips. Another process asks, so that this one holds none."""
    printed = subprocess.check_output(
        [sys.executable, "-c", _PROBE], env={**os.environ, **_ON_DEMAND}, encoding="utf-8"
    )
    platform, count = json.loads(printed.splitlines()[-1])
    return platform, count


def share(
    platform: str, count: int, jobs: int, environment: Mapping[str, str]
) -> list[dict[str, str]]:
    """Each job's environment. Chips that `environment` hides stay hidden; spare jobs share GPUs."""
    if platform not in _VISIBLE:
        return [dict(environment) for _ in range(jobs)]
    if platform == "tpu" and jobs > count:
        raise ValueError(f"jobs cannot share a TPU chip, so --jobs must be at most {count}")
    variable = _VISIBLE[platform]
    listed = environment.get(variable)
    chips = listed.split(",") if listed else list(map(str, range(count)))
    extra = _LONE_CHIP if platform == "tpu" else _ON_DEMAND if jobs > count else {}
    return [{**environment, **extra, variable: chips[job % count].strip()} for job in range(jobs)]
