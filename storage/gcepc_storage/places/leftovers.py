"""Names for temporary folders that say who owns them, so that a dead owner's can be removed.

A process that is killed, as a notebook's kernel often is, cannot clear up after itself.
"""

from __future__ import annotations

import contextlib
import enum
import functools
import hashlib
import os
import re
import shutil
import socket
import tempfile
import uuid
from pathlib import Path

import psutil


class Owner(enum.Enum):
    RUNNING = enum.auto()
    DEAD = enum.auto()
    UNKNOWN = enum.auto()
    """It is on another host, or the name is not one of ours."""


def owner_of(name: str) -> Owner:
    """The state of the process that got this from `owned_name`."""
    if not (found := re.fullmatch(rf"gcepc-{_host()}-(\d{{1,9}})-[0-9a-f]{{12}}", name)):
        return Owner.UNKNOWN
    try:
        ended = psutil.Process(int(found[1])).status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        ended = not psutil.pid_exists(int(found[1]))
    return Owner.DEAD if ended else Owner.RUNNING


def temporary_folder() -> str:
    """Make a private folder among the system's temporary ones, for the caller to remove."""
    clear_up(tempfile.gettempdir())
    os.mkdir(path := os.path.join(tempfile.gettempdir(), owned_name()), 0o700)
    return path


def owned_name() -> str:
    """A new name for a temporary folder of this process's."""
    return f"gcepc-{_host()}-{os.getpid()}-{uuid.uuid4().hex[:12]}"


@functools.cache
def _host() -> str:
    """Tells apart the machines and containers that may share a folder, but not process ids."""
    marks = [socket.gethostname()]
    with contextlib.suppress(OSError):
        marks += [os.readlink("/proc/self/ns/pid")]
        marks += [Path("/proc/sys/kernel/random/boot_id").read_text()]
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:8]


@functools.cache
def clear_up(folder: str) -> None:
    """Remove what dead processes of this host left in a local folder. Once is enough."""
    with contextlib.suppress(OSError):
        for name in os.listdir(folder):
            if owner_of(name.removesuffix(".zarr")) is Owner.DEAD:
                shutil.rmtree(os.path.join(folder, name), ignore_errors=True)
