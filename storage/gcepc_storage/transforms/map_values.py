"""A user's function of each value."""

from __future__ import annotations

import functools
import hashlib
import pickle
import types
from collections.abc import Iterator
from typing import Any

import cloudpickle
import numpy as np
from dask.tokenize import tokenize

from ..errors import InputError, InputTypeError
from ..matrices.matrix import Matrix
from ..messages import brief, shortened
from .elementwise import Elementwise, Function

_PROBES = 0, 1, 2, 3, 7, 100


def map_values(matrix: Matrix, f: Any) -> Matrix:
    if not callable(f):
        raise InputTypeError(f"map takes a function of arrays, not {brief(f)}.")
    name = f"map({getattr(f, '__name__', 'f')})"
    try:
        function = _Frozen(cloudpickle.dumps(f))
    except Exception as error:
        raise InputTypeError(
            f"{name} cannot be sent to workers, since it cannot be pickled: "
            f"{shortened(str(error))}. Have it refer only to plain values."
        ) from error
    # The first try gives the errors of a function that takes no array, or fills the zeros.
    Elementwise(matrix, function, name)
    facts = [*_facts(f, set()), _probed(function, matrix.dtype, name).tobytes()]
    return Elementwise(matrix, function, name, hashlib.sha256(repr(facts).encode()).hexdigest())


class _Frozen:
    """A function with its variables as they were when it was pickled, whatever they become."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled = pickled

    def __reduce__(self) -> tuple[Any, ...]:
        return _Frozen, (self._pickled,)

    @functools.cached_property
    def _function(self) -> Function:
        function: Function = pickle.loads(self._pickled)
        return function

    def __call__(self, values: np.ndarray) -> np.ndarray:
        # NumPy would wrap the squares of bytes, and take their logarithms in half precision.
        is_narrow = values.dtype.kind in "iu" and values.itemsize < 8
        dtype = np.dtype(np.int64) if is_narrow else values.dtype
        may_write = not isinstance(self._function, np.ufunc)
        return self._function(values.astype(dtype, copy=may_write))


def _probed(function: Function, dtype: np.dtype, name: str) -> np.ndarray:
    """Its results for a few values, which must not depend on what other values it is given."""
    probes = np.array(_PROBES).astype(dtype)
    with np.errstate(all="ignore"):
        together = np.asarray(function(probes))
        apart = np.concatenate([function(probes[at : at + 1]) for at in range(len(probes))])
        alike = together.shape == apart.shape and np.allclose(together, apart, 1e-3, 0, True)
    if not alike:
        raise InputError(
            f"{name} gives a value another result beside other values, and it will see only a part "
            "of the matrix at a time. Compute what it needs first, as with sum() or var()."
        )
    return together


def _facts(value: Any, seen: set[int]) -> Iterator[Any]:
    """What decides a function's results, without the file and the line where it was written."""
    if isinstance(value, types.ModuleType):
        yield value.__name__
    elif isinstance(value, types.CodeType):
        yield value.co_code, value.co_names
        for constant in value.co_consts:
            yield from _facts(constant, seen)
    elif isinstance(value, functools.partial):
        for part in value.func, *value.args, *value.keywords, *value.keywords.values():
            yield from _facts(part, seen)
    elif not isinstance(value, types.FunctionType):
        yield tokenize(value)
    elif id(value) not in seen:
        seen.add(id(value))
        cells = (cell.cell_contents for cell in value.__closure__ or ())
        used = (value.__globals__[x] for x in _names(value.__code__) if x in value.__globals__)
        defaults = (*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values())
        for part in value.__code__, *cells, *defaults, *used:
            yield from _facts(part, seen)


def _names(code: types.CodeType) -> Iterator[str]:
    """Those that a function looks up, with the functions and generators within it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
