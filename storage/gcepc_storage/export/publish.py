"""How a finished draft takes the place of its target."""

from __future__ import annotations

import contextlib
import itertools
import os
import uuid
from collections.abc import Iterator

from ..errors import GcepcError
from ..location import Location


@contextlib.contextmanager
def draft_folder(target: Location) -> Iterator[Location]:
    """A folder beside `target` that is removed afterwards, with the parents made for a failure."""
    folder = target.parent / f".gcepc-{uuid.uuid4().hex[:12]}.partial"
    made = (
        list(itertools.takewhile(lambda p: not p.exists(), target.parents()))
        if target.local
        else []
    )
    try:
        (folder / "lease").write(b"")
        yield folder
    finally:
        (folder / "lease").remove()
        folder.remove()
        for parent in made:
            parent.remove_if_empty()


def publish(draft: Location, target: Location, beside: Location) -> None:
    """Put a finished local file or folder in the place of `target`. `beside` holds drafts."""
    with target.naming_errors("write"):
        if target.local:
            _move(draft.url, target.url, (beside / "replaced").url)
            return
        replacing = target.exists()
        uploaded = beside / "new" if replacing else target
        fs, path = uploaded.filesystem()
        files = _files(draft)
        try:
            for name in files:
                fs.makedirs(os.path.dirname(path + name), exist_ok=True)
                fs.put_file(draft.url + name, path + name)
        except BaseException:
            with contextlib.suppress(GcepcError):
                uploaded.remove()
            raise
        if replacing:
            final = target.filesystem()[1]
            if not (draft.is_file() and target.is_file()):
                target.remove()
            for name in files:
                fs.makedirs(os.path.dirname(final + name), exist_ok=True)
                fs.cp_file(path + name, final + name)


def _move(draft: str, target: str, aside: str) -> None:
    if not (os.path.exists(target) and (os.path.isdir(draft) or os.path.isdir(target))):
        os.replace(draft, target)
        return
    os.replace(target, aside)
    try:
        os.replace(draft, target)
    except BaseException:
        if not os.path.exists(target):
            os.replace(aside, target)
        raise


def _files(draft: Location) -> list[str]:
    """Paths from `draft`, with the root's metadata last: until it is there, no store is."""
    if draft.is_file():
        return [""]
    found = (os.path.join(folder, n) for folder, _, names in os.walk(draft.url) for n in names)
    return sorted((p.removeprefix(draft.url) for p in found), key=lambda p: p == "/zarr.json")
