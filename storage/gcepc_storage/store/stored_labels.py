"""Labels in a store: a group beside the tiles, with the arrays that Arrow holds them in."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..labels import Labels
from ..location import Location
from .chunks import ArrayReader, ArrayWriter, group_metadata
from .folder import TileFolder
from .layout import Layout
from .sinks import Uploads, shard_bytes_at


@dataclasses.dataclass(frozen=True)
class LabelGroup:
    """What the manifest says of one list of labels."""

    name: str
    length: int
    keyed: bool
    text_bytes: int | None
    """None if they are integers."""
    shard_bytes: int

    @property
    def _arrays(self) -> dict[str, tuple[tuple[int], Any]]:
        if self.text_bytes is None:
            return {"integers": ((self.length,), np.int64)}
        return {"offsets": ((self.length + 1,), np.int64), "text": ((self.text_bytes,), np.uint8)}

    def metadata(self) -> dict[str, Any]:
        """The Zarr metadata of its nodes, by their paths from the folder of tiles."""
        nodes = {self.name: group_metadata({})}
        for array, (shape, dtype) in self._arrays.items():
            nodes[f"{self.name}/{array}"] = Layout.of(shape, dtype, self.shard_bytes).metadata()
        return nodes

    def read(self, folder: Location) -> Any:
        import pyarrow as pa

        buffers = [
            pa.py_buffer(ArrayReader(folder / self.name / array, *kind, self.shard_bytes)[:])
            for array, kind in self._arrays.items()
        ]
        kind = pa.int64() if self.text_bytes is None else pa.large_string()
        return pa.Array.from_buffers(kind, self.length, [None, *buffers])


def write_labels(
    labels: tuple[Labels | None, Labels | None], folder: TileFolder
) -> tuple[LabelGroup | None, LabelGroup | None]:
    """Of the rows and of the columns. One list that serves both is written once."""
    down, across = labels
    rows = _write(down, folder, "row") if down else None
    if down and across and down.keyed == across.keyed and down.arrow.equals(across.arrow):
        return rows, rows
    return rows, _write(across, folder, "column") if across else None


def _write(labels: Labels, folder: TileFolder, axis: str) -> LabelGroup:
    import pyarrow as pa

    names, text_bytes = labels.arrow, None
    assert len(names) == labels.length and not names.null_count
    if names.type == pa.int64():
        arrays = {"integers": names.to_numpy()}
    else:
        assert names.type == pa.large_string()
        _, offsets, text = names.buffers()
        # A slice of an array shares the buffers of the whole.
        offsets = np.frombuffer(offsets or bytes(8), np.int64)[names.offset :][: len(names) + 1]
        text = np.frombuffer(text or b"", np.uint8)[offsets[0] : offsets[-1]]
        arrays = {"offsets": offsets - offsets[0] if offsets[0] else offsets, "text": text}
        text_bytes = len(text)
    name, shard_bytes = f"{folder.prefix}{axis}-labels", shard_bytes_at(folder.location)
    uploads = Uploads()
    try:
        for array, content in arrays.items():
            at = folder.location / name / array
            writer = ArrayWriter(at, (), content.dtype, folder.check, shard_bytes, uploads)
            writer.append(content)
            writer.close()
        uploads.wait()
    finally:
        uploads.settle()
    return LabelGroup(name, labels.length, labels.keyed, text_bytes, shard_bytes)
