"""The commands and their flags. Imports nothing heavy, so that --help answers at once."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from imtl_jax.cli import values
from imtl_jax.cli.failures import versions

_DATA = (
    "a table (.csv, .tsv, .xlsx) with the columns path, label and optionally group, or with one "
    "column of paths a modality; a folder of class folders; or a set (.npz, .h5, .zarr)"
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"imtl: error: {message} (see '{self.prog} --help')\n")


class _Versions(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        print(versions())
        parser.exit()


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
    parser.add_argument(
        "--version", action=_Versions, nargs=0, help="show the versions of imtl and its libraries"
    )
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")

    def command(name: str, purpose: str, example: str) -> argparse.ArgumentParser:
        description, epilog = f"{purpose[0].upper()}{purpose[1:]}.", f"example: imtl {example}"
        return commands.add_parser(name, help=purpose, description=description, epilog=epilog)

    demo = command("demo", "simulate images, fit a model and score it on unseen ones", "demo")
    _add_path(demo, "--report", "where the report goes (%(default)s)", default="imtl-demo.html")
    _add_seed(demo)

    inspect = command(
        "inspect",
        "read a study, fit nothing, and list all of its problems",
        "inspect labels.csv --report sheet.html",
    )
    inspect.add_argument("data", type=Path, metavar="DATA", help=_DATA)
    _add_path(inspect, "--report", "also write a contact sheet, as HTML")
    _add_labels(inspect)
    _add_grid(_add_study(inspect))

    evaluate = command(
        "evaluate",
        "score the method by cross-validation that keeps groups whole",
        "evaluate labels.csv --report report.html",
    )
    _add_path(evaluate, "--output", "also write each held-out prediction, with its fold, as CSV")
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
    running.add_argument(
        "--processes", type=values.whole(1), metavar="N", help="how many there are"
    )
    running.add_argument(
        "--process-id", type=values.whole(0), metavar="I", help="which this is, from 0"
    )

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
    predict.add_argument(
        "--group", metavar="COLUMN", help="for a --per-group model, the column of bags (as in fit)"
    )
    _add_prevalence(predict)
    _add_size(_add_study(predict))
    _add_running(predict)

    features = command(
        "features",
        "write each image's named features, for R or a spreadsheet",
        "features labels.csv --output features.csv",
    )
    features.add_argument(
        "data", type=Path, nargs="+", metavar="DATA", help="image files, folders, a table or a set"
    )
    _add_path(features, "--output", "where the CSV goes (standard output)")
    _add_path(features, "--model", "take this model's features, in place of learning them here")
    _add_grid(_add_study(features))
    _add_layers(features.add_argument_group("features (every default works)"), values.only)
    _add_running(features)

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
    _add_path(scan, "--output", "where the map goes, as a TIFF or NIfTI", required=True)
    _add_path(scan, "--picture", "where its PNG over the image goes (the output, with .png)")
    scan.add_argument(
        "--stride",
        type=values.lengths,
        metavar="SIZE",
        help="the step between windows (half a window)",
    )
    _add_reading(scan).add_argument(
        "--spacing", metavar="SIZE", help="its pixels' size, such as 0.5um (what the file states)"
    )
    _add_running(scan)
    return parser


def _add_training(parser: argparse.ArgumentParser, report: str) -> Any:
    parser.add_argument("data", type=Path, metavar="DATA", help=_DATA)
    _add_path(parser, "--report", report)
    add = parser.add_argument
    add(
        "--folds",
        type=values.whole(2),
        default=5,
        metavar="N",
        help="folds for the held-out scores (5)",
    )
    add(
        "--permutations",
        type=values.whole(0),
        default=0,
        metavar="N",
        help="shuffle the labels this often, such as 199, for a p-value (0)",
    )
    _add_prevalence(_add_labels(parser))
    _add_grid(_add_study(parser))

    model = parser.add_argument_group("model (every default works)")
    _add_layers(model, values.each)
    add = model.add_argument
    add(
        "--head",
        choices=("auto", "l1", "l2", "svm", "poisson"),
        help="the model on the features; poisson is for counts (auto)",
    )
    add(
        "--supervision",
        choices=("joint", "sdr", "hierarchical"),
        help="let the labels shape the layers (off)",
    )
    return _add_running(parser)


def _add_labels(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("labels")
    add = group.add_argument
    add("--label", metavar="COLUMN", help="the table's column to predict (label)")
    add("--group", metavar="COLUMN", help="its column of patients, wells or slides (group)")
    add(
        "--per-group",
        action="store_true",
        help="give one answer a group, from all of its images or tiles together",
    )
    add(
        "--covariates",
        type=values.each(values.nonempty),
        metavar="A,B",
        help="columns to predict from as well, such as age,sex",
    )
    add("--batch", metavar="COLUMN", help="the column of sites, scanners or plates, to check")
    add(
        "--task",
        choices=("classification", "regression"),
        help="by default, text, two values, or up to ten whole numbers are classes",
    )
    add("--positive", metavar="CLASS", help="of two classes, the one to detect")
    return group


def _add_layers(group: Any, many: Callable[[Callable[[str], Any]], Any]) -> None:
    add, more = group.add_argument, "[,...]" if many is values.each else ""
    add("--rank", type=many(values.whole(1)), metavar=f"R{more}", help="how many population layers")
    add(
        "--penalty",
        type=many(values.penalty),
        metavar=f"P{more}",
        help="how hard layers are parted",
    )
    add("--constraint", choices=("nonnegative",), help="keep the layers from going below zero")
    add(
        "--features",
        type=values.features,
        metavar="F[,...]",
        help=f"what describes an image: {', '.join(values.FEATURES)} (auto)",
    )
    add(
        "--backbone",
        metavar="NAME",
        help="add a pretrained network's features: dinov2-small, or a folder of weights (off)",
    )
    _add_seed(group)


def _add_study(parser: argparse.ArgumentParser) -> Any:
    group = _add_reading(parser)
    group.add_argument(
        "--masks",
        choices=("use", "skip", "images"),
        help="each subject's own mask: a table's column 'mask' (use), or a_mask.png beside a.png "
        "(skip); 'images' reads them like any other image",
    )
    group.add_argument(
        "--spacing",
        metavar="COLUMN",
        help="the column of pixel sizes, in its heading's unit or else mm; or one size for all, "
        "such as 0.5um or 3x1x1mm (what the files state)",
    )
    return group


def _add_grid(group: Any) -> None:
    sizes = group.add_mutually_exclusive_group()
    sizes.add_argument(
        "--resize",
        choices=("auto", "pad", "scale"),
        help="for different sizes: pad at one magnification, scale for one field of view (auto)",
    )
    _add_size(sizes)
    sizes.add_argument(
        "--tile",
        type=values.lengths,
        metavar="SIZE",
        help="cut large images into tiles, such as 100",
    )


def _add_prevalence(group: Any) -> None:
    group.add_argument(
        "--prevalence",
        type=values.prevalence,
        metavar="SHARE",
        help="give probabilities for a population with this share of the positive class, such as "
        "0.05 or 5%%; or of each class, as a=0.7,b=0.2,c=0.1",
    )


def _add_reading(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("images")
    add = group.add_argument
    add("--axes", help="the files' axes, such as ZCYX: C for modalities, T Z Y X for the rest")
    add("--variable", metavar="NAME", help="which array to take from MATLAB and .npz files")
    add(
        "--modalities",
        type=values.each(values.nonempty),
        metavar="A,B",
        help="pick channels or path columns by name, or else name the channels in order",
    )
    _add_path(group, "--mask", "an image that is zero where pixels are to be ignored")
    return group


def _add_running(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("running")
    add = group.add_argument
    add(
        "--memory",
        type=values.byte_count,
        metavar="BYTES",
        help="a budget for images, such as 500M or 2G",
    )
    add("--devices", choices=("all",), help="share the subjects among all devices")
    return group


def _add_size(group: Any) -> None:
    group.add_argument(
        "--size",
        type=values.lengths,
        help="crop or pad about the centre to a size such as 64 or 48x64",
    )


def _add_seed(group: Any) -> None:
    group.add_argument(
        "--seed", type=values.whole(0), default=0, metavar="N", help="the random seed (0)"
    )


def _add_path(group: Any, flag: str, purpose: str, **options: Any) -> None:
    group.add_argument(flag, type=Path, metavar="FILE", help=purpose, **options)
