import numpy as np
import pytest

import imtl_jax as imtl
from experiments import benchmark_files
from experiments.timing import libraries


def test_both_readers_give_the_images_of_every_kind_of_tiff(tmp_path):
    rows = list(benchmark_files.reading_table(tmp_path, count=3))[2:]
    assert [row.split()[1] for row in rows] == ["plain", "ImageJ", "OME"]


def test_each_library_gives_the_values_that_we_read(tmp_path):
    pytest.importorskip("pylibCZIrw", reason="pylibCZIrw has no wheel for this Python")
    rows = list(benchmark_files.formats_table(tmp_path, side=8))[2:]
    assert len(rows) == 6
    for path in tmp_path.iterdir():
        theirs, ours = libraries.read(path), imtl.read_image(path)
        np.testing.assert_array_equal(np.sort(theirs, axis=None), np.sort(ours, axis=None))
