import numpy as np
import pytest

import imtl_jax as imtl
from experiments.problems import tasks


def arrays():
    return {
        "images": np.arange(80.0).reshape(80, 1, 1, 1) * np.ones((2, 4, 4)),
        "labels": np.arange(80) % 2,
        "groups": np.arange(80) // 10,
    }


@pytest.mark.parametrize(("subjects", "sizes"), [(10, [10, 10, 10]), ((14, 6, 10), [14, 6, 10])])
def test_a_simulated_task_is_three_parts_of_one_draw(subjects, sizes):
    task, draw = tasks.simulated("s", subjects, size=8).draw(3), imtl.simulate(3, 30, size=8)
    assert [len(part.labels) for part in task] == sizes
    for got, expected in [("images", draw.images), ("labels", draw.labels), ("masks", draw.spots)]:
        np.testing.assert_array_equal(np.concatenate([getattr(p, got) for p in task]), expected)


def test_a_split_shares_no_subject_and_no_test_group(tmp_path):
    np.savez(tmp_path / "set.npz", **arrays())
    (image_set,) = tasks.load_sets(tmp_path)
    train, validation, test = task = tasks.resplit(image_set, (20, 10, 20)).draw(0)
    assert len({image.max() for part in task for image in part.images}) == 50
    assert not set(test.groups) & {*train.groups, *validation.groups}
    with pytest.raises(ValueError, match="set: cannot draw"):
        tasks.resplit(image_set).draw(0)


def test_the_digest_follows_the_contents(tmp_path):
    np.savez(tmp_path / "a.npz", **arrays())
    np.savez_compressed(tmp_path / "b.npz", **arrays())
    np.savez(tmp_path / "c.npz", **{**arrays(), "labels": 1 - arrays()["labels"]})
    a, b, c = (each.digest for each in tasks.load_sets(tmp_path))
    assert a == b != c


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"groups": None}, "no array 'groups'"),
        ({"labels": np.arange(80) % 3}, "labels 0 and 1"),
        ({"labels": np.arange(79) % 2}, r"\(79,\)"),
        ({"images": np.where(arrays()["images"] == 7, np.nan, 0)}, "subject 7"),
        ({"modalities": ["one"]}, "2 distinct modality names"),
    ],
)
def test_a_malformed_set_is_named(tmp_path, change, message):
    contents = {key: value for key, value in {**arrays(), **change}.items() if value is not None}
    np.savez(tmp_path / "bad.npz", **contents)
    with pytest.raises(ValueError, match=rf"bad\.npz.*{message}"):
        tasks.load_sets(tmp_path)


def test_absent_and_truncated_sets_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"third_party\.prepare"):
        tasks.load_sets(tmp_path)
    (tmp_path / "cut.npz").write_bytes(b"PK\x03\x04")
    with pytest.raises(ValueError, match="no set 'other'"):
        tasks.load_sets(tmp_path, ["other"])
    with pytest.raises(ValueError, match=r"cut\.npz is not a whole"):
        tasks.load_sets(tmp_path)
