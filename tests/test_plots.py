"""What the plots show, read back from their figures. The models' parts are planted."""

import copy
import io
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import imtl_jax as imtl
from imtl_jax import plots
from imtl_jax.model import explaining

RNG = np.random.default_rng(0)
BASES = tuple(RNG.normal(size=(2, p, 3)) for p in (4, 5, 6))
EVIDENCE = RNG.normal(size=(1, 4, 5, 6)) * np.array([1, 1, 9, 1])[:, None, None]
MODEL = SimpleNamespace(
    classes_=np.array(["cancer", "normal"]),
    modalities_=["T1", "T2"],
    bases_=BASES,
    feature_importances_=np.array([0.5, 0, -2]),
    get_feature_names_out=lambda: np.array(["a", "b", "c"]),
)


def pictures(figure):
    figure.savefig(io.BytesIO(), dpi=20)
    return [axes.images[-1].get_array() for axes in figure.axes if axes.images]


@pytest.fixture(scope="module")
def fitted():
    labels = np.array(["cancer", "normal"])[np.arange(8) % 2]
    model = imtl.IMTLClassifier(penalty=1, features="paper", bases=BASES, resize="pad")
    return model.fit(RNG.normal(size=(8, 2, 4, 5, 6)), labels)


def drawn(model, image, evidence, **options):
    """`plots.subject` with planted evidence, and the shared layers on the model's grid."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(explaining, "evidence_of", lambda *_: evidence)
        figure = plots.subject(model, image, **options)
    observed = np.array([options["observed"]]) if "observed" in options else None
    weights = model.encode(image[None], observed).weights[0]
    return figure, np.einsum("r,mzr,myr,mxr->mzyx", weights, *BASES)


def test_a_volume_is_shown_at_its_strongest_evidence_for_the_positive_class(fitted):
    image = RNG.normal(size=(2, 4, 5, 6))
    figure, shared = drawn(fitted, image, EVIDENCE, observed=[True, False], positive="cancer")
    shown = pictures(figure)
    assert_allclose(shown[0], image[0, 2], atol=1e-5)
    assert shown[1].mask.all()
    assert_allclose(shown[3:5], shared[:, 2], atol=1e-5)
    assert_allclose(shown[6], (image - shared)[0, 2], atol=1e-5)
    assert_allclose(shown[8], -EVIDENCE[0, 2])


def test_a_volumes_face_needs_far_more_evidence_to_be_shown(fitted):
    image = RNG.normal(size=(2, 4, 5, 6))
    for face, shown in ((1.5, 2), (3, 0)):
        evidence = np.ones((1, 4, 5, 6)) * np.array([face, 0, 1, 0])[:, None, None]
        assert_allclose(pictures(drawn(fitted, image, evidence)[0])[0], image[0, shown], atol=1e-5)


def test_population_layers_are_the_strongest_slices_of_the_bases():
    volumes = np.einsum("mzr,myr,mxr->mrzyx", *BASES).reshape(6, 4, 5, 6)
    strongest = np.abs(volumes).sum(axis=(2, 3)).argmax(axis=1)
    assert_allclose(pictures(plots.population_layers(MODEL)), volumes[range(6), strongest])


@pytest.mark.parametrize(("positive", "sign"), [(None, 1), ("normal", 1), ("cancer", -1)])
def test_features_point_towards_the_positive_class(positive, sign):
    figure = plots.features(MODEL, positive=positive)
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == ["c", "a"]
    assert [bar.get_width() for bar in figure.axes[0].patches] == [-2 * sign, 0.5 * sign]
    assert figure.legends[0].texts[1].get_text() == f"towards {positive or 'normal'}"


def test_roc_and_confusion_of_known_predictions():
    labels, chances = list("aabbb"), np.array([0.1, 0.6, 0.4, 0.7, 0.9])
    roc = plots.roc(labels, np.c_[1 - chances, chances], ["a", "b"], positive="a")
    assert roc.axes[0].get_legend().texts[0].get_text() == "a (AUC 0.833)"
    counts = plots.confusion(labels, list("abbbb")).axes[0].texts
    assert {text.get_position(): text.get_text() for text in counts} == {
        (0, 0): "1",
        (1, 0): "1",
        (0, 1): "0",
        (1, 1): "3",
    }


def test_padding_is_cut_off_and_slices_keep_the_images_own_numbers(fitted, said):
    image = RNG.normal(size=(2, 4, 5, 5))
    figure, shared = drawn(fitted, image, EVIDENCE)
    assert_allclose(pictures(figure)[6], (image - shared[..., :5])[0, 2], atol=1e-5)
    scaled = copy.copy(fitted)
    scaled._model = fitted._model._replace(grid=fitted._model.grid._replace(resize="scale"))
    figure, _ = drawn(scaled, RNG.normal(size=(2, 12, 15, 18)), EVIDENCE)
    assert figure.axes[0].get_ylabel() == "image, slice 8"


def test_calibration_is_for_the_stated_population():
    rng = np.random.default_rng(0)
    labels = np.arange(20_000) % 2
    chances = 1 / (1 + 9 * np.exp(0.5 - labels - rng.normal(size=20_000)))  # Exact, at 1 in 10.
    said = labels, np.c_[1 - chances, chances], [0, 1]
    right, wrong = (
        plots.calibration(*said, shares=shares).axes[0].lines[1] for shares in ([0.9, 0.1], None)
    )
    assert_allclose(*right.get_data(), atol=0.03)
    assert np.abs(np.subtract(*wrong.get_data())).min() > 0.08


def test_a_heatmap_of_a_volume_shows_spaced_slices():
    maps = RNG.random((1, 8, 5, 6))
    assert_allclose(pictures(plots.heatmap(np.ones((2, 8, 5, 6)), maps, ["p"])), maps[0, 1::2])


def test_candidates_are_named_by_what_sets_them_apart():
    rows = [{"rank": 12, "member": name, "score": s} for name, s in [("few", 0.7), ("all", 0.9)]]
    model = SimpleNamespace(tuning_=[*rows, {"supervision": "joint", "weight": 0.5, "score": 0.8}])
    axes = plots.tuning(model).axes[0]
    assert [t.get_text() for t in axes.get_yticklabels()] == ["all", "joint supervision", "few"]
    assert_allclose(axes.lines[0].get_xdata(), [0.9, 0.8, 0.7])


def test_the_result_of_a_fit_is_drawn_with_its_own_layers():
    images = RNG.normal(size=(3, 2, 4, 5, 6)).astype(np.float32)
    own = tuple(RNG.normal(size=(3, p)) for p in (4, 5, 6))
    layers = imtl.Layers(RNG.normal(size=(3, 3)), BASES, own)
    result = imtl.FitResult(layers, 1.0, np.array([4.0, 2, 1, 1]), 2, 0)
    expected = np.einsum("z,y,x->zyx", *(factor[1] for factor in own))
    shown = pictures(plots.subject(result, images[1], row=1))
    slices = expected / np.abs(expected).max()
    assert len(shown) == 8 and np.abs(slices - shown[6]).max(axis=(1, 2)).min() < 1e-5
    assert_allclose(*(pictures(plots.population_layers(each)) for each in (result, MODEL)))
    assert_allclose(plots.convergence(result).axes[0].lines[0].get_ydata(), [1, 0.5, 0.25])
    for row, message in ((None, "give row="), (3, "no row 3")):
        with pytest.raises(ValueError, match=message):
            plots.subject(result, images[1], row=row)
