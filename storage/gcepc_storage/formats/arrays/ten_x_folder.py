"""A 10x folder as scanpy reads it: cells as rows, and genes as columns named by their symbols."""

from __future__ import annotations

import collections
import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import InputError
from ...matrices.matrix import Source
from ...memory.entries import Entries
from ...places.location import Location
from ..files import not_visible, rewritten
from ..probe import Probe
from ..sequential import Sequential
from ..stamp import stamp
from ..tables.lines import TextFile
from ..tables.matrix_market import MatrixMarket
from .names import lazy_labels
from .ten_x_files import GENE_EXPRESSION, ten_x_files, ten_x_prefix


def open_ten_x_folder(probe: Probe) -> TenXFolder:
    return TenXFolder(probe.location, probe.inner or ten_x_prefix(probe.location) or "")


class TenXFolder(Sequential):
    format = "10x folder"

    def __init__(self, folder: Location, prefix: str) -> None:
        if (files := ten_x_files(folder, prefix)) is None:
            raise not_visible(folder)
        # Not the folder, in which outputs may be written.
        self.location, self._features = files.matrix, files.features
        self._file = file = MatrixMarket(TextFile(files.matrix))
        self.dtype, self.sparse, self.listed = file.dtype, file.sparse, file.listed
        symbols, self._kept = _read_features(files.features)
        if len(symbols) != file.shape[0]:
            raise InputError(
                f"{files.features} lists {len(symbols):,} features, but {files.matrix.name} has "
                f"{file.shape[0]:,} rows. Use the files of one run, or name the .mtx file itself."
            )
        genes = np.array(_made_unique(symbols), object)[self._kept]
        self.shape = file.shape[1], len(genes)
        self.labels = (
            lazy_labels(self.shape[0], lambda: _barcodes(files.barcodes), str(files.barcodes)),
            lazy_labels(len(genes), lambda: [genes], str(files.features)),
        )

    def details(self) -> dict[str, Any]:
        return {} if self._kept.all() else {"other features left out": int((~self._kept).sum())}

    def sources(self) -> list[Source]:
        return [Source(self.location), Source(self._features)]

    def fingerprint(self) -> str:
        facts = super().fingerprint(), stamp(self._features)
        return hashlib.sha256(repr(facts).encode()).hexdigest()

    def batches(self) -> Iterator[Entries]:
        file = MatrixMarket(TextFile(self.location))
        same = file.shape == self._file.shape and file.dtype == self.dtype
        if not (same and np.array_equal(_read_features(self._features)[1], self._kept)):
            raise rewritten(self.location.parent)
        columns = np.cumsum(self._kept) - 1
        for features, cells, values in file.batches():
            entries = Entries(cells, columns[features], values)
            yield entries if self._kept.all() else entries.take(self._kept[features])


def _records(file: Location) -> Iterator[list[list[str]]]:
    for chunk in TextFile(file).chunks():
        yield [line.split("\t") for line in chunk.text().split("\n") if line]


def _barcodes(file: Location) -> Iterator[np.ndarray]:
    return (np.array([fields[0] for fields in part], object) for part in _records(file))


def _read_features(file: Location) -> tuple[list[str], np.ndarray]:
    """The symbol of each feature, and whether it is a gene. A line holds: id, symbol, type."""
    records = [fields for part in _records(file) for fields in part]
    typed = file.name.removesuffix(".gz").endswith("features.tsv")
    kept = np.array([not typed or f[2:3] in ([], [GENE_EXPRESSION]) for f in records], bool)
    if records and not kept.any():
        raise InputError(
            f"{file} lists no feature of the type {GENE_EXPRESSION!r}, and only those are read. "
            "For all features, as rows, name the .mtx file itself."
        )
    return [fields[:2][-1] for fields in records], kept


def _made_unique(names: list[str]) -> list[str]:
    """With -1, -2, … after each repeat, passing over names that are taken, as anndata does."""
    taken, seen, result = set(names), set(), []
    repeats: collections.Counter[str] = collections.Counter()
    for name in names:
        unique = name
        while name in seen and unique in taken:
            repeats[name] += 1
            unique = f"{name}-{repeats[name]}"
        seen.add(name)
        taken.add(unique)
        result.append(unique)
    return result
