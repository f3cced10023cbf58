import pytest

from imtl_jax.cli import report


@pytest.fixture(autouse=True, scope="module")
def _short_reports():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(report, "_EXAMPLES", 1)
        yield
