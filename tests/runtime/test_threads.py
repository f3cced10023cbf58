import threading

import jax
import jax.numpy as jnp
import pytest

from imtl_jax.runtime.threads import in_order


def test_results_keep_their_order_when_later_jobs_end_first():
    third_done = threading.Event()

    def work(n):
        if n == 1:
            assert third_done.wait(30)  # Only if they run side by side.
        if n == 2:
            third_done.set()
        return n

    assert list(in_order(work, zip(range(7)), 2)) == list(range(7))


@pytest.mark.parametrize("threads", [1, 3])
def test_jobs_are_made_by_the_caller_and_only_a_few_ahead(threads):
    makers = []

    def jobs():
        for n in range(12):
            makers.append(threading.current_thread())
            yield (n,)

    ahead = [len(makers) - n - 1 for n in in_order(int, jobs(), threads)]
    assert set(makers) == {threading.current_thread()}
    assert max(ahead) == (threads if threads > 1 else 0)


def test_the_first_error_reaches_the_caller():
    with pytest.raises(ValueError, match="second"):
        list(in_order(int, zip(["1", "second", "third"]), 2))


def test_the_callers_jax_settings_hold_in_every_job():
    with jax.enable_x64(True):
        assert set(in_order(lambda: jnp.result_type(float).name, [()] * 4, 2)) == {"float64"}
