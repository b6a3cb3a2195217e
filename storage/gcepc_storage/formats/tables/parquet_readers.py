"""What a Parquet table holds: triplets, a dense table, vectors, or texts."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

from ...errors import InputError
from ...matrices.matrix import Matrix
from ...places.location import Location
from ..dense.parquet_columns import ParquetColumns, outline_of
from ..dense.parquet_names import as_text, batches_of
from ..dense.parquet_vectors import ParquetVectors, holds_vectors
from ..dense.signs import as_dense
from ..lists.ngrams import Ngrams, Texts
from ..probe import Probe
from .columns import names_indices, position_of
from .options import refuse_for_dense, spelled
from .parquet import ParquetTriplets
from .parquet_table import ParquetTable


def open_parquet_table(probe: Probe, **options: Any) -> Matrix:
    """A table that no option says the kind of."""
    table = ParquetTable(probe.location)
    if "columns" in options:
        return ParquetTriplets(table, **options)
    try:
        chosen = table.choice(None).positions
    except InputError:
        chosen = []
    lists = [at for at, kind in enumerate(table.schema.types) if holds_vectors(kind)]
    if lists and (not chosen or {*lists} & {*chosen}) and not names_indices(table.names):
        refuse_for_dense(options, table.location)
        return ParquetVectors(table)
    outline = outline_of(table)
    if table.own_note.get("dense"):
        refuse_for_dense(options, table.location)
        return ParquetColumns(table, outline)
    open_dense = functools.partial(ParquetColumns, table, outline)
    dense = as_dense(outline, chosen, options, table.location, open_dense)
    return ParquetTriplets(table, **options) if dense is None else dense


def open_parquet_triplets(probe: Probe, **options: Any) -> Matrix:
    return ParquetTriplets(ParquetTable(probe.location), format="triplets", **options)


def open_dense_parquet(probe: Probe, vectors: int | str | None = None, **options: Any) -> Matrix:
    table = ParquetTable(probe.location)
    if "columns" not in options and (
        vectors is not None or any(map(holds_vectors, table.schema.types))
    ):
        return ParquetVectors(table, vectors, **options)
    if vectors is not None:
        raise InputError(f"Give {spelled('vectors')} or {spelled('columns')}, not both.")
    return ParquetColumns(table, outline_of(table), **options)


def open_parquet_texts(
    probe: Probe, ngrams: int, text: int | str | None = None, id: int | str | None = None
) -> Matrix:
    return Ngrams(_TextColumn(ParquetTable(probe.location), text, id), ngrams)


class _TextColumn:
    def __init__(self, table: ParquetTable, text: int | str | None, id: int | str | None) -> None:
        self.location: Location | None = table.location
        self._files, stored, where = table.files(), table.schema.names, str(table.location)
        if text is None and len(stored) > 1:
            raise InputError(f"{where}: say which column holds the text with {spelled('text')}.")
        self._text = self._id = stored[position_of(text or 0, stored, len(stored), where, "text")]
        if id is not None:
            self._id = stored[position_of(id, stored, len(stored), where, "id")]

    def pieces(self) -> Iterator[Texts]:
        for batch in batches_of(self._files, list({self._text, self._id})):
            yield Texts(as_text(batch.column(self._text)), as_text(batch.column(self._id)))

    def details(self) -> dict[str, Any]:
        return {"text": self._text, "id": self._id}
