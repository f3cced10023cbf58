"""Runs every example in the pages on files and commands, in order, and checks what they made."""

import csv
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

import imtl_jax as imtl
from imtl_jax.cli import demo

DOCS = Path(__file__).resolve().parents[2] / "docs"


def run_in_shell(script):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        script = script.replace(":8476", f":{free.getsockname()[1]}")
    script = f'imtl() {{ {shlex.quote(sys.executable)} -m imtl_jax "$@"; }}\n{script}'
    environment = os.environ | {"XDG_CACHE_HOME": str(Path("cache").resolve())}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    with subprocess.Popen(
        ["sh", "-ec", script], env=environment, stdout=subprocess.PIPE, start_new_session=True
    ) as shell:
        try:
            out = shell.communicate(timeout=300)[0].decode()
        except subprocess.TimeoutExpired:
            os.killpg(shell.pid, signal.SIGKILL)
            raise
    assert shell.returncode == 0
    return out


@pytest.mark.skipif(os.name != "posix", reason="the examples are written for sh")
@pytest.mark.filterwarnings("default::sklearn.exceptions.ConvergenceWarning")
def test_the_examples(tmp_path, monkeypatch, imtl_command):
    monkeypatch.chdir(tmp_path)
    for name, small in {"TRAINING": 40, "TESTING": 20, "SIDE": 24}.items():
        monkeypatch.setattr(demo, name, small)  # The tutorial's shapes, to share compiled code.
    names, printed = {}, {}
    for page in ("tutorial.md", "commands.md", "files.md"):
        text = (DOCS / page).read_text(encoding="utf-8")
        for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            if language == "python":
                exec(code, names)
            elif "&" in code:
                printed["processes"] = run_in_shell(code)
            else:
                for words in map(shlex.split, code.splitlines()):
                    printed[words[1], "".join(words[2:3])] = imtl_command(*words[1:])[0]

    readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    commands = re.findall(r"^imtl .*", readme, re.MULTILINE)
    tutorial = (DOCS / "tutorial.md").read_text(encoding="utf-8").splitlines()
    assert commands and set(commands) <= set(tutorial)  # So these have run too.

    assert re.search(r"^accuracy +[01]\.\d{3} \(", printed["demo", ""], re.MULTILINE)
    assert (
        float(re.search(r"^AUC +(\S+)", printed["evaluate", "labels.csv"], re.MULTILINE)[1]) > 0.9
    )
    for report in ("report.html", "imtl-demo.html"):
        assert Path(report).read_text(encoding="utf-8").count("<img ") >= 7
    with Path("predictions.csv").open() as file:
        predictions = [row["prediction"] == "cancer" for row in csv.DictReader(file)]
    assert predictions == names["labels"][[40, 41, 42, 43, 0]].tolist()
    shown = tutorial[tutorial.index("subjects       40") :]
    assert {*shown[: shown.index("```")]} - {"..."} <= {
        *printed["inspect", "lab/outcomes.csv"].splitlines()
    }
    assert imtl.load("lab.imtl").spacing_ == pytest.approx([0.00065] * 2)
    for told in ("on 20 groups", "p = 0.0", "covariates alone", "batch alone"):
        assert told in printed["evaluate", "cohort/patients.csv"].lower()
    with Path("calls.csv").open() as file:
        calls = list(csv.DictReader(file))
    assert [row["patient"] for row in calls] == [f"P{n}" for n in range(20)]
    chances = [float(row["probability_cancer"]) for row in calls]
    assert max(chances[::2]) < min(chances[1::2])
    assert tifffile.imread("heatmap.tif").min() > 0.5
    assert any(Path("progress").iterdir())

    assert printed["processes"].count("Saved shared.imtl") == 1
    if sys.platform == "linux":  # Processes that work together leave the cache alone.
        assert not any(Path("cache", "imtl").iterdir())
        run_in_shell("imtl predict new --model shared.imtl")
        assert any(Path("cache", "imtl").iterdir())
    images, shared = names["images"][:40], imtl.load("shared.imtl")
    alone = imtl.IMTLTransformer(rank=2, features="paper").fit(images)
    np.testing.assert_allclose(shared.history_[-1], alone.history_[-1], rtol=1e-2)
