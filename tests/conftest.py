import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest

# Compiling, not computing, is what tests on tiny images spend their time on.
QUICK_COMPILES = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_cpu_use_fusion_emitters=false",
]

os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")  # Before anything imports JAX.
for pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(pool, "1")  # Idle threads spin, and the other worker needs their core.
gc.set_threshold(100_000)  # Tracing makes many objects, and each full collection visits them all.


def pytest_configure(config):
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # Shared by all processes, runs and clones.
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "imtl-tests")
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(cache)
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        config.add_cleanup(lambda: trim(cache))
    if "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = " ".join(filter(is_known, QUICK_COMPILES))


def trim(cache):
    from imtl_jax.compiler import cache as compiling

    compiling.trim(cache, 2**30)


def is_known(flag):
    """XLA aborts on a flag that its version lacks."""
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    outcome = subprocess.run(probe, env=os.environ | {"XLA_FLAGS": flag}, capture_output=True)
    return outcome.returncode == 0


@pytest.fixture(autouse=True, scope="module")
def _room_to_compile():
    """Each compiled kernel takes memory maps, and XLA aborts at Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        sys.modules["jax"].clear_caches()


@pytest.fixture(scope="session")
def shared():
    """The folder of real images beside the checkout. Tests that ask for it skip without it."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the real images in ../shared, which are not part of the project")
    return folder


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """The names of the programs that XLA compiles during the test."""
    import jax

    names = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def imtl_command(capsys):
    """Runs a command, requires its exit code, and gives its standard output and error."""
    from imtl_jax.cli.main import main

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


@pytest.fixture
def said():
    """Holds back the package's notes. Calling it gives the text of its warnings so far."""
    from imtl_jax import notes

    with notes.gathered(hold=True) as found:
        yield lambda: "\n".join(notes.warnings_in(found))
