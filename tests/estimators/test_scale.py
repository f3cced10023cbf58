"""Streaming, devices, checkpoints and processes all give the plain fit."""

import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import dense
import h5py
import numpy as np
import pytest
import tifffile
import zarr

import imtl_jax as imtl
from imtl_jax.images.arrays import from_arrays
from imtl_jax.runtime.decomposition import Decomposer, Settings, _fingerprint
from imtl_jax.runtime.placement import Placement

OPTIONS = {"rank": 2, "features": "paper", "tol": 1e-6}
SMALL = 40 * 2 * 12 * 12 * 4  # Bytes: room for a few subjects at a time.
WORKER = Path(__file__).with_name("worker.py")


def images(count=29):
    return dense.planted(0, (count, 2, 12, 12), 2, noise=0.3)[1]


def assert_same_fit(model, plain, X, observed=None):
    np.testing.assert_allclose(model.history_[:5], plain.history_[:5], rtol=1e-4)
    actual, expected = (dense.reconstruct(each.encode(X, observed)) for each in (model, plain))
    assert dense.relative_error(actual, expected) < 1e-3


class Watched:
    """An array that remembers the most subjects ever read at once."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.most = array, array.shape, array.dtype, 0

    def __getitem__(self, rows):
        self.most = max(self.most, len(self.array[rows]))
        return self.array[rows]


@pytest.mark.parametrize("store", ["memmap", "hdf5", "zarr", "files"])
def test_streaming_from_each_store(tmp_path, store):
    X = images()
    with h5py.File(tmp_path / "set.h5", "w") as file:
        if store == "memmap":
            np.save(tmp_path / "set.npy", X)
            source = np.load(tmp_path / "set.npy", mmap_mode="r")
        elif store == "hdf5":
            source = file.create_dataset("images", data=X)
        elif store == "zarr":
            source = zarr.create_array(tmp_path / "set.zarr", data=X)
        else:
            source = [tmp_path / f"{n}.tif" for n in range(len(X))]
            for path, image in zip(source, X, strict=True):
                tifffile.imwrite(path, image, imagej=True, metadata={"axes": "CYX"})
        model = imtl.IMTLTransformer(**OPTIONS, memory=SMALL).fit(source)
        # Files leave less memory for a batch, and another batch size rounds otherwise.
        limits = {"rtol": 0, "atol": 1e-5 if store == "files" else 0}
        np.testing.assert_allclose(model.transform(source), model.transform(X), **limits)
    assert_same_fit(model, imtl.IMTLTransformer(**OPTIONS).fit(X), X)


def test_the_budget_bounds_what_is_read_and_changes_no_prediction(classifier, study):
    X, y, X_new, _ = study
    source = Watched(X)
    model = imtl.IMTLClassifier(rank=2, memory=SMALL).fit(source, y)
    assert source.most <= 6
    np.testing.assert_allclose(
        model.predict_proba(X_new), classifier.predict_proba(X_new), atol=2e-3
    )


@pytest.mark.parametrize(
    ("options", "mask"),
    [
        ({"memory": SMALL}, (29, 2)),
        ({"memory": SMALL}, (29, 2, 12, 12)),
        ({"memory": SMALL, "starts": 2}, None),
        ({"devices": "all"}, None),
        ({"devices": 3}, (29, 2)),
        ({"devices": "all", "memory": 2.5 * SMALL}, None),
    ],
)
def test_masks_starts_and_devices(options, mask):
    X = images()
    observed = mask and np.arange(np.prod(mask)).reshape(mask) % 7 > 0
    plain = imtl.IMTLTransformer(**OPTIONS, starts=options.get("starts", 1))
    model = imtl.IMTLTransformer(**OPTIONS, **options).fit(X, observed=observed)
    assert_same_fit(model, plain.fit(X, observed=observed), X, observed)


def test_a_classifier_on_four_devices(classifier, study):
    X, y, X_new, _ = study
    model = imtl.IMTLClassifier(rank=2, devices="all").fit(X, y)
    np.testing.assert_allclose(
        model.predict_proba(X_new), classifier.predict_proba(X_new), atol=0.01
    )
    assert dense.relative_error(model.evidence(X_new[:3]), classifier.evidence(X_new[:3])) < 0.05


def launch(folder, *words):
    command = [sys.executable, WORKER, folder, *map(str, words)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def finish(*processes):
    """Their exit codes and outputs. The time limit only stops a hang."""
    try:
        return [(p.communicate(timeout=240)[0], p.returncode)[::-1] for p in processes]
    finally:
        for process in processes:
            process.kill()


def test_a_killed_fit_resumes_to_the_same_answer(tmp_path, monkeypatch):
    np.save(tmp_path / "images.npy", X := images())
    [(code, output)] = finish(launch(tmp_path, "--memory", SMALL, "--die_after", 2))
    assert code == -signal.SIGKILL, output
    options = OPTIONS | {"memory": SMALL, "checkpoint": tmp_path / "state"}
    unbroken = imtl.IMTLTransformer(**OPTIONS, memory=SMALL).fit(X)

    with monkeypatch.context() as patch:
        patch.delattr("imtl_jax.core.solver.begin")  # So a fresh start would fail.
        resumed = imtl.IMTLTransformer(**options).fit(X)
        roomier = imtl.IMTLTransformer(**options | {"memory": None}).fit(X)
    np.testing.assert_allclose(roomier.bases_, resumed.bases_, atol=1e-6)
    assert unbroken.n_iter_ > 2
    np.testing.assert_array_equal(resumed.history_, unbroken.history_)
    np.testing.assert_array_equal(resumed.bases_, unbroken.bases_)

    X[17, 1, 5, 5] += 1  # Other data must not take up that state.
    assert imtl.IMTLTransformer(**options).fit(X).history_[0] != unbroken.history_[0]


def test_a_checkpoint_of_release_1_resumes(tmp_path, monkeypatch):
    """It was written after two iterations on these images."""
    X = images().round(1)
    unbroken = imtl.IMTLTransformer(**OPTIONS, memory=SMALL).fit(X)
    folder = shutil.copytree(
        Path(__file__).parents[1] / "released/checkpoint_1", tmp_path / "state"
    )
    monkeypatch.delattr("imtl_jax.core.solver.begin")
    resumed = imtl.IMTLTransformer(**OPTIONS, memory=SMALL, checkpoint=folder).fit(X)
    assert resumed.converged_ and resumed.n_iter_ > 2
    assert_same_fit(resumed, unbroken, X)


def test_a_constraint_holds_when_streamed_and_has_checkpoints_of_its_own(tmp_path):
    X, options = np.abs(images()), OPTIONS | {"constraint": "nonnegative"}
    imtl.IMTLTransformer(**OPTIONS, memory=SMALL, checkpoint=tmp_path).fit(X)
    model = imtl.IMTLTransformer(**options, memory=SMALL, checkpoint=tmp_path).fit(X)
    assert len(list(tmp_path.iterdir())) == 2 and np.min(model.bases_) >= 0
    assert_same_fit(model, imtl.IMTLTransformer(**options).fit(X), X)


def test_a_checkpoint_knows_a_projection_by_what_it_computes():
    def name(limit):
        settings = Settings(2, 1.0, True, 1, 1e-3, 10, 0, lambda x: x.clip(-limit, limit))
        return _fingerprint(settings, (2, 12, 12))

    assert name(1.0) == name(1.0) != name(2.0)


def test_a_failed_step_is_reported():
    with pytest.warns(RuntimeWarning, match="not finite or that raised"):
        settings = Settings(2, 1e30, True, 1, 1e-6, 1000, 0)
        decomposer = Decomposer(Placement(from_arrays(images()), None, None, False), 2, None)
        fitted = decomposer.fit(settings)
    assert decomposer.failed and not fitted.converged


def pair(folder, first=(), second=()):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    common = (folder, "--port", port, "--process")
    return finish(launch(*common, 0, *first), launch(*common, 1, *second))


def test_two_processes_refuse_the_compile_cache(tmp_path):
    np.save(tmp_path / "images.npy", images())
    for code, output in pair(tmp_path, ("--cache", 1), ("--cache", 1)):
        assert code != 0 and "JAX_ENABLE_COMPILATION_CACHE=false" in output


def test_two_processes_of_which_one_dies_and_then_both_resume(tmp_path):
    np.save(tmp_path / "images.npy", X := images())
    (survivor, output), (victim, _) = pair(tmp_path, second=("--die_after", 2))
    assert victim == -signal.SIGKILL and survivor != 0, output
    assert not (tmp_path / "0.imtl").exists()

    results = pair(tmp_path)
    assert [code for code, _ in results] == [0, 0], results
    assert "first saved iteration 3" in results[0][1]
    assert "read subjects 0 to 15" in results[0][1] and "read subjects 16 to 28" in results[1][1]
    for process in (0, 1):
        model = imtl.load(tmp_path / f"{process}.imtl")
        assert_same_fit(model, imtl.IMTLTransformer(**OPTIONS).fit(X), X)
        features = np.load(tmp_path / f"{process}.npy")
        np.testing.assert_allclose(features, model.transform(X), atol=1e-3)
