"""Theorems 1 and 2, measured: errors as the images grow in number, with their log-log slopes."""

import functools
from collections.abc import Mapping

import numpy as np
from absl import flags
from scipy.stats import linregress

from experiments.harness import data_flags, recovery
from experiments.harness.protocol import Experiment, Method, Results
from experiments.problems.tasks import Setting
from experiments.reports import plots, tables

_THEOREMS = {
    "Theorem 1: recovery": {
        "signal": "Whole signal Θ",
        "bases": "Bases B",
        "weights": "Weights w",
        "individual": "Individual layers S",
    },
    "Theorem 2: prediction": {
        "to_truth": "β to the true β",
        "to_oracle": "β to the oracle's",
        "risk": "Risk to the oracle's",
    },
}

EXPERIMENT = Experiment("theory", methods=["imtl"], replications=30, scope=["sizes", "modalities"])
SIZES = EXPERIMENT.define_numbers(
    "sizes", [50, 200, 800, 3200], "N, at the first of --modalities.", minimum=20
)
MODALITIES = EXPERIMENT.define_numbers(
    "modalities", [4, 8, 16, 32], "M, at the first of --sizes.", minimum=1
)
RANK = flags.DEFINE_integer(
    "rank", 3, "Population layers.", lower_bound=1, flag_values=EXPERIMENT.flags
)
SIDE = data_flags.define_side(EXPERIMENT, 16)

Points = Mapping[int, tuple[int, int]]  # From a value on a sweep's axis to (N, M).


def main() -> None:
    sizes, modalities = SIZES(), MODALITIES()
    if not (sizes and modalities):
        raise ValueError("--sizes and --modalities each need at least one number")
    sweeps = {
        f"Subjects N, at M={modalities[0]}": {n: (n, modalities[0]) for n in sorted(sizes)},
        f"Modalities M, at N={sizes[0]}": {m: (sizes[0], m) for m in sorted(modalities)},
    }
    settings = [_setting(*shape) for points in sweeps.values() for shape in points.values()]
    results = EXPERIMENT.run(settings, [Method("imtl", "IMTL", recovery.errors)])
    floor = recovery.expected_signal_error(np.inf, modalities[0], SIDE(), RANK.value)
    EXPERIMENT.publish(
        "\n\n".join(
            [
                "Mean errors, and the slope of log error on log N or log M ± its standard error.",
                *(_table(results, label, points) for label, points in sweeps.items()),
                "Each subject's weights and individual layer rest on that subject's pixels alone, "
                "so their errors cannot shrink with N. "
                f"At M={modalities[0]} they hold the signal's error above {floor:.3f}.",
            ]
        )
    )
    with plots.panels(EXPERIMENT.output_dir / "theory.png", 2, 2, (4.6, 2.6), sharey="row") as grid:
        for row, (theorem, errors) in zip(grid, _THEOREMS.items(), strict=True):
            for axes, (label, points) in zip(row, sweeps.items(), strict=True):
                for colour, (error, title) in enumerate(errors.items()):
                    samples = _samples(results, points, error)
                    plots.errorbar(axes, list(points), samples, title, f"C{colour}")
                axes.set(xlabel=label, title=theorem, yscale="log")
                axes.yaxis.set_major_formatter("{x:g}")
                axes.yaxis.set_minor_formatter("")
                plots.log_ticks(axes, list(points))
            row[-1].legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _setting(subjects: int, modalities: int) -> Setting:
    plant = functools.partial(
        recovery.plant, subjects=subjects, modalities=modalities, side=SIDE(), rank=RANK.value
    )
    return Setting(f"N={subjects} M={modalities}", plant)


def _samples(results: Results, points: Points, error: str) -> list[np.ndarray]:
    return [results.values(_setting(*shape).name, "imtl", error) for shape in points.values()]


def _table(results: Results, label: str, points: Points) -> str:
    rows = []
    for errors in _THEOREMS.values():
        for error, title in errors.items():
            samples = _samples(results, points, error)
            means = [f"{sample.mean():.4f}" if len(sample) else "" for sample in samples]
            rows.append([title, *means, _slope(list(points), samples)])
    expected = [
        recovery.expected_signal_error(*shape, SIDE(), RANK.value) for shape in points.values()
    ]
    rows.insert(1, ["*from counting parameters*", *(f"*{value:.4f}*" for value in expected), ""])
    rows.append(["Replications", *(str(len(s)) for s in _samples(results, points, "signal")), ""])
    return tables.markdown([label, *map(str, points), "Slope"], rows)


def _slope(x: list[int], samples: list[np.ndarray]) -> str:
    if sum(len(sample) > 0 for sample in samples) < 2:
        return ""
    line = linregress(np.log(np.repeat(x, list(map(len, samples)))), np.log(np.hstack(samples)))
    return f"{line.slope:.2f}" + (f" ± {line.stderr:.2f}" if line.stderr > 0 else "")


if __name__ == "__main__":
    EXPERIMENT.launch(main)
