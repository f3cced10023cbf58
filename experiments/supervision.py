"""The three supervised variants against the two-stage default, at 60 and 300 training images."""

import imtl_jax as imtl
from experiments.harness import data_flags
from experiments.harness.protocol import Experiment, Method, Results
from experiments.harness.scoring import classifier
from experiments.problems import tasks
from experiments.problems.planted import PROBLEMS
from experiments.problems.tasks import Setting
from experiments.reports import tables

_TWO_STAGE, _PLANTED_RANK, _HELD_OUT = "two_stage", 2, (40, 60)

EXPERIMENT = Experiment(
    "supervision",
    methods=[_TWO_STAGE, *PROBLEMS],
    replications=20,
    scope=(*data_flags.SCOPE, "sizes"),
)
EXPERIMENT.define_layer_flags()
_SETS = data_flags.define_sets(EXPERIMENT, generated=["planted"])
_SIDE = data_flags.define_side(EXPERIMENT, 48, minimum=12)
_SIZES = EXPERIMENT.define_numbers("sizes", [60, 300], "Training subjects.", minimum=4)


def main() -> None:
    sets, generated = _SETS()
    settings, sections = [], ["Test accuracy: the mean ± its standard error over splits."]
    for size in _SIZES():
        for each in sets:
            setting = tasks.resplit(each, (size, *_HELD_OUT))._replace(name=f"{each.name}, {size}")
            try:
                setting.draw(EXPERIMENT.flags.seed)
                settings.append(setting)
            except ValueError:
                sections.append(f"{each.name} is too small for {size} training images.")
    if settings:
        sections.append(_gains(EXPERIMENT.run(settings, _methods(rank=None))))
    if generated:
        planted = [_planted(variant, _SIZES()[0]) for variant in PROBLEMS]
        sections.append(_gains(EXPERIMENT.run(planted, _methods(_PLANTED_RANK))))
    EXPERIMENT.publish("\n\n".join(sections))


def _methods(rank: int | None) -> list[Method]:
    def method(variant: str | None) -> Method:
        return classifier(
            variant or _TWO_STAGE,
            variant or "two-stage",
            lambda seed: imtl.IMTLClassifier(rank, supervision=variant, random_state=seed),
            layered=True,
        )

    return [method(variant) for variant in (None, *PROBLEMS)]


def _planted(variant: str, size: int) -> Setting:
    name = f"{PROBLEMS[variant].__name__.replace('_', ' ')}, {size}"
    return tasks.simulated(name, (size, *_HELD_OUT), PROBLEMS[variant], size=_SIDE())


def _gains(results: Results) -> str:
    """Each variant's gain over the two-stage model, split by split."""
    variants = [method.name for method in results.methods if method.name != _TWO_STAGE]
    if len(variants) == len(results.methods):
        return tables.by_setting(results)
    rows = []
    for setting in results.settings:
        plain = results.values(setting, _TWO_STAGE, "accuracy")
        gains = [tables.paired(results, (setting, _TWO_STAGE), (setting, v))[2] for v in variants]
        rows.append([setting, tables.mean_and_error(plain), *gains, str(len(plain))])
    header = ["Set, training images", "two-stage", *(f"gain: {v}" for v in variants), "Splits"]
    return tables.markdown(header, rows)


if __name__ == "__main__":
    EXPERIMENT.launch(main)
