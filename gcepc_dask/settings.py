"""The defaults, which live in `dask.config` under "gcepc"."""

from __future__ import annotations

import numbers
from typing import Any

import dask.config
from dask.utils import parse_bytes, parse_timedelta

from gcepc_storage.errors import InputError

DEFAULTS = {
    "stragglers": None,
    "rtol": 1e-10,
    "memory": None,
    # Dask starts to spill at 0.7 of a worker's limit, and pauses it at 0.8.
    "memory-fraction": 0.7,
    "min-workers": None,
    "patience": "3s",
    "wait": "120s",
    "scratch": None,
    "progress": None,
}

dask.config.update_defaults({"gcepc": DEFAULTS})


def get(name: str, given: Any = None) -> Any:
    """`given`, unless that is None; else the setting."""
    return dask.config.get(f"gcepc.{name}", DEFAULTS[name]) if given is None else given


def seconds(name: str) -> float:
    value = get(name)
    try:
        if (parsed := float(parse_timedelta(value))) >= 0:
            return parsed
    except (ValueError, KeyError, TypeError, IndexError):
        pass
    raise InputError(f"gcepc.{name} must be a time such as '30s' or '5 minutes', not {value!r}.")


def fraction(name: str, given: Any = None) -> float:
    value = get(name, given)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) <= 1:
        raise InputError(f"{name} must be a number above 0 and at most 1, not {value!r}.")
    return float(value)


def memory(given: Any = None) -> int | None:
    value = get("memory", given)
    if value is None:
        return None
    try:
        if (parsed := int(parse_bytes(value))) > 0:
            return parsed
    except (ValueError, TypeError, AttributeError, OverflowError):
        pass
    raise InputError(f"memory must be a size such as '2GB' or a number of bytes, not {value!r}.")
