"""A supervised variant beside the two-stage model, with as much say as it earns."""

from typing import Any, NamedTuple

import jax
import numpy as np

from imtl_jax.heads.fitted import predictions
from imtl_jax.heads.tuning import Problem, TuningScore, errors, score
from imtl_jax.images.arrays import from_arrays
from imtl_jax.notes import warn
from imtl_jax.runtime.extraction import Extractor, batching_for
from imtl_jax.runtime.placement import Placement, fetch
from imtl_jax.supervised.api import fit_supervised
from imtl_jax.supervised.model import SupervisedModel, outputs, pixel_evidence

_MOST_SUBJECTS = (512, 128)  # to train on, and to stop on
_COPIES = 16  # Working memory, in units of one subject's images.
_SHARES = np.linspace(0, 1, 11)


class Supervision(NamedTuple):
    """Outputs are `(1 - share)` times the two-stage model's plus `share` times the variant's."""

    model: SupervisedModel
    share: float

    def mix_outputs(self, two_stage: np.ndarray, placement: Placement) -> np.ndarray:  # (N, K)
        return self._mix(two_stage, outputs, placement)

    def mix_evidence(
        self, two_stage: np.ndarray, placement: Placement, directions: np.ndarray
    ) -> np.ndarray:  # (N, p_1, ..., p_D)
        return self._mix(two_stage, pixel_evidence, placement, directions.astype(np.float32))

    def _mix(self, two_stage: np.ndarray, function: Any, placement: Placement, *rows: Any) -> Any:
        if not self.share:
            return two_stage
        own = placement.map(function, batching_for(placement, ()), "filtering", self.model, *rows)
        if not (finite := np.isfinite(own).reshape(len(own), -1).all(axis=1)).all():
            raise ValueError(
                f"{placement.images.names[finite.argmin()]} has pixels so large that filters "
                "overflow"
            )
        return (1 - self.share) * two_stage + self.share * own


def supervise(
    variant: str,
    seed: int,
    extractor: Extractor,
    problem: Problem,
    two_stage: np.ndarray,
    placement: Placement,
    validation: Placement | None,
) -> tuple[Supervision, TuningScore]:
    """Trains a variant, and gives it the least share that does well on the held-out subjects.

    Those are the validation set, or else the first fold; `two_stage` holds the outputs for them.
    """
    if validation is not None and problem.validation is not None:
        train, stop = np.arange(len(problem.targets)), np.arange(len(two_stage))
        truth = problem.validation[1]
    else:
        assert problem.folds
        (train, stop), truth, validation = problem.folds[0], problem.targets, placement
    room = max(placement.affordable(_COPIES), 2 * max(problem.classes, 2))
    if room < min(len(train), _MOST_SUBJECTS[0]):
        warn(
            f"the {variant} variant trains on only {room} of {len(train)} subjects; a larger "
            "memory budget would let it use more",
        )
    train = train[
        _spread_sample(problem.targets[train], min(room, _MOST_SUBJECTS[0]), problem.classes)
    ]
    kept = _spread_sample(truth[stop], min(room, _MOST_SUBJECTS[1]), problem.classes)
    two_stage, truth = two_stage[kept], truth[stop[kept]]
    images, observed = placement.gather(train)
    images_val, observed_val = validation.gather(stop[kept])
    result = fit_supervised(
        jax.random.key(seed),
        extractor.bases,
        images,
        problem.targets[train],
        validation=(images_val, truth),
        variant=variant,  # type: ignore[arg-type]
        classes=problem.classes or None,
        observed=observed,
        observed_val=observed_val,
        penalty=extractor.penalty,
        individual=extractor.individual is True,
    )
    model = fetch(result.model)
    held_out = Placement(from_arrays(images_val, observed_val), None, None, False)
    own = Supervision(model, 1.0).mix_outputs(two_stage, held_out)
    mixes = [predictions((1 - share) * two_stage + share * own) for share in _SHARES]
    chosen = _first_near_best(np.array([errors(mix, truth, problem.classes) for mix in mixes]))
    return Supervision(model, float(_SHARES[chosen])), score(mixes[chosen], truth, problem.classes)


def _first_near_best(losses: np.ndarray) -> int:
    """The first row of `(candidates, subjects)` within a standard error of the best.

    The same subjects told the variant when to stop, so they flatter it.
    """
    excess = losses - losses[losses.mean(axis=1).argmin()]
    return int(np.argmax(excess.mean(axis=1) <= excess.std(axis=1) / np.sqrt(losses.shape[1])))


def _spread_sample(targets: np.ndarray, most: int, classes: int) -> np.ndarray:
    """Up to `most` indices: equally from each class, or evenly over the range of a response."""
    order = np.argsort(targets, kind="stable")
    if len(targets) <= most:
        return np.arange(len(targets))
    if not classes:
        return order[np.linspace(0, len(order) - 1, most).round().astype(int)]
    members = [np.flatnonzero(targets == c) for c in range(classes)]
    picks = [np.linspace(0, len(m) - 1, min(len(m), most // classes)).round() for m in members]
    return np.concatenate([m[p.astype(int)] for m, p in zip(members, picks, strict=True)])
