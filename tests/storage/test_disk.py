"""Local files."""

import pytest

from gcepc_storage.places.disk import remove_tree


@pytest.mark.parametrize("count", [1, 30])
def test_a_tree_goes_and_what_it_links_to_stays(tmp_path, count):
    kept = tmp_path / "kept" / "inner" / "file"
    kept.parent.mkdir(parents=True)
    kept.touch()
    for number in range(count):
        (folder := tmp_path / "tree" / "tiles" / str(number)).mkdir(parents=True)
        (folder / "c.0").touch()
    for place in tmp_path, tmp_path / "tree", tmp_path / "tree" / "tiles", folder:
        (place / "link").symlink_to(tmp_path / "kept")
    remove_tree(str(tmp_path / "link"))
    remove_tree(str(tmp_path / "tree"))
    assert kept.exists() and not (tmp_path / "tree").exists()
