"""Which device holds which subjects, and how many at a time fit the memory budget."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from imtl_jax.images.cache import DEFAULT_MEMORY
from imtl_jax.images.images import Images, Mask, Pixels
from imtl_jax.runtime.threads import cores, in_order

# Working memory for a fit, in units of one subject's images.
_COPIES = {"complete": 2.5, "modalities": 4.0, "pixels": 4.5}
_COPIES_A_LAYER = 4
_SLACK = 2**26  # Bytes by which one subject may overrun a budget: little beside JAX itself.
_STREAMED_BYTES = 2**25  # Larger batches are no faster.

DeviceBatch = tuple[jax.Array, jax.Array | None]  # images and their mask


class Batching(NamedTuple):
    """How a function goes over the subjects."""

    size: int  # Subjects a device in each batch.
    threads: int = 1  # Batches at once.


class Placement:
    """Gives each device one run of `share` subjects. Blank subjects pad the last runs.

    A blank subject has zero weights and adds nothing to any sum. A process reads the subjects of
    its own devices and no others.

    Args:
        images: The subjects, all of one size.
        devices: None for the default device, "all", or a number of devices.
        memory: Bytes of working memory for each process, or None.
        verbose: Whether to show progress.
        cached: Bytes of `memory` that batches leave to the cache, if they can.
    """

    def __init__(
        self,
        images: Images,
        devices: int | str | None,
        memory: float | None,
        verbose: bool,
        cached: float = 0,
    ) -> None:
        self.images, self.verbose = images, verbose and jax.process_index() == 0
        self.devices = _choose(devices)
        self.sharding = None
        if len(self.devices) > 1:
            self.sharding = NamedSharding(Mesh(self.devices, "subjects"), PartitionSpec("subjects"))
        self.shared = len({device.process_index for device in self.devices}) > 1
        if self.shared and self.devices[0].platform == "cpu":
            _refuse_compile_cache()
        self.memory, self.subject_bytes = memory, 4 * math.prod(images.shape[1:])
        local = len(self.devices) / (jax.process_count() if self.shared else 1)
        self._budget = float(memory or DEFAULT_MEMORY) / local / self.subject_bytes
        self._cached = cached / local / self.subject_bytes
        self.share = math.ceil(len(images) / len(self.devices))

    def plan_fit(self, rank: int) -> int:
        """Subjects a device in each batch of a fit. Rounds `share` up to whole batches."""
        shape = self.images.mask_shape
        copies = _COPIES["complete" if shape is None else "pixels" if shape[1:] else "modalities"]
        size = self.affordable(copies, fixed=_COPIES_A_LAYER * rank)
        grain = 2 ** max(self.share.bit_length() - 3, 0)
        if (rounded := grain * math.ceil(self.share / grain)) <= size:
            self.share = rounded  # Folds of nearly equal size then share one compilation.
        elif size < self.share:
            # Two batches are alive at once: one is read while the other is used.
            size = max(1, min(size // 2, max(_STREAMED_BYTES // self.subject_bytes, rank)))
        steps = math.ceil(self.share / size)
        size = math.ceil(self.share / steps)
        self.share = steps * size
        return size

    def affordable(self, copies: float, fixed: float = 0) -> int:
        """How many subjects a device can work on, at `copies` of the images each plus `fixed`."""
        count = int((self._budget - self._cached - fixed) / copies)
        short = (fixed + copies) / self._budget
        excess = (fixed + copies - self._budget) * self.subject_bytes
        if self.memory is not None and (self._budget < 1 or excess > _SLACK):
            raise ValueError(
                f"the memory budget is too small for images of shape {self.images.shape[1:]}: "
                f"make it {math.ceil(short * 10) / 10:g} times as large, or cut them into tiles"
            )
        return max(count, 1)

    def batching(self, most: int, copies: float, fixed: float) -> Batching:
        """Batches of at most so many subjects, with working memory as for `affordable`."""
        size = max(1, min(most, self.affordable(copies, fixed)))
        if self.sharding is not None or self.devices[0].platform != "cpu":
            return Batching(size)
        return Batching(
            size, max(1, min(cores(), int((self._budget - self._cached) / (size * copies + fixed))))
        )

    def read(
        self, subjects: Sequence[int], size: int = 0, check: bool = True
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """`Images.batch`, with an error for a subject that cannot be used."""
        pixels, mask = self.images.batch(subjects, size)
        for k, n in enumerate(subjects if check else ()):
            if fault := self.images.fault(n, pixels[k], None if mask is None else mask[k]):
                raise ValueError(fault)
        return pixels, mask

    def load(self, offset: int, size: int, check: bool = True) -> DeviceBatch:
        """From each device's run, `size` subjects that begin at `offset`."""
        parts = []
        for device, first in self._own_runs():
            stop = min(first + min(offset + size, self.share), len(self.images))
            part = self.read(range(first + offset, stop), size, check)
            parts.append(jax.device_put(part, device if self.sharding else None))
        if (sharding := self.sharding) is None:
            return parts[0]

        def join(*shards: jax.Array) -> jax.Array:
            shape = (size * len(self.devices), *shards[0].shape[1:])
            return jax.make_array_from_single_device_arrays(shape, sharding, list(shards))

        return jax.tree.map(join, *parts)

    def map(
        self,
        function: Callable[..., Any],
        batching: Batching,
        title: str,
        shared: Any,
        *rows: np.ndarray,
    ) -> Any:
        """Applies `function(shared, images, observed, *rows)` to each batch.

        `rows` are `(N, ...)`, and so are the results, which are joined on the host.
        """
        if self.sharding is not None:
            function = functools.partial(_on_each_device, function, self.sharding)
        count, size, whole = len(self.images), batching.size, None
        runs = self.share * np.arange(len(self.devices))[:, None]
        offsets = self.progress(range(0, min(self.share, count), size), title)

        def work(offset: int, batch: DeviceBatch) -> tuple[np.ndarray, np.ndarray, Any]:
            within = offset + np.arange(size)
            subjects = (runs + within).ravel()
            real = (subjects < count) & np.tile(within < self.share, len(self.devices))
            given = (array[np.where(real, subjects, 0)] for array in rows)
            return subjects, real, fetch(function(shared, *batch, *given))

        jobs = ((offset, self.load(offset, size)) for offset in offsets)
        for subjects, real, result in in_order(work, jobs, batching.threads):
            if whole is None:
                whole = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), result)
            for out, part in zip(jax.tree.leaves(whole), jax.tree.leaves(result), strict=True):
                out[subjects[real]] = part[real]
        return whole

    def own_subjects(self) -> list[int]:
        """The subjects that this process reads."""
        last = len(self.images)
        return [n for _, a in self._own_runs() for n in range(a, min(a + self.share, last))]

    def gather(self, subjects: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """A few subjects' images and mask, on every process."""
        own = set(self.own_subjects())
        parts = [self.read([n] * (n in own), 1) for n in subjects.tolist()]
        return jax.tree.map(lambda *each: self.add_up(np.concatenate(each)), *parts)

    def sample(self, most: int) -> "Placement":
        """At most so many evenly spaced subjects, on one device and the same in every process."""
        subjects = evenly_spaced(len(self.images), most)
        images = self.images.take(subjects)

        def gathered(n: int) -> tuple[Pixels, Mask]:
            pixels, mask = self.gather(subjects[n : n + 1])
            return pixels[0], mask[0] if mask is not None and images.has_masks else None

        return Placement(
            images.derived(gathered) if self.shared else images, None, None, self.verbose
        )

    def add_up(self, array: np.ndarray) -> np.ndarray:
        """The sum of an array over the processes."""
        if not self.shared:
            return array
        return np.asarray(multihost_utils.process_allgather(array)).sum(axis=0).astype(array.dtype)

    def progress(self, steps: Any, title: str) -> tqdm:
        """A bar that appears only if the work takes a while."""
        return tqdm(steps, title, leave=False, delay=0.5, disable=not self.verbose)

    def _own_runs(self) -> list[tuple[Any, int]]:
        return [
            (device, d * self.share)
            for d, device in enumerate(self.devices)
            if device.process_index == jax.process_index()
        ]


def evenly_spaced(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def fetch(tree: Any) -> Any:
    """NumPy copies of arrays, whichever devices and processes hold them."""

    def one(array: Any) -> np.ndarray:
        if isinstance(array, jax.Array) and not array.is_fully_addressable:
            array = multihost_utils.process_allgather(array, tiled=True)
        return np.asarray(array)

    return jax.tree.map(one, tree)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _on_each_device(
    function: Callable[..., Any], sharding: NamedSharding, shared: Any, *rows: Any
) -> Any:
    return jax.shard_map(
        lambda shared, rows: function(shared, *rows),
        mesh=sharding.mesh,
        in_specs=(PartitionSpec(), sharding.spec),
        out_specs=sharding.spec,
        check_vma=False,
    )(shared, rows)


def _refuse_compile_cache() -> None:
    """Only process 0 is served from it, and in JAX 0.12 its CPU collectives then meet no others."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] and settings["jax_enable_compilation_cache"]:
        raise ValueError(
            "JAX's compile cache can hang CPU processes that work together; "
            "start them with JAX_ENABLE_COMPILATION_CACHE=false"
        )


def _choose(devices: Any) -> list[Any]:
    if devices is None:
        return jax.local_devices()[:1]
    if isinstance(devices, str) and devices == "all":
        return jax.devices()
    local = jax.local_devices()
    if not isinstance(devices, numbers.Integral) or not 1 <= int(devices) <= len(local):
        raise ValueError(
            f"devices must be None, 'all' or a number from 1 to {len(local)}, not {devices!r}"
        )
    return local[:devices]
