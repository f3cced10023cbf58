"""The commands and their flags. Imports nothing heavy, so that --help answers at once."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from imtl_jax import __version__

_DATA = (
    "a table (.csv, .tsv, .xlsx) with the columns path, label and optionally group, or with one "
    "column of paths a modality; a folder of class folders; or a set (.npz, .h5, .zarr)"
)
_UNITS = {"k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"imtl: error: {message} (see '{self.prog} --help')\n")


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser()
    arguments = parser.parse_args(argv)
    if arguments.command is None:
        parser.exit(2, parser.format_help())
    if "coordinator" in arguments:
        given = [arguments.coordinator, arguments.processes, arguments.process_id]
        if 0 < given.count(None) < len(given):
            parser.error("--coordinator, --processes and --process-id go together")
        if arguments.coordinator and arguments.process_id >= arguments.processes:
            parser.error("--process-id counts from 0 and must be less than --processes")
    return arguments


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="imtl",
        description="Learn to predict from a few dozen labelled multimodal images.",
        epilog="Start with 'imtl demo'. 'imtl COMMAND --help' lists a command's flags.",
    )
    parser.add_argument("--version", action="version", version=f"imtl {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")

    def command(name: str, purpose: str, example: str) -> argparse.ArgumentParser:
        description, epilog = f"{purpose[0].upper()}{purpose[1:]}.", f"example: imtl {example}"
        return commands.add_parser(name, help=purpose, description=description, epilog=epilog)

    demo = command("demo", "simulate images, fit a model and score it on unseen ones", "demo")
    _add_path(demo, "--report", "where the report goes (%(default)s)", default="imtl-demo.html")
    _add_seed(demo)

    evaluate = command(
        "evaluate",
        "score the method by cross-validation that keeps groups whole",
        "evaluate labels.csv --report report.html",
    )
    _add_training(evaluate, "also write an HTML report")

    fit = command("fit", "train a model on labelled images", "fit labels.csv --model study.imtl")
    _add_path(fit, "--model", "where the model goes", required=True)
    running = _add_training(fit, "also cross-validate, and write an HTML report of held-out scores")
    running.add_argument(
        "--checkpoint", type=Path, metavar="FOLDER", help="keep progress here, and resume from it"
    )
    running.add_argument(
        "--coordinator", metavar="HOST:PORT", help="with several processes: where process 0 listens"
    )
    running.add_argument("--processes", type=_whole(1), metavar="N", help="how many there are")
    running.add_argument("--process-id", type=_whole(0), metavar="I", help="which this is, from 0")

    predict = command(
        "predict",
        "predict for new images",
        "predict new/ --model study.imtl --output predictions.csv",
    )
    predict.add_argument(
        "data", type=Path, nargs="+", metavar="DATA", help="image files, folders, a table or a set"
    )
    _add_path(predict, "--model", "a model from 'imtl fit'", required=True)
    _add_path(predict, "--output", "where the CSV goes (standard output)")
    _add_size(_add_reading(predict))
    _add_running(predict)

    scan = command(
        "scan",
        "slide a model over a large image and map its predictions",
        "scan slide.tif --model study.imtl --output heatmap.tif",
    )
    scan.add_argument(
        "image",
        type=Path,
        nargs="+",
        metavar="IMAGE",
        help="one file, or one file a modality in the model's order",
    )
    _add_path(scan, "--model", "a model from 'imtl fit'", required=True)
    _add_path(scan, "--output", "where the map goes, as a TIFF", required=True)
    _add_path(scan, "--picture", "where its PNG over the image goes (the output, with .png)")
    scan.add_argument(
        "--stride", type=_lengths, metavar="SIZE", help="the step between windows (half a window)"
    )
    _add_reading(scan)
    _add_running(scan)
    return parser


def _add_training(parser: argparse.ArgumentParser, report: str) -> Any:
    parser.add_argument("data", type=Path, metavar="DATA", help=_DATA)
    _add_path(parser, "--report", report)
    parser.add_argument(
        "--folds", type=_whole(2), default=5, metavar="N", help="folds for the held-out scores (5)"
    )

    add = parser.add_argument_group("labels").add_argument
    add("--label", metavar="COLUMN", help="the table's column to predict (label)")
    add("--group", metavar="COLUMN", help="its column of patients, wells or slides (group)")
    add(
        "--task",
        choices=("classification", "regression"),
        help="by default, text, two values, or up to ten whole numbers are classes",
    )
    add("--positive", metavar="CLASS", help="of two classes, the one to detect")

    sizes = _add_reading(parser).add_mutually_exclusive_group()
    _add_size(sizes)
    sizes.add_argument(
        "--tile", type=_lengths, metavar="SIZE", help="cut large images into tiles, such as 100"
    )

    model = parser.add_argument_group("model (every default works)")
    add = model.add_argument
    add("--rank", type=_each(_whole(1)), metavar="R[,R...]", help="population layers to try")
    add("--penalty", type=_each(_penalty), metavar="P[,P...]", help="how hard layers are parted")
    add("--features", choices=("descriptors", "paper"), help="what the head sees (descriptors)")
    add("--head", choices=("auto", "l1", "l2", "svm"), help="the model on the features (auto)")
    add(
        "--supervision",
        choices=("joint", "sdr", "hierarchical"),
        help="let the labels shape the layers (off)",
    )
    _add_seed(model)
    return _add_running(parser)


def _add_reading(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("images")
    add = group.add_argument
    add("--axes", help="the files' axes, such as ZCYX: C for modalities, T Z Y X for the rest")
    add("--variable", metavar="NAME", help="which array to take from MATLAB and .npz files")
    add(
        "--modalities",
        type=_each(_name),
        metavar="A,B",
        help="pick channels or path columns by name, or else name the channels in order",
    )
    _add_path(group, "--mask", "an image that is zero where pixels are to be ignored")
    return group


def _add_running(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("running")
    add = group.add_argument
    add("--memory", type=_bytes, metavar="BYTES", help="a budget for images, such as 500M or 2G")
    add("--devices", choices=("all",), help="share the subjects among all devices")
    return group


def _add_size(group: Any) -> None:
    group.add_argument(
        "--size", type=_lengths, help="crop or pad about the centre to a size such as 64 or 48x64"
    )


def _add_seed(group: Any) -> None:
    group.add_argument("--seed", type=_whole(0), default=0, metavar="N", help="the random seed (0)")


def _add_path(group: Any, flag: str, purpose: str, **options: Any) -> None:
    group.add_argument(flag, type=Path, metavar="FILE", help=purpose, **options)


def _whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) < 2**31):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} up")
        return int(text)

    return parse


def _penalty(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 up")


def _name(text: str) -> str:
    if not text:
        raise argparse.ArgumentTypeError("a name is empty")
    return text


def _each(parse: Callable[[str], Any]) -> Callable[[str], tuple[Any, ...]]:
    def parse_list(text: str) -> tuple[Any, ...]:
        values = tuple(parse(part.strip()) for part in text.split(","))
        if len(set(values)) < len(values):
            raise argparse.ArgumentTypeError(f"{text!r} repeats a value")
        return values

    return parse_list


def _lengths(text: str) -> tuple[int, ...]:
    return tuple(_whole(1)(part.strip()) for part in re.split("[xX×,]", text))


def _bytes(text: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) *([kmgt])(?:i?b)?", text.lower())
    if match is None or float(match[1]) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500M or 2G")
    return math.ceil(float(match[1]) * _UNITS[match[2]])
