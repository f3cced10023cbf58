import jax
import pytest


@pytest.fixture(autouse=True)
def no_implicit_broadcasts_or_casts():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield
