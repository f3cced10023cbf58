"""The manual: its reference, examples and links. `tests/cli/test_manual.py` runs its commands."""

import enum
import importlib
import inspect
import re
from pathlib import Path

import pytest

import imtl_jax as imtl

ROOT = Path(__file__).parents[1]
PUBLIC = {name: getattr(imtl, name) for name in imtl.__all__} | {
    f"{module}.{name}": getattr(getattr(imtl, module), name)
    for module in ("blocks", "plots")
    for name in getattr(imtl, module).__all__
}


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def methods(thing):
    """A class's public methods that have a docstring of ours or take arguments."""
    for name, method in inspect.getmembers(thing, inspect.isfunction):
        ours = inspect.isclass(thing) and method.__module__.startswith("imtl_jax.")
        ours = ours and method.__name__ == name  # Not a field's default.
        if ours and not name.startswith("_") and (method.__doc__ or arguments(method)):
            yield name, method


def arguments(thing):
    if inspect.isclass(thing) and issubclass(thing, Warning | enum.Enum):
        return set()
    return set(inspect.signature(thing).parameters) - {"self"}


def explained(name, seen=()):
    """The words that a docstring lists or quotes, with those of the docstrings that it points to.

    A sentence points to a name if it quotes it and speaks of arguments or options. A method also
    has its class's docstring, from which `fit` means the class's own.
    """
    owner, _, method = (name, "", "") if name in PUBLIC else name.rpartition(".")
    text = PUBLIC[owner].__doc__ or ""
    if method:
        text = f"{inspect.getdoc(getattr(PUBLIC[owner], method))}\n\n{text}"
    listed = re.findall(r"^ +(\w+(?:, \w+)*): ", text, re.M)
    words = {*re.findall(r"`(\w+)[`\[]", text), *", ".join(listed).split(", ")}
    for sentence in re.split(r"\.\s", text):
        if re.search(r"\b(arguments|options)\b", sentence):
            for quoted in re.findall(r"`([\w.]+)`", sentence):
                nearest = (f"{owner}.{quoted}", f"{owner.split('.')[0]}.{quoted}", quoted)
                target = next((each for each in nearest if each in CALLABLE), None)
                if target and target not in seen:
                    words |= explained(target, (*seen, target))
    return words


CALLABLE = PUBLIC | {
    f"{name}.{key}": method for name, thing in PUBLIC.items() for key, method in methods(thing)
}


@pytest.mark.parametrize("name", CALLABLE)
def test_every_public_argument_is_explained(name):
    assert CALLABLE[name].__doc__
    assert not arguments(CALLABLE[name]) - explained(name)


def test_the_reference_has_every_public_name_and_argument():
    """If this fails, run `make reference`. A shared method is listed under one of its classes."""
    entries = dict(
        re.findall(r"^##+ `([\w.]+)(.*?)(?=^##|\Z)", read("docs/reference.md"), re.M | re.S)
    )
    assert {name for name in entries if "." not in name} == {*imtl.__all__, "blocks", "plots"}
    for name, thing in CALLABLE.items():
        text = "".join(entries.get(each, "") for each in CALLABLE if CALLABLE[each] is thing)
        assert text and arguments(thing) <= set(re.findall(r"\w+", text)), name


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/evaluation.md"])
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", read(page), re.S)
    assert blocks
    exec(compile("\n".join(blocks), page, "exec"), {})


def test_the_manuals_experiments_take_their_flags():
    """The full runs take hours. `tests/experiments` runs each binary at a tiny size."""
    manual = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    commands = re.findall(
        r"^python -m (experiments\.\w+)([^#\n]*)", manual.replace("\\\n", ""), re.M
    )
    parsed = 0
    for name, words in commands:
        if experiment := getattr(importlib.import_module(name), "EXPERIMENT", None):
            experiment.parse(*words.split())
            parsed += 1
    assert parsed > 10


def test_links_in_the_manual_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("third_party/*.md")]:
        for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", read(page)):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", read(target).lower(), re.M)
                slugs = [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
                assert anchor in slugs, f"{page.name}: {path}#{anchor}"


@pytest.mark.parametrize("page", ["docs/contributing.md", "docs/method.md"])
def test_the_source_that_a_page_names_exists(page):
    """These pages write a function as `name` in `room/file.py`, or in the cell before its file."""
    for name, path in re.findall(r"(?:`(\w+)`\s+(?:in|\|)\s+)?`(\w+/[\w/]+\.py)`", read(page)):
        file = next(filter(Path.exists, [ROOT / "imtl_jax" / path, ROOT / path]), None)
        assert file, path
        assert not name or re.search(rf"^(def |class )?{name}\b", read(file), re.M), (name, path)
