"""Values that are stored scaled, shifted or with marks for gaps, by the CF conventions."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError
from ...messages import brief

PACKING_ATTRIBUTES = "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"


@dataclasses.dataclass(frozen=True)
class Packing:
    """A true value is stored·scale + offset, or NaN if what is stored is one of `missing`."""

    dtype: np.dtype
    """Of the true values, as xarray chooses it."""
    meant: np.dtype
    """Of the stored values: formats without unsigned types keep those as signed ones."""
    scale: float
    offset: float
    missing: tuple[Any, ...]

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        meant = stored.view(self.meant)
        values = meant.astype(self.dtype)
        for mark in self.missing:
            values[meant == mark] = np.nan
        if self.scale != 1:
            values *= self.scale
        if self.offset:
            values += self.offset
        return values

    def details(self) -> dict[str, Any]:
        told = {"scale_factor": self.scale, "add_offset": self.offset}
        return {**told, "missing_value": [str(mark) for mark in self.missing]}


def packing_of(dtype: np.dtype, attributes: Mapping[str, Any], name: str) -> Packing | None:
    """How an array with these attributes is packed; None if its values are the true ones."""
    if dtype.kind not in "iufc":
        return None

    def factor(key: str) -> list[Any]:
        given = attributes.get(key)
        found = _numbers(given)
        if given is not None and (len(found) != 1 or found[0].dtype.kind == "c"):
            raise InputError(
                f"{name} has the attribute {key} = {brief(given)}, which is not a number. Correct "
                "it, or remove it to read the values as they are stored."
            )
        return found

    scale, offset = factor("scale_factor"), factor("add_offset")
    listed = _numbers(attributes.get("_FillValue")) + _numbers(attributes.get("missing_value"))
    marks = [mark.item() for mark in listed if not np.isnan(mark)]
    stored = meant = dtype.newbyteorder("=")
    other_sign = {"i": ("true", b"true"), "u": ("false", b"false")}.get(stored.kind, ())
    if isinstance(sign := attributes.get("_Unsigned"), str | bytes) and sign in other_sign:
        meant = np.dtype(f"{'u' if stored.kind == 'i' else 'i'}{stored.itemsize}")
        marks = [np.array(int(mark)).astype(meant).item() for mark in marks]
    if not (scale or offset or marks):
        return None if meant == stored else Packing(meant, meant, 1, 0, ())
    return Packing(
        _true_dtype(meant, scale, offset),
        meant,
        float(scale[0]) if scale else 1,
        float(offset[0]) if offset else 0,
        tuple(dict.fromkeys(marks)),
    )


def _numbers(given: Any) -> list[Any]:
    """The numbers in an attribute, also if they are spelled out; none if it is anything else."""
    try:
        found = np.ravel(np.array([] if given is None else given))
        return list(found if found.dtype.kind in "iufc" else found.astype(np.float64))
    except (TypeError, ValueError):
        return []


def _true_dtype(stored: np.dtype, scale: list[Any], offset: list[Any]) -> np.dtype:
    if stored.kind == "c":
        return stored
    if scale or offset:
        single = bool(scale) and all(x.dtype == np.float32 for x in scale + offset)
        single &= not (offset and stored.kind in "iu" and stored.itemsize == 4)
    else:
        single = stored.itemsize <= (4 if stored.kind == "f" else 2)
    return np.dtype(np.float32 if single else np.float64)
