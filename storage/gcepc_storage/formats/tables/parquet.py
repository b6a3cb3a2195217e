"""Triplets and edge lists in Parquet: one file, or a folder of parts that may be partitioned."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from ... import blocks
from ...errors import InputError
from ...location import Location
from ...store import sorting
from ..files import naming_damage, open_random
from .columns import HOW, OWN_NAMES, choose_columns, is_known_header, names_indices, rows_first
from .names import TEXT
from .options import Reading
from .parquet_folder import partition_keys, partitions
from .triplets import Triplets, Written

METADATA_KEY = b"gcepc"
"""Under it, `convert` notes the `shape`, and which of the two indices are `labels`."""

COMPLEX_PARTS = ["real", "imag"]
"""Parquet has no complex numbers, so such a value is a struct of these."""

_UNNAMED = "__index_level_", "__null_dask_index__"


@contextlib.contextmanager
def open_parquet(location: Location) -> Iterator[pyarrow.parquet.ParquetFile]:
    with open_random(location) as stream, naming_damage(location, "Parquet"):
        # A buffer keeps PyArrow from reading a whole row group at once.
        yield pyarrow.parquet.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)


class ParquetTriplets(Triplets):
    """Its columns are those that are stored, then the partitions' keys, then a pandas range."""

    format = "Parquet triplets"

    def __init__(self, location: Location, written: Written | None = None, **options: Any) -> None:
        reading, self.location = Reading(**options), location
        found = [(location, [])] if location.is_file() else partitions(location)
        self._parts = [(part, partition_keys(folders)) for part, folders in found]
        with open_parquet(found[0][0]) as file:
            schema = file.schema_arrow
            frame, own = _note(schema, b"pandas"), _note(schema, METADATA_KEY)
        keys = dict.fromkeys(k for _, keys in self._parts for k in keys if k not in schema.names)
        self._key_types = {key: _key_type([k.get(key) for _, k in self._parts]) for key in keys}
        self._stored = [*schema.names, *keys]
        self._choose_among(frame, reading, len(schema.names))
        unread = any("=" not in name for _, folders in found for name in folders)
        doubtful = len(schema.names) < 3 and not is_known_header(self._stored)
        if unread and doubtful and reading.columns is None:
            self._warn(
                "the names of its subfolders are not read as a column, since they are not of the "
                f"form key=value. If they are not meant as one, say so with {HOW}."
            )
        types = dict(zip(schema.names, schema.types, strict=True)) | self._key_types
        texts = any(_is_text(types.get(self._stored[at])) for at in self._chosen[:2])
        self._named = (bool(reading.labels or texts),) * 2
        if own and [self._stored[at] for at in self._chosen] == OWN_NAMES and len(found) == 1:
            self._follow(own, reading, [_is_text(types[name]) for name in OWN_NAMES[:2]])
        self._open(reading, written)

    def _follow(self, own: dict[str, Any], reading: Reading, texts: list[bool]) -> None:
        """Take what `convert` noted, unless an option says otherwise."""
        if reading.labels or reading.shape or reading.index_base is not None:
            return
        with naming_damage(self.location, "Parquet"):
            self._named = texts[0] or bool(own["labels"][0]), texts[1] or bool(own["labels"][1])
            self._stated = blocks.check_shape(own["shape"], str(self.location))
        self._shape_from = "the file's metadata"

    def _choose_among(self, frame: dict[str, Any], reading: Reading, stored: int) -> None:
        with naming_damage(self.location, "Parquet"):
            index = [
                name for name, span in _index_levels(frame).items() if span or name in self._stored
            ]
            listed = [column.get("field_name") for column in frame.get("columns", [])]
        columns, keys = self._stored, range(stored, len(self._stored))
        if len(index) == 1 and index[0] not in columns:
            # Beside three columns, a range that has a name only numbers them.
            columns += index * (not index[0].startswith(_UNNAMED))
            index *= len(columns) <= 3
        columns += [name for name in index if name not in columns and len(index) > 1]
        levels = [columns.index(name) for name in index if name in columns]
        self._names = names = ["" if name.startswith(_UNNAMED) else name for name in columns]
        rest = [at for at in [*keys, *range(stored)] if at not in levels]
        if ordered := all(columns[at] in listed for at in rest):
            rest.sort(key=lambda at: listed.index(columns[at]))
        if len(levels + rest) < 2:
            raise InputError(f"{self.location} needs two columns, for the row and the column.")
        where = str(self.location)
        choice = choose_columns(reading.columns, names, levels + rest, where, levels, keys)
        pair = choice.positions[:2]
        if reading.columns is None and not ordered and {*pair} & {*keys}:
            if not names_indices(names):
                choice.positions[:2] = pair = rows_first(names, pair)
            if not (is_known_header(names) or {*pair} <= {*keys}):
                row, col = (names[at] for at in pair)
                doubt = f"{row!r} is read as the row and {col!r} as the column, but a partition's "
                choice = choice._replace(doubt=doubt + "key has no place among the columns")
        self._choose(choice)

    def _error(self, place: Any, cause: str) -> InputError:
        return InputError(f"{self._parts[place[0]][0]}, row {place[1]} (from 0): {cause}")

    def _tables(self) -> Iterator[tuple[list[Any], Any]]:
        names = [self._stored[at] for at in self._chosen]
        for number, (part, keys) in enumerate(self._parts):
            with open_parquet(part) as file:
                if not file.metadata.num_rows:
                    continue
                held = [name for name in names if name in file.schema_arrow.names]
                start = 0
                for batch in file.iter_batches(
                    sorting.BATCH_ENTRIES,
                    columns=held or file.schema_arrow.names[:1],
                    use_threads=False,
                ):
                    rows = np.arange(start, start + batch.num_rows)
                    places = np.column_stack([np.full_like(rows, number), rows])
                    start += batch.num_rows
                    columns = []
                    for axis, name in enumerate(names):
                        if name in held:
                            column = batch.column(name)
                        elif name in keys and name in self._key_types:
                            key = pa.scalar(keys[name], TEXT).cast(self._key_types[name])
                            column = pa.repeat(key, len(rows))
                        else:
                            column = _from_range(file, part, name, rows)
                        columns.append(self._column(column, name, axis, places))
                    yield columns, places

    def _column(self, column: pa.Array, name: str, axis: int, places: Any) -> Any:
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        if column.null_count:
            at = int(np.argmax(column.is_null().to_numpy(zero_copy_only=False)))
            raise self._error(places[at], f"{name!r} is null. Drop the row, or fill it in.")
        kind, named = column.type, axis < 2 and self._named[axis]
        if named and not (pa.types.is_floating(kind) or pa.types.is_nested(kind)):
            with contextlib.suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
                return column.cast(TEXT)
        if axis == 2 and pa.types.is_struct(kind) and [f.name for f in kind] == COMPLEX_PARTS:
            real, imag = (self._column(part, name, axis, places) for part in column.flatten())
            values = real.astype(np.result_type(real, imag, np.complex64))
            values.imag = imag
            return values
        if pa.types.is_decimal(kind):
            column = column.cast(pa.float64())
        found: np.ndarray = column.to_numpy(zero_copy_only=False)
        if found.dtype.kind not in ("iuf" if axis < 2 else "biuf"):
            advice = ", or pass labels=True (--labels)" * (axis < 2 and not named)
            raise InputError(
                f"{self.location}: the column {name!r} holds {kind}, not numbers. Choose "
                f"others with columns= (--columns){advice}."
            )
        if axis == 2:
            wider: dict[str, Any] = {"b": np.int64, "f": np.result_type(found, np.float32)}
            return found.astype(wider.get(found.dtype.kind, blocks.summing_dtype(found.dtype)))
        if found.dtype.kind == "f":
            # Beyond this, neighbouring ids have been rounded to one number.
            exact = 2.0 ** (np.finfo(found.dtype).nmant + 1) if named else np.inf
            found = found.astype(np.float64)
            if (wrong := ~(np.abs(found) < exact) | (found != np.floor(found))).any():
                at = int(np.argmax(wrong))
                cause = "is not a whole number that is known exactly. Store integers or text."
                raise self._error(places[at], f"the index {found[at]} {cause}")
        return pa.array(found.astype(np.int64)).cast(TEXT) if named else found


def _note(schema: pa.Schema, key: bytes) -> dict[str, Any]:
    return dict(json.loads((schema.metadata or {}).get(key, b"{}")))


def _index_levels(frame: dict[str, Any]) -> dict[str, range | None]:
    """The levels of a pandas index. One that is a range is not stored as a column."""
    levels: dict[str, range | None] = {}
    for at, level in enumerate(frame.get("index_columns", [])):
        if isinstance(level, str):
            levels[level] = None
        else:
            name = f"{_UNNAMED[0]}{at}__" if level["name"] is None else str(level["name"])
            levels[name] = range(level["start"], level["stop"], level["step"])
    return levels


def _is_text(kind: pa.DataType | None) -> bool:
    if kind is not None and pa.types.is_dictionary(kind):
        kind = kind.value_type
    return kind in (pa.string(), TEXT, pa.string_view(), pa.binary(), pa.large_binary())


def _key_type(texts: list[str | None]) -> pa.DataType:
    """Numbers, if all are written as numbers are: 007 is a name."""
    patterns = {pa.int64(): r"0|-?[1-9]\d{0,17}", pa.float64(): r"-?(0|[1-9]\d{0,14})(\.\d+)?"}
    for kind, pattern in patterns.items():
        if all(re.fullmatch(pattern, text, re.ASCII) for text in texts if text is not None):
            return kind
    return TEXT


def _from_range(file: Any, part: Location, name: str, rows: np.ndarray) -> pa.Array:
    """Some rows of a column that is not stored, which only a pandas index may be."""
    span = _index_levels(_note(file.schema_arrow, b"pandas")).get(name)
    if span is not None and len(span) == file.metadata.num_rows:
        return pa.array(span.start + span.step * rows)
    raise InputError(
        f"{part} does not hold the column {name!r}. All parts of a table need the same columns, "
        "and a pandas index must be saved with index=True."
    )
