import dense
import pytest

import imtl_jax as imtl


@pytest.fixture(scope="session")
def study():
    """Training images and labels, then new ones."""
    return (*dense.spotted(0), *dense.spotted(1))


@pytest.fixture(scope="session")
def classifier(study):
    return imtl.IMTLClassifier(rank=2).fit(*study[:2], modalities=["GFP", "DNA"])
