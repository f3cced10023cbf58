"""`begin`, `step` and `finish`, and the statuses that they end in."""

import chex
import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import imtl_jax as imtl
from imtl_jax.core import updates

KEY = jax.random.key(0)
SHAPE = (20, 2, 10, 8)
IMAGES = dense.planted(0, SHAPE, 2, noise=0.3)[1]


def begin(**options):
    return imtl.begin(KEY, IMAGES, rank=2, **options)


def test_the_three_in_a_loop_are_fit():
    state = begin()
    assert state.objective == np.inf
    while state.running:
        state = imtl.step(state, IMAGES, penalty=3.0)
        assert state.objective == pytest.approx(dense.objective(state.layers, IMAGES, 3), rel=1e-4)
    result = imtl.finish(state, IMAGES, penalty=3.0)
    assert result.converged and result.iterations > 2
    expected = imtl.fit(KEY, IMAGES, rank=2, penalty=3.0)
    chex.assert_trees_all_close(result, expected, rtol=1e-3, atol=1e-3)


def test_a_penalty_schedule_under_scan_and_vmap_and_beyond_the_history():
    schedule = np.float32([0, 0, 10, 10, 1000, 1000])

    def run(images):
        def step(state, penalty):
            state = imtl.step(state, images, penalty=penalty)
            return state, (state.layers, state.objective)

        state, path = jax.lax.scan(step, imtl.begin(KEY, images, rank=2, max_iter=3), schedule)
        return imtl.finish(state, images, penalty=schedule[-1]), path

    stack = np.stack([IMAGES, dense.reconstruct(dense.random_layers(0, SHAPE, 2)).astype("f")])
    results, (layers, objectives) = jax.jit(jax.vmap(run))(stack)
    assert objectives[1, 2] > 2 * objectives[1, 1]  # Another objective, so no failure.
    assert results.iterations.tolist() == [6, 6]
    assert imtl.Status.STEP_FAILED not in results.status.tolist()
    for k, t in np.ndindex(2, 6):
        now = jax.tree.map(lambda x, at=(k, t): np.asarray(x)[at], layers)
        expected = dense.objective(now, stack[k], schedule[t])
        assert objectives[k, t] == pytest.approx(expected, rel=2e-3)


def test_other_data_are_refused():
    state = begin()
    with pytest.raises(ValueError, match="same observed"):
        imtl.step(state, IMAGES, observed=np.ones((20, 2), bool))
    with pytest.raises(ValueError, match="use encode"):
        imtl.finish(state, IMAGES[:5])
    with pytest.raises(TypeError, match="from begin or step"):
        imtl.step(state.layers, IMAGES)


def test_a_step_that_overflows_is_no_convergence():
    with pytest.warns(RuntimeWarning, match="not finite or that raised"):
        result = imtl.fit(KEY, IMAGES, rank=2, penalty=1e30)
    assert result.status == imtl.Status.STEP_FAILED and not result.converged
    chex.assert_tree_all_finite(result.layers)


def test_a_step_that_raises_the_objective_is_no_convergence(monkeypatch):
    exact = updates.weights_block

    def overshooting(weights, *given):
        value, gain = exact(weights, *given)
        return weights + 20 * (value - weights), gain

    state = imtl.step(begin(), IMAGES)
    monkeypatch.setattr(updates, "weights_block", overshooting)
    wider = state._replace(history=jnp.pad(state.history, (0, 1)))  # So it is traced anew.
    state = imtl.step(wider, IMAGES, tol=1e9)
    assert state.settled and dense.objective(state.layers, IMAGES) > 1.01 * wider.objective
    with pytest.warns(RuntimeWarning, match="raised the objective"):
        assert imtl.finish(state, IMAGES).status == imtl.Status.STEP_FAILED


@pytest.mark.parametrize("offset", [0, 1e3])
@pytest.mark.parametrize("noise", [0, 1e-4, 0.3])
@pytest.mark.parametrize("rank", [1, 2])  # At 1 the fit has a layer to spare.
def test_rounding_at_an_optimum_is_no_failure(rank, noise, offset):
    for seed in range(5):
        images = dense.planted(seed, SHAPE, rank, noise)[1] + np.float32(offset)
        images[:, 1] *= seed > 0  # A blank modality, whose bases vanish.
        assert imtl.fit(KEY, images, rank=2, tol=0).status != imtl.Status.STEP_FAILED
