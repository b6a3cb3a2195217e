"""Matrices in files that can only be read from start to end."""

from __future__ import annotations

import hashlib

from ..matrices.streamed import Streamed
from ..places.location import Location
from .stamp import stamp

MAX_ENTRIES = 2**48
"""The most entries that a header may claim: 281 trillion, or petabytes of text."""


class Sequential(Streamed):
    """A stream of entries that comes from a file."""

    location: Location

    def fingerprint(self) -> str | None:
        # The details hold whatever the read options decide.
        facts = stamp(self.location), self.format, self.shape, self.dtype.str, self.details()
        return hashlib.sha256(repr(facts).encode()).hexdigest()
