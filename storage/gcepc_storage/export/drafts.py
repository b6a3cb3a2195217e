"""The hidden folder in which an export is made, and clearing up after one that was killed.

    .gcepc-<host>-<process>-<run>-<digest of the target's name>.partial/
        lease          exists while the export may publish
        old/<name>     what the target held, between the two renames that replace a folder

An export that is taken for dead may only be slow. Its folder goes in one step, lease and all, so
it fails, and never publishes what is left of its draft.
"""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import os
import re
import time
from collections.abc import Iterator

from ..errors import StoreError
from ..places.access import inherit_access
from ..places.leftovers import Owner, owned_name, owner_of
from ..places.location import Location
from ..store.folder import TileFolder

OLD = "old"
STAGED = ".new"
"""Added to the folder's name, for a finished remote draft. It may be the only copy of a matrix."""

_PREFIX = ".gcepc-"
_DRAFT = re.compile(r"\.(?P<owner>gcepc-[-0-9a-f]+?)(-(?P<target>[0-9a-f]{8}))?\.partial")
_ABANDONED_SECONDS = 24 * 3600


@contextlib.contextmanager
def draft_folder(target: Location) -> Iterator[TileFolder]:
    """A folder beside `target` that is removed afterwards, with the parents made for a failure."""
    hidden = _hidden_beside(target)
    for name in hidden:
        _clear_if_abandoned(name, target)
    folder = _new_folder(target)
    parents = target.parents() if target.local else ()
    made = list(itertools.takewhile(lambda parent: not parent.exists(), parents))
    try:
        (folder / "lease").write(b"")
        inherit_access(target, folder, inside=False)
        yield TileFolder(folder, lease=folder / "lease", root=folder)
        for name in hidden:
            if name.endswith(STAGED) and _is_superseded(name.removesuffix(STAGED), target):
                with contextlib.suppress(StoreError):
                    (target.parent / name).remove()
    finally:
        _discard(folder)
        for parent in made:
            parent.remove_if_empty()


def clear_drafts(target: Location) -> None:
    """Remove what killed exports left beside `target`."""
    for name in _hidden_beside(target):
        _clear_if_abandoned(name, target)


def _digest(target: Location) -> str:
    return hashlib.sha256(os.fsencode(target.name)).hexdigest()[:8]


def _new_folder(target: Location) -> Location:
    return target.parent / f".{owned_name()}-{_digest(target)}.partial"


def _hidden_beside(target: Location) -> list[str]:
    parent, names = target.parent, []
    # A folder may allow writing and not listing.
    with contextlib.suppress(StoreError), parent.naming_errors("list"):
        if parent.on_s3:
            # A bucket may hold millions of other names.
            fs, path = parent.filesystem()
            found = fs.find(path, prefix=_PREFIX)
            names = sorted({file.removeprefix(f"{path}/").partition("/")[0] for file in found})
        else:
            names = parent.children()
    return [name for name in names if name.startswith(_PREFIX)]


def _is_superseded(name: str, target: Location) -> bool:
    """Whether a draft is of this target, by a process that is not known to be running."""
    found = _DRAFT.fullmatch(name)
    if not found or found["target"] != _digest(target):
        return False
    return owner_of(found["owner"]) is not Owner.RUNNING


def _clear_if_abandoned(name: str, target: Location) -> None:
    if not (found := _DRAFT.fullmatch(name)):
        return
    folder = target.parent / name
    with contextlib.suppress(OSError):
        dead = owner_of(found["owner"]) is Owner.DEAD
        if not (dead or _is_superseded(name, target) or _is_idle(folder)):
            return
        if folder.local:
            # Early releases put the old matrix here, without its name.
            if (folder / "replaced").exists():
                return
            claimed = _new_folder(target)
            os.rename(folder.url, claimed.url)
            folder = claimed
        _discard(folder)


def _is_idle(folder: Location) -> bool:
    """Whether nothing has been written in a local folder for a day."""
    if not folder.local:
        return False
    walk = os.walk(folder.url)
    paths = (os.path.join(inside, name) for inside, _, files in walk for name in [".", *files])
    return all(time.time() - os.lstat(path).st_mtime > _ABANDONED_SECONDS for path in paths)


def _discard(folder: Location) -> None:
    (folder / "lease").remove_file()
    for name in (folder / OLD).children() if folder.local else ():
        if not os.path.lexists(place := (folder.parent / name).url):
            os.rename((folder / OLD / name).url, place)
    folder.remove()
