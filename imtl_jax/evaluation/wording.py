"""An evaluation in plain words, for the terminal and for the report."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from imtl_jax.evaluation.scores import Score

if TYPE_CHECKING:
    from imtl_jax.evaluation.result import Evaluation

_MOST_BATCHES = 12  # That get a line each.


def summary(result: "Evaluation") -> str:
    """The scores, then a paragraph for each check that was asked for."""
    count = f"{len(result.subjects):,} {result.unit}"
    lines = [f"Test scores on {count} ({result.method}), with 95% intervals"]
    if result.positive is not None:
        lines.append(f"Positive class: {result.positive}")
    lines += _table({title(result): result.scores, "pixel summary": result.summary_scores})
    lines.append(verdict(result))
    if result.prevalence is not None:
        lines += ["", prevalence(result)]
    if result.chance is not None:
        lines += ["", chance(result)]
    if result.covariates is not None:
        lines += ["", f"Covariates: {', '.join(result.covariates.names)}"]
        lines += [*_table(covariate_columns(result)), covariates(result)]
    if result.batches is not None:
        lines += ["", f"Batches: {len(result.batches.each)}", *_table(batch_columns(result))]
        if result.batches.held_out and len(result.batches.each) <= _MOST_BATCHES:
            lines += _aligned([[f"  {name}", *map(str, row)] for name, *row in batch_rows(result)])
        lines.append(batches(result))
    return "\n".join(lines)


def title(result: "Evaluation") -> str:
    return result.name if result.covariates is None else f"{result.name} with covariates"


def verdict(result: "Evaluation") -> str:
    """What chance and the pixel summary say of the AUC or R² that the images give."""
    name, level = result.task.headline, result.task.chance
    ours, subject = result.scores[name], f"{result.name}'s {name}"
    if result.covariates is not None:
        ours, subject = result.covariates.images_alone[name], f"{subject} from images alone"
    if not ours.low > level:
        return f"{subject} is not clearly better than chance."
    if result.summary_scores is None:
        return f"{subject} is better than chance."
    theirs = result.summary_scores[name]
    if theirs.value >= ours.low:
        return (
            f"{subject} is not clearly above the pixel summary's: brightness and "
            "contrast alone may explain much of the result."
        )
    if theirs.low > level:
        doubt = ", though the intervals overlap" if theirs.high >= ours.low else ""
        return f"Brightness and contrast alone predict something. {subject} is higher{doubt}."
    return f"Brightness and contrast alone do not reach {subject}."


def prevalence(result: "Evaluation") -> str:
    assert result.prevalence is not None
    shares = ", ".join(f"{100 * share:.3g}% {name}" for name, share in result.prevalence.items())
    kinds = "calls and predictive values" if result.positive is not None else "and so the calls,"
    return (
        f"Probabilities, {kinds} are for a population of {shares}. Accuracy is that of those "
        "calls on this study's own mix."
    )


def chance(result: "Evaluation") -> str:
    assert result.chance is not None
    p, count, quick, *_ = result.chance
    matched = round(p * (count + 1)) - 1
    what = "A quick linear model of the same image features" if quick else f"The {result.name}"
    found = "That is unlikely by chance." if p <= 0.05 else "Chance could explain that."
    return (
        f"Permutation test: p = {p:.3g}. {what} predicted {matched or 'none'} of {count:,} "
        f"shuffles of the labels as well as the true ones. {found}"
    )


def covariate_columns(result: "Evaluation") -> dict[str, dict[str, Score] | None]:
    assert result.covariates is not None
    _, alone, images_alone, _ = result.covariates
    return {"covariates alone": alone, "images alone": images_alone, "both": result.scores}


def covariates(result: "Evaluation") -> str:
    assert result.covariates is not None
    gain, found = result.covariates.gain, "which is not clearly above zero"
    if gain.low > 0:
        found = "so they tell something that the covariates do not"
    elif gain.high < 0:
        found = "so the covariates do better alone"
    return f"The images add {gain} to the covariates' {result.task.headline}, {found}."


def batch_columns(result: "Evaluation") -> dict[str, dict[str, Score] | None]:
    assert result.batches is not None
    return {"batch alone": result.batches.alone, "each batch held out": result.batches.held_out}


def batch_rows(result: "Evaluation") -> list[list[str]]:
    """A heading, then each batch's name, size and two main scores when it is held out."""
    assert result.batches is not None
    names = ["R²", "mean absolute error"] if result.classes is None else ["accuracy", "AUC"]
    rows = [["held out", result.unit, *names]]
    for batch, scores in result.batches.each.items():
        cells = [str(scores[name]) for name in names] if scores else ["too few others", ""]
        rows.append([batch, f"{result.batches.counts[batch]:,}", *cells])
    return rows


def batches(result: "Evaluation") -> str:
    assert result.batches is not None
    name, level, check = result.task.headline, result.task.chance, result.batches
    first = "The batch alone does not clearly predict the label."
    if check.warning:
        first = "Label and batch cannot be told apart."
    elif check.alone[name].low > level:
        first = "The batch alone predicts something of the label."
    elif check.alone[name].value < level:
        first = "The batch alone does not predict the label (held out, it can fall below chance)."
    if check.held_out is None:
        return f"{first} No batch can be held out, as too few labels would be left to learn from."
    score, found = check.held_out[name], "stays above chance"
    if not score.low > level:
        found = "is not clearly better than chance"
    elif score.high < result.scores[name].value:
        found = "is above chance, but lower than before"
    skipped = sum(scores is None for scores in check.each.values())
    but = f" {skipped} of the batches could not be held out." if skipped else ""
    return f"{first} On a batch that it has not seen, {result.name}'s {name} {found}.{but}"


def _table(columns: Mapping[str, dict[str, Score] | None]) -> list[str]:
    """The scores that every column has."""
    shown = {heading: scores for heading, scores in columns.items() if scores is not None}
    names = [name for name in next(iter(shown.values())) if all(name in s for s in shown.values())]
    rows = [[name, *(str(scores[name]) for scores in shown.values())] for name in names]
    return _aligned([["", *shown], *rows])


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
