"""tifffile reads on past damage, with planes dropped or zeroed. These raise instead."""

import contextlib
import logging
import re
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from tifffile import COMPRESSION, TIFF, tifffile

from imtl_jax.formats.stored import no_decoder

_LOST_DATA = re.compile(
    r"missing|failed to re|corrupt|does not match|invalid (page )?offset|but file contains"
)
# Micro-Manager's notes, and vendors' private tags other than the two that hold ImageJ's labels.
_HARMLESS = re.compile(r"read (display settings|comments)|TiffTag (?!5083[89])\d{5} ")


class _Listener(logging.Logger):
    """Hears of damage however the program has set up or silenced its logging."""

    def __init__(self) -> None:
        super().__init__("tifffile")
        self.damage: list[str] = []

    def isEnabledFor(self, level: int) -> bool:
        return level >= logging.WARNING

    def handle(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        lost = record.levelno >= logging.ERROR or _LOST_DATA.search(message)
        if lost and not _HARMLESS.search(message):
            self.damage.append(re.sub(r"^<.*?> ", "", message))


# tifffile calls `logger` for each message. Outside `refusing_damage` it gets its usual one.
_logger = ContextVar("logger", default=tifffile.logger())  # noqa: B039
tifffile.logger = lambda: _logger.get()


@contextlib.contextmanager
def refusing_damage() -> Iterator[None]:
    listener = _Listener()
    token = _logger.set(listener)
    try:
        yield
    except Exception:
        if not listener.damage:  # Otherwise the damage is the first cause.
            raise
    finally:
        _logger.reset(token)
    if listener.damage:
        raise ValueError(listener.damage[0])


def check_planes(series: Any) -> None:
    """Finds the losses that tifffile does not even log."""
    if series.dataoffset is not None:  # One block, which is read whole or not at all.
        return
    compression = series.keyframe.compression
    if compression not in TIFF.DECOMPRESSORS:
        raise no_decoder(getattr(compression, "name", f"code {compression}"))
    for page in series:
        if page is None:
            raise ValueError("a plane is missing")
        compressed, end = page.keyframe.compression != COMPRESSION.NONE, page.parent.filehandle.size
        for offset, length in zip(page.dataoffsets, page.databytecounts, strict=False):
            if (offset and not length) or (compressed and offset + length > end):
                raise ValueError("part of a plane is missing")
        if compression == COMPRESSION.JPEG and page.keyframe.jpegheader is None:
            _check_end_mark(page)


def _check_end_mark(page: Any) -> None:
    """The JPEG decoder takes zeros for pixels, and an interrupted copy leaves them at the end."""
    offset, length = max(zip(page.dataoffsets, page.databytecounts, strict=False))
    with Path(page.parent.filehandle.path).open("rb") as file:
        file.seek(offset)
        if length and b"\xff\xd9" not in file.read(length):
            raise ValueError("its last JPEG strip or tile has no end mark")
