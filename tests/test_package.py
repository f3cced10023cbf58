"""The package as a whole: its names and its one-way imports."""

import ast
import importlib
import re
import runpy
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

import imtl_jax as imtl

ROOT = Path(__file__).parents[1]
# Each room may import those that are listed before it, and the modules at the package's top.
WITHOUT_JAX = ["heads", "formats", "tables", "images", "study"]
WITH_JAX = ["compiler", "core", "features", "supervised", "compat", "pretrained", "runtime"]
ROOMS = [*WITHOUT_JAX, *WITH_JAX, "model", "estimators", "evaluation", "plots", "cli"]
TOP = {"notes", "shapes", "__version__"}
PURE_ROOMS = ["core", "features", "supervised"]
EXPERIMENT_ROOMS = ["problems", "baselines", "harness", "reports", "timing"]
PURE = {"jax", "numpy", "optax", "imtl_jax", *sys.stdlib_module_names} - {"os", "pathlib", "io"}


def parsed(path):
    return ast.parse(path.read_text(encoding="utf-8"))


def imports(folder):
    """Every dotted name that the folder's files import."""
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(parsed(path)):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("room", ROOMS)
def test_imports_run_one_way(room):
    names = list(imports(f"imtl_jax/{room}"))
    used = {name[1] for name in names if name[0] == "imtl_jax" and name[1:]} - TOP
    libraries = {name[0] for name in names}
    assert used - {"compat"} <= {*ROOMS[: ROOMS.index(room) + 1]}
    assert not libraries & {"experiments", "third_party"}
    if room in PURE_ROOMS:
        assert libraries <= PURE and used <= {"compiler", "compat", *PURE_ROOMS}
    if room in WITHOUT_JAX:
        assert "jax" not in libraries


@pytest.mark.parametrize("room", ROOMS)
def test_a_room_says_what_it_is_for_and_touches_no_private_name_of_another(room):
    assert importlib.import_module(f"imtl_jax.{room}").__doc__
    nodes = [n for path in ROOT.glob(f"imtl_jax/{room}/**/*.py") for n in ast.walk(parsed(path))]
    own = {getattr(n, "name", None) or getattr(n, "id", None) for n in nodes}
    own |= {n.attr for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)}
    used = {n.attr for n in nodes if isinstance(n, ast.Attribute)}
    used |= {name[-1] for name in imports(f"imtl_jax/{room}")}
    of_others = {"_replace", "_asdict", "_make", "_fields", "_field_defaults", "_get_param_names"}
    of_others.add("_worksheet_path")  # openpyxl has no other way to a sheet's XML.
    of_old_pickles = {"_axes", "_variable", "_kept"}
    assert {
        name for name in used if re.match("_[a-zA-Z]", name)
    } <= own | of_others | of_old_pickles


def test_only_the_command_names_flags():
    """Elsewhere `notes.option` gives a flag or an argument, whichever the caller has."""
    for path in set(ROOT.glob("imtl_jax/**/*.py")) - set(ROOT.glob("imtl_jax/cli/*.py")):
        if path.name != "notes.py":
            assert not re.findall(r"(?<![\w-])--[a-z]+", path.read_text(encoding="utf-8")), path


def test_only_the_documented_parts_of_jax_are_used():
    """The two experimental modules have tests of their own: of the cache, and of processes."""
    allowed = {
        "jax.experimental.compilation_cache",
        "jax.experimental.multihost_utils",
        "jax.core.Tracer",
    }
    pattern = (
        r"(?<![\w.])jax\.(?:_src|extend|monitoring|interpreters|lib|core|experimental)\b\.?\w*"
    )
    for folder in ("imtl_jax", "experiments", "examples"):
        for path in (ROOT / folder).rglob("*.py"):
            text = re.sub(r"from (jax\S*) import ", r"\1.", path.read_text(encoding="utf-8"))
            assert set(re.findall(pattern, text)) <= allowed, path


def test_the_version_stands_in_one_place():
    assert metadata.version("imtl-jax") == imtl.__version__, "install the package again"


def test_every_room_has_its_place_in_the_order():
    for package, rooms in (("imtl_jax", ROOMS), ("experiments", EXPERIMENT_ROOMS)):
        assert {path.parent.name for path in ROOT.glob(f"{package}/*/__init__.py")} == {*rooms}


@pytest.mark.parametrize("room", EXPERIMENT_ROOMS)
def test_the_experiments_imports_run_one_way(room):
    used = {name[1] for name in imports(f"experiments/{room}") if name[0] == "experiments"}
    assert used <= {*EXPERIMENT_ROOMS[: EXPERIMENT_ROOMS.index(room) + 1]}


def test_only_binaries_stand_at_the_top_of_the_experiments():
    for path in ROOT.glob("experiments/[a-z]*.py"):
        assert '__name__ == "__main__"' in path.read_text(encoding="utf-8"), path.name


@pytest.mark.parametrize("folder", ["experiments", "third_party", "examples"])
def test_outside_code_uses_only_public_names(folder):
    used = {name[1] for name in imports(folder) if name[0] == "imtl_jax" and name[1:]}
    assert used <= {*imtl.__all__, "blocks", "plots"}


def test_importing_starts_no_backend_and_changes_no_setting():
    script = """
import sys, imtl_jax
assert "jax" not in sys.modules
import jax, jax._src.xla_bridge
before = dict(jax.config.values)
for name in imtl_jax.__all__:
    getattr(imtl_jax, name)
assert not jax._src.xla_bridge.backends_are_initialized()
assert before.items() <= jax.config.values.items()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_example_of_ones_own_feature(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = ROOT / "examples/own_feature.py"
    assert len(path.read_text(encoding="utf-8").splitlines()) < 30
    found = runpy.run_path(str(path))
    assert found["accuracy"] > 0.8 and "bright_specks" in found["model"].feature_groups_
    assert (tmp_path / "evidence.png").read_bytes().startswith(b"\x89PNG")
