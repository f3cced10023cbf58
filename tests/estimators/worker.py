"""A fit in a process of its own, which can join another over loopback and can be killed."""

import argparse
import os
import signal
from pathlib import Path

import jax
import numpy as np

import imtl_jax as imtl
from imtl_jax.runtime.checkpoint import Checkpoint

parser = argparse.ArgumentParser()
parser.add_argument("folder", type=Path)
for flag in ("--memory", "--die_after", "--port", "--process", "--cache"):
    parser.add_argument(flag, type=int)
flags = parser.parse_args()

if flags.port:
    address = f"127.0.0.1:{flags.port}"
    jax.config.update("jax_num_cpu_devices", 1)
    jax.config.update("jax_compilation_cache_dir", str(flags.folder / "cache"))
    jax.config.update("jax_enable_compilation_cache", bool(flags.cache))
    jax.distributed.initialize(
        address,
        2,
        flags.process,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=10,
        shutdown_timeout_seconds=10,
    )

saved, read, save = [], set(), Checkpoint.save


def save_or_die(self, state):
    save(self, state)
    saved.append(int(state.iterations))
    if saved[-1] == flags.die_after:
        os.kill(os.getpid(), signal.SIGKILL)


class Watched:
    array = np.load(flags.folder / "images.npy", mmap_mode="r")
    shape, dtype = array.shape, array.dtype

    def __getitem__(self, rows):
        read.update(range(len(self.array))[rows])
        return self.array[rows]


Checkpoint.save = save_or_die
model = imtl.IMTLTransformer(
    rank=2,
    features="paper" if flags.memory else "descriptors",
    tol=1e-6,
    memory=flags.memory,
    checkpoint=flags.folder / "state",
    devices="all" if flags.port else None,
)
model.fit(Watched())
np.save(flags.folder / f"{flags.process}.npy", model.transform(Watched.array))
imtl.save(model, flags.folder / f"{flags.process}.imtl")
print(f"first saved iteration {saved[0]}; read subjects {min(read)} to {max(read)}")
