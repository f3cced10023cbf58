"""One self-contained HTML page of held-out scores, and of what the model learned."""

import base64
import io
import logging
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from imtl_jax import __version__, plots
from imtl_jax.cli.inputs import Preparation, describe
from imtl_jax.cli.models import describe_model
from imtl_jax.cli.runtime import show_progress
from imtl_jax.data.atomic import atomic_write
from imtl_jax.data.studies.dataset import Dataset
from imtl_jax.evaluation.result import Evaluation

_EXAMPLES = 4  # At most, of the successes and again of the mistakes.
_MEANINGS = {
    "accuracy": "the share predicted correctly",
    "balanced accuracy": "the same, with every class counted equally",
    "sensitivity": "the share of the positive class that was found",
    "specificity": "the share of the other class that was cleared",
    "AUC": "how well the probabilities rank; 0.5 is chance",
    "R²": "the share of variance explained; 0 is the mean's",
    "mean absolute error": "in the response's unit",
    "root mean square error": "the same, with large errors weighing more",
}
_log = logging.getLogger(__name__)


class _Example(NamedTuple):
    name: str
    truth: str
    prediction: str
    picture: str


def write_report(
    path: Path,
    title: str,
    dataset: Dataset,
    preparation: Preparation,
    assessment: Evaluation,
    saved: Any = None,
) -> None:
    """Describes the `saved` model, or else the first fold's. Examples are always held out."""
    model = assessment.models[0] if saved is None else saved
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    successes, mistakes = _choose_examples(assessment)
    chosen = tqdm([*successes, *mistakes], "reporting", leave=False, disable=not show_progress())
    examples = [_example(assessment, dataset, n, preparation) for n in chosen]
    page = pages.get_template("report.html").render(
        title=title,
        version=__version__,
        data=describe(dataset, preparation).split("; "),
        assessment=assessment,
        verdict=assessment.verdict(),
        meanings=_MEANINGS,
        preparation=preparation,
        classes=getattr(model, "classes_", None),
        model=model,
        is_saved=saved is not None,
        settings=describe_model(model),
        plots={name: _embed(plot) for name, plot in _plots(model, assessment, preparation).items()},
        successes=examples[: len(successes)],
        mistakes=examples[len(successes) :],
    )
    with atomic_write(path) as file:
        file.write(page.encode(errors="backslashreplace"))
    _log.info("wrote the report %s", path)


def _plots(model: Any, assessment: Evaluation, preparation: Preparation) -> dict[str, Figure]:
    labels, outputs = assessment.labels, _outputs(assessment)
    figures = {
        "tuning": plots.tuning(model),
        "convergence": plots.convergence(model),
        "layers": plots.population_layers(model),
        "features": plots.features(model, positive=preparation.positive),
    }
    if not hasattr(model, "classes_"):
        return figures | {"predicted": plots.predicted(labels, outputs[:, 0])}
    return figures | {
        "roc": plots.roc(labels, outputs, model.classes_, positive=preparation.positive),
        "confusion": plots.confusion(labels, model.classes_[outputs.argmax(axis=1)]),
    }


def _choose_examples(assessment: Evaluation) -> tuple[list[int], list[int]]:
    """The surest success of each class (or half of the responses), and the worst mistakes."""
    labels, outputs = assessment.labels, _outputs(assessment)
    if labels.dtype.kind == "f":
        kinds, loss = labels > np.median(labels), np.abs(outputs[:, 0] - labels)
        wrong = loss > np.median(loss)
    else:
        kinds = np.searchsorted(assessment.models[0].classes_, labels)
        loss, wrong = -outputs[np.arange(len(kinds)), kinds], outputs.argmax(axis=1) != kinds
    order = np.argsort(loss, kind="stable")
    right = order[~wrong[order]]
    firsts = np.unique(kinds[right], return_index=True)[1]
    return right[firsts][:_EXAMPLES].tolist(), order[wrong[order]][::-1][:_EXAMPLES].tolist()


def _outputs(result: Evaluation) -> np.ndarray:
    return result.predictions[:, None] if result.probabilities is None else result.probabilities


def _example(
    assessment: Evaluation, dataset: Dataset, n: int, preparation: Preparation
) -> _Example:
    model = assessment.models[assessment.folds[n]]
    label, output = np.asarray(dataset.labels)[n], _outputs(assessment)[n]
    if hasattr(model, "classes_"):
        truth = str(label)
        prediction = f"{model.classes_[output.argmax()]}, with probability {output.max():.2f}"
    else:
        truth, prediction = f"{label:.4g}", f"{output[0]:.4g}"
    model.set_params(devices=None)  # The other processes, if there are any, take no part in this.
    observed = None if dataset.observed is None else dataset.observed[n]
    figure = plots.subject(
        model, dataset.images[n], observed=observed, positive=preparation.positive
    )
    name = f"a tile of {dataset.paths[n]}" if preparation.tiled else str(dataset.paths[n])
    return _Example(name, truth, prediction, _embed(figure))


def _embed(figure: Figure) -> str:
    """An SVG as a data address. Its text stays text, so the browser's fonts draw any script."""
    buffer = io.BytesIO()
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "imtl"}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="svg", transparent=True, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
