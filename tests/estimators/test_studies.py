"""Studies as labs have them: any sizes, bags, covariates, and a population's prevalence."""

import copy

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logit

import imtl_jax as imtl
from imtl_jax import GridWarning, UnusualImagesWarning
from imtl_jax.estimators.base import model_of
from imtl_jax.model.fitting import head_problem
from imtl_jax.study.given import training_study

BAGS = np.arange(96) // 4


def stored(model, folder):
    imtl.save(model, folder / "model")
    return imtl.load(folder / "model")


def ragged(seed):
    images, labels = dense.spotted(seed)
    return [x[:, : 12 - n % 3, n % 5 // 2 :] for n, x in enumerate(images)], labels


def one_in_four(seed):
    """Bags of four, of which every other one has spots in its third image alone."""
    images, _labels = dense.spotted(seed, 192)
    y = BAGS % 2
    return np.where(
        (y * (np.arange(96) % 4 == 2))[:, None, None, None], images[1::2], images[::2]
    ), y


def test_images_of_any_sizes(tmp_path, compilations):
    (X, y), (X_new, y_new) = ragged(0), ragged(1)
    model = stored(imtl.IMTLClassifier(rank=2).fit(X, y), tmp_path)
    assert model.image_shape_ == (2, 12, 12) and model.spacing_ is None
    assert model.score(X_new, y_new) >= 0.85
    maps = model.evidence(X_new)
    assert [m.shape for m in maps] == [x.shape[1:] for x in X_new]
    compilations.clear()
    other = [x[:, : 11 - n % 2, :10] for n, x in enumerate(dense.spotted(2)[0])]
    assert_allclose(model.predict_proba(other)[7], model.predict_proba(other[7:8])[0], atol=1e-4)
    assert not compilations


def test_another_spacing_is_brought_to_the_models(study, tmp_path):
    X, y, X_new, _ = study
    model = stored(imtl.IMTLClassifier(rank=2).fit(X, y, spacing=0.002), tmp_path)
    assert model.spacing_ == (0.002, 0.002)
    fine = X_new.repeat(2, 2).repeat(2, 3)
    with pytest.warns(GridWarning, match="1 µm.*brought to 2 µm"):
        assert model.evidence(fine[:2], spacing=0.001).shape == (2, 24, 24)
    with pytest.warns(GridWarning), pytest.warns(UnusualImagesWarning, match="their spacing"):
        assert (model.novelty(fine, spacing=0.001) > 1).all()
    with pytest.raises(ValueError, match=r"\(2, 12, 12\).*\(2, 24, 24\).*resize="):
        model.predict(fine)
    with pytest.warns(GridWarning, match="resampled"):
        assert len(model.set_params(resize="scale").predict(fine)) == 32


def test_another_bit_depth_is_never_silent(classifier, study, tmp_path):
    with pytest.warns(UnusualImagesWarning, match="range of (GFP|DNA).*bit depth"):
        stored(classifier, tmp_path).predict(study[2] * 257)
    with pytest.warns(UnusualImagesWarning, match="32 of 32.*the range"):
        assert (classifier.novelty(study[2] * 257) > 1).all()


def test_bags_get_one_answer_and_evidence_finds_the_image(tmp_path):
    (X, y), (X_new, _) = one_in_four(0), one_in_four(1)
    model = stored(imtl.IMTLClassifier(rank=2).fit(X, y, bags=BAGS), tmp_path)
    assert model.score(X_new, y, bags=BAGS) >= 0.9
    chances = model.predict_proba(X_new, bags=BAGS)
    assert_array_equal(chances, chances[::4].repeat(4, axis=0))
    order = np.random.default_rng(0).permutation(96)
    assert_allclose(model.predict_proba(X_new[order], bags=BAGS[order]), chances[order], atol=1e-4)
    parts = model.evidence(X_new, bags=BAGS).sum(axis=(1, 2)).reshape(24, 4)
    assert np.mean(parts[1::2].argmax(axis=1) == 2) >= 0.9
    assert model.feature_importances_.shape == model.get_feature_names_out().shape
    with pytest.warns(UserWarning, match="fitted on bags"):
        model.predict(X_new[:2])
    with pytest.raises(ValueError, match="bag 0 has two values of groups"):
        model.fit(X, y, bags=BAGS, groups=np.arange(96) // 3)


def test_a_model_of_single_images_averages_over_a_bag(classifier, study):
    means = classifier.predict_proba(study[2]).reshape(8, 4, 2).mean(axis=1)
    assert_allclose(classifier.predict_proba(study[2], bags=BAGS[:32])[::4], means)


def test_one_good_covariate_is_heard_among_the_descriptors(tmp_path):
    rng, y = np.random.default_rng(0), np.arange(32) % 2
    X, X_new = (dense.spotted(seed, classes=1)[0] for seed in (0, 1))
    table, new = (
        {"age": 50 + 30 * y + rng.normal(0, 8, 32), "site": [*"ab", None, "a"] * 8} for _ in "ab"
    )
    table["site"] = new["site"] = list(rng.permutation(np.array(table["site"], object)))
    model = stored(imtl.IMTLClassifier(rank=2).fit(X, y, covariates=table), tmp_path)
    assert model.covariates_ == ["age", "site"]
    assert model.score(X_new, y, covariates=new) >= 0.85
    assert model.evidence(X_new[:1], covariates={"age": [40], "site": ["a"]}).shape == (1, 12, 12)
    with pytest.raises(ValueError, match="needs the covariate 'age'"):
        model.predict(X_new)


@pytest.mark.parametrize(("head", "assumed"), [("auto", 0.5), ("l1", 0.25)])
def test_prevalence_follows_bayes_rule(head, assumed, tmp_path):
    X, y = dense.spotted(0, 48)
    kept = (y == 0) | (np.arange(48) < 16)
    model = imtl.IMTLClassifier(rank=2, head=head).fit(X[kept], y[kept])
    rare = stored(copy.copy(model).set_params(prevalence={1: 0.02}), tmp_path)
    shift = logit(rare.predict_proba(X[:8])[:, 1]) - logit(model.predict_proba(X[:8])[:, 1])
    assert_allclose(shift, logit(0.02) - logit(assumed), atol=1e-6)


def test_copies_are_named_and_kept_together(study):
    X = np.concatenate([study[0][:16]] * 2)
    y = np.tile(np.random.default_rng(0).permutation(16) % 2, 2)
    with pytest.warns(UserWarning, match="subject 0 = subject 16"):
        model = imtl.IMTLClassifier(rank=2).fit(study := training_study(X, y=y))
    folds = head_problem(model_of(model), study)[0].folds
    assert all({*(train % 16)}.isdisjoint(test % 16) for train, test in folds)


def test_the_poisson_head_is_tuned_by_deviance_and_saved(tmp_path):
    (X, y), (X_new, y_new) = (dense.spotted(seed, classes=4) for seed in (0, 1))
    counts = np.random.default_rng(0).poisson(2 * 3.0**y)
    model = stored(imtl.IMTLRegressor(rank=2, head="poisson").fit(X, counts), tmp_path)
    assert (model.predict(X_new) > 0).all() and model.score(X_new, 2 * 3.0**y_new) > 0.8
    # At the optimum the gradient of the penalised likelihood vanishes, for the C of least deviance.
    c, head = min(model.tuning_, key=lambda row: row["deviance"])["C"], model_of(model).head
    terms = head.scaling.apply(model.transform(X).astype(float)).clip(-4, 4)
    pull = terms.T @ (counts - model.predict(X)) / counts.mean()
    assert_allclose(pull, head.coef[:, 0] / c, atol=1e-2 * np.abs(pull).max())
    with pytest.raises(ValueError, match="from 0 up, but y is -1 for subject 0"):
        model.fit(X, y - 1)


def test_given_bases_are_used_as_they_are(classifier, study, tmp_path):
    model = imtl.IMTLClassifier(bases=classifier.bases_).fit(*study[:2])
    assert model.rank_ == 2 and model.n_iter_ == 0
    found = stored(model, tmp_path).predict_proba(study[2])
    assert_allclose(found, classifier.predict_proba(study[2]), atol=1e-6)
    with pytest.raises(ValueError, match=r"\(2, 12, 12\).*\(2, 12, 11\)"):
        model.fit(study[0][..., 1:], study[1])
    with pytest.raises(ValueError, match="bases must hold"):
        model.set_params(bases=classifier.bases_[0]).fit(*study[:2])


def test_own_features_are_a_group_with_evidence(study, tmp_path):
    def corner(images, layers):
        return images[:, 0, 2:4, 9].sum(axis=1)

    X, y = study[0].copy(), np.arange(32) // 2 % 2
    X[y == 1, 0, 2:4, 9] += 9
    model = imtl.IMTLClassifier(rank=2, features=[corner, lambda x, layers: layers.weights])
    model.set_params(bases=[np.eye(12, 2)[None].repeat(2, 0)] * 2).fit(X, y)
    assert model.get_feature_names_out().tolist() == ["corner", "own 1", "own 2"]
    assert model.feature_groups_.tolist() == ["corner", "own", "own"]
    assert_allclose(model.transform(X)[:, 0], X[:, 0, 2:4, 9].sum(1), rtol=1e-5)
    assert set(model.evidence(X[y == 1]).reshape(16, -1).argmax(1)) <= {2 * 12 + 9, 3 * 12 + 9}
    with pytest.raises(ValueError, match=r"feature function of your own.*pickle"):
        imtl.save(model, tmp_path / "model")
    with pytest.raises(ValueError, match=r"must return an array \(n, F\)"):
        model.set_params(features=lambda x, layers: x).fit(X, y)
