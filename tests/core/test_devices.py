import re

import dense
import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import imtl_jax as imtl

KEY = jax.random.key(0)
COLLECTIVE = (
    r"= (.*?) (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)[-a-z]*\("
)


def over_subjects(kind=AxisType.Auto):
    return NamedSharding(jax.make_mesh((4,), ("n",), (kind,)), PartitionSpec("n"))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_fit_stays_sharded_and_matches(kind):
    images, sharding = dense.planted(0, (20, 2, 10, 8), 2, noise=0.3)[1], over_subjects(kind)
    plain = imtl.fit(KEY, images, rank=2)
    sharded = jax.device_put(images, sharding)
    layers = imtl.fit(KEY, sharded, rank=2).layers
    for each in (layers, imtl.encode(layers.bases, sharded)):
        for rows in (each.weights, *each.individual):
            assert rows.addressable_shards[0].data.shape[0] == 5
    assert dense.relative_error(imtl.reconstruct(layers), dense.reconstruct(plain.layers)) < 1e-4
    assert imtl.objective(layers, sharded) == pytest.approx(float(plain.objective), rel=1e-4)


def test_an_explicit_mesh_may_come_with_any_argument():
    images, labels = dense.spotted(0)
    sharded = jax.device_put(images, over_subjects(AxisType.Explicit))

    def everything(sharded):
        layers = imtl.fit(KEY, images, init=imtl.fit(KEY, sharded, rank=2).layers).layers
        options = {"validation": (images, labels), "variant": "joint", "classes": 2}
        model = imtl.fit_supervised(KEY, layers.bases, sharded, labels, **options).model
        return imtl.predict_supervised(model, sharded)

    with jax.numpy_dtype_promotion("standard"):  # Optax casts implicitly.
        assert jax.jit(everything).trace(sharded).out_info.shape == (len(images), 2)


def exchanges_in_the_loop(subjects, mask_axes):
    """The collectives that the iteration loop can reach, with their shapes."""
    shape = (subjects, 2, 10, 8)
    images = jax.ShapeDtypeStruct(shape, np.float32, sharding=over_subjects())
    mask = mask_axes and jax.ShapeDtypeStruct(shape[:mask_axes], bool, sharding=over_subjects())
    program = jax.jit(lambda x, o: imtl.fit(KEY, x, rank=2, observed=o, max_iter=76))
    text = program.lower(images, mask).compile().as_text()
    parts = dict(re.findall(r"^(?:ENTRY )?(%\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))
    pending = re.findall(r"f32\[77\].* while\(.*condition=(%[\w.-]+), body=(%[\w.-]+)", text)
    pending, reached = [name for pair in pending for name in pair], set()
    while pending:
        if (name := pending.pop()) in parts and name not in reached:
            reached.add(name)
            pending += re.findall(r"%[\w.-]+", parts[name])
    return sorted(found for name in reached for found in re.findall(COLLECTIVE, parts[name]))


@pytest.mark.parametrize("mask_axes", [None, 2, 4])
def test_only_sums_of_a_fixed_size_cross_devices_in_the_loop(mask_axes):
    few, many = (exchanges_in_the_loop(subjects, mask_axes) for subjects in (52, 520))
    assert few == many
    assert {kind for _, kind in few} == {"all-reduce"}
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(shape for shape, _ in few))
    sizes = [np.prod([int(n) for n in shape.split(",") if n]) for shape in shapes]
    pooled = 2 * 2 * 10 * 8  # R·M·P, then the basis step's small sums.
    assert max(sizes) == pooled and sum(sizes) - pooled <= 3 * 2 * 2 * (10 + 8)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators_at_full_precision_without_callbacks(platform):
    def both(images):
        return imtl.encode(imtl.fit(KEY, images, rank=2).layers.bases, images)

    images = jax.ShapeDtypeStruct((8, 2, 6, 5), np.float32)
    text = jax.export.export(jax.jit(both), platforms=[platform])(images).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo.(send|outfeed)", text)
