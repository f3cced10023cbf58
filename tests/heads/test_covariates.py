import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from imtl_jax.heads.bags import Bags
from imtl_jax.heads.covariates import UnseenCategoryWarning, as_table, check_not_the_label
from imtl_jax.heads.prevalence import class_shares
from imtl_jax.heads.rows import Described, learn_rows

TABLE = {"age": [30, None, 60, 45], "sex": ["f", "m", None, "f"]}


def described(table, ids=None):
    return Described(np.zeros((4, 0)), Bags.of(ids, 4), as_table(table, 4))


@pytest.mark.parametrize(
    "table", [TABLE, pd.DataFrame(TABLE)[["sex", "age"]], pd.DataFrame(TABLE).convert_dtypes()]
)
def test_numbers_categories_and_gaps(table):
    rows = learn_rows(described(TABLE), None, pooled=False)[0]
    found = rows.apply(described(table))
    assert_allclose(found, [[30, 1, 0], [45, 0, 1], [60, 2 / 3, 1 / 3], [45, 1, 0]])
    assert found[1, 0] != found[3, 0]  # A gap is told from a subject of the mean age.


def test_faults_name_their_column_and_row():
    rows = learn_rows(described(TABLE), None, pooled=False)[0]
    with pytest.warns(UnseenCategoryWarning, match="'sex'.*'x' in row 1"):
        assert_allclose(rows.apply(described(TABLE | {"sex": list("fxmf")}))[1, 1:], [2 / 3, 1 / 3])
    for table, ids, message in [
        ({"age": TABLE["age"]}, None, "needs the covariate 'sex'"),
        (TABLE | {"age": [1, 2, "old", 3]}, None, "'age' must be a number, but is 'old' in row 2"),
        (TABLE, [7, 7, 8, 8], "bag 8 has two values of the covariate 'age'"),
        (TABLE | {"age": [1, 2]}, None, "each of 4 images"),
    ]:
        with pytest.raises(ValueError, match=message):
            rows.apply(described(table, ids))


def test_the_label_in_disguise_is_refused():
    y = np.arange(20) % 2
    check_not_the_label(as_table({"age": np.arange(20) + 50 * y}, 20), y, True)
    with pytest.raises(ValueError, match="'stage' equals the label"):
        check_not_the_label(as_table({"stage": np.array(["late", "none"])[y]}, 20), y, True)
    with pytest.raises(ValueError, match="'cm' equals the label"):
        check_not_the_label(as_table({"cm": np.arange(20) / 10}, 20), np.arange(20.0), False)


def test_class_shares():
    assert_allclose(class_shares(0.1, np.array(["a", "b"])), [0.9, 0.1])
    assert_allclose(class_shares({"a": 0.1}, np.array(["a", "b"])), [0.1, 0.9])
    assert_allclose(class_shares({2: 0.5, "0": 0.2}, np.arange(3)), [0.2, 0.3, 0.5])
    for bad in (0, 1.5, "x", [0.5, 0.6], {"c": 0.2}, np.nan):
        with pytest.raises(ValueError, match="prevalence must be"):
            class_shares(bad, np.array(["a", "b"]))
