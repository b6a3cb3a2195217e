"""How a finished draft takes the place of its target."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator, Sequence

from ..errors import GcepcError, StoreError
from ..places import remote
from ..places.access import inherit_access
from ..places.leftovers import temporary_folder
from ..places.location import Location
from ..store.folder import TileFolder
from .drafts import OLD, STAGED, draft_folder
from .target import check_target


@dataclasses.dataclass(frozen=True)
class Draft:
    """Where an export is made, before it takes the place of `target`."""

    target: Location
    beside: TileFolder
    """A hidden folder on the target's file system."""
    local: Location
    """A folder on a disk of this machine: that one, unless the target is remote."""

    @property
    def file(self) -> Location:
        return self.local / "draft" / self.target.name

    def publish(self, format: str, overwrite: bool, inputs: Sequence[Location] = ()) -> None:
        # Something else may have come there in the meantime.
        check_target(self.target, format, overwrite, inputs)
        publish(self.file, self.target, self.beside)


@contextlib.contextmanager
def drafting(target: Location) -> Iterator[Draft]:
    """All that is not published is removed afterwards."""
    with draft_folder(target) as beside:
        draft = Draft(
            target, beside, beside.location if target.local else Location(temporary_folder())
        )
        try:
            with target.naming_errors("write"):
                os.makedirs(draft.file.parent.url)
            yield draft
        finally:
            if not target.local:
                draft.local.remove()


def publish(draft: Location, target: Location, beside: TileFolder) -> None:
    """Put a finished local file or folder in the place of `target`. `beside` holds drafts."""
    beside.check()
    replacing = target.exists()
    if target.local:
        # Or else a power cut could take both the old matrix and the new one.
        if replacing:
            draft.sync()
            inherit_access(target, draft)
        with target.naming_errors("write"):
            _move(draft.url, target.url, (beside.location / OLD / target.name).url)
        if replacing:
            target.parent.sync(inside=False)
    elif replacing:
        # Not among the drafts, which are removed whatever happens.
        _replace(draft, target, target.parent / f"{beside.location.name}{STAGED}")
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
    os.mkdir(os.path.dirname(aside))
    os.replace(target, aside)
    # If this fails, or is never reached, whoever removes the draft folder puts the old one back.
    os.replace(draft, target)


def _files(draft: Location) -> list[str]:
    """Paths from `draft`, with the root's metadata last: until it is there, no store is."""
    if draft.is_file():
        return [""]
    found = (os.path.join(folder, n) for folder, _, names in os.walk(draft.url) for n in names)
    return sorted((p.removeprefix(draft.url) for p in found), key=lambda p: p == "/zarr.json")
