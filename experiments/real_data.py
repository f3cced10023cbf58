"""The protocol of the paper's Table 2 on public images. The paper's own are private.

Three studies: every method on every set; one modality against all; and the single-modality model
of the stacked tensor against the multimodality model.
"""

from collections.abc import Sequence

from absl import flags

from experiments.harness import data_flags, methods
from experiments.harness.protocol import Experiment, Results
from experiments.problems import tasks
from experiments.problems.tasks import ImageSet, Setting
from experiments.reports import plots, published, tables

_STUDIES = ("table", "modality", "stacked")
_SINGLE_MODALITY_METHODS = ("mpca", "hocpd", "summary", "imtl_paper", "imtl")

EXPERIMENT = Experiment(
    "real_data",
    methods=[*methods.TABLE, "imtl_stacked"],
    optional_methods=["dinov2", "imtl_printed"],
    replications=30,
    scope=[*data_flags.SCOPE, "studies", "modality"],
)
EXPERIMENT.define_layer_flags()
SETS = data_flags.define_sets(EXPERIMENT)
STUDIES = flags.DEFINE_list("studies", list(_STUDIES), "To run.", flag_values=EXPERIMENT.flags)
MODALITY = flags.DEFINE_integer(
    "modality", 0, "The one to use alone, from 0.", lower_bound=0, flag_values=EXPERIMENT.flags
)
SPLIT = data_flags.define_split(EXPERIMENT)
flags.register_validator(
    STUDIES, lambda names: bool(names) and set(names) <= set(_STUDIES), f"choose from {_STUDIES}"
)
flags.register_validator(
    "split",
    lambda sizes: all(size.endswith(tuple("02468")) for size in sizes),
    "needs even numbers, as the two classes are drawn equally",
    flag_values=EXPERIMENT.flags,
)


def main() -> None:
    sets, _ = SETS()
    multimodal = [each for each in sets if len(each.modalities) > 1]
    alone = [_one_modality(each) for each in multimodal if "modality" in STUDIES.value]
    for setting in _settings(sets):
        setting.draw(EXPERIMENT.flags.seed)  # A set too small to split fails before any fitting.
    sections = []
    if "table" in STUDIES.value:
        sections += _table(sets)
    if alone:
        sections += _modality_study(multimodal, alone)
    if multimodal and "stacked" in STUDIES.value:
        sections += _stacked_study(multimodal)
    if not sections:
        raise ValueError("none of --methods takes part in --studies on these sets")
    preface = "These are other data than the paper's, so this is not its Table 2 reproduced."
    EXPERIMENT.publish("\n\n".join([preface, *sections]))


def _table(sets: Sequence[ImageSet]) -> list[str]:
    results = _run(sets, [name for name in methods.BY_NAME if name != "imtl_stacked"])
    if not results.methods:
        return []
    plots.boxes(EXPERIMENT.output_dir / "real_data.png", results)
    theirs = published.TABLE_2
    return [
        "## All methods",
        f"Test results with {'/'.join(map(str, SPLIT()))} training/validation/test subjects, "
        "balanced, the test groups unseen: the mean ± its standard error.",
        *(tables.by_setting(results, metric) for metric in tables.METRICS),
        "The paper's Table 2, on its private images (107 normal and 53 cancerous):",
        tables.markdown(
            ["Published", *(methods.BY_NAME[name].title for name in theirs["accuracy"])],
            [[tables.METRICS[metric], *row.values()] for metric, row in theirs.items()],
        ),
    ]


def _modality_study(sets: Sequence[ImageSet], alone: Sequence[ImageSet]) -> list[str]:
    whole, single = (_run(each, _SINGLE_MODALITY_METHODS) for each in (sets, alone))
    if not whole.methods:
        return []
    both = Results([], whole.methods, whole.records + single.records)
    pairs = list(zip(single.settings, whole.settings, strict=True))
    size = (4.6, 0.4 + 0.36 * len(both.methods))
    with plots.panels(EXPERIMENT.output_dir / "modalities.png", len(pairs), 1, size) as grid:
        for (one, every), axes in zip(pairs, grid.flat, strict=True):
            entries = [
                (f"{m.title}, {which}", m.name, both.values(setting, m.name, "accuracy"))
                for m in both.methods
                for which, setting in (("one", one), ("all", every))
            ]
            plots.draw_boxes(axes, entries)
            axes.set_title(f"Accuracy: {one}", loc="right")
    rows = [
        [one, m.title, *tables.paired(both, (one, m.name), (every, m.name))]
        for one, every in pairs
        for m in both.methods
    ]
    header = ["Accuracy", "Method", "One modality", "All", "Gain", "Splits"]
    return ["## One modality against all", tables.markdown(header, rows)]


def _stacked_study(sets: Sequence[ImageSet]) -> list[str]:
    results = _run(sets, ["imtl_stacked", "imtl_paper"])
    if not results.methods:
        return []
    plots.boxes(EXPERIMENT.output_dir / "stacked.png", results)
    rows = [
        [name, *tables.paired(results, (name, "imtl_stacked"), (name, "imtl_paper"))]
        for name in results.settings
    ]
    header = ["Accuracy", "Stacked", "Multimodality", "Gain", "Splits"]
    return ["## The stacked model against the multimodality one", tables.markdown(header, rows)]


def _one_modality(image_set: ImageSet) -> ImageSet:
    if MODALITY.value >= len(image_set.modalities):
        raise ValueError(
            f"--modality={MODALITY.value}, but {image_set.name} has {image_set.modalities}"
        )
    name, subjects = image_set.modalities[MODALITY.value], image_set.subjects
    return image_set._replace(
        name=f"{image_set.name}, {name} only",
        subjects=subjects._replace(images=subjects.images[:, [MODALITY.value]]),
        modalities=[name],
    )


def _settings(sets: Sequence[ImageSet]) -> list[Setting]:
    return [tasks.resplit(each, SPLIT()) for each in sets]


def _run(sets: Sequence[ImageSet], names: Sequence[str]) -> Results:
    return EXPERIMENT.run(_settings(sets), methods.ALL, only=names)


if __name__ == "__main__":
    EXPERIMENT.launch(main)
