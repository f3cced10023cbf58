from experiments import benchmark_files


def test_both_readers_give_the_images_of_every_kind_of_tiff(tmp_path):
    rows = list(benchmark_files.reading_table(tmp_path, count=3))[2:]
    assert [row.split()[1] for row in rows] == ["plain", "ImageJ", "OME"]
