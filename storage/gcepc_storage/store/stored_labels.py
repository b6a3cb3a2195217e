"""Labels in a store: a group beside the tiles, with the arrays that Arrow holds them in."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..matrices.labels import Labels
from ..places.location import Location
from .arrays import NodeWriter, StoredArray
from .chunks import group_metadata
from .encoding import Packed, packed_from_json, packed_to_json
from .folder import TileFolder
from .packing import Beginning, compressed, rules_for_labels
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
    packed: Packed

    def to_json(self) -> dict[str, Any]:
        record = {name: value for name, value in vars(self).items() if name != "packed"}
        return record | packed_to_json(self.packed)

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> LabelGroup:
        fields: dict[str, Any] = record | {"packed": packed_from_json(record)}
        return cls(**fields)

    @property
    def _arrays(self) -> dict[str, StoredArray]:
        kinds: dict[str, tuple[int, Any]] = {"integers": (self.length, np.int64)}
        if self.text_bytes is not None:
            kinds = {"offsets": (self.length + 1, np.int64), "text": (self.text_bytes, np.uint8)}
        return {
            name: StoredArray((length,), dtype, self.shard_bytes, self.packed.get(name))
            for name, (length, dtype) in kinds.items()
        }

    def metadata(self) -> dict[str, Any]:
        """The Zarr metadata of its nodes, by their paths from the folder of tiles."""
        nodes = {f"{self.name}/{name}": array.metadata() for name, array in self._arrays.items()}
        return {self.name: group_metadata({})} | nodes

    def read(self, folder: Location) -> Any:
        import pyarrow as pa

        buffers = [
            pa.py_buffer(array.reader(folder / self.name / name)[:])
            for name, array in self._arrays.items()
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
    node = NodeWriter(folder.check, shard_bytes, Uploads(), {})
    rules = rules_for_labels(folder.packing)
    if (size := sum(content.nbytes for content in arrays.values())) >= rules.compress_from:
        whole = {array: Beginning([content], content.dtype) for array, content in arrays.items()}
        node.packed = compressed(whole, size, rules)
    try:
        for array, content in arrays.items():
            node.start(array, folder.location / name / array, (), content.dtype).append(content)
        node.close()
        node.uploads.wait()
    finally:
        node.uploads.settle()
    return LabelGroup(name, labels.length, labels.keyed, text_bytes, shard_bytes, node.packed)
