"""Estimators with `Sparse`, `LowRank` and a kind of one's own."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import imtl_jax as imtl

IMAGES, LABELS, SPOTS = imtl.simulate(0, 48, size=16)
both_kinds = pytest.mark.parametrize("kind", [imtl.Sparse(), imtl.LowRank(2)], ids=repr)


def test_the_papers_features_of_sparse_layers_tell_the_classes_and_are_saved(tmp_path):
    model = imtl.IMTLClassifier(11, penalty=1, features="paper", individual=imtl.Sparse())
    model = clone(model).fit(IMAGES[:24], LABELS[:24])
    assert model.score(IMAGES[24:], LABELS[24:]) > 0.9
    found = np.asarray(imtl.decompose(model.encode(IMAGES[24:]), IMAGES[24:]).own).any(axis=1)
    assert SPOTS[24:][found].mean() > 0.9 and found[SPOTS[24:]].mean() > 0.9
    imtl.save(model, tmp_path / "model.imtl")
    for other in (imtl.load(tmp_path / "model.imtl"), pickle.loads(pickle.dumps(model))):
        assert other.individual == imtl.Sparse()
        assert_array_equal(other.predict_proba(IMAGES[24:]), model.predict_proba(IMAGES[24:]))
    figure = imtl.plots.subject(model, IMAGES[30])
    assert sum(bool(axes.images) for axes in figure.axes) == 4 * 4 + 3


@both_kinds
def test_streaming_and_resuming_give_the_same_fit(kind, tmp_path, monkeypatch):
    observed = np.random.default_rng(0).random((48, 4)) > 0.1
    model = imtl.IMTLTransformer(2, features="paper", individual=kind, max_iter=200, tol=3e-3)
    whole = clone(model).fit(IMAGES, observed=observed)
    model.set_params(memory=2.5e5, checkpoint=tmp_path)
    streamed = clone(model).fit(IMAGES, observed=observed)
    assert_allclose(streamed.history_, whole.history_, rtol=1e-3)
    monkeypatch.setattr("imtl_jax.core.span_solver.step", None)  # All is in the checkpoint.
    assert_array_equal(clone(model).fit(IMAGES, observed=observed).bases_, streamed.bases_)


def test_a_kind_of_ones_own_fits_but_is_not_saved(tmp_path):
    level = imtl.Individual(
        start=lambda residual, _: residual.mean(),
        improve=lambda _, target, __: target.mean(),
        image=lambda value: jnp.full(IMAGES.shape[1:], value),
    )
    model = imtl.IMTLTransformer(2, features="paper", individual=level).fit(IMAGES)
    assert model.transform(IMAGES).shape[1] == len(model.get_feature_names_out())
    with pytest.raises((ValueError, TypeError), match="pickle"):
        imtl.save(model, tmp_path / "model.imtl")
    assert not list(tmp_path.iterdir())


def test_a_number_is_no_kind():
    with pytest.raises((ValueError, TypeError), match=r"LowRank\(3\)"):
        imtl.IMTLClassifier(individual=3).fit(IMAGES, LABELS)
