"""Inflating HDF5's gzip chunks here, which with libdeflate takes a third of HDF5's time."""

from __future__ import annotations

import math
import zlib
from typing import Any

import h5py
import numpy as np

from ...memory import blocks
from .chunked import cells, in_cell, within

try:
    import deflate
except ImportError:
    deflate = None  # type: ignore[assignment, unused-ignore]

_GZIP, _SHUFFLE = h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE


def is_plain_gzip(dataset: Any) -> bool:
    """Whether an inflated chunk, unshuffled if need be, is the bytes of a NumPy array."""
    layout = dataset.id.get_create_plist()
    filters = [layout.get_filter(number)[0] for number in range(layout.get_nfilters())]
    same_type = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
    return filters in ([_GZIP], [_SHUFFLE, _GZIP]) and bool(same_type)


def read_gzip(dataset: Any, window: tuple[slice, ...], out: np.ndarray) -> None:
    sides, dtype, shuffled = dataset.chunks, dataset.dtype, dataset.shuffle
    size = math.prod(sides) * dtype.itemsize
    wanted = [range(part.start, part.stop) for part in window]
    for cell, part in cells(wanted, sides):
        corner = tuple(number * side for number, side in zip(cell, sides, strict=True))
        target, content = tuple(map(within, part, wanted)), _inflated(dataset, corner, size)
        if content is None:
            out[target] = dataset[tuple(map(blocks.as_slice, part))]
            continue
        if len(content) != size:
            raise ValueError(f"a chunk holds {len(content):,} bytes, not {size:,}")
        raw = np.frombuffer(content, np.uint8)
        if shuffled:
            raw = np.stack(list(raw.reshape(dtype.itemsize, -1)), axis=1).reshape(-1)
        out[target] = raw.view(dtype).reshape(sides)[in_cell(part, sides)]


def _inflated(dataset: Any, corner: tuple[int, ...], size: int) -> Any:
    """None if the chunk is absent, unfiltered or damaged: HDF5 knows what each of those means."""
    try:
        skipped, content = dataset.id.read_direct_chunk(corner)
        if skipped:
            return None
        if deflate:
            return deflate.zlib_decompress(content, size)
        return zlib.decompress(content, bufsize=size)
    except Exception:
        return None
