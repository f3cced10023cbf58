"""Runs the solver on an estimator's images: as one program if they fit in memory, else streamed."""

import hashlib
import itertools
import os
import zlib
from typing import NamedTuple

import jax
import numpy as np

from imtl_jax.core import checks, solver, stopping
from imtl_jax.core.api import fit_resident, start_keys
from imtl_jax.core.constraints import Constraint
from imtl_jax.core.individual import BuiltIn, Individual
from imtl_jax.core.layers import Factors
from imtl_jax.core.state import FitResult, Status, Structure
from imtl_jax.core.subjects import spread
from imtl_jax.images.novelty import STATISTICS, image_statistics
from imtl_jax.notes import warn
from imtl_jax.runtime.checkpoint import Checkpoint
from imtl_jax.runtime.placement import Placement, evenly_spaced, fetch
from imtl_jax.runtime.streaming import Streamed

_SAMPLED = 256  # Images whose statistics say what is usual.
_PIXEL_RANGE = (1e-12, 1e12)  # Sums of squares must neither underflow nor overflow float32.


class Settings(NamedTuple):
    """One decomposition's options, as in `fit`."""

    rank: int
    penalty: float
    individual: bool | Individual
    starts: int
    tol: float
    max_iter: int
    seed: int
    constraint: Constraint = None


class Decomposition(NamedTuple):
    """What an estimator keeps of a fit."""

    bases: Factors
    history: np.ndarray  # (iterations + 1,)
    converged: bool


class Decomposer:
    """Checks every subject once, then fits any number of settings.

    Args:
        placement: The subjects.
        top_rank: The largest rank to come, which sets the batch size.
        folder: Where to keep checkpoints, or None.

    Attributes:
        statistics: `(n, M, S)` the `image_statistics` of evenly spaced subjects.
        failed: Whether some fit ended in a failed step, of which it has warned.
    """

    def __init__(
        self, placement: Placement, top_rank: int, folder: str | os.PathLike[str] | None
    ) -> None:
        self._placement, self._folder = placement, folder
        self._size = placement.plan_fit(top_rank)
        self._present, self._digest, self.statistics = _check(placement, folder is not None)
        self.failed = False

    def fit(self, settings: Settings) -> Decomposition:
        sizes = self._placement.images.shape[2:]
        settings = settings._replace(constraint=checks.as_constraint(settings.constraint, sizes))
        resident = self._size == self._placement.share and self._folder is None
        if resident and not isinstance(settings.individual, Individual):  # Its layers are not kept.
            result = fit_resident(
                jax.random.key(settings.seed),
                *self._placement.load(0, self._size, check=False),
                None,
                np.float32(settings.penalty),
                np.float32(settings.tol),
                rank=settings.rank,
                individual=settings.individual,
                starts=settings.starts,
                max_iter=settings.max_iter,
                as_printed=False,
                constraint=settings.constraint,
            )
        else:
            results = (self._fit_stepwise(settings, start) for start in range(settings.starts))
            result = min(results, key=lambda each: float(each.objective))
        bases, history, iterations, status = fetch(
            (result.layers.bases, result.history, result.iterations, result.status)
        )
        if status == Status.NOT_FINITE:
            raise ValueError(f"the fit overflowed float32 at {settings}")
        if status == Status.STEP_FAILED:
            self.failed = True
            warn(stopping.STEP_FAILED, RuntimeWarning)
        return Decomposition(bases, history[: iterations + 1], bool(status == Status.CONVERGED))

    def _fit_stepwise(self, settings: Settings, start: int) -> FitResult:
        """The solver's loop, driven from the host so that it can read and write files."""
        rank, penalty, individual, starts, tol, max_iter, seed, constraint = settings
        model = Structure(individual, constraint, self._present is not None)
        scalars = jax.numpy.float32(penalty), jax.numpy.float32(tol)
        cohort = Streamed(self._placement, self._size, self._present)
        checkpoint = state = None
        if self._folder is not None:
            shape = self._placement.images.shape
            identity = repr((self._digest, shape, _fingerprint(settings, shape[1:]), start))
            checkpoint = Checkpoint(self._folder, identity, self._placement)
            state = checkpoint.load(model)
        if state is None:
            key = start_keys(jax.random.key(seed), starts)[start]
            state = solver.begin(key, cohort, None, rank, model, max_iter)
        for _ in self._placement.progress(itertools.count(), "iterating"):
            if not solver.running(state):
                break
            state = solver.step(cohort, state, *scalars)
            if checkpoint is not None:
                checkpoint.save(state)
        return solver.finish(cohort, state, scalars[0], keep=False)


def _fingerprint(settings: Settings, shape: tuple[int, ...]) -> tuple:
    """The settings as a checkpoint's name knows them. A function counts by what it computes."""
    *plain, constraint = settings
    if isinstance(kind := settings.individual, Individual) and not isinstance(kind, BuiltIn):

        def once(x: jax.Array) -> tuple:
            found = kind.improve((kind.restart or kind.start)(x, x > 0), x, x.sum())
            return kind.image(found), kind.cost(found)

        code = jax.jit(once).lower(jax.ShapeDtypeStruct(shape, np.float32)).as_text()
        return tuple(code if each is kind else each for each in plain)
    if callable(constraint):
        factors = (jax.ShapeDtypeStruct((size,), np.float32) for size in shape[1:])
        return (*plain, *(jax.jit(constraint).lower(factor).as_text() for factor in factors))
    return tuple(plain if constraint is None else settings)  # Release 1's names have no constraint.


def _check(placement: Placement, digest: bool) -> tuple[np.ndarray | None, str, np.ndarray]:
    """Checks all pixels on the grid. Gives who is present `(N, M)`, a digest, and statistics."""
    images, count = placement.images, placement.share * len(placement.devices)
    present = np.zeros((count, images.shape[1]), np.float32)
    peaks, sums = np.zeros(count, np.float32), np.zeros(count, np.uint32)
    sampled = {n: k for k, n in enumerate(evenly_spaced(len(images), _SAMPLED).tolist())}
    statistics = np.zeros((len(sampled), images.shape[1], STATISTICS))
    for n in placement.progress(placement.own_subjects(), "checking"):
        pixels, mask = placement.read([n])
        if n in sampled:
            statistics[sampled[n]] = image_statistics(pixels, mask)[0]
        if mask is not None:
            present[n] = mask.reshape(images.shape[1], -1).any(axis=1)
            pixels = np.where(spread(mask, pixels), pixels, 0)
        peaks[n] = max(pixels.max(), -pixels.min())
        if digest:
            seed = 0 if mask is None else zlib.crc32(mask.tobytes())
            sums[n] = zlib.crc32(pixels.tobytes(), seed)
    peaks, (low, high) = placement.add_up(peaks), _PIXEL_RANGE
    if peaks.max() > high or 0 < peaks.max() < low:
        raise ValueError(
            f"the largest pixel, in {images.names[peaks.argmax()]}, has size {peaks.max():.1e}; "
            f"scale the images so that it lies between {low:g} and {high:g}"
        )
    fingerprint = hashlib.sha256(placement.add_up(sums)[: len(images)].tobytes()).hexdigest()
    known = None if images.mask_shape is None else placement.add_up(present)
    return known, fingerprint, placement.add_up(statistics)
