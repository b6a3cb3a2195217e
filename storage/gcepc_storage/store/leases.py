"""A lease is a file that lets a run write. Whoever removes it ends the run, on any host.

To check it and then publish would not be safe, since a run may stall between the two for any
length of time. So a manifest is published from a file that revoking the lease takes away.
"""

from __future__ import annotations

import contextlib
import errno
import os
from collections.abc import Callable

from ..errors import StoreError
from ..places import disk, remote
from ..places.access import inherit_access
from ..places.location import Location

DRAFT = "manifest"
"""Beside a remote lease: what is about to be published."""


def lost(store: Location) -> StoreError:
    return StoreError(
        f"The job that writes to {store} has ended, was removed, or was replaced by another job. "
        "Give each running job an output of its own."
    )


def _is_gone(error: OSError) -> bool:
    return error.errno in (errno.ENOENT, errno.ESTALE, errno.ENOTDIR)


def held(lease: Location) -> bool:
    if not lease.local:
        return lease.exists()
    try:
        # NFS would answer `stat` from its cache, but asks the server when a file is opened.
        os.close(os.open(lease.url, disk.READ))
    except OSError as error:
        if _is_gone(error):
            return False
        with lease.naming_errors("read"):
            raise
    return True


def revoke(lease: Location) -> None:
    """End a run. Once this returns, it has published already or never will."""
    lease.remove_file()
    if not lease.local:
        (lease.parent / DRAFT).remove_file()


def publish(
    lease: Location, target: Location, content: bytes, sync: bool, arrived: Callable[[], None]
) -> None:
    """Replace `target` in one step and give up the lease, unless that has been revoked.

    At a URL, `arrived` waits for what `content` names, which the steps before the last overlap.
    """
    with target.naming_errors("write"):
        try:
            if lease.local:
                _rename(lease, target, content, sync)
            else:
                _copy(lease, target, content, arrived)
        except OSError as error:
            if isinstance(error, FileNotFoundError) or _is_gone(error):
                raise lost(target.parent) from None
            raise


def _rename(lease: Location, target: Location, content: bytes, sync: bool) -> None:
    """The lease itself becomes the target. Of that and its removal, only one can succeed."""
    with open(lease.url, "r+b") as file:
        file.write(content)
    if sync:
        disk.sync(lease.url)
    inherit_access(target, lease)
    os.replace(lease.url, target.url)


def _copy(lease: Location, target: Location, content: bytes, arrived: Callable[[], None]) -> None:
    """If the lease outlasts the writing of the draft, then to revoke it removes the draft too."""
    draft = lease.parent / DRAFT
    draft.write(content)
    if not held(lease):
        raise lost(target.parent)
    arrived()
    fs, path = draft.filesystem()
    ended = remote.start(fs, "rm_file", lease.filesystem()[1])
    try:
        remote.copy_small(fs, path, target.filesystem()[1])
    finally:
        with contextlib.suppress(FileNotFoundError):
            ended()
