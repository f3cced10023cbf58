import jax
import numpy as np
import pytest

from imtl_jax.compiler import traces

traced = []


def scaled(x, factor):
    traced.append(x.shape)
    return x * (factor(1) if callable(factor) else factor)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Calls `scaled` through a new `jit`, as a new process would."""
    monkeypatch.setattr(traces, "_folder", lambda: tmp_path)
    traced.clear()

    def run(size, factor):
        call = jax.jit(lambda x: traces.remembered(scaled, {"factor": factor}, {"x": x}))
        return call(np.ones(size, np.float32)).tolist()

    return run


def test_a_program_is_traced_once_for_each_shape_option_and_source(run, monkeypatch):
    assert run(2, 3) == run(2, 3) == [3, 3] and len(traced) == 1
    assert run(1, 3) == [3] and run(2, 4) == [4, 4] and len(traced) == 3
    monkeypatch.setattr(traces, "_source", lambda: "another release")
    assert run(2, 3) == [3, 3] and len(traced) == 4


def test_a_users_function_is_never_remembered(run, tmp_path):
    assert run(1, lambda _: 5) == [5] and not list(tmp_path.iterdir())


def test_a_damaged_file_is_replaced(run, tmp_path):
    run(2, 3)
    [path] = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert run(2, 3) == run(2, 3) == [3, 3] and len(traced) == 2
