"""The command `gcepc`."""

from .entry import main

__all__ = ["main"]
