"""One self-contained HTML page of held-out scores, and of what the model learned."""

import base64
import io
import warnings
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from tqdm import tqdm

from imtl_jax import plots
from imtl_jax.cli.examples import choose_examples, example
from imtl_jax.cli.methods import methods
from imtl_jax.cli.pages import write_page
from imtl_jax.cli.runtime import show_progress
from imtl_jax.estimators.base import model_of
from imtl_jax.evaluation import wording
from imtl_jax.evaluation.result import Evaluation
from imtl_jax.notes import inform
from imtl_jax.plots.fitting import telling
from imtl_jax.study.record import Study

_EXAMPLES = 4  # At most, of the successes and again of the mistakes.
_MEANINGS = {
    "accuracy": "the share predicted correctly",
    "balanced accuracy": "the same, with every class counted equally",
    "sensitivity": "the share of the positive class that was found",
    "specificity": "the share of the other class that was cleared",
    "AUC": "how well the probabilities rank; 0.5 is chance",
    "positive predictive value": "the share of positive calls that would be right",
    "negative predictive value": "the share of negative calls that would be right",
    "R²": "the share of variance explained; 0 is the mean's",
    "mean absolute error": "in the response's unit",
    "root mean square error": "the same, with large errors weighing more",
}


def write_report(
    path: Path,
    title: str,
    study: Study,
    result: Evaluation,
    saved: Any = None,
) -> None:
    """Describes the `saved` model, or else the first fold's. `study` has the result's rows."""
    model = result.models[0] if saved is None else saved
    successes, mistakes = choose_examples(result, _EXAMPLES)
    chosen = tqdm([*successes, *mistakes], "reporting", leave=False, disable=not show_progress())
    examples = [example(result, study, n) for n in chosen]
    write_page(
        path,
        "report.html",
        embed=_embed,
        title=title,
        data=study.facts(model.resize),
        result=result,
        words=wording,
        meanings=_MEANINGS,
        recipe=study.recipe,
        priors=model_of(model).priors,
        classes=result.classes,
        model=model,
        is_saved=saved is not None,
        bagged=study.bags is not None,
        settings=str(model_of(model)),
        plots=_plots(model, result),
        telling=telling(model, result.positive),
        successes=examples[: len(successes)],
        mistakes=examples[len(successes) :],
        methods=methods(result, study),
    )
    inform(f"wrote the report {path}")


def _plots(model: Any, result: Evaluation) -> dict[str, Figure]:
    labels, predictions = result.labels[result.subjects], result.predictions[result.subjects]
    figures = {
        "tuning": plots.tuning(model),
        "convergence": plots.convergence(model),
        "layers": plots.population_layers(model),
        "features": plots.features(model, positive=result.positive),
    }
    if result.probabilities is None:
        return figures | {"predicted": plots.predicted(labels, predictions)}
    said = labels, result.probabilities[result.subjects], model.classes_
    shares = model_of(model).priors if result.prevalence is None else [*result.prevalence.values()]
    return figures | {
        "roc": plots.roc(*said, positive=result.positive),
        "confusion": plots.confusion(labels, predictions),
        "calibration": plots.calibration(*said, positive=result.positive, shares=shares),
    }


def _embed(figure: Figure) -> str:
    """An SVG as a data address. Its text stays text, so the browser's fonts draw any script."""
    buffer = io.BytesIO()
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "imtl"}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="svg", transparent=True, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
