"""The pairs that a query leaves out, as rules for its tasks."""

from __future__ import annotations

import functools
import hashlib

import numpy as np

from gcepc_storage.matrices.in_memory import DenseInMemory
from gcepc_storage.matrices.labels import name_keys, same_names
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.store.copying import write_tiles
from gcepc_storage.store.folder import TileFolder

from ...collectors.pairs.diagonal import OffDiagonal
from ...collectors.pairs.masks import Exclude, Mask
from ...collectors.pairs.names import DifferentNames
from ...collectors.pairs.pair_rule import PairRule, StoredKeys
from ...collectors.pairs.upper import Upper
from ...collectors.pairs.within import Within
from ...query import Query
from ...worker.audit_pairs import AuditedPairs
from ..factors import Factors
from ..restrictions import AnswerLabels


class WantedPairs:
    def __init__(self, query: Query, factors: Factors, labels: AnswerLabels) -> None:
        """The matrices of the factors' restrictions must be readable by windows."""
        self._query, self._labels, self._keys = query, labels, factors.restrictions.keys
        mask, exclude = factors.restrictions.mask, factors.restrictions.exclude
        assert isinstance(mask, Windowed | None) and isinstance(exclude, Windowed | None)
        self._mask, self._exclude = mask, exclude

    @functools.cached_property
    def name_keys(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Of the rows and the columns, if the diagonal is left out and goes by their names."""
        down, across = self._labels
        if self._query.diagonal or not (down and across) or same_names(down, across):
            return None
        return name_keys(down, across)

    @property
    def recipe(self) -> tuple[object, ...]:
        """What a job is resumed by, beyond its query."""
        lists = [*(self.name_keys or ()), *(self._keys or ())]
        return tuple(hashlib.sha256(keys.tobytes()).hexdigest() for keys in lists)

    def rules(self, scratch: TileFolder) -> tuple[PairRule, ...]:
        def stored(keys: tuple[np.ndarray, np.ndarray]) -> StoredKeys:
            return StoredKeys(*(write_tiles(DenseInMemory(side), scratch) for side in keys))

        rules: list[PairRule] = [Upper()] if self._query.upper else []
        if not self._query.diagonal:
            rules.append(
                DifferentNames(stored(self.name_keys)) if self.name_keys else OffDiagonal()
            )
        if self._keys:
            rules.append(Within(stored(self._keys)))
        if self._mask is not None:
            rules.append(Mask(self._mask))
        if self._exclude is not None:
            rules.append(Exclude(self._exclude))
        return tuple(rules)

    def audited(self) -> AuditedPairs:
        return AuditedPairs(self._query, self.name_keys, self._keys, self._mask, self._exclude)
