import os
import subprocess
import sys
import threading

from imtl_jax.compiler import cache as compiling
from imtl_jax.compiler.program import program


def test_trimming_keeps_the_latest_programs_and_all_other_files(tmp_path):
    for age, name in enumerate(["c-cache", "b.trace", "a-cache", "d.trace", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    os.utime(tmp_path / "d.trace", (2000, 1))  # Written first, but read last.
    compiling.trim(tmp_path, 250)
    assert {path.name for path in tmp_path.iterdir()} == {"c-cache", "d.trace", "notes.txt"}


def test_one_line_turns_the_cache_on_even_after_compiling(tmp_path):
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "LOCALAPPDATA": str(tmp_path)}
    code = "import jax, imtl_jax; jax.numpy.sin(1); imtl_jax.cache_compiled(); jax.numpy.cos(1)"
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    assert [path.name.split("-")[0] for path in (tmp_path / "imtl").iterdir()] == ["jit_cos"]


def test_compiling_shows_a_line_while_it_lasts(monkeypatch, capsys):
    shown = threading.Event()

    class Line(compiling.tqdm):
        def refresh(self, *args, **kwargs):
            super().refresh(*args, **kwargs)
            shown.set()

    monkeypatch.setattr(compiling, "tqdm", Line)
    monkeypatch.setattr(compiling, "_TICK", 0.01)
    with compiling.showing_compilation():
        assert program(lambda: shown.wait(30))()
    assert "compiling for these images" in capsys.readouterr().err
