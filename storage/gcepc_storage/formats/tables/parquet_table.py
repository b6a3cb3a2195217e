"""What a Parquet table says of itself: its parts, its columns, and the index that pandas noted."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet

from ...places.location import Location
from ..files import counting_order, naming_damage, open_random
from .columns import Choice, choose_columns
from .names import TEXT
from .parquet_folder import partition_keys, partitions

METADATA_KEY = b"gcepc"
"""Under it, `convert` notes the `shape` of triplets and which of their indices are `labels`, or how
many columns it has stored of a `dense` table."""

UNNAMED = "__index_level_", "__null_dask_index__"
"""How pandas and Dask begin the name of an index that has none."""

UUID_TYPES = pa.uuid(), pa.binary(16)
"""Older releases of PyArrow read and write a UUID as its bytes."""


@contextlib.contextmanager
def open_parquet(location: Location) -> Iterator[pyarrow.parquet.ParquetFile]:
    with open_random(location) as stream, naming_damage(location, "Parquet"):
        # A buffer keeps PyArrow from reading a whole row group at once.
        yield pyarrow.parquet.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)


class Part(NamedTuple):
    location: Location
    folders: list[str]
    """Those between the table's own and the file."""
    keys: dict[str, str | None]
    """What those stand for."""


class ParquetTable:
    """Its columns are those that are stored, then the partitions' keys, then a pandas range."""

    def __init__(self, location: Location) -> None:
        self.location = location
        found = [(location, [])] if location.is_file() else partitions(location)
        self.parts = [Part(file, folders, partition_keys(folders)) for file, folders in found]
        with open_parquet(self.parts[0].location) as file:
            self.schema = schema = file.schema_arrow
            frame, self.own_note = note(schema, b"pandas"), note(schema, METADATA_KEY)
        keys = (key for part in self.parts for key in part.keys if key not in schema.names)
        self.keys = list(dict.fromkeys(keys))
        self.columns = columns = [*schema.names, *self.keys]
        """Their names in the files."""
        self.key_positions = range(len(schema.names), len(columns))
        with naming_damage(location, "Parquet"):
            self.index = index_levels(frame)
            listed = [column.get("field_name") for column in frame.get("columns", [])]
        index = [name for name, span in self.index.items() if span or name in columns]
        if len(index) == 1 and index[0] not in columns:
            if not index[0].startswith(UNNAMED):
                columns.append(index[0])
            if len(columns) > 3:
                # Beside three columns, a range that has a name only numbers them.
                index = []
        else:
            columns += [name for name in index if name not in columns]
        self.levels = [columns.index(name) for name in index if name in columns]
        self.names = ["" if name.startswith(UNNAMED) else name for name in columns]
        stored = range(len(schema.names))
        rest = [at for at in [*self.key_positions, *stored] if at not in self.levels]
        places = {name: at for at, name in enumerate(listed)}
        self.ordered = all(columns[at] in places for at in rest)
        """Whether pandas has noted the order of the columns, the keys among them."""
        if self.ordered:
            rest.sort(key=lambda at: places[columns[at]])
        self.candidates = self.levels + rest

    def choice(self, wanted: Sequence[int | str] | None) -> Choice:
        """Of the columns of triplets."""
        texts = [at for at, kind in enumerate(self.schema.types) if holds_names(kind)]
        return choose_columns(
            wanted,
            self.names,
            self.candidates,
            str(self.location),
            self.levels,
            self.key_positions,
            texts,
        )

    def files(self) -> list[Location]:
        """In the order of their rows, in which part 10 follows part 9."""
        return sorted((part.location for part in self.parts), key=lambda x: counting_order(x.url))


def note(schema: pa.Schema, key: bytes) -> dict[str, Any]:
    return dict(json.loads((schema.metadata or {}).get(key, b"{}")))


def index_levels(frame: dict[str, Any]) -> dict[str, range | None]:
    """The levels of a pandas index. One that is a range is not stored as a column."""
    levels: dict[str, range | None] = {}
    for at, level in enumerate(frame.get("index_columns", [])):
        if isinstance(level, str):
            levels[level] = None
        else:
            name = f"{UNNAMED[0]}{at}__" if level["name"] is None else str(level["name"])
            levels[name] = range(level["start"], level["stop"], level["step"])
    return levels


def holds_names(kind: pa.DataType | None) -> bool:
    """Whether a column cannot be positions: it holds text, times or UUIDs."""
    if kind is None:
        return False
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    texts = pa.string(), TEXT, pa.string_view(), pa.binary(), pa.large_binary()
    times = pa.types.is_date(kind) or pa.types.is_timestamp(kind) or pa.types.is_time(kind)
    return kind in texts or times or kind in UUID_TYPES
