"""Kinds of individual layer, against planted layers, dense NumPy and finite differences."""

import pickle

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import imtl_jax as imtl
from imtl_jax.core import passes

KEY = jax.random.key(0)
SHAPE, RANK = (20, 4, 24, 24), 2
SPARSE, LOW_RANK = imtl.Sparse(), imtl.LowRank(3)
both_kinds = pytest.mark.parametrize("kind", [SPARSE, LOW_RANK], ids=repr)


def planted(kind, dtype=np.float32):
    """Images, their shared part and their own part, whose modalities differ in sign."""
    rng, (n, m, p, q) = np.random.default_rng(1), SHAPE
    bases = rng.normal(size=(m, p, RANK)), rng.normal(size=(m, q, RANK))
    shared = np.einsum("nr,mpr,mqr->nmpq", rng.normal(size=(n, RANK)), *bases)
    pattern = 5.0 * (rng.random((n, p, q)) < 0.02)
    if kind == LOW_RANK:
        pattern = rng.normal(size=(n, p, 3)) @ rng.normal(size=(n, 3, q))
    own = np.einsum("m,npq->nmpq", [1, -1, 0.3, 0], pattern)
    return (shared + own + rng.normal(0, 0.2, SHAPE)).astype(dtype), shared, own


def mask(axes):
    return np.random.default_rng(2).random(SHAPE[:axes]) > 0.15


def dense_objective(layers, images, penalty, observed):
    """As docs/method.md states it, but for the kind's own cost."""
    seen = np.ones(SHAPE[:2], bool) if observed is None else observed
    seen = np.broadcast_to(seen.reshape(seen.shape + (1,) * (4 - seen.ndim)), SHAPE)
    whole = np.einsum("mpr,mqr->mpqr", *map(np.asarray, layers.bases))
    ridge, total = 1e-3 * np.diag((whole**2).sum(axis=(0, 1, 2))), 0.0
    owns, weights = np.asarray(layers.individual.images()), np.asarray(layers.weights)
    for x, own, w, at in zip(images, owns, weights, seen, strict=True):
        b, s = whole[at], own[at]
        inside = s @ b @ np.linalg.solve(b.T @ b + ridge, b.T @ s)
        total += np.sum((x[at] - b @ w - s) ** 2) + w @ ridge @ w + penalty * inside
    return total


@both_kinds
def test_planted_layers_are_recovered_and_encode_finds_them_again(kind):
    images, shared, own = planted(kind)
    result = imtl.fit(KEY, images, rank=RANK, individual=kind)
    parts = imtl.decompose(result.layers, images)
    assert result.converged
    assert 1 - dense.relative_error(parts.own, own) ** 2 > 0.98
    assert dense.relative_error(parts.shared, shared) < 0.06
    assert_allclose(sum(parts), images, atol=1e-5)
    again = imtl.encode(result.layers.bases, images, individual=kind)
    assert_allclose(imtl.decompose(again, images).own, parts.own, atol=1e-3)
    assert_allclose(again.weights, result.layers.weights, atol=1e-2)


@pytest.mark.parametrize(("kind", "axes"), [(SPARSE, 2), (SPARSE, 4), (LOW_RANK, 4)], ids=repr)
def test_the_objective_is_the_stated_one_and_never_rises(kind, axes):
    (images, _, own), observed = planted(kind), mask(axes)
    seen = np.broadcast_to(observed.reshape(observed.shape + (1,) * (4 - axes)), SHAPE)
    hidden = np.where(seen, images, np.float32("nan"))
    for penalty in (0.3, 1.0, 4.0):
        given = {"penalty": penalty, "observed": observed}
        result = imtl.fit(KEY, hidden, rank=RANK, individual=kind, **given)
        costs = float(result.layers.individual.costs().sum())
        expected = dense_objective(result.layers, images, penalty, observed) + costs
        assert result.objective == pytest.approx(expected, rel=1e-4)
        assert imtl.objective(result.layers, hidden, **given) == pytest.approx(expected, rel=1e-4)
        assert (np.diff(result.history) <= 1e-6 * result.history[0]).all()
        found = np.asarray(imtl.decompose(result.layers, hidden, observed=observed).own)
        assert dense.relative_error(found[seen], own[seen]) < 0.2


def test_sparse_needs_no_common_unit():
    images, _, own = planted(SPARSE)
    images *= np.float32([1, 1, 1, 30])[:, None, None]
    layers = imtl.fit(KEY, images, rank=RANK, individual=SPARSE).layers
    found, spots = np.asarray(layers.individual.parameters.heights).any(axis=1), own.any(axis=1)
    assert found[spots].mean() > 0.98 and spots[found].mean() > 0.9


@both_kinds
def test_a_high_baseline_takes_one_layer_and_leaves_the_others(kind):
    images, shared, _ = planted(kind)
    images += np.float32(300)
    parts = imtl.decompose(imtl.fit(KEY, images, rank=RANK + 1, individual=kind).layers, images)
    assert dense.relative_error(parts.shared - np.float32(300), shared) < 0.1


def test_what_knows_only_the_papers_layer_refuses_another():
    images, labels = planted(SPARSE)[0], np.arange(20) % 2
    layers = imtl.fit(KEY, images, rank=RANK, individual=SPARSE).layers
    given = {"validation": (images, labels), "variant": "joint", "classes": 2}
    for call in (
        lambda: imtl.choose_rank(KEY, images, individual=SPARSE),
        lambda: imtl.blocks.weights_block(layers, images),
        lambda: imtl.fit_supervised(KEY, layers.bases, images, labels, individual=SPARSE, **given),
        lambda: imtl.IMTLClassifier(individual=SPARSE, supervision="joint").fit(images, labels),
    ):
        with pytest.raises(ValueError, match="only with individual=True or False"):
            call()


def test_hot_pixels_leave_the_shared_layers_alone():
    images, shared, _ = planted(SPARSE)
    hot = np.float32(30) * (np.random.default_rng(3).random(SHAPE) < 1e-3)
    clean, spoilt = (
        imtl.decompose(imtl.fit(KEY, x, rank=RANK, individual=SPARSE).layers, x).shared
        for x in (images, images + hot)
    )
    assert dense.relative_error(spoilt, shared) < 2 * dense.relative_error(clean, shared)


@pytest.mark.parametrize("kind", [True, SPARSE, LOW_RANK], ids=repr)
def test_gradients_match_finite_differences(x64, kind):
    images = planted(kind if kind is not True else LOW_RANK, np.float64)[0][:3]
    rng = np.random.default_rng(4)
    fitted = imtl.fit(KEY, planted(SPARSE)[0], rank=RANK, individual=False).layers
    point = tuple(np.asarray(b, float) for b in fitted.bases), images, np.float64(2)
    probe = rng.normal(size=images.shape)

    @jax.jit
    def loss(bases, images, penalty):
        layers = imtl.encode(bases, images, penalty=penalty, individual=kind)
        return jnp.sum(imtl.decompose(layers, images).own * probe) + jnp.sum(layers.weights**2)

    slopes = *jax.grad(loss, (0, 1))(*point), jax.grad(loss, 2)(*point)
    for k, slope in enumerate(slopes):
        change = jax.tree.map(lambda x: 1e-6 * rng.normal(size=x.shape), point[k])
        ends = [list(point), list(point)]
        for end, move in zip(ends, (np.add, np.subtract), strict=True):
            end[k] = jax.tree.map(move, point[k], change)
        expected = sum(jax.tree.leaves(jax.tree.map(np.vdot, slope, change)))
        assert (loss(*ends[0]) - loss(*ends[1])) / 2 == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("kind", [True, SPARSE], ids=repr)
def test_encode_works_without_jit(kind):
    layers, images = dense.planted(0, (2, 2, 10, 8), 2, noise=0.1)
    compiled = imtl.encode(layers.bases, images, individual=kind)
    with jax.disable_jit():
        eager = imtl.encode(layers.bases, images, individual=kind)
    assert_allclose(eager.weights, compiled.weights, rtol=1e-3, atol=1e-3)


def test_the_open_loop_blocks_and_shards_all_give_the_same_fit(monkeypatch):
    images = planted(SPARSE)[0]
    whole = imtl.fit(KEY, images, rank=RANK, individual=SPARSE)
    state = imtl.begin(KEY, images, rank=RANK, individual=SPARSE)
    while state.running:
        state = imtl.step(state, images)
    sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "n"), jax.P("n"))
    sharded = imtl.fit(KEY, jax.device_put(images, sharding), rank=RANK, individual=SPARSE)
    assert sharded.layers.individual.parameters.heights.sharding.shard_shape(SHAPE)[0] == 5
    monkeypatch.setattr(passes, "_BLOCK_ENTRIES", images.size // 3)  # The last block overlaps.
    blocked = jax.jit(lambda x: imtl.fit(KEY, x, rank=RANK, individual=SPARSE, max_iter=77))(images)
    for other in (imtl.finish(state, images), sharded, blocked):
        assert other.objective == pytest.approx(float(whole.objective), rel=1e-4)
        assert_allclose(imtl.reconstruct(other.layers), imtl.reconstruct(whole.layers), atol=0.01)


@pytest.mark.parametrize("kind", [True, SPARSE, LOW_RANK], ids=repr)
def test_accelerators_take_whole_batches(kind):
    def lowered(subjects, platform):
        images = jax.ShapeDtypeStruct((subjects, 4, 128, 128), np.float32)
        program = jax.jit(lambda x: imtl.fit(KEY, x, rank=2, individual=kind)).trace(images)
        return program.lower(lowering_platforms=(platform,)).as_text()

    def of_a_block(text):
        """Slices with the images' other axes, but fewer subjects or rows."""
        return [x for x in text.splitlines() if "dynamic_slice" in x and "10000x4x128x128x" in x]

    assert of_a_block(lowered(10_000, "cpu"))
    for platform in ("cuda", "tpu"):
        text = lowered(10_000, platform)
        assert not of_a_block(text)
        products = [line for line in text.splitlines() if "dot_general" in line]
        assert all("HIGHEST" in line for line in products) and "callback" not in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"individual": 3}, r"LowRank\(3\)"),
        ({"individual": "sparse"}, "individual"),
        ({"individual": SPARSE, "constraint": "nonnegative"}, "constraint"),
        ({"individual": SPARSE, "schedule": "paper"}, "schedule"),
        ({"individual": imtl.Individual(lambda r, _: r, lambda s, *_: s, jnp.sum)}, "shape"),
    ],
)
def test_what_is_no_kind_or_does_not_suit_one_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        imtl.fit(KEY, planted(SPARSE)[0], rank=RANK, **options)


def test_built_in_kinds_are_values():
    assert pickle.loads(pickle.dumps(LOW_RANK)) == imtl.LowRank(3) != imtl.LowRank(2)
    assert len({imtl.Sparse(), imtl.Sparse(), imtl.Sparse(4), imtl.Sparse(4.0)}) == 2
    for make, wrong in ((imtl.Sparse, 0), (imtl.Sparse, "3"), (imtl.LowRank, 0)):
        with pytest.raises(ValueError, match=r"threshold|rank"):
            make(wrong)


def test_layers_that_cancel_are_warned_of_and_not_approved():
    rng = np.random.default_rng(5)
    bases = tuple(rng.normal(size=(2, p, 1)) + 0.01 * rng.normal(size=(2, p, 2)) for p in (10, 8))
    weights = 50 * rng.normal(size=(20, 1)) * [1, -1] + rng.normal(size=(20, 2))
    layers = imtl.Layers(weights, bases, (np.zeros((20, 10)), np.zeros((20, 8))))
    images = np.einsum("nr,mpr,mqr->nmpq", layers.weights, *bases).astype(np.float32)
    with pytest.warns(RuntimeWarning, match="mostly cancel"):
        result = imtl.fit(KEY, images, init=layers, individual=False)
    assert not np.any(imtl.identifiability(result.layers).holds)


def test_planted_layers_replicate_and_one_of_noise_does_not():
    images = planted(SPARSE)[0]
    found = imtl.stability(KEY, images, rank=3, individual=SPARSE, repeats=3)
    assert found.replicates.tolist() == [True, True, False]
    assert_allclose(found.span_by_subjects, 2 / 3, atol=0.15)
    assert repr(found).startswith("2 of 3 layers replicate")
