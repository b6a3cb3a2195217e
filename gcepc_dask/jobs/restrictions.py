"""`mask`, `exclude` and `within`, checked and put in the order of the answer."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from gcepc_storage.errors import InputError, InputTypeError
from gcepc_storage.matrices.labels import Labels, same_names
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.opening import open_matrix
from gcepc_storage.transforms.checks import check_order

from ..planning.workload import PairCounts

_AXES = "rows", "columns"
AnswerLabels = tuple[Labels | None, Labels | None]


@dataclasses.dataclass(frozen=True, eq=False)
class Restrictions:
    mask: Matrix | None = None
    exclude: Matrix | None = None
    keys: tuple[np.ndarray, np.ndarray] | None = None
    """A number for each row and each column. Those of missing keys are negative, and never meet."""

    @property
    def matrices(self) -> list[Matrix]:
        return [matrix for matrix in (self.mask, self.exclude) if matrix is not None]

    def with_matrices(self, matrices: list[Any]) -> Restrictions:
        """The same, with other forms of its `matrices`."""
        mask = None if self.mask is None else matrices[0]
        return Restrictions(mask, None if self.exclude is None else matrices[-1], self.keys)

    def counts(self) -> PairCounts:
        entries = [float(matrix.profile().entries) for matrix in self.matrices]
        of_equal_keys = None
        if self.keys is not None:
            distinct = 1 + max(side.max(initial=0) for side in self.keys)
            down, across = (np.bincount(x[x >= 0], minlength=distinct) for x in self.keys)
            of_equal_keys = float(down.astype(float) @ across)
        return PairCounts(None if self.mask is None else entries[0], of_equal_keys, sum(entries))


def are_two_lists(within: Any) -> bool:
    """Whether `within` is (row keys, column keys), and not the keys of two lines."""
    return isinstance(within, tuple | list) and len(within) == 2 and all(map(_is_a_list, within))


def _is_a_list(keys: Any) -> bool:
    return hasattr(keys, "__len__") and not isinstance(keys, str | bytes | Mapping | set)


def opened_mask(
    name: str,
    source: Any,
    shape: tuple[int, int],
    labels: AnswerLabels,
    storage_options: Mapping[str, Any] | None,
) -> Matrix:
    """It meets the answer by name along an axis where both have names from tables."""
    mask = open_matrix(source, storage_options=storage_options)
    if mask.holds_kept_distances:
        mask = mask.binarize()
    if mask.vector and shape[0] == 1:
        mask = mask.transposed()
    positions = [_by_name(name, *pair) for pair in zip(mask.labels, labels, _AXES, strict=True)]
    lengths = (n if at is None else len(at) for n, at in zip(mask.shape, positions, strict=True))
    if tuple(lengths) != shape:
        turned = mask.shape == shape[::-1]
        raise InputError(
            f"{name} is {mask.shape[0]:,} × {mask.shape[1]:,}, and the answer is {shape[0]:,} × "
            f"{shape[1]:,}. "
            + (
                "Transpose it."
                if turned
                else "Give it that shape; or if all are tables, open them with labels=True "
                "(--labels), so that they meet by name."
            )
        )
    if positions[0] is None and positions[1] is None:
        return mask
    from gcepc_storage.transforms.reindex import Reindexed

    lines = (np.arange(n) if at is None else at for n, at in zip(shape, positions, strict=True))
    return Reindexed(mask, *lines)


def _by_name(name: str, own: Labels | None, wanted: Labels | None, axis: str) -> np.ndarray | None:
    """The mask's line for each of the answer's, or −1; None if they meet by position."""
    if not (own and wanted) or same_names(own, wanted):
        return None
    if not (own.keyed and wanted.keyed):
        if own.length == wanted.length:
            warnings.warn(
                f"{name} meets the answer by position, but the names of their {axis} differ. Put "
                "both in one order. Only names from tables are joined.",
                stacklevel=7,
            )
        return None
    from gcepc_storage.formats.tables.names import partners_in

    partners = partners_in(own.arrow, wanted.arrow)
    if partners.null_count == len(partners) > 0 and own.length:
        warnings.warn(
            f"{name} and the answer share no name among their {axis}, so it marks no pair. Check "
            "which way round it is, and that the names are spelled alike.",
            stacklevel=7,
        )
    return np.array(partners.fill_null(-1), np.int64)


def numbered_keys(
    within: Any, shape: tuple[int, int], labels: AnswerLabels
) -> tuple[np.ndarray, np.ndarray]:
    import pyarrow as pa

    sides = within if are_two_lists(within) else (within, within)
    arrays = list(map(_keys, sides, shape, labels, _AXES))
    if len({array.type for array in arrays}) > 1:
        try:
            tables = [pa.table({"key": array}) for array in arrays]
            both = pa.concat_tables(tables, promote_options="permissive")["key"].combine_chunks()
        except pa.ArrowException:
            raise InputTypeError(
                f"within has {arrays[0].type} keys for the rows and {arrays[1].type} keys for the "
                "columns, which are never equal. Give both one type."
            ) from None
    else:
        both = pa.concat_arrays(arrays)
    numbers = np.array(both.dictionary_encode().indices.fill_null(-1), np.int64)
    down, across = numbers[: shape[0]], numbers[shape[0] :]
    if all(shape) and not np.isin(across, down[down >= 0]).any():
        warnings.warn(
            "within: the rows and the columns share no key, so no pair is kept. Check that both "
            "have the same kind of key, and spell it alike.",
            stacklevel=6,
        )
    return down, np.where(across < 0, -2, across)


def _keys(keys: Any, length: int, labels: Labels | None, axis: str) -> Any:
    import pyarrow as pa

    if not _is_a_list(keys) or getattr(keys, "ndim", 1) != 1:
        raise InputTypeError(
            f"within takes a list with a key for each of the answer's {axis}, or two lists for "
            f"its rows and its columns, not this {type(keys).__name__}."
        )
    if len(keys) != length:
        raise InputError(
            f"within has {len(keys):,} keys, and the answer has {length:,} {axis}. Give a key for "
            "each; where rows and columns differ, as within=(row_keys, column_keys)."
        )
    check_order(labels, keys, axis)
    try:
        array = pa.array(keys, from_pandas=True)
    except (pa.ArrowException, OverflowError) as error:
        raise InputTypeError(f"within needs keys of one plain type: {error}") from None
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    return _plain(array)


def _plain(keys: Any) -> Any:
    """An Arrow array in a type whose values are equal where the keys are."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_dictionary(keys.type):
        return _plain(keys.dictionary).take(keys.indices)
    if isinstance(keys.type, pa.BaseExtensionType):
        # Such as pandas' intervals and periods, and UUIDs.
        return pa.array([x if x is None else str(x) for x in keys.to_pylist()], pa.string())
    if pa.types.is_nested(keys.type):
        raise InputTypeError("within needs keys of one plain type. Join their parts into texts.")
    # Adding 0 turns −0.0 into it.
    return pc.add(keys.cast(pa.float64()), 0.0) if pa.types.is_floating(keys.type) else keys
