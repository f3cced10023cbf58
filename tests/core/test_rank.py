import dense
import jax
import numpy as np
import pytest

import imtl_jax as imtl
from imtl_jax.plots.rank import rank as plot

SHAPE = (20, 2, 10, 8)


def choose(seed, rank, noise):
    images = dense.planted(seed, SHAPE, rank, noise)[1]
    return imtl.choose_rank(jax.random.key(seed), images, ranks=range(5, 0, -1))


def test_a_planted_rank_is_found_nine_times_in_ten():
    hits = [choose(seed, 1 + seed % 4, 0.3).rank == 1 + seed % 4 for seed in range(10)]
    assert sum(hits) >= 9


def test_the_errors_level_off_at_the_noise_and_are_drawn():
    choice = choose(0, 3, 0.3)
    assert choice.ranks.tolist() == [1, 2, 3, 4, 5]
    assert choice.errors[0] > choice.errors[1] > 2 * choice.errors[2]
    assert 0.3**2 < choice.errors[2] < 1.6 * 0.3**2  # Above it, as the pixels were not fitted.
    curve, *_, chosen = plot(choice).axes[0].lines
    np.testing.assert_array_equal(curve.get_ydata(), choice.errors)
    assert chosen.get_xydata().tolist() == [[3, choice.errors[2]]]


@pytest.mark.parametrize("ranks", [5, [], [0, 1], [1.5]])
def test_bad_ranks(ranks):
    with pytest.raises(ValueError, match="rank"):
        imtl.choose_rank(jax.random.key(0), np.ones(SHAPE), ranks=ranks)
