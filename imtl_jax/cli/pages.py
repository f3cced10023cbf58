"""HTML pages from the templates in this folder. Users' text is escaped."""

from pathlib import Path

import jinja2

from imtl_jax import __version__
from imtl_jax.formats.atomic import atomic_write


def write_page(path: Path, template: str, **values: object) -> None:
    loader = jinja2.PackageLoader(__package__, ".")
    pages = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    page = pages.get_template(template).render(version=__version__, **values)
    with atomic_write(path) as file:
        file.write(page.encode(errors="backslashreplace"))
