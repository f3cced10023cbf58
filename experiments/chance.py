"""Whether `evaluate` is honest on pure noise, and what its permutation test costs.

A group's images share noise of their own and a label, which tempts a careless method.
"""

import functools
import time
from typing import Any, NamedTuple

import numpy as np
from absl import flags

import imtl_jax as imtl
from experiments.harness import data_flags
from experiments.harness.protocol import Experiment, Method, Results
from experiments.problems.tasks import Setting

# By symmetry between the classes, each of these is truly 0.5 on average.
_SCORES = ("accuracy", "sensitivity", "specificity", "AUC")
_TIMED = 10  # One study in so many is also evaluated without the test.

EXPERIMENT = Experiment("chance", methods=["imtl"], replications=200)
EXPERIMENT.define_layer_flags()
SIDE = data_flags.define_side(EXPERIMENT, 12)
_OWN: dict[str, Any] = {"flag_values": EXPERIMENT.flags}
GROUPS = flags.DEFINE_integer("groups", 20, "In a study.", lower_bound=6, **_OWN)
IMAGES = flags.DEFINE_integer("images", 2, "In a group.", lower_bound=1, **_OWN)
PERMUTATIONS = flags.DEFINE_integer("permutations", 199, "In a test.", lower_bound=1, **_OWN)


class Noise(NamedTuple):
    images: np.ndarray  # (N, 2, side, side)
    labels: np.ndarray  # (N,)
    groups: np.ndarray  # (N,)


def main() -> None:
    draw = functools.partial(noise, groups=GROUPS.value, each=IMAGES.value, side=SIDE())
    method = Method("imtl", "IMTL (default)", _measure, layered=True)
    EXPERIMENT.publish(_table(EXPERIMENT.run([Setting("noise", draw)], [method])))


def noise(seed: int, groups: int, each: int, side: int) -> Noise:
    """Each group has a pattern, a brightness and a contrast, and half the groups are positive."""
    rng, index = np.random.default_rng(seed), np.repeat(np.arange(groups), each)
    pixels = rng.normal(size=(groups, 2, side, side))[index]
    pixels += rng.normal(size=pixels.shape)
    brightness, contrast = rng.normal(0, 0.3, (2, groups, 2, 1, 1))[:, index]
    images = (brightness + np.exp(contrast) * pixels).astype(np.float32)
    return Noise(images, rng.permutation(np.arange(groups) % 2)[index], index)


def _measure(study: Noise, seed: int, **options: object) -> dict[str, float]:
    model = imtl.IMTLClassifier(random_state=seed).set_params(**options)
    run = functools.partial(
        imtl.evaluate,
        model,
        study.images,
        study.labels,
        groups=study.groups,
        pixel_summary=False,
        random_state=seed,
    )
    start = time.process_time()
    result = run(permutations=PERMUTATIONS.value)
    middle = time.process_time()
    found: dict[str, Any] = {"p": result.p_value, "AUC": result.scores["AUC"].value}
    for name in _SCORES:
        found[f"{name} covered"] = result.scores[name].low <= 0.5 <= result.scores[name].high
    if seed % _TIMED == _TIMED - 1:  # Not the first, which compiles.
        run()
        found["cost"] = (middle - start) / (time.process_time() - middle)
    return found


def _table(results: Results) -> str:
    values = functools.partial(results.values, "noise", "imtl")
    shares = {f"p ≤ {level}": values("p") <= level for level in (0.05, 0.2, 0.5)}
    shares |= {f"the interval of {n} covers 0.5": values(f"{n} covered") for n in _SCORES}
    rows = [f"| {name} | {share.mean():.1%} |" for name, share in shares.items()]
    lines = [f"| of {len(values('p'))} studies | share |", "|---|---|", *rows, ""]
    lines.append(f"The mean AUC is {values('AUC').mean():.3f}.")
    if len(cost := values("cost")):
        lines.append(
            f"With {PERMUTATIONS.value} permutations an evaluation takes {np.median(cost):.2f} "
            f"times the CPU time that it takes without (the median of {len(cost)})."
        )
    return "\n".join(lines)


if __name__ == "__main__":
    EXPERIMENT.launch(main)
