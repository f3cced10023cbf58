"""Runs every example in the pages on files and commands, in order, and checks what they made."""

import contextlib
import csv
import io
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
from imtl_jax.cli.main import main

DOCS = Path(__file__).resolve().parents[2] / "docs"

pytestmark = pytest.mark.filterwarnings("default::sklearn.exceptions.ConvergenceWarning")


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


def examples(page):
    text = (DOCS / page).read_text(encoding="utf-8")
    return re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def follow(page, names):
    """Runs a page's examples, but for those of several processes. Gives the commands' output."""
    printed = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
        elif "&" not in code:
            for words in map(shlex.split, code.splitlines()):
                with contextlib.redirect_stdout(io.StringIO()) as out:
                    assert main(words[1:]) == 0, words
                printed[words[1], "".join(words[2:3])] = out.getvalue()
    return printed


@pytest.fixture(autouse=True, scope="module")
def tutorial(tmp_path_factory):
    """Its variables, and what it printed. The other pages use its files and its models."""
    with contextlib.chdir(tmp_path_factory.mktemp("manual")):
        names = {}
        yield names, follow("tutorial.md", names)


def test_the_readmes_commands_are_the_tutorials():
    readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    commands = re.findall(r"^imtl .*", readme, re.MULTILINE)
    lines = (DOCS / "tutorial.md").read_text(encoding="utf-8").splitlines()
    assert commands and set(commands) <= set(lines)


def test_the_tutorials_report():
    assert Path("report.html").read_text(encoding="utf-8").count("<img ") >= 7


def test_the_tutorials_untidy_study(tutorial):
    lines = (DOCS / "tutorial.md").read_text(encoding="utf-8").splitlines()
    shown = lines[lines.index("subjects       40") :]
    printed = tutorial[1]["inspect", "lab/outcomes.csv"]
    assert {*shown[: shown.index("```")]} - {"..."} <= {*printed.splitlines()}
    assert imtl.load("lab.imtl").spacing_ == pytest.approx([0.00065] * 2)


def test_the_tutorials_cohort(tutorial):
    for told in ("on 20 groups", "p = 0.0", "covariates alone", "batch alone"):
        assert told in tutorial[1]["evaluate", "cohort/patients.csv"].lower()
    with Path("calls.csv").open() as file:
        calls = list(csv.DictReader(file))
    assert [row["patient"] for row in calls] == [f"P{n}" for n in range(20)]
    chances = [float(row["probability_cancer"]) for row in calls]
    assert max(chances[::2]) < min(chances[1::2])


def test_the_page_of_commands(tutorial, monkeypatch):
    for name, small in {"TRAINING": 40, "TESTING": 20, "SIDE": 24}.items():
        monkeypatch.setattr(demo, name, small)  # The tutorial's shapes, to share compiled code.
    printed = follow("commands.md", dict(tutorial[0]))
    assert re.search(r"^accuracy +[01]\.\d{3} \(", printed["demo", ""], re.MULTILINE)
    assert Path("imtl-demo.html").read_text(encoding="utf-8").count("<img ") >= 7
    assert float(re.search(r"^AUC +(\S+)", printed["evaluate", "labels.csv"], re.M)[1]) > 0.9
    with Path("predictions.csv").open() as file:
        predictions = [row["prediction"] == "cancer" for row in csv.DictReader(file)]
    assert predictions == tutorial[0]["labels"][[40, 41, 42, 43, 0]].tolist()
    assert tifffile.imread("heatmap.tif").min() > 0.5
    assert any(Path("progress").iterdir())


def test_the_page_of_files(tutorial):
    names = dict(tutorial[0])
    follow("data.md", names)
    assert names.keys() > tutorial[0].keys()


@pytest.mark.skipif(os.name != "posix", reason="the example is written for sh")
def test_two_processes_fit_one_model(tutorial):
    [script] = [
        code for language, code in examples("commands.md") if language == "sh" and "&" in code
    ]
    assert run_in_shell(script).count("Saved shared.imtl") == 1
    if sys.platform == "linux":  # Processes that work together leave the cache alone.
        assert not any(Path("cache", "imtl").iterdir())
        run_in_shell("imtl predict new --model shared.imtl")
        assert any(Path("cache", "imtl").iterdir())
    images, shared = tutorial[0]["images"][:40], imtl.load("shared.imtl")
    alone = imtl.IMTLTransformer(rank=2, features="paper").fit(images)
    np.testing.assert_allclose(shared.history_[-1], alone.history_[-1], rtol=1e-2)
