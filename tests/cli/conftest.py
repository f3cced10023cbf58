import pytest

from imtl_jax.cli import report
from imtl_jax.cli.main import main
from imtl_jax.engine import compiling


@pytest.fixture(autouse=True, scope="module")
def _in_process():
    """Commands must leave the user's cache and JAX's settings alone. Reports are kept short."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiling, "_cache_folder", lambda: None)
        patch.setattr(report, "_EXAMPLES", 1)
        yield


@pytest.fixture
def imtl_command(capsys):
    """Runs a command, requires its exit code, and gives its standard output and error."""

    def run(*words, code=0):
        capsys.readouterr()
        try:
            actual = main(list(map(str, words)))
        except SystemExit as stop:
            actual = stop.code
        out, err = capsys.readouterr()
        assert actual == code, err
        return out, err

    return run
