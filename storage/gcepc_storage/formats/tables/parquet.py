"""Triplets and edge lists in Parquet: one file, or a folder of parts that may be partitioned."""

from __future__ import annotations

import contextlib
import re
import uuid
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ...matrices import sorting
from ...matrices.ranking import Ranking
from ...memory import blocks
from ...messages import brief, shortened
from ...places.location import Location
from ..files import naming_damage
from .columns import (
    COLUMNS_OPTION,
    OWN_NAMES,
    is_known_header,
    names_indices,
    rows_first,
)
from .names import TEXT
from .options import Reading
from .parquet_table import UUID_TYPES, ParquetTable, holds_names, index_levels, note, open_parquet
from .triplets import Triplets, Written

COMPLEX_PARTS = ["real", "imag"]
"""Parquet has no complex numbers, so such a value is a struct of these."""


class ParquetTriplets(Triplets):
    format = "Parquet triplets"

    def __init__(self, table: ParquetTable, written: Written | None = None, **options: Any) -> None:
        reading, self.location, schema = Reading(**options), table.location, table.schema
        self._parts, self._stored, self._names = table.parts, table.columns, table.names
        keys = {key: [part.keys.get(key) for part in table.parts] for key in table.keys}
        self._key_types = {key: _key_type(texts) for key, texts in keys.items()}
        self._choose_among(table, reading)
        unread = any("=" not in name for part in table.parts for name in part.folders)
        doubtful = len(schema.names) < 3 and not is_known_header(self._stored)
        if unread and doubtful and reading.columns is None:
            self._warn(
                "the names of its subfolders are not read as a column, since they are not of the "
                f"form key=value. If they are not meant as one, say so with {COLUMNS_OPTION}."
            )
        for name in {self._stored[at] for at in self._chosen[:2]} & set(keys):
            if not _are_indices(keys[name]):
                self._key_types[name] = TEXT
        self._types = types = dict(zip(schema.names, schema.types, strict=True)) | self._key_types
        texts = any(holds_names(types.get(self._stored[at])) for at in self._chosen[:2])
        self._named = (bool(reading.labels or texts),) * 2
        ours = [self._stored[at] for at in self._chosen] == OWN_NAMES and len(table.parts) == 1
        if ours and "shape" in table.own_note:
            self._follow(table.own_note, reading, [holds_names(types[x]) for x in OWN_NAMES[:2]])
        self._open(reading, written)

    def _follow(self, own: dict[str, Any], reading: Reading, texts: list[bool]) -> None:
        """Take what `convert` noted, unless an option says otherwise."""
        with naming_damage(self.location, "Parquet"):
            self.ranking = Ranking.from_json(own.get("ranking"))
        self.best_first = self.ranking.top_k is not None
        if reading.labels or reading.shape or reading.index_base is not None:
            return
        with naming_damage(self.location, "Parquet"):
            self._named = texts[0] or bool(own["labels"][0]), texts[1] or bool(own["labels"][1])
            self._stated = blocks.check_shape(own["shape"], str(self.location))
        self._shape_from = "the file's metadata"

    def _choose_among(self, table: ParquetTable, reading: Reading) -> None:
        if len(table.candidates) < 2:
            raise InputError(f"{self.location} needs two columns, for the row and the column.")
        choice, names, keys = table.choice(reading.columns), table.names, table.key_positions
        pair = choice.positions[:2]
        if reading.columns is None and not table.ordered and {*pair} & {*keys}:
            if not names_indices(names):
                choice.positions[:2] = pair = rows_first(names, pair)
            if not (is_known_header(names) or {*pair} <= {*keys}):
                row, col = (names[at] for at in pair)
                doubt = f"{brief(row)} is read as the row and {brief(col)} as the column, but a "
                choice = choice._replace(doubt=doubt + "partition's key has no place of its own")
        self._choose(choice)

    def _error(self, place: Any, cause: str) -> InputError:
        return InputError(f"{self._parts[place[0]].location}, row {place[1]} (from 0): {cause}")

    def _tables(self) -> Iterator[tuple[list[Any], Any]]:
        names = [self._stored[at] for at in self._chosen]
        for number, (part, _, keys) in enumerate(self._parts):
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
            raise self._error(places[at], f"{brief(name)} is null. Drop the row, or fill it in.")
        kind, named = column.type, axis < 2 and self._named[axis]
        if named and kind in UUID_TYPES:
            return uuids_as_text(column)
        if named and not (pa.types.is_floating(kind) or pa.types.is_nested(kind)):
            with contextlib.suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
                return _as_text(column, self._types.get(name, kind))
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
                f"{self.location}: the column {brief(name)} holds {shortened(str(kind), 60)}, not "
                f"numbers. Choose others with columns= (--columns){advice}."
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


def _as_text(column: pa.Array, usual: pa.DataType) -> pa.Array:
    """Spelled as in the first part, of the type `usual`. Parts may differ in unit or scale."""
    texts = _spelled(column)
    families = pa.types.is_temporal, pa.types.is_decimal
    if column.type != usual and any(family(column.type) and family(usual) for family in families):
        with contextlib.suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            converted = column.cast(usual, safe=False)
            unchanged = pc.equal(converted.cast(column.type, safe=False), column)
            return pc.if_else(unchanged, _spelled(converted), texts)
    return texts


def _spelled(column: pa.Array) -> pa.Array:
    try:
        return column.cast(TEXT)
    except pa.ArrowInvalid:
        if not pa.types.is_timestamp(column.type):
            raise
        # Older versions of PyArrow know no zone such as +05:30. The instant is the same in UTC.
        return column.cast(pa.timestamp(column.type.unit, "UTC")).cast(TEXT)


def uuids_as_text(column: pa.Array) -> pa.Array:
    coded = column.cast(pa.binary(16)).dictionary_encode()
    names = pa.array([str(uuid.UUID(bytes=x)) for x in coded.dictionary.to_pylist()], TEXT)
    if column.type != pa.uuid():
        # Barcodes have 16 bytes too. Hardly any UUID is all printable.
        texts = coded.dictionary.cast(pa.large_binary())
        printable = pc.match_substring_regex(texts, r"^[ -~]+\x00*$")
        names = pc.if_else(printable, texts.view(TEXT), names)
    return names.take(coded.indices)


def _are_indices(keys: list[str | None]) -> bool:
    """Whether a partition's keys are whole numbers, each in one spelling: not 1 beside 1.0."""
    texts = {text for text in keys if text is not None}
    numbers = {re.sub(r"\.0+$", "", text) for text in texts}
    return len(numbers) == len(texts) and not any("." in number for number in numbers)


def _key_type(texts: list[str | None]) -> pa.DataType:
    """Numbers, if all are written as numbers are: 007 is a name."""
    patterns = {pa.int64(): r"0|-?[1-9]\d{0,17}", pa.float64(): r"-?(0|[1-9]\d{0,14})(\.\d+)?"}
    for kind, pattern in patterns.items():
        if all(re.fullmatch(pattern, text, re.ASCII) for text in texts if text is not None):
            return kind
    return TEXT


def _from_range(file: Any, part: Location, name: str, rows: np.ndarray) -> pa.Array:
    """Some rows of a column that is not stored, which only a pandas index may be."""
    span = index_levels(note(file.schema_arrow, b"pandas")).get(name)
    if span is not None and len(span) == file.metadata.num_rows:
        return pa.array(span.start + span.step * rows)
    raise InputError(
        f"{part} does not hold the column {brief(name)}. All parts of a table need the same "
        "columns, and a pandas index must be saved with index=True."
    )
