"""The studies behind the files that a release wrote, and the program that had it write them.

To freeze a release, run this with that release's package first on the path, into a new folder:

    PYTHONPATH=its/checkout python tests/frozen.py tests/released/release_N

A folder that is frozen is never written anew: it stands for the files that users have.
"""

import contextlib
import itertools
import os
import pickle
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import tifffile

TRAINING, NEW, SIDE, SPACING = 32, 8, 16, 0.5
CHECKPOINTED = {"rank": 2, "features": "paper", "tol": 1e-6, "memory": 40 * 2 * SIDE**2 * 4}

# For each model file: the study that `write_studies` lays out, and the flags of `imtl fit`.
FITS = {
    "plain": ("plain", ""),
    "maps": ("whole", ""),
    "response": ("plain", "--label dose --head l2"),
    "spaced": ("spaced", ""),
    "sized": ("uneven", f"--size {SIDE}"),
    "padded": ("uneven", ""),
    "tiled": ("large", f"--tile {SIDE}"),
    "tiled_masked": ("spaced_masked", f"--tile {SIDE}"),
    "masked": ("masked", ""),
    "one_mask": ("plain", "--mask plain/mask.tif"),
    "bags": ("plain", "--group patient --per-group --covariates age,sex"),
    "backbone": ("plain", "--backbone dinov2-small"),
}


def simulate():
    """Images (N, 2, 2 SIDE, 2 SIDE) that share a layout. Every other one has spots."""
    rng, axis = np.random.default_rng(0), np.arange(2 * SIDE)
    layout = 60 + 60 * np.outer(np.sin(axis / 4) > 0.5, np.cos(axis / 5) > 0.5)
    images = layout * rng.uniform(0.8, 1.2, (TRAINING + NEW, 2, 1, 1))
    images += rng.normal(0, 4, images.shape)
    images[1::2] += 14 * (rng.random((len(images) // 2, 1, *layout.shape)) < 0.05)
    return images.round().astype(np.uint8)


def write_studies(images):
    """A folder for each kind of study, with the tables train.csv and new.csv."""

    def size_and_zoom(study, n):
        sizes = {
            "uneven": (SIDE + n % 3 - 1, SIDE + 2 * (n % 2)),
            "whole": (2 * SIDE, 2 * SIDE),
            "large": (2 * SIDE, SIDE + 3),
            "spaced_masked": (2 * SIDE, SIDE),
        }
        return sizes.get(study, (SIDE, SIDE)), 2 if "spaced" in study and n % 5 == 0 else 1

    for study in dict.fromkeys(study for study, _ in FITS.values()):
        Path(study).mkdir()
        rows = []
        for n, image in enumerate(images):
            (height, width), zoom = size_and_zoom(study, n)
            image = image[:, :height, :width].repeat(zoom, 1).repeat(zoom, 2)
            facts = {"axes": "CYX", "Labels": ["DNA", "GFP"]}
            stated = {"resolution": (zoom / SPACING,) * 2} if "spaced" in study else {}
            facts |= {"unit": "um"} if stated else {}
            tifffile.imwrite(f"{study}/{n}.tif", image, imagej=True, metadata=facts, **stated)
            patient = n // 4 * 2 + n % 2
            row = [f"{n}.tif", ["normal", "ill"][n % 2], n % 2 + n / 50, f"P{patient}"]
            row += [40 + patient * 7 % 23, "FM"[patient % 3 % 2]]
            if "masked" in study:
                mask = np.ones(image.shape[1:], np.uint8)
                mask[: 3 + n % 4, :7] = 0
                tifffile.imwrite(f"{study}/{n}_mask.tif", mask)
                row.append(f"{n}_mask.tif")
            rows.append(",".join(map(str, row)))
        header = "path,label,dose,patient,age,sex" + ",mask" * ("masked" in study)
        for name, part in (("train", rows[:TRAINING]), ("new", rows[TRAINING:])):
            Path(study, f"{name}.csv").write_text("\n".join([header, *part]), encoding="utf-8")
    tifffile.imwrite("plain/mask.tif", np.tri(SIDE, k=9, dtype=np.uint8))


def arrays(images):
    """The plain study for Python: training images, their labels, and new images."""
    X = images[:, :, :SIDE, :SIDE].astype(np.float32)
    return X[:TRAINING], np.arange(TRAINING) % 2, X[TRAINING:]


def facts(count):
    """The bags and the covariates of so many images."""
    bags = np.arange(count) // 4 * 2 + np.arange(count) % 2
    return {"bags": bags, "covariates": {"age": 40.0 + bags * 7 % 23}}


def answers(name, model, X):
    """All that a fitted estimator says of new images, by keys for an .npz file."""
    given = facts(len(X)) if getattr(model, "covariates_", None) else {}
    found = {}
    for method in ("predict_proba", "predict", "evidence", "transform", "novelty"):
        if hasattr(model, method):
            options = {} if method in ("transform", "novelty") else given
            found[f"{name} {method}"] = getattr(model, method)(X, **options)
    return found


def _freeze_commands(out):
    from imtl_jax.cli.main import main

    def run(words):
        assert main(words.split()) == 0

    for name, (study, flags) in FITS.items():
        run(f"fit {study}/train.csv --rank 2 --model {out / name}.imtl {flags}")
        run(f"predict {study}/new.csv --model {out / name}.imtl --output {out / name}.csv")
    run(f"scan large/33.tif --model {out}/tiled.imtl --output scan.tif")
    return {"scan": tifffile.imread("scan.tif")}


def _freeze_objects(out, images):
    import jax

    import imtl_jax as imtl

    X, y, X_new = arrays(images)
    estimators = {
        "classifier": imtl.IMTLClassifier(rank=2).fit(X, y, modalities=["DNA", "GFP"]),
        "bagged": imtl.IMTLClassifier(rank=2, prevalence=0.2).fit(X, y, **facts(TRAINING)),
        "regressor": imtl.IMTLRegressor(rank=2, head="poisson").fit(X, 1 + 3 * y),
        "transformer": imtl.IMTLTransformer(rank=2, constraint="nonnegative").fit(X),
        "supervised": imtl.IMTLClassifier(rank=2, supervision="sdr").fit(X, y),
        "summary": imtl.PixelSummaryClassifier().fit(X, y),
    }
    model, key = imtl.IMTLClassifier(rank=2), jax.random.key(0)
    evaluation = imtl.evaluate(
        model, X, y, **facts(TRAINING), batch=np.arange(TRAINING) // 16, permutations=19, folds=2
    )
    result, state = imtl.fit(key, X, rank=2), imtl.begin(key, X, rank=2)
    others = {
        "evaluation": evaluation,
        "files": imtl.ImageFiles([f"plain/{n}.tif" for n in range(TRAINING, TRAINING + NEW)]),
        "fit_result": jax.device_get(result),
        "state": jax.device_get(state),
    }
    for name, each in (estimators | others).items():
        (out / f"{name}.pickle").write_bytes(pickle.dumps(each, protocol=4))
    (out / "evaluation.txt").write_text(f"{evaluation}\n", encoding="utf-8")
    expected = {
        "fit_result": imtl.reconstruct(result.layers)[:2],
        "state": imtl.finish(imtl.step(state, X), X).objective,
        "evaluation": evaluation.models[0].predict_proba(X_new, **facts(NEW)),
    }
    for name, each in estimators.items():
        expected |= answers(name, each, X_new)

    with _dying_after(2):
        imtl.IMTLTransformer(**CHECKPOINTED, checkpoint=out / "checkpoint").fit(X)
    return expected | {"checkpoint": imtl.IMTLTransformer(**CHECKPOINTED).fit(X).history_}


@contextlib.contextmanager
def _dying_after(iterations):
    """Interrupts a fit that keeps checkpoints, as if its process had been killed."""
    from imtl_jax.core import solver

    step, calls = solver.step, itertools.count()

    def mortal(*arguments):
        if next(calls) == iterations:
            raise KeyboardInterrupt
        return step(*arguments)

    with mock.patch.object(solver, "step", mortal), contextlib.suppress(KeyboardInterrupt):
        yield


def freeze(out):
    import tiny_backbone

    images = simulate()
    out.mkdir(parents=True)
    tiny_backbone.write(out / "weights")
    os.environ["IMTL_BACKBONE_WEIGHTS"] = str(out / "weights")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_studies(images)
        try:
            expected = _freeze_commands(out) | _freeze_objects(out, images)
        except BaseException:
            shutil.rmtree(out)
            raise
    np.savez_compressed(out / "expected.npz", images=images, **expected)


if __name__ == "__main__":
    freeze(Path(sys.argv[1]).resolve())
