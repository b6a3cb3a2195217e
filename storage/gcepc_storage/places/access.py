"""Giving a new local file or folder the permissions of the one that it replaces."""

from __future__ import annotations

import contextlib
import os
import stat

from .location import Location
from .web import ZARR_METADATA

_ACCESS_LIST = "system.posix_acl_access"


def inherit_access(old: Location, new: Location, inside: bool = True) -> None:
    """Let those use `new`, and all `inside` it, who may use `old`; if that exists."""
    if not (old.local and new.local and old.exists()):
        return
    metadata = (file for name in ZARR_METADATA if (file := old / name).is_file())
    # In a store, the files may be more private than their folder.
    for_files = next(metadata, old).url if inside and not new.is_file() else old.url
    _copy_access(old.url, new.url)
    for folder, folders, files in os.walk(new.url) if inside else ():
        for name in folders:
            _copy_access(old.url, os.path.join(folder, name))
        for name in files:
            _copy_access(for_files, os.path.join(folder, name))


def _copy_access(model: str, path: str) -> None:
    # Some file systems have no permissions.
    with contextlib.suppress(OSError):
        old, new = os.stat(model), os.stat(path)
        mode = stat.S_IMODE(old.st_mode)
        if stat.S_ISDIR(new.st_mode):
            # Whoever may read a file may enter the folder, and we must be able to remove it.
            mode |= stat.S_IRWXU | (0 if stat.S_ISDIR(old.st_mode) else (mode & 0o444) >> 2)
        elif stat.S_ISDIR(old.st_mode):
            mode &= 0o666
        if (old.st_uid, old.st_gid) != (new.st_uid, new.st_gid) and not _give_away(path, old):
            # The rights were those of another group.
            mode &= ~stat.S_IRWXG
        if hasattr(os, "getxattr"):
            with contextlib.suppress(OSError):
                os.setxattr(path, _ACCESS_LIST, os.getxattr(model, _ACCESS_LIST))
        os.chmod(path, mode)


def _give_away(path: str, old: os.stat_result) -> bool:
    """Whether the old group could be set. Only root can set the old owner too."""
    for owner in old.st_uid, -1:
        with contextlib.suppress(OSError):
            os.chown(path, owner, old.st_gid)
            return True
    return False
