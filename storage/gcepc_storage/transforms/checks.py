"""Checking the arguments of a step, at the call that gives them."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from ..errors import InputError, InputTypeError
from ..matrices.labels import Labels, is_reordering, numbering, same_names
from ..matrices.matrix import Matrix
from ..messages import brief


def real_number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputTypeError(f"{name} must be a real number, not {brief(value)}.")
    if not (least <= (number := float(value)) <= most and math.isfinite(number)):
        limits = [f"at least {least:g}"] * math.isfinite(least) + [
            f"at most {most:g}"
        ] * math.isfinite(most)
        raise InputError(f"{name} must be {' and '.join(['finite', *limits])}, not {value}.")
    return number


def checked_axis(axis: Any) -> int:
    if isinstance(axis, bool) or not isinstance(axis, numbers.Integral) or not -2 <= int(axis) < 2:
        raise InputError(f"axis must be 0, for each column, or 1, for each row; not {brief(axis)}.")
    return int(axis) % 2


def refuse_complex(matrix: Matrix, name: str) -> None:
    if matrix.dtype.kind == "c":
        raise InputTypeError(f"{name} weighs counts, and cannot take complex values.")


def check_order(labels: Labels | None, numbers: Any, name: str) -> None:
    """A pandas series with names would be expected to go by them."""
    if not (labels and hasattr(numbers, "iloc")):
        return
    import pyarrow as pa

    index = Labels.of(pa.array(numbers.index.astype(str).to_numpy(object), pa.large_string()))
    if numbers.index.dtype.kind in "iu":
        # Other integers are likely a frame's row numbers.
        differs = is_reordering(labels, index) and not same_names(index, numbering(index.length))
    else:
        differs = not same_names(labels, index)
    if differs:
        raise InputError(
            f"The series' index is not the labels of the {name}, in their order. Reindex it by "
            "those, or pass its values."
        )


def true_or_false(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputTypeError(f"{name} must be True or False, not {brief(value)}.")
    return bool(value)
