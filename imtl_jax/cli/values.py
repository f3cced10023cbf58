"""How the flags' values are read from their text."""

import argparse
import contextlib
import math
import re
from collections.abc import Callable
from typing import Any

FEATURES = ("auto", "descriptors", "paper", "maps")
_UNITS = {"k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}


def whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) < 2**31):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} up")
        return int(text)

    return parse


def penalty(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 up")


def _share(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < (share := float(text.removesuffix("%")) / (100 if "%" in text else 1)) < 1:
            return share
    raise argparse.ArgumentTypeError(f"{text!r} is not a share between 0 and 1, such as 0.05 or 5%")


def prevalence(text: str) -> float | dict[str, float]:
    if "=" not in text:
        return _share(text)
    pairs = [part.rpartition("=") for part in each(nonempty)(text)]
    shares = {nonempty(name.strip()): _share(share.strip()) for name, _, share in pairs}
    if len(shares) < len(pairs):
        raise argparse.ArgumentTypeError(f"{text!r} repeats a class")
    return shares


def features(text: str) -> str | list[str]:
    names = each(nonempty)(text)
    if unknown := [name for name in names if name not in FEATURES]:
        raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(FEATURES)}")
    return list(names) if names[1:] else names[0]


def nonempty(text: str) -> str:
    if not text:
        raise argparse.ArgumentTypeError("a name is empty")
    return text


def each(parse: Callable[[str], Any]) -> Callable[[str], tuple[Any, ...]]:
    def parse_list(text: str) -> tuple[Any, ...]:
        values = tuple(parse(part.strip()) for part in text.split(","))
        if len(set(values)) < len(values):
            raise argparse.ArgumentTypeError(f"{text!r} repeats a value")
        return values

    return parse_list


def only(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    return parse


def lengths(text: str) -> tuple[int, ...]:
    return tuple(whole(1)(part.strip()) for part in re.split("[xX×,]", text))


def byte_count(text: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) *([kmgt])(?:i?b)?", text.lower())
    if match is None or float(match[1]) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500M or 2G")
    return math.ceil(float(match[1]) * _UNITS[match[2]])
