"""How a finished draft takes the place of its target."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import uuid
from collections.abc import Iterator

from .. import remote
from ..errors import GcepcError, StoreError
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
        (folder / "lease").remove_file()
        folder.remove()
        for parent in made:
            parent.remove_if_empty()


def publish(draft: Location, target: Location, beside: Location) -> None:
    """Put a finished local file or folder in the place of `target`. `beside` holds drafts."""
    replacing = target.exists()
    if target.local:
        # Or else a power cut could take both the old matrix and the new one.
        if replacing:
            draft.sync()
        with target.naming_errors("write"):
            _move(draft.url, target.url, (beside / "replaced").url)
        if replacing:
            target.parent.sync(inside=False)
    elif replacing:
        # Not among the drafts, which are removed whatever happens.
        _replace(draft, target, target.parent / f"{beside.name}.new")
    else:
        _upload(draft, target)


def _upload(draft: Location, target: Location) -> None:
    try:
        _transfer("put_file", draft.url, target, _files(draft))
    except BaseException:
        with contextlib.suppress(GcepcError):
            target.remove()
        raise


def _replace(draft: Location, target: Location, staged: Location) -> None:
    """A remote folder cannot be renamed, so the old one goes once the new one lies beside it."""
    _upload(draft, staged)
    try:
        if not (draft.is_file() and target.is_file()):
            target.remove()
        _transfer("cp_file", staged.filesystem()[1], target, _files(draft))
    except GcepcError as error:
        raise StoreError(f"{error} The new matrix is whole in {staged}.") from None
    staged.remove()


def _transfer(method: str, source: str, target: Location, files: list[str]) -> None:
    with target.naming_errors("write"):
        fs, path = target.filesystem()
        for name in files:
            send = functools.partial(getattr(fs, method), source + name, path + name)
            remote.in_folder(fs, path + name, send, send)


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
