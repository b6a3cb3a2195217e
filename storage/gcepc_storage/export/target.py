"""Where `convert` may write, and how a finished draft takes that place."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import uuid
from collections.abc import Iterator, Sequence

from ..errors import GcepcError, InputError, OutputExistsError, StoreError
from ..formats.detect import detect
from ..formats.tables.lines import TextFile
from ..location import Location
from ..opening import open_matrix
from ..store.stored_matrix import StoredMatrix
from ..store.transaction import check_apart, check_output

FORMATS = "gcepc", "csr-zarr", "dense-zarr", "mtx", "npz"

_SUFFIXES = {r"\.mtx(\.gz|\.bz2)?$": "mtx", r"\.npz$": "npz"}
_READ_ONLY_SUFFIX = re.compile(r"\.(csv|tsv|txt|parquet|h5ad|h5|npy|zip|gz|bz2|xz)$")
_ANNDATA_LABELS = {"obs/_index", "var/_index"}


def output_format(location: Location, to: str | None) -> str:
    """The format to write: `to`, or else what the name's suffix says, or else our own store."""
    if to is not None:
        if to not in FORMATS:
            raise InputError(f"to= (--to) must be one of {', '.join(FORMATS)}, not {to!r}.")
        return to
    name = location.name.lower()
    for suffix, format in _SUFFIXES.items():
        if re.search(suffix, name):
            return format
    if found := _READ_ONLY_SUFFIX.search(name):
        raise InputError(
            f"Cannot write {location}: gcepc writes no {found[0]} files. End the name in .zarr, "
            f".mtx, .mtx.gz, .mtx.bz2 or .npz, or choose with to= (--to): {', '.join(FORMATS)}."
        )
    return "gcepc"


def check_target(
    location: Location, format: str, overwrite: bool, inputs: Sequence[Location]
) -> None:
    """Refuse a target that may not be written in `format`. Changes nothing."""
    if location.local:
        _check_folder(location)
    if format == "gcepc":
        check_output(location, overwrite, inputs)
        return
    check_apart(location, inputs)
    if not location.exists():
        return
    if format.endswith("zarr") and not location.is_file() and not location.children():
        return
    if not _is_only_a_matrix(location):
        raise OutputExistsError(
            f"{location} exists and is not just a matrix, so it is never replaced. Choose another "
            "output, or remove it yourself."
        )
    if not overwrite:
        raise OutputExistsError(
            f"{location} already holds a matrix. Choose another output, or replace it with "
            "overwrite=True (--overwrite)."
        )


def _check_folder(location: Location) -> None:
    folder = next(parent for parent in _parents(location) if parent.exists())
    if folder.is_file():
        raise InputError(f"Cannot write {location}: {folder} is a file, not a folder.")
    if not (location.exists() or os.access(folder.url, os.W_OK | os.X_OK)):
        raise StoreError(f"Cannot write {location}: there is no permission to write in {folder}.")


def _parents(location: Location) -> Iterator[Location]:
    while location.parent.url != location.url:
        location = location.parent
        yield location


def _is_only_a_matrix(location: Location) -> bool:
    """Whether replacing it loses nothing else: no annotations, no further columns."""
    try:
        kind = detect(location).kind
        if kind == "text":
            return TextFile(location).banner() is not None
        if kind not in ("npy", "npz", "zarr"):
            return False
        matrix = open_matrix(location.url, storage_options=location.storage_options)
    except GcepcError:
        return False
    if kind != "zarr" or isinstance(matrix, StoredMatrix):
        return True
    if str(matrix.location) != str(location):
        # It is a part of a larger store.
        return False
    if "path" not in matrix.details():
        return True
    members = _members(location)
    inside = {f"{m}/{name}" for m in members - {"X"} for name in _members(location / m)}
    return inside <= _ANNDATA_LABELS and not any((location / m).is_file() for m in members)


def _members(group: Location) -> set[str]:
    return {name for name in group.children() if name != "zarr.json" and not name.startswith(".")}


@contextlib.contextmanager
def draft_folder(target: Location) -> Iterator[Location]:
    """A folder beside `target` that is removed afterwards, with the parents made for a failure."""
    folder = target.parent / f".gcepc-{uuid.uuid4().hex[:12]}.partial"
    made = (
        list(itertools.takewhile(lambda p: not p.exists(), _parents(target)))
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
