import functools
import gc

import jax
import numpy as np
import pytest

from imtl_jax.compiler import program as compiling


@pytest.fixture
def scaled():
    @compiling.program(static_argnames="power")
    def scaled(x, factor=2.0, power=1):
        return factor * x**power

    return scaled


def test_a_program_is_its_function_alone_and_under_transformations(scaled):
    x = np.float32(3)
    assert scaled(x) == 6
    assert scaled(x, 1.0, 2) == scaled(x, power=2, factor=1.0) == 9
    assert jax.grad(functools.partial(scaled, power=2))(x) == 12
    assert jax.jit(lambda y: y + scaled(x))(1.0) == 7  # No argument of its own is traced.
    np.testing.assert_array_equal(jax.vmap(scaled)(np.ones(2)), [2, 2])


def test_only_a_new_shape_or_static_value_compiles(scaled, compilations):
    scaled(np.ones(3), 1.0, 2)
    compilations.clear()
    scaled(np.zeros(3), factor=5.0, power=2)
    assert not compilations
    scaled(np.ones(3), 1.0, 3), scaled(np.ones(4), 1.0, 3)
    assert len(compilations) == 2


def test_old_programs_are_dropped_and_the_callers_stay(scaled, compilations, monkeypatch):
    def loaded():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    monkeypatch.setattr(compiling, "_loaded", functools.lru_cache(2)(compiling._loaded.__wrapped__))
    own = jax.jit(lambda x: x + 1)
    own(1.0), scaled(np.ones(1)), scaled(np.ones(2))
    before = loaded()
    for size in range(3, 9):
        scaled(np.ones(size))
    assert loaded() == before
    monkeypatch.setattr(compiling, "_memory_maps", lambda: 60_000)
    scaled(np.ones(9))
    assert loaded() == before - 1  # Near the system's limit, all the others go.
    compilations.clear()
    own(1.0)
    assert not compilations


def test_an_option_that_xla_lacks_is_left_out(monkeypatch):
    monkeypatch.setattr(compiling, "_CPU_OPTIONS", {"xla_cpu_no_such_option": True})
    assert compiling._options.__wrapped__() is None


def test_the_options_that_we_count_on_still_exist():
    """Without them all still works, but describing is slower and takes more memory."""
    expected = {"xla_cpu_scheduler_type"}
    if jax.__version__.startswith("0.10."):
        expected.add("xla_cpu_use_fusion_emitters")
    assert expected <= compiling._options().keys()


def test_only_a_call_that_no_transformation_reaches_is_outermost():
    found = []

    def look(x):
        found.append((compiling._outermost(x), compiling._outermost()))
        return x

    look(1.0), jax.jit(look)(1.0), jax.eval_shape(look, np.ones(3)), jax.grad(look)(1.0)
    jax.vmap(look)(np.ones(2)), jax.lax.map(look, np.ones(2))
    assert [with_x for with_x, _ in found] == [True, *[False] * 5]
    assert [found[k][1] for k in (0, 1, 2, 5)] == [True, False, False, False]
