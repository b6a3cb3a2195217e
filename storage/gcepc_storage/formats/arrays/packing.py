"""Values that are stored scaled, shifted or with marks for gaps, by the CF conventions."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError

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

    def numbers(key: str, most: float = np.inf) -> list[Any]:
        if (given := attributes.get(key)) is None:
            return []
        found = np.ravel(given)
        if found.dtype.kind not in ("iuf" if most == 1 else "iufc") or len(found) > most:
            raise InputError(
                f"{name} has the attribute {key} = {given!r}, which is not a number. Correct it, "
                "or remove it to read the values as they are stored."
            )
        return list(found)

    scale, offset = numbers("scale_factor", 1), numbers("add_offset", 1)
    marks = [m.item() for m in numbers("_FillValue") + numbers("missing_value") if m == m]
    stored = meant = dtype.newbyteorder("=")
    sign = attributes.get("_Unsigned")
    sign = sign.decode(errors="replace") if isinstance(sign, bytes) else str(sign)
    if (stored.kind, sign.lower()) in (("i", "true"), ("u", "false")):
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


def _true_dtype(stored: np.dtype, scale: list[Any], offset: list[Any]) -> np.dtype:
    if stored.kind == "c":
        return stored
    if scale or offset:
        single = bool(scale) and all(x.dtype == np.float32 for x in scale + offset)
        single &= not (offset and stored.kind in "iu" and stored.itemsize == 4)
    else:
        single = stored.itemsize <= (4 if stored.kind == "f" else 2)
    return np.dtype(np.float32 if single else np.float64)
