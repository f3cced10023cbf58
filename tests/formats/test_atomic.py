import os

import pytest

from imtl_jax.formats.atomic import atomic_write


def test_an_interrupted_write_leaves_the_old_file_and_no_litter(tmp_path):
    path = tmp_path / "model"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="links and permission bits")
def test_a_finished_write_follows_links_and_keeps_permissions(tmp_path):
    path, link = tmp_path / "model", tmp_path / "latest"
    path.write_bytes(b"old")
    path.chmod(0o640)
    link.symlink_to(path)
    with atomic_write(link) as file:
        file.write(b"new")
    assert path.read_bytes() == b"new"
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(("name", "cause"), [("absent/model", "no folder"), (".", "a folder")])
def test_an_impossible_target_is_named(tmp_path, name, cause):
    with pytest.raises(OSError, match=cause), atomic_write(tmp_path / name):
        pass
