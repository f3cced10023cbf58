import pickle

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tifffile
from sklearn.base import clone
from sklearn.ensemble import RandomForestClassifier
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import BayesianRidge, LogisticRegression, RidgeClassifier
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import imtl_jax as imtl
from imtl_jax.estimators.base import model_of

OWN = [RandomForestClassifier(10, random_state=0), RidgeClassifier()]


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("head", ["auto", "l1", "l2", "svm", *OWN])
def test_every_head_learns_string_classes(head, classes):
    (X, y), (X_new, y_new) = (dense.spotted(seed, classes=classes) for seed in (0, 1))
    names = np.array(["none", "few", "many"], "T" if head == "l2" else None)
    model = imtl.IMTLClassifier(rank=2, head=head).fit(X, names[y])
    chances = model.predict_proba(X_new)
    assert model.score(X_new, names[y_new]) >= 0.8
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    np.testing.assert_array_equal(model.classes_[chances.argmax(axis=1)], model.predict(X_new))
    assert model.feature_importances_.shape == model.get_feature_names_out().shape


@pytest.mark.parametrize("head", ["auto", "l1", "l2", "svm", BayesianRidge()])
def test_every_head_learns_a_response_in_any_unit(head):
    (X, y), (X_new, y_new) = (dense.spotted(seed, classes=4) for seed in (0, 1))
    model = imtl.IMTLRegressor(rank=2, head=head).fit(X, 1e4 + 1e3 * y)
    assert model.score(X_new, 1e4 + 1e3 * y_new) > 0.75


@pytest.mark.parametrize("head", ["l1", "svm", LogisticRegression()])
def test_a_heads_slopes_are_its_derivative(study, head):
    model = imtl.IMTLClassifier(rank=2, head=head).fit(*study[:2])
    features = model.transform(study[2]).astype(float)
    way = 1e-4 * np.random.default_rng(0).normal(size=features.shape) * features.std(axis=0)
    change = (
        model_of(model).head.outputs(features + way) - model_of(model).head.outputs(features - way)
    ) @ [-1, 1]
    slopes = model_of(model).head.slopes(features, np.tile([-1.0, 1.0], (len(features), 1)))
    np.testing.assert_allclose(2 * (slopes * way).sum(axis=1), change, rtol=1e-4, atol=1e-9)


def test_the_papers_features_learn_and_point_at_the_spots(study):
    X, y, X_new, y_new = study
    model = imtl.IMTLClassifier(rank=2, features="paper").fit(X, y, X_val=X_new, y_val=y_new)
    assert model.score(X_new, y_new) >= 0.9
    assert len(model.get_feature_names_out()) == 2 + 1 + 12 + 12
    images = X_new[y_new == 0].copy()
    images[:, :, 4, 7] += 3
    peaks = model.evidence(images).reshape(len(images), -1).argmax(axis=1)
    assert (peaks == 4 * 12 + 7).all()


def test_tuning_keeps_the_scores_and_takes_the_best(study):
    X, y, X_val, y_val = study
    options = {"rank": [1, 2], "penalty": [1, 50], "head": ["l1", "svm"], "features": "paper"}
    model = imtl.IMTLClassifier(**options).fit(X, y, X_val=X_val, y_val=y_val)
    assert len({(row["rank"], row["penalty"], row["head"]) for row in model.tuning_}) == 8
    best = min(model.tuning_, key=lambda row: (-row["score"], row["loss"]))
    assert (model.rank_, model.penalty_) == (best["rank"], best["penalty"])
    # The kept model is the one that was scored: it was not refitted on the validation set.
    brier = np.mean((model.predict_proba(X_val)[:, 1] - y_val) ** 2)
    assert brier == pytest.approx(best["loss"])


def test_one_group_a_class_gets_a_warning(study):
    with pytest.warns(UserWarning, match="single group"):
        imtl.IMTLClassifier(rank=2).fit(*study[:2], groups=study[1])


@pytest.mark.parametrize("features", ["descriptors", "paper"])
def test_features_do_not_depend_on_the_batch(study, features):
    X = study[0]
    model = imtl.IMTLTransformer(rank=2, features=features)
    together = model.fit_transform(X)
    np.testing.assert_array_equal(together, clone(model).fit(X).transform(X))
    np.testing.assert_allclose(model.transform(X[::-1])[::-1], together, atol=1e-5)
    np.testing.assert_allclose(model.transform(X[20:21])[0], together[20], atol=1e-5)


@pytest.mark.parametrize("features", ["descriptors", "paper"])
def test_the_pixels_unit_changes_no_prediction(study, features):
    X, y, X_new, _ = study
    model = imtl.IMTLClassifier(rank=2, penalty=1, features=features)
    plain = model.fit(X, y).predict_proba(X_new)
    for scale in (1e-6, 1e6):
        scaled = model.fit(X * scale, y).predict_proba(X_new * scale)
        np.testing.assert_allclose(scaled, plain, atol=0.01)


@pytest.mark.filterwarnings("ignore:the range of")
@pytest.mark.parametrize("dtype", ["u2", ">u2", ">f4", "?", jnp.bfloat16])
def test_any_real_type_gives_its_float_copys_result(classifier, study, dtype):
    images = (study[2].clip(0, 1) * 65535).astype(dtype)
    np.testing.assert_array_equal(*map(classifier.transform, (images, images.astype(float))))


def test_a_sharded_array_gives_its_copys_result(classifier, study):
    mesh = jax.make_mesh((4,), ("n",), (jax.sharding.AxisType.Explicit,))
    sharded = jax.device_put(study[2], jax.NamedSharding(mesh, jax.P("n")))
    np.testing.assert_array_equal(classifier.transform(sharded), classifier.transform(study[2]))


def test_imbalance_and_a_class_of_two():
    (X, y), (X_new, y_new) = dense.spotted(0, 60), dense.spotted(1)
    kept = (y == 0) | (np.arange(60) < 4)
    model = imtl.IMTLClassifier(rank=2).fit(X[kept], y[kept])
    assert model.score(X_new, y_new) >= 0.9


@pytest.mark.parametrize(
    ("kind", "head"),
    [(imtl.IMTLClassifier, h) for h in ("auto", "l1", "svm")]
    + [(imtl.IMTLRegressor, h) for h in ("l1", "svm")],
)
def test_the_global_generator_is_left_alone(study, kind, head):
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    kind(rank=2, head=head, random_state=None).fit(*study[:2])
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


def test_one_convergence_warning_for_a_whole_grid(study):
    with pytest.warns(ConvergenceWarning) as caught:
        model = imtl.IMTLClassifier(rank=2, penalty=[1, 2], max_iter=1, tol=0).fit(*study[:2])
    assert len(caught) == 1 and not model.converged_


def test_a_grid_search_over_a_pipeline_compiles_once(compilations):
    X, y = dense.spotted(0, 23)  # Training folds of 18 and 19.
    steps = imtl.IMTLTransformer(rank=1, features="paper"), StandardScaler(), LogisticRegression()
    grid = {"imtltransformer__penalty": [0.1, 1, 10]}
    search = GridSearchCV(make_pipeline(*steps), grid, refit=False).fit(X[..., :11], y)
    assert search.best_score_ > 0.6
    assert compilations.count("jit(fit_resident)") == 1
    assert compilations.count("jit(solve_subjects)") == 1


def test_pickling_and_worker_processes(classifier, study):
    X, y, X_new, _ = study
    copy = pickle.loads(pickle.dumps(classifier))
    np.testing.assert_array_equal(copy.predict_proba(X_new), classifier.predict_proba(X_new))
    model = imtl.IMTLClassifier(rank=2, penalty=1, features="paper", individual=False)
    alone, shared = (cross_val_score(model, X, y, cv=2, n_jobs=jobs) for jobs in (1, 2))
    np.testing.assert_array_equal(alone, shared)


def test_the_models_encoding_is_the_cores(study):
    """Random bases overlap the individual layers, which then take many steps."""
    bases = dense.random_layers(0, study[0].shape, 2).bases
    model = imtl.IMTLTransformer(bases=bases).fit(study[0])
    found, expected = model.encode(study[2][:16]), imtl.encode(bases, study[2][:16])
    np.testing.assert_allclose(*map(dense.individual_images, (found, expected)), atol=1e-4)
    np.testing.assert_allclose(found.weights, expected.weights, atol=1e-4)


def test_a_constraint_holds_for_new_subjects_too(study, tmp_path):
    model = imtl.IMTLTransformer(2, features="paper", constraint="nonnegative").fit(study[0])
    imtl.save(model, tmp_path / "model")
    layers = imtl.load(tmp_path / "model").encode(study[2])
    assert all((leaf >= 0).all() and leaf.any() for leaf in jax.tree.leaves(layers))


def test_names_use_the_modalities(classifier):
    names = classifier.get_feature_names_out()
    assert len(set(names)) == len(names) and any("GFP" in name for name in names)
    assert any("actin" in name for name in classifier.get_feature_names_out(["actin", "DNA"]))


def test_files_that_name_their_channels_are_matched_by_name(study, tmp_path):
    X, y = study[0] * np.float32([1, 3])[:, None, None], study[1]
    files = [tmp_path / f"{n}.tif" for n in range(len(X))]
    for path, image in zip(files, X, strict=True):
        tifffile.imwrite(path, image, imagej=True, metadata={"axes": "CYX", "Labels": ["a", "b"]})
    model = imtl.IMTLClassifier(rank=2).fit(files, y, modalities=["B", "a"])
    expected = imtl.IMTLClassifier(rank=2).fit(X[:, ::-1], y).predict_proba(X[:, ::-1])
    np.testing.assert_array_equal(model.predict_proba(files), expected)
    with pytest.raises(ValueError, match="a, b, where c, d are expected"):
        model.fit(files, y, modalities=["c", "d"])


def test_channels_last_gets_a_warning():
    with pytest.warns(UserWarning, match="moveaxis"), pytest.raises(ValueError, match="one class"):
        imtl.IMTLClassifier().fit(np.ones((4, 32, 32, 3)), np.ones(4))


def changed(array, index, value):
    array = np.array(array, float if array.ndim > 1 else object)
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        (
            {},
            lambda X, y: {"X": changed(X, (19, 0, 0, 0), np.nan)},
            "subject 19 has NaN or infinite",
        ),
        (
            {},
            lambda X, y: {"X": changed(X, (19, 0, 0, 0), 1e300)},
            "subject 19 has NaN or infinite",
        ),
        ({}, lambda X, y: {"X": changed(X, (19, 0, 0, 0), 1e25)}, "subject 19, has size"),
        ({}, lambda X, y: {"X": X * 1e-20}, "scale the images"),
        ({}, lambda X, y: {"X": X[:, 0]}, "For one modality"),
        ({}, lambda X, y: {"X": X + 0j}, "real numbers"),
        ({}, lambda X, y: {"X": [*X[:31], X[0, 1:]]}, "subject 31 has shape"),
        ({}, lambda X, y: {"y": y[1:]}, "each of 32 subjects"),
        ({}, lambda X, y: {"y": 0 * y}, "only one class"),
        ({}, lambda X, y: {"y": y + 0.5}, "IMTLRegressor"),
        ({}, lambda X, y: {"y": changed(y, 5, None)}, "None for subject 5"),
        ({}, lambda X, y: {"y": changed(y, 5, 7)}, "class 7 has only one subject"),
        ({}, lambda X, y: {"y": ["a", "b"] * 15 + [np.nan] * 2}, "nan for subject 30"),
        ({}, lambda X, y: {"y": np.ma.masked_equal(y, 1)}, "masked for subject 1"),
        ({}, lambda X, y: {"X_val": X}, "together"),
        ({}, lambda X, y: {"covariates": {"stage": y}}, "'stage' equals the label"),
        ({}, lambda X, y: {"bags": np.arange(32) // 2}, "two values of y"),
        ({"prevalence": 2}, lambda X, y: {}, "prevalence must be"),
        ({"resize": "crop"}, lambda X, y: {}, "resize must be"),
        ({"head": "poisson"}, lambda X, y: {}, "IMTLRegressor"),
        ({}, lambda X, y: {"X_val": X, "y_val": y + 1}, "y_val has the class 2"),
        ({}, lambda X, y: {"X_val": X[..., 1:], "y_val": y}, r"\(2, 12, 12\).*\(2, 12, 11\)"),
        (
            {},
            lambda X, y: {"observed": np.arange(64).reshape(32, 2) < 62},
            "subject 31 has no observed",
        ),
        ({}, lambda X, y: {"modalities": ["a", "a"]}, "2 different names"),
        ({"rank": []}, lambda X, y: {}, "at least one candidate"),
        ({"features": "pixels"}, lambda X, y: {}, "features must be"),
        ({"head": "forest"}, lambda X, y: {}, "head must be"),
        ({"head": BayesianRidge()}, lambda X, y: {}, "must be a classifier"),
        ({"head": make_pipeline(SVC(decision_function_shape="ovo"))}, lambda X, y: {}, "pair"),
        ({"supervision": "deep"}, lambda X, y: {}, "supervision must be"),
        ({"devices": 99}, lambda X, y: {}, "devices must be"),
        ({"memory": 1000}, lambda X, y: {}, "memory budget is too small"),
    ],
)
def test_bad_input_is_refused_before_any_compiling(
    study, compilations, options, arguments, message
):
    X, y = study[:2]
    with pytest.raises(ValueError, match=message):
        imtl.IMTLClassifier(**{"rank": 5} | options).fit(**{"X": X, "y": y} | arguments(X, y))
    assert not compilations


def test_new_subjects_are_checked(classifier, study):
    with pytest.raises(NotFittedError):
        imtl.IMTLClassifier().predict(study[2])
    with pytest.raises(ValueError, match=r"\(2, 12, 12\).*\(1, 12, 12\)"):
        classifier.predict(study[2][:, :1])
    for value in (np.inf, 1e30):
        with pytest.raises(ValueError, match="subject 20 "):
            classifier.predict(changed(study[2], (20, 1, 3, 3), value))


@pytest.mark.parametrize("shape", [(32, 2), (32, 2, 12, 12)])
def test_missing_data_never_matter(study, shape):
    X, y, X_new, y_new = study
    observed = np.arange(np.prod(shape)).reshape(shape) % 7 > 0

    def hidden(images, value):
        return changed(images, ~observed, value)

    model = imtl.IMTLClassifier(rank=2).fit(hidden(X, np.nan), y, observed=observed)
    assert model.score(hidden(X_new, np.inf), y_new, observed=observed) >= 0.9
    expected = model.predict_proba(X_new, observed)
    model.fit(hidden(X, 9), y, observed=observed)
    np.testing.assert_array_equal(model.predict_proba(hidden(X_new, 1e9), observed), expected)
    if len(shape) == 4:
        masked = np.ma.masked_invalid(hidden(X_new, np.nan))
        np.testing.assert_array_equal(model.predict_proba(masked), expected)
