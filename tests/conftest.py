from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of real images beside the checkout. Tests that ask for it skip without it."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the real images in ../shared, which are not part of the project")
    return folder
