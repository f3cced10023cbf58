"""The report's paragraph of methods, from which a reader could repeat the evaluation."""

from typing import Any

from imtl_jax.cli.failures import versions
from imtl_jax.estimators.base import model_of
from imtl_jax.evaluation.result import Evaluation
from imtl_jax.model.options import OF_THE_MACHINE
from imtl_jax.study.record import Study

_RUNNING = (*OF_THE_MACHINE, "prevalence", "random_state")
_HEADS = {
    "blend": "a blend of ridge regressions",
    "l1": "an L1-penalised linear model",
    "l2": "an L2-penalised linear model",
    "svm": "a support vector machine",
    "poisson": "a Poisson regression",
}


def methods(result: Evaluation, study: Study) -> str:
    model, crossed = result.models[0], len(result.models) > 1
    tried = dict.fromkeys(row["head"] for row in model.tuning_ if "head" in row)
    heads = " or ".join(_HEADS.get(head, head) for head in tried)
    sentences = [
        f"The data were {'; '.join(study.facts(model.resize, hints=False))}.",
        "Images were decomposed by individualized multilayer tensor learning (Tang, Bi and Qu, "
        f"JASA 2020) and described by features ({'in the first fold, ' * crossed}"
        f"{model_of(model)}).",
    ]
    if study.bags is not None:
        sentences.append(
            "Each bag's features were pooled by their mean, highest and lowest value, corrected "
            "for its size, as was a score of each image that was learned from the training bags' "
            "labels. Which of these the head used was chosen in tuning. A bag got one prediction."
        )
    beside = (
        f" and the covariates {', '.join(result.covariates.names)}" if result.covariates else ""
    )
    sentences += [
        f"From these{beside}, the label was predicted by {heads}.",
        f"{_settings(model)} The random seed was {model.random_state}.",
        f"Scores are of {len(result.subjects):,} held-out {result.unit} ({result.method}); all "
        "learning and tuning used training images only.",
        f"The 95% intervals come from 1,000 bootstrap resamples of "
        f"{'subjects' if study.groups is None else 'whole groups'}, widened by Student's "
        f"quantile{' and by √2 for the dependence between folds' * crossed}"
        f"{', and no narrower than the score interval' * (result.classes is not None)}.",
        *_checks(result),
    ]
    return " ".join([*sentences, f"Software: {versions()}."])


def _settings(model: Any) -> str:
    usual, stated = type(model)().get_params(), []
    for name, value in model.get_params(deep=False).items():
        if name not in _RUNNING and value != usual[name]:
            shown = ", ".join(map(str, value)) if isinstance(value, list | tuple) else value
            stated.append(f"{name} = {shown}")
    return f"Settings were the defaults{', but for ' * bool(stated)}{'; '.join(stated)}."


def _checks(result: Evaluation) -> list[str]:
    said = []
    if result.prevalence:
        shares = ", ".join(f"{share:.3g} ({name})" for name, share in result.prevalence.items())
        said.append(f"Probabilities were adjusted by Bayes' rule to the prevalences {shares}.")
    if result.covariates:
        said.append(
            "The head was tuned anew on the covariates alone and on the images alone; the "
            "difference that the images make was resampled in pairs."
        )
    if result.chance:
        said.append(
            f"The p-value comes from {result.chance.permutations:,} permutations of the labels "
            f"within {result.chance.folds} folds, between groups and, where a group has several "
            "labels, within it. Its statistic is the highest held-out correlation with the labels "
            "of four closed-form linear models of the image features."
        )
    if result.batches and result.batches.held_out:
        said.append(
            "Each batch was also predicted by a model trained without it and without any of its "
            "groups."
        )
    return said
