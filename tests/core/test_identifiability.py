import dense
import pytest

import imtl_jax as imtl


def test_generic_layers_meet_the_condition():
    report = imtl.identifiability(dense.random_layers(0, (5, 2, 8, 9), 3))
    assert report.k_ranks.tolist() == [[5, 5], [5, 5]]
    assert report.needed == 10 and report.holds.all() and report.exact


def test_dependent_columns_lower_the_k_rank():
    layers = dense.random_layers(0, (5, 3, 8, 9), 3)
    layers.bases[0][0, :, 2] = layers.bases[0][0, :, 0] - layers.individual[0][1]
    layers.bases[1][1, :, 1] = 0
    report = imtl.identifiability(layers)
    assert report.k_ranks.tolist() == [[2, 5], [5, 0], [5, 5]]
    assert report.holds.tolist() == [False, False, True]
    assert imtl.identifiability(layers, subjects=(0, 2)).holds[0]


def test_a_search_beyond_the_budget_gives_a_lower_bound():
    report = imtl.identifiability(dense.random_layers(0, (2, 1, 12, 50), 38))
    assert report.k_ranks.tolist() == [[2, 40]] and not report.exact


@pytest.mark.parametrize("subjects", [(0,), (1, 1), (0, 5)])
def test_subjects_must_be_two_and_exist(subjects):
    with pytest.raises(ValueError, match="two or more different"):
        imtl.identifiability(dense.random_layers(0, (5, 1, 4, 4), 1), subjects=subjects)


def test_proportional_weights_leave_other_decompositions_and_are_not_certified():
    layers = dense.random_layers(0, (5, 1, 8, 9), 3)
    layers.weights[:, 1] = 2 * layers.weights[:, 0]
    rows, columns = (basis.copy() for basis in layers.bases)
    rows[0, :, 0] += 2 * rows[0, :, 1]
    columns[0, :, 1] -= columns[0, :, 0]
    other = layers._replace(bases=(rows, columns))
    assert dense.relative_error(dense.reconstruct(other), dense.reconstruct(layers)) < 1e-12
    for each in (layers, other):
        report = imtl.identifiability(each)
        assert report.k_ranks.tolist() == [[5, 5]]
        assert report.needed == 11 and not report.holds.any()


def test_a_layer_without_weight_is_not_certified_in_any_order():
    layers = dense.random_layers(0, (5, 1, 8, 9, 7), 3)
    assert imtl.identifiability(layers).holds.all()
    layers.weights[:, 2] = 0
    assert not imtl.identifiability(layers).holds.any()
