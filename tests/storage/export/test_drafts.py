"""What a killed export leaves is cleared up by the next, and a running one is left alone."""

import os
import subprocess
import sys

import numpy as np
import pytest
import zarr

from gcepc_storage.convert import convert
from gcepc_storage.errors import StoreError
from gcepc_storage.export import drafts, publish
from gcepc_storage.places import leftovers
from gcepc_storage.places.location import Location

A = np.arange(6.0).reshape(2, 3)

KILLED = """
import os, sys, numpy
from gcepc_storage.convert import convert

target = sys.argv[1]
replace = os.replace

def dying(source, destination):
    if os.fspath(destination) == target:
        os.kill(os.getpid(), 9)
    replace(source, destination)

os.replace = dying
convert(numpy.eye(2), target, to="dense-zarr", overwrite=True)
"""


def test_a_kill_between_the_two_renames_loses_nothing_and_leaves_nothing(tmp_path):
    convert(A, old := tmp_path / "a.zarr", to="dense-zarr")
    assert subprocess.run([sys.executable, "-c", KILLED, old]).returncode == -9
    assert [path.suffix for path in tmp_path.iterdir()] == [".partial"]
    convert(A, tmp_path / "b.zarr")
    assert sorted(os.listdir(tmp_path)) == ["a.zarr", "b.zarr"]
    assert np.array_equal(zarr.open_array(old)[:], A)


def leave_draft(target, monkeypatch, host=None, process=None):
    """The folder that an export to `target` makes in that process of that host."""
    with monkeypatch.context() as patch:
        if host:
            patch.setattr(leftovers, "_host", lambda: host)
        if process:
            patch.setattr(os, "getpid", lambda: process)
        folder = drafts._new_folder(target)
    (folder / "lease").write(b"")
    (folder / "draft" / target.name).write(b"half")
    return folder


@pytest.fixture(params=["path", "s3"])
def parent(request, tmp_path):
    return Location(*request.getfixturevalue("s3")) if request.param == "s3" else Location(tmp_path)


def test_which_drafts_are_cleared(parent, monkeypatch):
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        pass
    mine, other = parent / "a.npz", parent / "b.npz"
    leave_draft(other, monkeypatch, process=ended.pid)
    superseded = leave_draft(mine, monkeypatch, host="0" * 8)
    kept = [leave_draft(mine, monkeypatch), leave_draft(other, monkeypatch, host="0" * 8)]
    (parent / f"{superseded.name}.new").write(b"whole")
    kept.append(parent / f"{kept[1].name}.new")
    kept[-1].write(b"whole")
    convert(A, mine.url, storage_options=parent.storage_options)
    assert set(parent.children()) == {"a.npz", *(folder.name for folder in kept)}


def test_a_draft_of_unknown_owner_goes_after_a_day_without_a_write(tmp_path):
    for digit, old in ("1", ["lease", "."]), ("2", ["."]), ("3", ["lease", "replaced", "."]):
        (folder := tmp_path / f".gcepc-{digit * 12}.partial").mkdir()
        for name in {"lease", *old} - {"."}:
            (folder / name).touch()
        for name in old:
            os.utime(folder / name, (0, 0))
    convert(A, tmp_path / "a.npy")
    assert sorted(name[:8] for name in os.listdir(tmp_path)) == [".gcepc-2", ".gcepc-3", "a.npy"]


def test_an_export_that_was_taken_for_dead_does_not_publish(tmp_path):
    target = Location(tmp_path / "a.zarr")
    with drafts.draft_folder(target) as beside:
        beside.location.remove()
        (draft := beside.location / "draft" / "a.zarr").write(b"the rest")
        with pytest.raises(StoreError, match="replaced by another job"):
            publish.publish(draft, target, beside)
    assert not os.listdir(tmp_path)
