"""Inflating HDF5's gzip chunks here, which with libdeflate takes a third of HDF5's time."""

from __future__ import annotations

import itertools
import math
import zlib
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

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
    for corner, target, source in _places(window, sides):
        content = _inflated(dataset, corner, size)
        if content is None:
            in_file = zip(corner, source, strict=True)
            out[target] = dataset[tuple(slice(at + x.start, at + x.stop) for at, x in in_file)]
            continue
        if len(content) != size:
            raise ValueError(f"a chunk holds {len(content):,} bytes, not {size:,}")
        raw = np.frombuffer(content, np.uint8)
        if shuffled:
            raw = np.stack(list(raw.reshape(dtype.itemsize, -1)), axis=1).reshape(-1)
        out[target] = raw.view(dtype).reshape(sides)[source]


def _places(window: tuple[slice, ...], sides: tuple[int, ...]) -> Iterator[tuple[Any, ...]]:
    """For each chunk: its corner, and where its wanted part lies in the window and in itself."""

    def along(part: slice, side: int) -> Iterator[tuple[int, slice, slice]]:
        for corner in range(part.start // side * side, part.stop, side):
            start, stop = max(corner, part.start), min(corner + side, part.stop)
            yield (
                corner,
                slice(start - part.start, stop - part.start),
                slice(start - corner, stop - corner),
            )

    axes = itertools.product(*map(along, window, sides))
    return (tuple(zip(*chunk, strict=True)) for chunk in axes)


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
