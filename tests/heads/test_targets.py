import numpy as np
import pytest

from imtl_jax.heads.targets import accuracy, one_each


class NAType:
    """As pandas marks a missing value."""


def test_numbers_kept_as_objects_are_numbers():
    labels = np.array([3, 7, 7], object)
    assert one_each("y", labels, 3).dtype.kind == "i"
    assert accuracy(labels, np.array([3, 3, 7]), [1, 2, 1]) == 0.5


@pytest.mark.parametrize(
    ("value", "message"), [(NAType(), "for subject 1"), (None, "for subject 1"), (1, "mixes text")]
)
def test_a_stray_among_text_is_refused(value, message):
    with pytest.raises(ValueError, match=message):
        one_each("y", np.array(["a", value], object), 2)
