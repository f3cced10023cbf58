"""From images to features, with everything that was learned without labels."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from imtl_jax.compiler.program import program
from imtl_jax.core.encoding import (
    ENCODING_STEPS,
    Encoding,
    encode_subjects,
    encoding_tol,
    solve_subjects,
)
from imtl_jax.core.individual import Individual
from imtl_jax.core.layers import Factors, Layers, population
from imtl_jax.core.subjects import prepare
from imtl_jax.features.family import Batch, Family, Layout, Learned, Training
from imtl_jax.notes import warn
from imtl_jax.pretrained import memo
from imtl_jax.runtime.decomposition import Settings
from imtl_jax.runtime.families import Key, family
from imtl_jax.runtime.placement import Batching, Placement

# Batches have one size whatever N is, so that one compilation serves every call.
_BATCH, _BATCH_BYTES = 16, 2**22
_SAMPLE = 64  # Subjects that the families learn from.
_RELEASE_1_TOL = 1e-6
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Extractor:
    """The bases, how subjects are encoded on them, and each family's key and state."""

    bases: Factors
    penalty: float
    steps: int | None  # Release 1's features stopped encoding after so many; None converges.
    individual: bool | Individual = dataclasses.field(metadata=_STATIC)
    keys: tuple[Key, ...] = dataclasses.field(default=(), metadata=_STATIC)
    states: tuple[Learned, ...] = ()
    constraint: Any = dataclasses.field(default=None, metadata=_STATIC)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(upgrade_extractor(fields))

    def parts(self) -> Iterator[tuple[Family, Learned]]:
        return zip(map(family, self.keys), self.states, strict=True)

    def layout(self, modalities: Sequence[str] | None, spacing: Any = None) -> Layout:
        count, _, rank = self.bases[0].shape
        names = modalities or [f"modality {m + 1}" for m in range(count)]
        return Layout(
            names, tuple(basis.shape[1] for basis in self.bases), spacing, rank, self.individual
        )

    def widths(self) -> list[int]:
        """How many features each family gives."""
        return [len(each.columns(state, self.layout(None))) for each, state in self.parts()]

    def ready(self) -> "Extractor":
        """With each state as its family's `describe` takes it."""
        return dataclasses.replace(self, states=(*(f.ready(state) for f, state in self.parts()),))

    def over(self, placement: Placement, function: Callable[..., Any], *rows: Any) -> Any:
        """Runs one of this module's functions of a batch over all subjects."""
        batching = batching_for(placement, self.keys)
        return placement.map(function, batching, "describing", self.ready(), *rows)


def upgrade_extractor(fields: dict[str, Any]) -> dict[str, Any]:
    """Release 1 stored a `calibration` for its descriptors, and None for the paper's features."""
    if "calibration" not in fields:
        return fields
    fields = dict(fields)
    state = fields.pop("calibration")
    key = "paper" if state is None else "descriptors 1"
    return fields | {"keys": (key,), "states": (state,), "constraint": None}


def batching_for(placement: Placement, keys: Sequence[Key]) -> Batching:
    """How these families go over the subjects."""
    memo.limit(placement.memory)
    copies = (8, 100) if not keys else np.max([family(k).copies for k in keys], 0)
    return placement.batching(min(_BATCH, _BATCH_BYTES // placement.subject_bytes), *copies)


def fit_extractor(
    placement: Placement,
    bases: Factors,
    settings: Settings,
    keys: Sequence[Key],
    options: Mapping[str, Any],
    spacing: Any = None,
) -> tuple[Extractor, np.ndarray]:
    """Lets each family learn, and gives the training subjects' features `(N, F)` too."""
    blank = Extractor(
        bases, settings.penalty, None, settings.individual, constraint=settings.constraint
    )
    layout = blank.layout(None, spacing)
    encoded: dict[int, Encoding] = {}
    over = functools.partial(_over_sample, blank, placement, batching_for(placement, keys), encoded)
    training = Training(over, bases, layout, settings.seed, options)
    learned = {key: jax.device_get(family(key).learn(training)) for key in keys}
    learned = {key: state for key, state in learned.items() if family(key).columns(state, layout)}
    if not learned:
        raise ValueError(f"features={options['features']!r} finds nothing to measure here")
    extractor = dataclasses.replace(blank, keys=(*learned,), states=(*learned.values(),))
    count = len(placement.images)
    if encoded and count <= _SAMPLE and placement.sharding is None:  # All are encoded already.
        described, present = over(_describe_encoded, extractor.ready())
        converged = np.concatenate([encoded[start].converged for start in sorted(encoded)])[:count]
    else:
        described, present, converged = extractor.over(placement, _describe)
    _check_converged(converged, placement)
    states, blocks = zip(
        *(
            each.settle(state, block, present)
            for (each, state), block in zip(extractor.parts(), described, strict=True)
        ),
        strict=True,
    )
    extractor = dataclasses.replace(extractor, states=jax.device_get(states))
    return extractor, _joined(extractor, blocks, placement)


def describe_all(extractor: Extractor, placement: Placement) -> np.ndarray:
    """All subjects' features `(N, F)`."""
    described, _, converged = extractor.over(placement, _describe)
    features = _joined(extractor, described, placement)
    _check_converged(converged, placement)
    return features


def evidence_of(extractor: Extractor, placement: Placement, slopes: np.ndarray) -> np.ndarray:
    """Maps `(N, p_1, ..., p_D)`, from each subject's score's gradient `(N, F)` in its features."""
    blocks = np.split(slopes.astype(np.float32), np.cumsum(extractor.widths())[:-1], axis=1)
    return extractor.over(placement, _explain, *blocks)


def encode_all(extractor: Extractor, placement: Placement) -> Layers:
    """Every subject's layers as `encode` gives them, in NumPy arrays."""
    batching = batching_for(placement, extractor.keys)
    bare = dataclasses.replace(extractor, steps=None, keys=(), states=())
    weights, individual, converged = placement.map(_own_layers, batching, "encoding", bare)
    _check_converged(converged, placement)
    return Layers(weights, extractor.bases, individual)


def _check_converged(converged: np.ndarray, placement: Placement) -> None:
    if not converged.all():
        from sklearn.exceptions import ConvergenceWarning

        warn(
            f"the encoding of {np.sum(~converged)} subject(s), such as "
            f"{placement.images.names[converged.argmin()]}, did not converge in "
            f"{ENCODING_STEPS} steps",
            ConvergenceWarning,
        )


def _joined(extractor: Extractor, blocks: Sequence[np.ndarray], placement: Placement) -> np.ndarray:
    for (each, state), block in zip(extractor.parts(), blocks, strict=True):
        for subject, column in np.argwhere(~np.isfinite(block))[:1]:
            name = each.columns(state, extractor.layout(None))[column][0]
            raise ValueError(
                f"the feature {name!r} of {placement.images.names[subject]} is "
                f"{block[subject, column]}: either its pixels are so large that its "
                "features overflow, or it is undefined for them"
            )
    return np.hstack(blocks)


def _over_sample(
    extractor: Extractor,
    placement: Placement,
    batching: Batching,
    encoded: dict[int, Encoding],
    function: Callable[..., Any],
    shared: Any,
) -> Any:
    """`Training.over`, on evenly spaced subjects, with the same result in every process.

    Each batch's layers stay in `encoded` for the next pass.
    """
    sample = placement.sample(_SAMPLE)

    def visit(_: None, images: jax.Array, observed: jax.Array | None, numbers: np.ndarray) -> Any:
        if (start := int(numbers[0])) not in encoded:
            encoded[start] = _encode(extractor, images, observed)
        return function(shared, Batch(images, observed, encoded[start].layers))

    return sample.map(visit, batching, "calibrating", None, np.arange(len(sample.images)))


def _encode(extractor: Extractor, images: jax.Array, observed: jax.Array | None) -> Encoding:
    """Training and new subjects alike get their layers here."""
    given = extractor.bases, images, observed, jax.numpy.float32(extractor.penalty)
    if extractor.steps is not None:
        limits = np.float32(_RELEASE_1_TOL), jax.numpy.int32(extractor.steps)
        layers = encode_subjects(*given, *limits, individual=extractor.individual)
        return Encoding(layers, *np.ones((2, len(images)), bool))
    return solve_subjects(
        *given,
        np.float32(encoding_tol(np.float32)),
        np.int32(ENCODING_STEPS),
        individual=extractor.individual,
        constraint=extractor.constraint,
    )


def _encoded(extractor: Extractor, images: jax.Array, observed: jax.Array | None) -> Batch:
    return Batch(images, observed, _encode(extractor, images, observed).layers)


def _describe(
    extractor: Extractor, images: jax.Array, observed: jax.Array | None
) -> tuple[list[jax.Array], jax.Array | None, jax.Array]:
    """Each family's features `(n, F)`, the modalities present, and whose encoding converged."""
    layers, converged, _ = _encode(extractor, images, observed)
    return *_describe_encoded(extractor, Batch(images, observed, layers)), converged


def _describe_encoded(
    extractor: Extractor, batch: Batch
) -> tuple[list[jax.Array], jax.Array | None]:
    present = None if batch.observed is None else _present(batch.observed)
    return [each.describe(state, batch) for each, state in extractor.parts()], present


def _present(observed: jax.Array) -> Any:  # (n, M)
    """In NumPy where it can be, so that a mask costs no program of its own."""
    mask = observed if isinstance(observed, jax.core.Tracer) else np.asarray(observed)
    return mask.reshape(*mask.shape[:2], -1).any(axis=2)


def _explain(
    extractor: Extractor, images: jax.Array, observed: jax.Array | None, *slopes: jax.Array
) -> jax.Array:
    batch, blank = _encoded(extractor, images, observed), dataclasses.replace(extractor, states=())
    first, *others = (
        each.evidence(state, batch, own)
        if each.evidence
        else _gradient_times_residual(each.describe, blank, state, batch, own)
        for (each, state), own in zip(extractor.parts(), slopes, strict=True)
    )
    return sum(others, first)


@program(static_argnames="describe")
def _gradient_times_residual(
    describe: Callable[..., jax.Array],
    extractor: Extractor,
    state: Learned,
    batch: Batch,
    slopes: jax.Array,
) -> jax.Array:
    """To first order, what the score would lose if a pixel held only the shared layers."""

    def score(images: jax.Array) -> jax.Array:
        if callable(extractor.constraint):  # It has no derivative, so the layers are held fixed.
            return (describe(state, batch._replace(images=images)) * slopes).sum()
        return (describe(state, _encoded(extractor, images, batch.observed)) * slopes).sum()

    images = prepare(batch.images, batch.observed).images
    return (jax.grad(score)(images) * (images - population(batch.layers))).sum(axis=1)


def _own_layers(
    extractor: Extractor, images: jax.Array, observed: jax.Array | None
) -> tuple[jax.Array, Factors, jax.Array]:
    layers, converged, _ = _encode(extractor, images, observed)
    return layers.weights, layers.individual, converged
