"""What a store holds. A remote one is listed once, and its files are removed together."""

from __future__ import annotations

from collections.abc import Iterable

from ..places.location import Location


class Listing:
    """Paths are from the root. A local store is looked at when it is asked about."""

    def __init__(self, root: Location) -> None:
        self._root = root
        self._wait = None if root.local else root.start_listing()
        self._listed: list[str] | None = None

    @property
    def _files(self) -> list[str] | None:
        # Not a cached_property, which in Python 3.11 would make all jobs wait for one answer.
        if self._wait and self._listed is None:
            self._listed = self._wait()
        return self._listed

    def children(self, folder: str = "") -> list[str]:
        if self._files is None:
            return (self._root / folder).children()
        top = f"{folder}/".lstrip("/")
        below = (file.removeprefix(top) for file in self._files if file.startswith(top))
        return sorted({path.partition("/")[0] for path in below} - {""})

    def remove_meanwhile(self, file: str) -> None:
        """Remove a file that is known to be there, without waiting for the list."""
        (self._root / file).remove_file()
        if self._files is not None:
            self._listed = [listed for listed in self._files if listed != file]

    def remove(self, paths: Iterable[str]) -> None:
        """Remove files and folders."""
        doomed = set(paths)
        if self._files is None:
            for path in doomed:
                (self._root / path).remove()
            return
        depths = {path.count("/") + 1 for path in doomed}
        self._root.remove_files(
            file
            for file in self._files
            if any("/".join(file.split("/")[:depth]) in doomed for depth in depths)
        )
        for path in doomed:
            (self._root / path).remove_if_empty()
