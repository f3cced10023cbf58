import os
import subprocess
import sys
from pathlib import Path

import pytest

# Compiling, not computing, is what tests on tiny images spend their time on.
QUICK_COMPILES = ["--xla_backend_optimization_level=0", "--xla_cpu_use_fusion_emitters=false"]

os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")  # Before anything imports JAX.


def pytest_configure():
    if "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = " ".join(filter(is_known, QUICK_COMPILES))


def is_known(flag):
    """XLA aborts on a flag that its version lacks."""
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    outcome = subprocess.run(probe, env=os.environ | {"XLA_FLAGS": flag}, capture_output=True)
    return outcome.returncode == 0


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
