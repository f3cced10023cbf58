"""Prints docs/reference.md: the public names' docstrings, as griffe2md renders them."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path

import griffe
import griffe2md

import imtl_jax as imtl

HEADING = """# Reference

`make reference` generates this page from the docstrings. Every name is in `imtl_jax`, and a method
that several estimators share is listed once. [Python](python.md) shows them in use."""
_OFF = ("separate_signature", "show_root_full_path", "show_bases", "summary", "members")
CONFIG = griffe2md.default_config | dict.fromkeys((*_OFF, "inherited_members"), False)


def public() -> Iterator[tuple[str, object]]:
    yield from ((name, getattr(imtl, name)) for name in sorted(imtl.__all__, key=str.lower))
    for module in ("blocks", "plots"):
        yield module, (found := getattr(imtl, module))
        yield from ((f"{module}.{name}", getattr(found, name)) for name in found.__all__)


def render(item: griffe.Object, name: str, level: int) -> str:
    """One entry, without its members. Types are left out, as the docstrings give shapes."""
    text = griffe2md.render_object_docs(item, CONFIG | {"heading_level": level})
    text = re.sub(r"^(#+ `)\w+(?:: [^`]*)?", rf"\g<1>{name}", text.strip(), count=1)
    text = re.sub(r"^- \[?\*\*(.+?)\*\*(?:\]\(.*?\))?.*? – ", r"- `\1`: ", text, flags=re.M)
    text = re.sub(r"^- <code>.*?</code> – ", "- ", text, flags=re.M)
    return re.sub(r"\n{3,}", "\n\n", text)


def entries() -> Iterator[str]:
    package = griffe.load(
        "imtl_jax",
        search_paths=[Path(__file__).parents[1]],
        docstring_parser="google",
        docstring_options={"warnings": False},
    )

    def source(thing: object) -> griffe.Object:
        path = thing.__name__ if inspect.ismodule(thing) else f"{thing.__module__}.{thing.__name__}"
        return package[path.removeprefix("imtl_jax.")]

    shown = set()
    for name, thing in public():
        item = source(thing)
        if item.is_class and "__init__" in item.inherited_members:  # So it gets a signature.
            item.members["__init__"] = item.inherited_members["__init__"].final_target
        yield render(item, name, 2)
        for base in getattr(thing, "__mro__", ()):
            if base.__module__.startswith("imtl_jax.") and base not in shown:
                shown.add(base)
                for key, member in source(base).members.items():
                    if member.docstring and not key.startswith("_"):
                        yield render(member, f"{name}.{key}", 3)


if __name__ == "__main__":
    print(HEADING, *entries(), sep="\n\n")
