"""The scratch space: where temporary stores go."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import os
import tempfile
from collections.abc import Iterator, Mapping
from typing import Any

from gcepc_storage.errors import InputError, InputTypeError
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.places.leftovers import clear_up, owned_name
from gcepc_storage.places.location import Location
from gcepc_storage.store.transaction import Transaction

from .. import settings


@dataclasses.dataclass(frozen=True)
class Scratch:
    folder: Location | None
    """The user's choice, which every worker must see. Without one, the system's folder serves."""

    @classmethod
    def of(cls, given: Any = None, storage_options: Mapping[str, Any] | None = None) -> Scratch:
        """The folder or URL that is `given`, or else the one in gcepc.scratch."""
        path = settings.get("scratch", given)
        if path is None:
            return cls(None)
        if not isinstance(path, str | os.PathLike):
            raise InputTypeError(f"scratch must be a folder or a URL, not {path!r:.80}.")
        folder = Location(path, storage_options)
        if not folder.listable or (folder.local and folder.is_file()):
            raise InputError(
                f"scratch must be a folder or a bucket that can be written, and {folder} is not."
            )
        return cls(folder)

    def with_options_of(self, matrix: Matrix) -> Scratch:
        """If it has no storage options, with those of a source on the same kind of file system."""
        if self.folder is None or self.folder.local or self.folder.storage_options:
            return self
        protocol = self.folder.url.partition("://")[0]
        for source in matrix.sources():
            if source.location.url.startswith(f"{protocol}://"):
                return Scratch(Location(self.folder.url, source.location.storage_options))
        return self

    def new_store(self, beside: Location | None = None) -> Location:
        """A name for a temporary store: in the folder, `beside` a file, or in the system's."""
        if self.folder is None and beside:
            # Always the same name, so that a job which was killed is cleared up by the next.
            return beside.parent / f".{beside.name}.gcepc-work"
        parent = self.folder or Location(tempfile.gettempdir())
        if parent.local:
            clear_up(parent.url)
        location = parent / f"{owned_name()}.zarr"
        if self.folder is None:
            # Everyone can list the system's folder, and the operands may be private.
            with location.naming_errors("write"):
                os.mkdir(location.url, 0o700)
        return location

    def store_named_for(self, output: str) -> Location:
        """The same name for every run that has this `output`, so that it can resume."""
        assert self.folder
        digest = hashlib.sha256(output.encode(errors="replace")).hexdigest()[:16]
        return self.folder / f".{digest}.gcepc-work"

    @contextlib.contextmanager
    def transaction(self) -> Iterator[Transaction]:
        """A temporary store to write in, which is removed afterwards."""
        location = self.new_store()
        try:
            with Transaction(location) as transaction:
                yield transaction
        finally:
            location.remove()
